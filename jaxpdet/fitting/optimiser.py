"""Minimising with optax, in coordinates whitened by the Fisher matrix.

Coefficients differ in scale by a factor of 1e7 and are strongly correlated. Once whitened, one unit
is one standard error in every direction, so L-BFGS needs tens of steps, and one tolerance fits all.
"""

import warnings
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
_ENOUGH_DESCENT, _ENOUGH_FLATTENING = 1e-4, 0.9  # in Wolfe's conditions
_INDISTINCT = 1e-6  # of a loss: for smaller changes, its slopes are a surer guide than its values


class Descent(NamedTuple):
    position: Any
    value: Any
    distance: Any  # the norm of the whitened gradient: standard errors from the optimum
    steps: Any


Line = Callable[[float], tuple[float, Floats]]  # the loss and its gradient after a step so long
Stage = Callable[[Floats, Floats, int, float], Descent]
"""`descend` or `descend_with_optax`, given all but (origin, whitening, steps, tolerance)."""


def descend(
    loss_and_gradient: Callable[[Floats], tuple[Any, Any]],
    origin: Floats,
    whitening: Floats,
    steps: int,
    tolerance: float,
) -> Descent:
    """Up to `steps` steps of optax's L-BFGS from `origin`.

    The loop and its line search run on the host, so that the gradient compiles only once. On the
    device it would compile four times, which takes longer than most fits run.
    """

    def along(start: Floats, direction: Floats) -> Line:
        @cache
        def at(length: float) -> tuple[float, Floats]:
            position = origin + whitening @ (start + length * direction)
            value, gradient = jax.device_get(loss_and_gradient(position))
            return float(value), gradient @ whitening

        return at

    offset, count = np.zeros(len(origin)), 0
    new_memory, inverse_hessian_times = _lbfgs()
    with np.errstate(all="ignore"), jax.enable_x64(True):
        memory, (value, gradient) = new_memory(offset), along(offset, offset)(0.0)
        while count < steps and np.linalg.norm(gradient) > tolerance:
            uphill, memory = inverse_hessian_times(gradient, memory, offset)
            direction, count = -np.asarray(uphill), count + 1
            line = along(offset, direction)
            if not (length := _step_length(line, direction, value, gradient)):
                count = steps  # as every other step would fail too
                break
            if direction @ (line(length)[1] - gradient) <= 0:
                memory = new_memory(offset)  # a step with no upward curvature would mislead it
            offset, (value, gradient) = offset + length * direction, line(length)
        return Descent(origin + whitening @ offset, value, np.linalg.norm(gradient), count)


@cache
def _lbfgs() -> tuple[Callable[..., Any], Callable[..., Any]]:
    import optax

    lbfgs = optax.scale_by_lbfgs(memory_size=STEPS_PER_WHITENING)
    return jax.jit(lbfgs.init), jax.jit(lbfgs.update)


def _step_length(line: Line, direction: Floats, value: float, gradient: Floats) -> float | None:
    """One that meets Wolfe's strong conditions. Failing that, any that descends, or None."""
    from scipy.optimize import line_search

    slope = gradient @ direction

    def height(length: Floats) -> float:
        new_value, new_gradient = line(length.item())
        change, new_slope = new_value - value, new_gradient @ direction
        if abs(change) < _INDISTINCT * abs(value):
            change = min(change, length.item() * (slope + new_slope) / 2)
        return change if np.isfinite(change + new_slope) else np.inf

    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # it warns if it fails
        length = line_search(
            height,
            lambda length: np.array([line(length.item())[1] @ direction]),
            xk=np.zeros(1),
            pk=np.ones(1),
            gfk=np.array([slope]),
            old_fval=0.0,
            c1=_ENOUGH_DESCENT,
            c2=_ENOUGH_FLATTENING,
            maxiter=20,
        )[0]
    trials = [length] if length else 0.25 ** np.arange(20)
    return next((float(x) for x in trials if height(np.array(x)) < 0), None)


@partial(wide_jit, static_argnums=(0, 1))
def descend_with_optax(
    objective: Objective,
    optimiser: Any,
    data: Any,
    origin: Array,
    whitening: Array,
    steps: Any,
    tolerance: Any,
) -> Descent:
    """`descend` by any optax optimiser, wholly on the device."""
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


def _quick_whitening(information: Floats) -> Floats:
    """`whitening_matrix` but for a rotation, in a tenth of the time where Cholesky's way works."""
    from scipy.linalg.lapack import dpotrf, dtrtri

    scale = 1 / np.sqrt(np.maximum(np.diag(information), 1e-200))
    root, failed = dpotrf(information * np.outer(scale, scale) + 1e-13 * np.eye(len(scale)))
    return whitening_matrix(information) if failed else scale[:, None] * dtrtri(root)[0]


def minimise(
    stage: Stage,
    start: Floats,
    information: Callable[[Floats], Floats],
    *,
    max_steps: int = MAX_STEPS,
    tolerance: float = TOLERANCE,
    report: Callable[[Descent], object] = lambda descent: None,
) -> tuple[Descent, Status]:
    """Descend and whiten in turn, until a fresh whitening agrees that the gradient is small."""
    last = Descent(start, np.nan, np.inf, 0)
    while True:
        matrix = information(last.position)
        if not np.isfinite(matrix).all():
            return last, "not-finite"
        # Whitening resets the optimiser. Ever longer stages let slow ones, such as Adam, settle.
        steps = min(max(STEPS_PER_WHITENING, last.steps // 3), max_steps - last.steps)
        descent = jax.device_get(stage(last.position, _quick_whitening(matrix), steps, tolerance))
        if not np.isfinite([descent.value, descent.distance]).all():
            return last, "not-finite"
        last = descent._replace(steps=last.steps + int(descent.steps))
        report(last)
        if descent.distance <= tolerance and descent.steps <= 3:
            return last, "converged"
        if steps == 0:
            return last, "max-steps"
