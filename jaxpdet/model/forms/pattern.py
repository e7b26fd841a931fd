"""How a network's detections divide between inclinations and declinations."""

import math
from collections.abc import Mapping
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxpdet.errors import InputError
from jaxpdet.kernels.binary import Binary
from jaxpdet.kernels.quadrature import Floats, gauss_legendre
from jaxpdet.kernels.smooth import log_logistic, rising_curve
from jaxpdet.model.forms.surfaces import Place, Surface

_KNOTS = (-1.2, -0.4, 0.0, 0.35, 0.7)
# With all numbers at 0, the curves are about those of light binaries in two detectors.
_SLOPES, _SHIFT, _STEEPENING = (2.1, 3.4, 4.2, 6.0, 20.0), 0.6, 0.2
SURFACES = {
    "inclination": Surface(20, "1 e r s ss c ec p sp b bb bbb", 4),
    "declination": Surface(12, "1 e", 6),
    "steepness": Surface(12, "1 s p b", 6),
    "slopes": Surface(10, "1", len(_KNOTS)),
    "slope_changes": Surface(8, "1", 3 * len(_KNOTS)),
}
AVERAGE_NODES = 20, 8  # in inclination and declination
_SOLVER_NODES = 6, 3
_NEWTON_STEPS = 6
# Beyond these odds of being found or missed, the proportions between angles stay as they are.
_MOST_LOG_ODDS = 8.0


def half_rule(count: int) -> tuple[Floats, Floats]:
    """Gauss nodes in (0, 1) and weights that sum to 1, for the mean of an even function."""
    nodes, weights = gauss_legendre(2 * count, -1.0, 1.0)
    return nodes[count:], weights[count:]


class Curve(NamedTuple):
    """The log odds of missing a binary against ln distance, at given angles."""

    shift: Array
    steepness: Array
    slopes: list[Array]

    def __call__(self, log_distance: Array) -> Array:
        return rising_curve((log_distance - self.shift) * self.steepness, _KNOTS, self.slopes)


def _series_layout() -> tuple[Floats, Floats]:
    """The series with all numbers at 0, and the place in them of each output of `SURFACES`.

    Rows are the shift, ln steepness and each ln slope. Columns are the terms of `Curves.at`.
    """
    slopes = range(2, 2 + len(_KNOTS))
    usual = np.zeros((slopes.stop, 10))
    usual[:2, 1], usual[2:, 0] = (_SHIFT, _STEEPENING), np.log(_SLOPES)
    places = [(0, term) for term in range(10)] + [(1, term) for term in (0, 1, 2, 4, 5, 6)]
    places += [(row, 0) for row in slopes] + [(row, term) for row in slopes for term in (1, 4, 5)]
    spread = np.zeros((len(places), *usual.shape))
    spread[range(len(places)), *zip(*places, strict=True)] = 1
    return usual, spread


class Curves(NamedTuple):
    """For each binary, the numbers of its `Curve` as series in both angles.

    As one matrix product, they compile several times faster than term by term.
    """

    series: Float[Array, "*binaries numbers terms"]

    @classmethod
    def of(cls, numbers: Mapping[str, ArrayLike], place: Place) -> Self:
        outputs = [place.on(surface, numbers[name]) for name, surface in SURFACES.items()]
        usual, spread = (jnp.asarray(x, outputs[0].dtype) for x in _series_layout())
        return cls(
            usual + jnp.tensordot(jnp.concatenate(outputs), spread, (0, 0), precision="highest")
        )

    @classmethod
    def of_pattern(cls, mass_range: Array, numbers: Array, binary: Binary) -> Self:
        """From the fields of a `Pattern`, as arrays."""
        parts = jnp.split(numbers, np.cumsum([surface.size for surface in SURFACES.values()])[:-1])
        return cls.of(dict(zip(SURFACES, parts, strict=True)), Place.of(binary, mass_range))

    def at(self, cos_inclination: ArrayLike, sin_declination: ArrayLike) -> Curve:
        """The angles have two last axes of their own."""
        c, s = (jnp.asarray(x, self.series.dtype) ** 2 for x in (cos_inclination, sin_declination))
        # Chebyshev polynomials. For the quadrupole alone the shift is linear in t.
        t, d = jnp.log1p(c * (6 + c)) * (2 / math.log(8)) - 1, 2 * s - 1
        t2, d2 = 2 * t * t - 1, 2 * d * d - 1
        t3, d3 = t * (2 * t2 - 1), d * (2 * d2 - 1)
        terms = jnp.stack(jnp.broadcast_arrays(1, t, t2, t3, d, d2, d3, d * t, d2 * t, d3 * t), -1)
        values = jnp.einsum("...kn,...idn->k...id", self.series, terms, precision="highest")
        steepness, *slopes = jnp.exp(values[1:])
        return Curve(values[0], steepness, slopes)

    def _averaging(self, counts: tuple[int, int]) -> tuple[Curve, Array]:
        (cosines, first), (sines, second) = map(half_rule, counts)
        weights = jnp.asarray(np.outer(first, second), self.series.dtype)
        return self.at(cosines[:, None], sines), weights

    def log_shares(
        self, log_found: Array, cos_inclination: ArrayLike, sin_declination: ArrayLike
    ) -> Array:
        """ln of pdet at these angles over its mean, where that mean is exp(log_found) of emax.

        The curves are read at the distance where their own mean is the same. So the model need
        not have been fitted to this simulation, and its average is kept exactly.
        """
        limit = math.log1p(math.exp(-_MOST_LOG_ODDS))
        log_odds = jnp.log(jnp.expm1(jnp.clip(-log_found, limit, _MOST_LOG_ODDS)))[..., None, None]
        problem = *self._averaging(_SOLVER_NODES), log_odds
        fixed = jax.lax.stop_gradient(problem)
        start = jnp.zeros(
            jnp.broadcast_shapes(log_odds.shape, (*self.series.shape[:-2], 1, 1)), log_odds.dtype
        )
        root = jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, at: _newton_step(at, *fixed), start)
        root = _newton_step(root, *problem)  # this one carries the gradient

        curve, weights = self._averaging(AVERAGE_NODES)
        mean = _total(weights / (1 + jnp.exp(jnp.minimum(curve(root), 40))))
        return log_logistic(self.at(cos_inclination, sin_declination)(root), 1 / mean)


def _newton_step(log_distance: Array, curve: Curve, weights: Array, log_odds: Array) -> Array:
    """Towards the distance at which the mean over the angles has these log odds."""

    def surplus(at: Array) -> Array:
        odds = jnp.exp(jnp.clip(curve(at), -30, 30))
        found = weights / (1 + odds)
        return jnp.log(_total(found * odds)) - jnp.log(_total(found)) - log_odds

    value, slope = jax.jvp(surplus, (log_distance,), (jnp.ones_like(log_distance),))
    step = value / jax.lax.stop_gradient(jnp.maximum(slope, 1e-3))
    return log_distance - jnp.clip(step, -0.7, 1.0)


def _total(values: Float[Array, "*binaries i d"]) -> Float[Array, "*binaries 1 1"]:
    return values.sum(axis=(-2, -1), keepdims=True)


class Pattern(NamedTuple):
    """The ringdown masses that were simulated, and the numbers of each of `SURFACES` in turn."""

    mass_range: tuple[float, float]
    numbers: tuple[float, ...]

    @classmethod
    def checked(cls, mass_range: ArrayLike, numbers: ArrayLike) -> Self:
        ends, values = np.asarray(mass_range, float), np.asarray(numbers, float)
        size = sum(surface.size for surface in SURFACES.values())
        if ends.shape != (2,) or not 0 < ends[0] < ends[1] < math.inf:
            raise InputError(f"mass_range must be (low, high); got {mass_range}.")
        if values.shape != (size,) or not np.isfinite(values).all():
            raise InputError(f"A pattern of angles has {size} finite numbers; got {values.size}.")
        return cls((float(ends[0]), float(ends[1])), tuple(values.tolist()))
