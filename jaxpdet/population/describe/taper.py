"""The LVK's low-mass taper S, and the law of the secondary mass that is built on it."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.polynomial import chebyshev

from jaxpdet.kernels.arrays import Values, between, constant, is_traced, stacked, xp
from jaxpdet.kernels.derivatives import kept, reciprocal, repeated
from jaxpdet.kernels.quadrature import Floats, gauss_legendre
from jaxpdet.kernels.smooth import exprel, log_logistic
from jaxpdet.population.describe.part import Rule, Window
from jaxpdet.population.describe.shapes import normalised

_END = 1e-4  # this near its ends the taper is 0 or 1 to 4000 digits
_DEGREE = 20
_TINY = 1e-18  # its inverse square, which gradients take, still fits in float32
_NODES = 9  # of the secondary mass, in the taper and above it
_E_FOLDS = 13.0


def _exponent(t: Values) -> Values:
    """g, where S = 1 / (1 + e^g) rises from 0 at t = 0 to 1 at t = 1."""
    return (1 - 2 * t) * reciprocal(t * (1 - t))


class Taper(NamedTuple):
    """The Planck taper, which rises from 0 at `low` to 1 at `low + width`, in Msun."""

    low: Values
    width: Values

    @classmethod
    def of(cls, low: Values, width: Values) -> "Taper":
        return cls(low, width + constant(xp.maximum(1e-9 - width, 0)))  # 0 keeps its gradient

    def log(self, excess: Float[Values, " *shape"]) -> Float[Values, " *shape"]:
        """ln S of a mass that lies `excess` above `low`."""
        return log_logistic(_exponent(between(excess * reciprocal(self.width), _END, 1 - _END)))

    def __call__(self, excess: Float[Values, " *shape"]) -> Float[Values, " *shape"]:
        """S itself. Below e^-60 it is 0."""
        exponent = _exponent(between(excess * reciprocal(self.width), _END, 1 - _END))
        return xp.where(exponent < 60, reciprocal(1 + xp.exp(between(exponent, -np.inf, 60))), 0)


class Secondary(NamedTuple):
    """p(q given m1), which is proportional to q^beta S(q m1)."""

    beta: Values
    taper: Taper

    def log_density(self, mass_1: Array, q: Array) -> Array:
        """For a secondary above the taper's `low`."""
        (low, width), beta = self.taper, self.beta
        t, reach = between((mass_1 - low) * (1 / width), _END, 1.0), width / low
        tapered = reach * t * t * _integral(beta, reach, t) / (1 + reach * t)
        above = between(jnp.log(mass_1) - jnp.log(low + width), 0.0, np.inf)
        exponent = -(beta + 1) * above
        norm = tapered * jnp.exp(exponent) + above * exprel(exponent) + _TINY
        tapers = self.taper.log(mass_1 * q - low) - self.taper.log(mass_1 - low)
        return beta * jnp.log(q) + tapers - jnp.log(norm)

    def rule(self, window: Window, mass_1: Float[Values, " n"]) -> Rule:
        """Nodes in q, as (k, n). They give their own norm."""
        low, width = self.taper
        # Masses are measured from `low`, in units of it.
        excess = between((mass_1 - low) * reciprocal(low), 1e-4, np.inf)
        width = between(width * reciprocal(low), -np.inf, 100 * excess)
        end = between(excess, -np.inf, width)
        # Deep in the taper, only its last few e-folds below the primary count.
        lift = constant(width / end)
        start = end * (lift / (lift + _E_FOLDS))
        bounds = xp.log((1 + stacked([start, end])) * reciprocal(1 + excess))
        whole = window.beside(0.0, 1.0).mapped(
            lambda q: xp.log(xp.maximum(q, 1e-30) if is_traced(q) else q)
        )
        # Errors of the weights cancel in a mean over the whole, but not in one over a part.
        count = _NODES if whole.shape[0] == 1 else 3 * _NODES // 2
        log_q, widths = whole.panels([*bounds, 0.0], count)
        # With no slice between them, XLA cancels this exp against a later logarithm of q.
        copies, rows = whole.shape[0], len(mass_1)
        log_q, widths = kept(log_q.reshape(-1, rows)), widths.reshape(-1, rows)
        q = xp.exp(log_q)
        # Rounding moves this a little for a very narrow taper, which then holds very little.
        above = (q - 1) + q * repeated(excess, len(q))
        t = between(above * repeated(reciprocal(width), len(q)), _END, 1 - _END)
        exponent = _exponent(t)
        rise = xp.where(exponent > 0, exponent, 0)
        power = xp.exp((self.beta + 1) * log_q + lift - rise)
        weights = widths * power / (1 + xp.exp(exponent - 2 * rise))
        return Rule((q[copies - 1 :: copies],), normalised(weights.reshape(-1, copies, rows)))


@cache
def _rule() -> tuple[Floats, ...]:
    """Ends t, nodes u and weights for `_integral`, and two changes of basis."""
    lobatto = chebyshev.chebpts2(_DEGREE)
    t = np.clip((lobatto + 1) / 2, _END, 1 - 1e-12)[:, None]
    start = 1 / (1 / t + 30)  # below this S(u) / S(t) < e^-30
    nodes, weights = gauss_legendre(40)
    u = start + (t - start) * nodes
    ratio = np.exp(np.logaddexp(0, _exponent(t)) - np.logaddexp(0, _exponent(u)))
    end_slope = 2 * np.arange(_DEGREE + 1) ** 2
    to_series = np.linalg.inv([*chebyshev.chebvander(lobatto, _DEGREE), end_slope])
    to_powers = np.zeros_like(to_series)
    for k, unit in enumerate(np.eye(_DEGREE + 1)):
        to_powers[: k + 1, k] = chebyshev.cheb2poly(unit)
    return t, u, weights * (t - start) * ratio / t**2, to_series, to_powers


def _coefficients(beta: Array, reach: Array) -> Array:
    """Of the powers of 2 t - 1 in `_integral`, then in its slopes in beta, reach and t."""
    # Copies: JAX remembers the precision in which it first met an array.
    ends, nodes, weights, to_series, to_powers = map(np.array, _rule())

    def conditions(x: Array) -> Array:
        powers = jnp.exp(x[0] * jnp.log((1 + x[1] * nodes) / (1 + x[1] * ends)))
        values = jnp.sum(weights * powers, axis=1)
        # With this slope at t = 1 the integral goes on above the taper without a kink.
        return jnp.append(values, 1 - values[-1] * (2 + x[0] * x[1] / (1 + x[1])))

    x = jnp.stack([beta, reach])
    known = jnp.column_stack([conditions(x), jax.jacfwd(conditions)(x)])
    # In two steps: the series decays before the large entries of `to_powers` meet it.
    series = jnp.matmul(to_series, known, precision="highest")
    powers = jnp.matmul(to_powers, series, precision="highest").T
    return jnp.vstack([powers, jnp.roll(2 * np.arange(_DEGREE + 1) * powers[0], -1)])


def _horner(coefficients: Array, t: Array) -> Array:
    x, total = 2 * t - 1, coefficients[-1]
    for k in reversed(range(_DEGREE)):
        total = total * x + coefficients[k]
    # The selection also keeps XLA from merging the loop into a slower kernel for the next sum.
    return jnp.where(t <= 1, total, jnp.nan)


@jax.custom_jvp
def _integral(beta: Array, reach: Array, t: Array) -> Array:
    """The integral of f(u) S(u) from 0 to t, over t^2 f(t) S(t), with f = (1 + reach u)^beta.

    That ratio is smooth and near 1, though S spans any number of decades, so one polynomial
    carries it to about 1e-5. `beta` and `reach` are single numbers.
    """
    return _horner(_coefficients(beta, reach)[0], t)


@_integral.defjvp
def _integral_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # Three more polynomials cost far less than a pass over t for each coefficient.
    value, *slopes = (_horner(row, primals[2]) for row in _coefficients(*primals[:2]))
    return value, slopes[0] * tangents[0] + slopes[1] * tangents[1] + slopes[2] * tangents[2]
