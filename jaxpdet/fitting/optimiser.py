"""Minimising with optax, in coordinates whitened by the Fisher matrix.

Coefficients differ in scale by a factor of 1e7 and are strongly correlated. Once whitened, one unit
is one standard error in every direction, so L-BFGS needs tens of steps, and one tolerance fits all.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdet.kernels.cpu import wide_jit
from jaxpdet.kernels.quadrature import Floats

Status = Literal["converged", "max-steps", "not-finite", "not-a-maximum", "coarse-quadrature"]
Objective = Callable[[Array, Any], Array]  # hashable, so that it compiles once; data is an argument
STEPS_PER_WHITENING = 25
TOLERANCE = 1e-3
MAX_STEPS = 1000


class Descent(NamedTuple):
    position: Any
    value: Any
    distance: Any  # the norm of the whitened gradient: standard errors from the optimum
    steps: Any


@cache
def default_optimiser() -> Any:
    import optax

    return optax.lbfgs(memory_size=STEPS_PER_WHITENING)


@partial(wide_jit, static_argnums=(0, 1))
def descend(
    objective: Objective,
    optimiser: Any,
    data: Any,
    origin: Array,
    whitening: Array,
    steps: Any,
    tolerance: Any,
) -> Descent:
    """Up to `steps` steps from `origin`, wholly on the device."""
    import optax

    optimiser = optax.with_extra_args_support(optimiser)

    def position(offset: Array) -> Array:
        return origin + jnp.matmul(whitening, offset, precision="highest")

    def loss(offset: Array) -> Array:
        return objective(position(offset), data)

    start = jnp.zeros_like(origin)
    first_state = optimiser.init(start)
    has_line_search = optax.tree.get(first_state, "grad") is not None

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        offset, state, value, gradient, count = carry
        update, state = optimiser.update(
            gradient, state, offset, value=value, grad=gradient, value_fn=loss
        )
        offset = offset + update
        if has_line_search:  # it has evaluated the new point already
            value, gradient = optax.tree.get(state, "value"), optax.tree.get(state, "grad")
        else:
            value, gradient = jax.value_and_grad(loss)(offset)
        return offset, state, value, gradient, count + 1

    def unfinished(carry: tuple[Any, ...]) -> Array:
        *_, gradient, count = carry
        return (count < steps) & (jnp.linalg.norm(gradient) > tolerance)

    offset, _, value, gradient, count = jax.lax.while_loop(
        unfinished, step, (start, first_state, *jax.value_and_grad(loss)(start), 0)
    )
    return Descent(position(offset), value, jnp.linalg.norm(gradient), count)


def whitening_matrix(information: Floats) -> Floats:
    """W with W^T information W = 1, kept finite along directions that the data leave free."""
    scale = 1 / np.sqrt(np.maximum(np.diag(information), 1e-200))
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    return scale[:, None] * (vectors / np.sqrt(np.maximum(values, 1e-13))) @ vectors.T


def minimise(
    objective: Objective,
    data: Any,
    start: Floats,
    information: Callable[[Floats], Floats],
    *,
    optimiser: Any = None,
    max_steps: int = MAX_STEPS,
    tolerance: float = TOLERANCE,
    report: Callable[[Descent], None] = lambda descent: None,
) -> tuple[Descent, Status]:
    """Descend and whiten in turn, until a fresh whitening agrees that the gradient is small."""
    optimiser = optimiser or default_optimiser()
    last = Descent(start, np.nan, np.inf, 0)
    while True:
        matrix = information(last.position)
        if not np.isfinite(matrix).all():
            return last, "not-finite"
        # Whitening resets the optimiser. Ever longer stages let slow ones, such as Adam, settle.
        steps = min(max(STEPS_PER_WHITENING, last.steps // 3), max_steps - last.steps)
        whitening = whitening_matrix(matrix)
        stage = jax.device_get(
            descend(objective, optimiser, data, last.position, whitening, steps, tolerance)
        )
        if not np.isfinite([stage.value, stage.distance]).all():
            return last, "not-finite"
        last = stage._replace(steps=last.steps + int(stage.steps))
        report(last)
        if stage.distance <= tolerance and stage.steps <= 3:
            return last, "converged"
        if steps == 0:
            return last, "max-steps"
