"""Polynomials through Chebyshev nodes on [0, 1], at fixed or traced points."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from jaxpdet.kernels.arrays import Values, contract, is_traced, on_device, summed_terms, xp
from jaxpdet.kernels.derivatives import transposed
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


def _terms(count: int, x: Values) -> Values:
    column = (count,) + (1,) * np.ndim(x)
    gap = x - chebyshev_nodes(count).reshape(column)
    return _barycentric_weights(count).reshape(column) / xp.where(gap == 0, 1e-18, gap)


def _shares(count: int, x: Values) -> Values:
    terms = _terms(count, x)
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


def cardinal(count: int, x: Float[Values, " *shape"]) -> Float[Values, " count *shape"]:
    """Each node's share of the interpolant at `x`."""
    return _traced_shares(count, x) if is_traced(x) else _shares(count, np.asarray(x))


def chebyshev(count: int, x: Float[Values, " *shape"]) -> Float[Values, " count *shape"]:
    """T_k(2 x - 1)."""
    return contract("kj,j...->k...", chebyshev_at_nodes(count), cardinal(count, x))


def _powers(count: int, x: Values, lowered: int = 0) -> Values:
    # By the bits of each exponent, which XLA compiles as one loop.
    exponents = np.maximum(np.arange(count) - lowered, 0).reshape(-1, *(1,) * np.ndim(x))
    result: Values = xp.where(exponents & 1 > 0, x, 1.0)
    for bit in range(1, (count - 1).bit_length()):
        x = x * x
        result = result * xp.where((exponents >> bit) & 1 > 0, x, 1.0)
    return result


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _traced_powers(count: int, x: Values) -> Values:
    return _powers(count, x)


@_traced_powers.defjvp
def _powers_jvp(
    count: int, primals: tuple[Values], tangents: tuple[Values]
) -> tuple[Values, Values]:
    exponents = np.arange(count, dtype=float).reshape(-1, *(1,) * np.ndim(primals[0]))
    return _traced_powers(count, *primals), exponents * _powers(count, *primals, 1) * tangents[0]


def powers(count: int, x: Float[Values, " *shape"]) -> Float[Values, " count *shape"]:
    """1, x, x^2 and so on."""
    return _traced_powers(count, x) if is_traced(x) else _powers(count, np.asarray(x))


def interpolate(
    values: Float[Values, "*rest count"], x: Float[Values, " n"]
) -> Float[Values, "*rest n"]:
    """The interpolants along the last axis of `values`, at `x`."""
    if is_traced(x):
        return _traced_interpolate(on_device(values), x)
    return contract("...j,jn->...n", values, cardinal(values.shape[-1], x))


@jax.custom_jvp
def _traced_interpolate(values: Values, x: Values) -> Values:
    return contract("...j,jn->...n", values, _shares(values.shape[-1], x))


@partial(_traced_interpolate.defjvp, symbolic_zeros=True)
def _interpolate_jvp(
    primals: tuple[Values, ...], tangents: tuple[Values, ...]
) -> tuple[Values, Values]:
    (values, x), (moved, step) = primals, tangents
    result = _traced_interpolate(values, x)
    change = jnp.zeros_like(result)
    if not isinstance(moved, SymbolicZero):
        # Laid out for the backward pass, as XLA multiplies slowly by a transposed matrix.
        change += contract("...j,nj->...n", moved, transposed(cardinal(values.shape[-1], x)))
    if not isinstance(step, SymbolicZero):
        slopes = contract("...j,jk->...k", values, _differentiation(values.shape[-1]))
        change += _traced_interpolate(slopes, x) * step
    return result, change


def weighted_sum(
    values: Float[Values, "*z count n"], x: Float[Values, "k n"], weights: Float[Values, "*z k n"]
) -> Values:
    """The sum of `weights` times each column's interpolant of `values`, at `x`."""
    if not is_traced(x):
        shares = cardinal(values.shape[-2], x)
        return contract("...jn,jkn,...kn->...", values, shares, weights).sum()
    shape = np.broadcast_shapes(x.shape, weights.shape)
    x, weights = xp.broadcast_to(x, shape[-2:]), xp.broadcast_to(weights, shape)
    return _traced_sum(*map(on_device, (values, x, weights)))


def _combined(terms: Float[Values, "j k n"], values: Float[Values, "*z j n"]) -> Values:
    return summed_terms(terms, [values[..., j : j + 1, :] for j in range(len(terms))])


@jax.custom_jvp
def _traced_sum(values: Values, x: Values, weights: Values) -> Values:
    terms = _terms(values.shape[-2], x)
    return jnp.sum(weights * (_combined(terms, values) / summed_terms(terms)))


@partial(_traced_sum.defjvp, symbolic_zeros=True)
def _sum_jvp(primals: tuple[Values, ...], tangents: tuple[Values, ...]) -> tuple[Values, Values]:
    values, x, weights = primals
    terms = _terms(values.shape[-2], x)
    norm = summed_terms(terms)
    shares = _combined(terms.swapaxes(0, 1), weights / norm)
    derivatives = contract("kj,...jn->...kn", _differentiation(len(terms)).T, values)
    slopes = (
        shares,
        weights * _combined(terms, derivatives) / norm,
        _combined(terms, values) / norm,
    )
    moved = [
        jnp.sum(s * t)
        for s, t in zip(slopes, tangents, strict=True)
        if not isinstance(t, SymbolicZero)
    ]
    return jnp.sum(shares * values), sum(moved, jnp.zeros(()))


def leading_vectors(array: Floats, axis: int, count: int) -> Floats:
    """The first singular vectors of an array along one axis, as rows."""
    rows = np.moveaxis(array, axis, 0).reshape(array.shape[axis], -1)
    return np.linalg.eigh((rows @ rows.T).astype(float))[1].T[::-1][:count]
