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
    "inclination": Surface(20, "1 e r s ss c ec p sp", 4),
    "declination": Surface(12, "1 e", 4),
    "steepness": Surface(12, "1 e p", 4),
    "slopes": Surface(10, "1", len(_KNOTS)),
}
AVERAGE_NODES = 12, 5  # in inclination and declination
_SOLVER_NODES = 6, 2
_NEWTON_STEPS = 6
# Beyond these odds of being found or missed, the proportions between angles stay as they are.
_MOST_LOG_ODDS = 10.0


def half_rule(count: int) -> tuple[Floats, Floats]:
    """Gauss nodes in (0, 1) and weights that sum to 1, for the mean of an even function."""
    nodes, weights = gauss_legendre(2 * count, -1.0, 1.0)
    return nodes[count:], weights[count:]


class Curves(NamedTuple):
    """For each binary, the log odds of missing it against ln distance, at any angles."""

    inclination: Array
    declination: Array
    steepness: Array
    slopes: Array

    @classmethod
    def of(cls, numbers: Mapping[str, ArrayLike], place: Place) -> Self:
        """Every field gains two last axes, for the angles."""
        fields = {name: place.on(SURFACES[name], numbers[name]) for name in cls._fields}
        fields["slopes"] = jnp.exp(fields["slopes"])
        return cls(**{name: field[..., None, None] for name, field in fields.items()})

    def at(self, cos_inclination: ArrayLike, sin_declination: ArrayLike) -> tuple[Array, Array]:
        """The shift in ln distance, and the steepness."""
        c, s = (jnp.asarray(x, self.slopes.dtype) ** 2 for x in (cos_inclination, sin_declination))
        # For the quadrupole alone the shift is linear in this.
        t, d = jnp.log1p(c * (6 + c)) * (2 / math.log(8)) - 1, 2 * s - 1
        t2, d2 = 2 * t * t - 1, 2 * d * d - 1

        def series(field: Array, *terms: Array | float) -> Array:
            return sum(field[k] * term for k, term in enumerate(terms))  # type: ignore[return-value]

        shift = _SHIFT * t + series(self.inclination, 1.0, t, t2, t * (2 * t2 - 1))
        shift += series(self.declination, d, d2, d * (2 * d2 - 1), d * t)
        return shift, jnp.exp(_STEEPENING * t + series(self.steepness, 1.0, t, t2, d))

    def exponent(self, log_distance: Array, angles: tuple[Array, Array]) -> Array:
        shift, steepness = angles
        slopes = [usual * factor for usual, factor in zip(_SLOPES, self.slopes, strict=True)]
        return rising_curve((log_distance - shift) * steepness, _KNOTS, slopes)

    def _averaging(self, counts: tuple[int, int]) -> tuple[tuple[Array, Array], Array]:
        (cosines, first), (sines, second) = map(half_rule, counts)
        weights = jnp.asarray(np.outer(first, second), self.slopes.dtype)
        return self.at(cosines[:, None], sines), weights

    def _newton_step(self, log_distance: Array, log_odds: Array) -> Array:
        angles, weights = self._averaging(_SOLVER_NODES)

        def surplus(at: Array) -> Array:
            exponent = jnp.clip(self.exponent(at, angles), -40, 40)
            found = weights / (1 + (odds := jnp.exp(exponent)))
            return jnp.log(_total(found * odds) / _total(found)) - log_odds

        value, slope = jax.jvp(surplus, (log_distance,), (jnp.ones_like(log_distance),))
        step = value / jax.lax.stop_gradient(jnp.maximum(slope, 1e-3))
        return log_distance - jnp.clip(step, -2.0, 1.0)

    def log_shares(
        self, log_found: Array, cos_inclination: ArrayLike, sin_declination: ArrayLike
    ) -> Array:
        """ln of pdet at these angles over its mean, where that mean is exp(log_found) of emax.

        The curves are read at the distance where their own mean is the same. So the model need
        not have been fitted to this simulation, and its average is kept exactly.
        """
        limit = math.log1p(math.exp(-_MOST_LOG_ODDS))
        log_odds = jnp.log(jnp.expm1(jnp.clip(-log_found, limit, _MOST_LOG_ODDS)))[..., None, None]
        fixed, target = jax.lax.stop_gradient((self, log_odds))
        start = jnp.zeros(jnp.broadcast_shapes(target.shape, self.slopes.shape[1:]), target.dtype)
        root = jax.lax.fori_loop(
            0, _NEWTON_STEPS, lambda _, at: fixed._newton_step(at, target), start
        )
        root = self._newton_step(root, log_odds)  # this one carries the gradient

        angles, weights = self._averaging(AVERAGE_NODES)
        mean = _total(weights / (1 + jnp.exp(jnp.minimum(self.exponent(root, angles), 40))))
        own = self.exponent(root, self.at(cos_inclination, sin_declination))
        return log_logistic(own, 1 / mean)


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

    def curves(self, binary: Binary) -> Curves:
        parts = np.split(np.array(self.numbers), np.cumsum([s.size for s in SURFACES.values()]))
        return Curves.of(
            dict(zip(SURFACES, parts, strict=False)), Place.of(binary, self.mass_range)
        )
