"""Derivatives that XLA compiles into few loops. Results change by rounding at most.

Each division, and each sum back on to a parameter, becomes a loop of its own. For small arrays the
number of loops sets both the time to compile and the time to run.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpdet.kernels.arrays import Scalar, Values, contract, is_traced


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
    # It never repeats a division by a whole array, and cannot see that this one does nothing.
    return x / jax.lax.optimization_barrier(jnp.ones(x.shape, x.dtype))


@jax.custom_jvp
def junction(x: Array) -> Array:
    """`x`, where a long formula feeds many others. A derivative keeps it, and its slope, as `kept`.

    Where nothing is differentiated it does nothing, so that the whole formula is still one loop.
    """
    return x


@junction.defjvp
def _junction_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The ones seem to depend on x, so that they are a whole array under vmap too.
    (x,), (change,) = primals, tangents
    one = jnp.ones_like(x)
    ones = jax.lax.optimization_barrier(jax.lax.select(x > 0, one, one))
    return x / ones, change / ones


def transposed(matrix: Values) -> Values:
    """The transpose as an array of its own. XLA multiplies by a transposed view far more slowly."""
    return jax.lax.optimization_barrier(matrix.T)


def times_table(left: Float[Values, "a b"], table: Float[Values, "b c"]) -> Float[Values, "a c"]:
    """The matrix product, with a known table laid out for the backward pass as well."""
    if is_traced(table) or not is_traced(left):
        return contract("ab,bc->ac", left, table)
    product = jax.custom_jvp(lambda x: contract("ab,bc->ac", x, table))
    product.defjvps(lambda step, *_: contract("ab,cb->ac", step, table.T))
    return product(left)


def table_times(table: Float[Values, "a b"], right: Float[Values, "b c"]) -> Float[Values, "a c"]:
    """`times_table`, for a known table on the left."""
    if not is_traced(right):
        return table @ right
    product = jax.custom_jvp(lambda x: contract("ab,bc->ac", table, x))
    product.defjvps(lambda step, *_: transposed(contract("bc,ba->ca", step, table.T)))
    return product(right)


def repeated(row: Values, count: int) -> Values:
    """`count` copies along a new first axis. Their gradients are summed by a matrix product."""
    if not is_traced(row):
        return np.broadcast_to(row, (count, *np.shape(row)))
    copies = jax.custom_jvp(lambda x: jnp.broadcast_to(x, (count, *x.shape)))
    copies.defjvps(lambda step, *_: contract("ka,a...->k...", np.ones((count, 1)), step[None]))
    return copies(row)
