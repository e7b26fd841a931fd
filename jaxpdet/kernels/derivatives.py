"""Derivatives that XLA compiles into few loops. Results change by rounding at most.

Each division, and each sum back on to a parameter, becomes a loop of its own. For small arrays the
number of loops sets both the time to compile and the time to run.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array

from jaxpdet.kernels.arrays import (
    Scalar,
    Values,
    contract,
    is_compiling,
    is_traced,
)

Tree = TypeVar("Tree")
_MOST_PARAMETERS = 32


@jax.custom_jvp
def _reciprocal(x: Array) -> Array:
    return 1 / x


@_reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = _reciprocal(*primals)
    return value, -(tangents[0] * value) * value


def reciprocal(x: Scalar) -> Values:
    """1 / x, whose derivative needs no further division."""
    return _reciprocal(x) if is_traced(x) else 1 / np.asarray(x)


def kept(x: Values) -> Values:
    """`x`, worked out once. XLA would otherwise repeat its formula in each loop that reads it."""
    if not is_traced(x):
        return x
    # It never repeats a division, and cannot see that this one does nothing.
    return x / jax.lax.optimization_barrier(jnp.ones((), x.dtype))


def in_forward_mode(compute: Callable[[], Tree]) -> Tree:
    """`compute()`, differentiated in all of the few numbers that it closes over at once."""
    if not is_compiling():
        return compute()
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    free = [
        index
        for index, x in enumerate(traced.consts)
        if is_traced(x) and jnp.issubdtype(x.dtype, jnp.floating)
    ]
    sizes = [traced.consts[index].size for index in free]
    if not 0 < sum(sizes) <= _MOST_PARAMETERS:
        return compute()
    starts, kinds = np.cumsum([0, *sizes]), [jax.typeof(traced.consts[index]) for index in free]

    def evaluate(vector: Array, fixed: list[Array]) -> list[Array]:
        consts = list(fixed)
        for index, start, kind in zip(free, starts, kinds, strict=False):
            consts[index] = vector[start : start + kind.size].reshape(kind.shape).astype(kind.dtype)
        return jaxpr_as_fun(ClosedJaxpr(program, consts))()

    function, program = jax.custom_jvp(evaluate), traced.jaxpr

    @function.defjvp
    def derivative(primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
        vector, fixed = primals

        def along(step: Values) -> tuple[list[Array], list[Array]]:
            return jax.jvp(lambda x: evaluate(x, fixed), (vector,), (step,))

        values, slopes = jax.vmap(along, out_axes=(None, 0))(
            np.eye(len(vector), dtype=vector.dtype)
        )
        return values, [contract("p,p...->...", tangents[0], x) for x in slopes]

    fixed = [0.0 if index in free else x for index, x in enumerate(traced.consts)]
    results = function(jnp.concatenate([jnp.ravel(traced.consts[i]) for i in free]), fixed)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
