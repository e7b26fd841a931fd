"""Smooth limits and series, from which forms are built."""

from collections.abc import Sequence
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike
from jaxtyping import Array, Float
from numpy.polynomial.chebyshev import chebder

from jaxpdet.kernels.arrays import Scalar, Tree, Values, summed_terms, xp
from jaxpdet.kernels.derivatives import junction


def at_least(value: Array, floor: ArrayLike, width: float) -> Array:
    """max(value, floor), rounded over `width`; always above the floor."""
    excess = value - floor
    # The second branch is the first without its cancellation.
    spread = jnp.sqrt(excess**2 + width**2) + jnp.where(excess > 0, excess, -excess)
    return jnp.where(excess > 0, spread, width**2 / spread) / 2 + floor


def level_off(value: Array, start: float, level: float) -> Array:
    """Exactly `value` up to `start`, then a parabola that flattens out at `level`."""
    span = 2 * (level - start)
    past = jnp.clip(value - start, 0, span)
    return jnp.where(value < start, value, start + past - past**2 / (2 * span))


def exprel(x: Values) -> Array:
    """(e^x - 1) / x, with the right slope at 0."""
    near = xp.abs(x) < 0.1
    series = 1 + x * (1 / 8)
    for k in range(7, 1, -1):
        series = 1 + x * series * (1 / k)
    return xp.where(near, series, (xp.exp(x) - 1) / xp.where(near, 1, x))


def logistic(x: Array, height: Array) -> Array:
    """height / (1 + e^x). exp(-|x|) cannot overflow, which keeps the gradient finite at any x."""
    small = jnp.exp(jnp.where(x > 0, -x, x))
    return height * jnp.where(x > 0, small, 1) / (1 + small)


def log_logistic(x: Values, height: Scalar = 1.0) -> Array:
    """ln[height / (1 + e^x)] with one logarithm. It and its gradient are finite at any x."""
    small = xp.exp(xp.where(x > 0, -x, x))
    return xp.log(height / (1 + small)) - xp.where(x > 0, x, 0)


def flatten_ends(position: Values) -> Array:
    """Map [-1, 1] on to itself with zero slope at both ends, and stay constant beyond them."""
    inside = xp.clip(position, -1, 1)
    return inside * (3 - inside**2) / 2


def _clenshaw(coefficients: Array, t: Array) -> Array:
    later = latest = jnp.zeros_like(t)
    for k in range(len(coefficients) - 1, 0, -1):
        later, latest = coefficients[k] - latest + 2 * t * later, later
    return coefficients[0] - latest + t * later


@jax.custom_jvp
def chebyshev_series(coefficients: Tree, t: Array) -> Tree:
    """The sum of coefficients[k] T_k(t): multiplications and additions only, with no lookup.

    Several series of one `t` are best given at once, as a dict or a list.
    """
    return jax.tree.map(lambda own: _clenshaw(own, t), coefficients)


def _chebyshev_polynomials(count: int, t: Array) -> Float[Array, "count ..."]:
    # A loop: in a stack, XLA would work out each row afresh, and without vector instructions.
    def step(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        return (pair[1], 2 * t * pair[1] - pair[0]), pair[0]

    return jax.lax.scan(step, (jnp.ones_like(t), t), length=count)[1]


def _chebyshev_series_jvp(
    primals: tuple[Tree, Array], tangents: tuple[Tree, Array]
) -> tuple[Tree, Tree]:
    (coefficients, t), (coefficient_changes, t_change) = primals, tangents
    moving = [x for x in jax.tree.leaves(coefficient_changes) if not isinstance(x, SymbolicZero)]
    basis = _chebyshev_polynomials(max(map(len, moving)), t) if moving else np.empty(0)

    def change(own: Array, own_change: Array) -> Array:
        terms = []
        if not isinstance(own_change, SymbolicZero):
            # As a matrix product, the gradient is one pass, and not one for each coefficient.
            padded = jnp.pad(own_change, (0, len(basis) - len(own)))
            terms.append(jnp.tensordot(padded, basis, 1, precision="highest"))
        if not isinstance(t_change, SymbolicZero):
            derivative = chebder(np.eye(len(own))).astype(own.dtype)
            terms.append(t_change * _clenshaw(jnp.matmul(derivative, own, precision="highest"), t))
        return reduce(jnp.add, terms) if terms else jnp.zeros_like(t)

    changes = jax.tree.map(change, coefficients, coefficient_changes)
    return chebyshev_series(coefficients, t), changes


chebyshev_series.defjvp(_chebyshev_series_jvp, symbolic_zeros=True)


def _splines_at(table: Array, position: Array) -> list[Array]:
    scaled = position * (len(table) - 3)
    first = jnp.clip(jnp.floor(scaled), 0, len(table) - 4)
    u = (scaled - first)[..., None]
    shares = (1 - u) ** 3, 4 + u * u * (3 * u - 6), 1 + 3 * u * (1 + u - u * u), u**3
    flat = table.reshape(len(table), -1)
    rows = (flat.at[first.astype(jnp.int32) + k].get(mode="clip") for k in range(4))
    values = reduce(jnp.add, map(jnp.multiply, shares, rows)) * (1 / 6)
    values = values.reshape(*position.shape, *table.shape[1:])
    return [jnp.moveaxis(values[..., k, :], -1, 0) for k in range(table.shape[1])]


@jax.custom_jvp
def spline_sum(
    table: Float[Array, "splines factors outputs"], position: Array, factors: list[Array]
) -> Float[Array, "outputs ..."]:
    """The sum of each factor times a cubic spline of its own, from even B-splines on [0, 1]."""
    return summed_terms(_splines_at(table, position), factors)


def _spline_sum_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (table, position, factors), (table_change, position_change, factor_changes) = primals, tangents
    splines, slopes = jax.jvp(partial(_splines_at, table), (position,), (jnp.ones_like(position),))
    pairs = zip(splines, factor_changes, strict=True)
    terms = [spline * change for spline, change in pairs if not isinstance(change, SymbolicZero)]
    if not isinstance(position_change, SymbolicZero):
        terms.append(junction(summed_terms(slopes, factors)) * position_change)
    if not isinstance(table_change, SymbolicZero):
        # By every spline, and not just four: the reverse of a lookup goes one point at a time.
        centres = np.arange(-1, len(table) - 1, dtype=position.dtype)
        gap = jnp.abs(position[..., None] * (len(table) - 3) - centres)
        basis = jnp.maximum(2 - gap, 0) ** 3 * (1 / 6) - jnp.maximum(1 - gap, 0) ** 3 * (4 / 6)
        changes = jnp.tensordot(basis, table_change, 1, precision="highest")
        weights = jnp.stack(jnp.broadcast_arrays(*factors), -1)[..., None]
        terms.append(jnp.moveaxis((changes * weights).sum(axis=-2), -1, 0))
    value = summed_terms(splines, factors)
    return value, jnp.broadcast_to(summed_terms(terms), value.shape)


spline_sum.defjvp(_spline_sum_jvp, symbolic_zeros=True)


def ramp(x: Scalar, start: float, end: float) -> Array:
    """0 before `start`, with a slope that rises smoothly to 1 at `end`."""
    inside = xp.clip((x - start) * (1 / (end - start)), 0, 1)
    return (end - start) * inside**3 * (1 - inside / 2) + xp.where(x > end, x - end, 0)


def rising_curve(x: Array, knots: Sequence[float], slopes: Sequence[Array]) -> Array:
    """0 at 0, with the given slope at each knot. It is straight beyond them."""
    x = junction(x)
    curve = slopes[0] * x
    for ends, (before, after) in zip(pairwise(knots), pairwise(slopes), strict=True):
        curve += (after - before) * (ramp(x, *ends) - float(ramp(0.0, *ends)))
    return junction(curve)
