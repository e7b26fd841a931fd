"""The LVK's low-mass taper S(t), which rises from 0 at t = 0 to 1 at t = 1, and its integral."""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from jaxpdet.kernels.quadrature import Floats, gauss_legendre

TAPER_END = 1e-4  # this near its ends the taper is 0 or 1 to 4000 digits
_DEGREE = 20


def taper_exponent(t: Any) -> Any:
    """g, where S = 1 / (1 + e^g)."""
    return (1 - 2 * t) / (t * (1 - t))


@cache
def _rule() -> tuple[Floats, ...]:
    """Ends t, nodes u and weights for `taper_integral`, and two changes of basis."""
    lobatto = chebyshev.chebpts2(_DEGREE)
    t = np.clip((lobatto + 1) / 2, TAPER_END, 1 - 1e-12)[:, None]
    start = 1 / (1 / t + 30)  # below this S(u) / S(t) < e^-30
    nodes, weights = gauss_legendre(40)
    u = start + (t - start) * nodes
    ratio = np.exp(np.logaddexp(0, taper_exponent(t)) - np.logaddexp(0, taper_exponent(u)))
    end_slope = 2 * np.arange(_DEGREE + 1) ** 2
    to_series = np.linalg.inv([*chebyshev.chebvander(lobatto, _DEGREE), end_slope])
    to_powers = np.zeros_like(to_series)
    for k, unit in enumerate(np.eye(_DEGREE + 1)):
        to_powers[: k + 1, k] = chebyshev.cheb2poly(unit)
    return t, u, weights * (t - start) * ratio / t**2, to_series, to_powers


def _coefficients(beta: Array, reach: Array) -> Array:
    """Of the powers of 2 t - 1 in `taper_integral`, then in its slopes in beta, reach and t."""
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
def taper_integral(beta: Array, reach: Array, t: Array) -> Array:
    """The integral of f(u) S(u) from 0 to t, over t^2 f(t) S(t), with f = (1 + reach u)^beta.

    That ratio is smooth and near 1, though S spans any number of decades, so one polynomial
    carries it to about 1e-5. `beta` and `reach` are single numbers.
    """
    return _horner(_coefficients(beta, reach)[0], t)


@taper_integral.defjvp
def _taper_integral_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Three more polynomials cost far less than a pass over t for each coefficient.
    value, *slopes = (_horner(row, primals[2]) for row in _coefficients(*primals[:2]))
    return value, slopes[0] * tangents[0] + slopes[1] * tangents[1] + slopes[2] * tangents[2]
