"""Polynomials through Chebyshev nodes on [0, 1], at fixed or traced points."""

from functools import cache, partial

import jax
import numpy as np
from jaxtyping import Float

from jaxpdet.kernels.arrays import Values, contract, is_traced, xp
from jaxpdet.kernels.quadrature import Floats


def _angles(count: int) -> Floats:
    return np.pi * (count - 0.5 - np.arange(count)) / count


def chebyshev_nodes(count: int) -> Floats:
    """In rising order; neither end is a node."""
    return (1 + np.cos(_angles(count))) / 2


def chebyshev_at_nodes(count: int) -> Floats:
    """T_k at node j, as [k, j]."""
    return np.cos(np.outer(np.arange(count), _angles(count)))


def to_coefficients(count: int) -> Floats:
    """The matrix that takes values at the nodes to Chebyshev coefficients."""
    return np.linalg.inv(chebyshev_at_nodes(count)).T


def _barycentric_weights(count: int) -> Floats:
    return (-1.0) ** np.arange(count) * np.sin(_angles(count))


@cache
def _differentiation(count: int) -> Floats:
    """The slope of the cardinal polynomial j at node k, as [j, k]."""
    nodes, weights = chebyshev_nodes(count), _barycentric_weights(count)
    slopes = np.outer(weights, 1 / weights) / (nodes - nodes[:, None] + np.eye(count))
    return slopes - np.diag(slopes.sum(axis=0))


def _shares(count: int, x: Values) -> Values:
    column = (count,) + (1,) * np.ndim(x)
    gap = x - chebyshev_nodes(count).reshape(column)
    terms = _barycentric_weights(count).reshape(column) / xp.where(gap == 0, 1e-18, gap)
    return terms / terms.sum(axis=0)


# The barycentric formula is stable near a node, but its derivative is not.
@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _traced_shares(count: int, x: Values) -> Values:
    return _shares(count, x)


@_traced_shares.defjvp
def _shares_jvp(
    count: int, primals: tuple[Values], tangents: tuple[Values]
) -> tuple[Values, Values]:
    shares = _traced_shares(count, *primals)
    return shares, contract("jk,k...->j...", _differentiation(count), shares) * tangents[0]


def cardinal(count: int, x: Float[Values, " *shape"]) -> Float[Values, "count *shape"]:
    """Each node's share of the interpolant at `x`."""
    return _traced_shares(count, x) if is_traced(x) else _shares(count, np.asarray(x))


def chebyshev(count: int, x: Float[Values, " *shape"]) -> Float[Values, "count *shape"]:
    """T_k(2 x - 1)."""
    return contract("kj,j...->k...", chebyshev_at_nodes(count), cardinal(count, x))


def _powers(count: int, x: Values) -> Values:
    # By the bits of each exponent, which XLA compiles as one loop.
    exponents = np.arange(count).reshape(-1, *(1,) * np.ndim(x))
    result: Values = xp.where(exponents & 1, x, 1.0)
    for bit in range(1, (count - 1).bit_length()):
        x = x * x
        result = result * xp.where((exponents >> bit) & 1, x, 1.0)
    return result


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _traced_powers(count: int, x: Values) -> Values:
    return _powers(count, x)


@_traced_powers.defjvp
def _powers_jvp(
    count: int, primals: tuple[Values], tangents: tuple[Values]
) -> tuple[Values, Values]:
    values = _traced_powers(count, *primals)
    lower = np.diag(np.arange(1.0, count), -1)
    return values, contract("jk,k...->j...", lower, values) * tangents[0]


def powers(count: int, x: Float[Values, " *shape"]) -> Float[Values, "count *shape"]:
    """1, x, x^2 and so on."""
    return _traced_powers(count, x) if is_traced(x) else _powers(count, np.asarray(x))


def leading_vectors(array: Floats, axis: int, count: int) -> Floats:
    """The first singular vectors of an array along one axis, as rows."""
    rows = np.moveaxis(array, axis, 0).reshape(array.shape[axis], -1)
    return np.linalg.eigh((rows @ rows.T).astype(float))[1].T[::-1][:count]
