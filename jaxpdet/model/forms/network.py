"""The form of a simulated network, from neutron stars to the heaviest binary that it can see."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdet.errors import InputError
from jaxpdet.kernels.binary import Binary
from jaxpdet.kernels.derivatives import junction
from jaxpdet.kernels.smooth import log_logistic, ramp, rising_curve
from jaxpdet.model.forms.base import Coefficients, Form
from jaxpdet.model.forms.pattern import Pattern
from jaxpdet.model.forms.surfaces import Place, Surface

_KNOTS = (-2.2, -1.3, -0.7, -0.3, 0.0, 0.3, 0.55, 0.8, 1.05, 1.4)
_SLOPES = (2.4, 2.6, 2.8, 2.9, 3.0, 3.4, 4.5, 7.0, 14.0, 25.0)  # where the coefficients are 0
Z_MAX = 50.0
SURFACES = {
    "reach": Surface(48, "1 e r s ss c p"),
    "reach_detail": Surface(
        28, "ee sss ssss ec rc sc ssc cc ecc scc ccc eccc cccc ep rp sp ssp pc epc pp spp ppp"
    ),
    "steepness": Surface(28, "1 e r s ss c ec p sp pp"),
    "slopes": Surface(18, "1 s p", len(_KNOTS)),
}


def log_dmid(c: Coefficients, binary: Binary, mass_range: tuple[float, float]) -> Array:
    return _log_dmid(c, binary, mass_range, Place.of(binary, mass_range))


def _log_dmid(
    c: Coefficients, binary: Binary, mass_range: tuple[float, float], place: Place
) -> Array:
    correction = sum(place.on(SURFACES[name], c[name])[0] for name in ("reach", "reach_detail"))
    too_heavy = ramp(place.log_mass - math.log(mass_range[1]), 0.0, 0.1)
    # ln Mc^(5/6), without the power of the masses that would overflow float32.
    leading = jnp.log(binary.mass_product) / 2 - jnp.log(binary.total_mass) / 6
    return leading + correction - 15 * jnp.minimum(too_heavy, 1.5)


def exponent(
    c: Coefficients, binary: Binary, mass_range: tuple[float, float], log_distance: Array
) -> Array:
    """The log odds of missing a binary, while enough detectors observe."""
    place = Place.of(binary, mass_range)
    log_x = junction(log_distance - _log_dmid(c, binary, mass_range, place))
    (steepness,), slopes = (place.on(SURFACES[name], c[name]) for name in ("steepness", "slopes"))
    own = [usual * jnp.exp(change) for usual, change in zip(_SLOPES, slopes, strict=True)]
    curve = rising_curve(log_x * jnp.exp(steepness), _KNOTS, own)
    # Whatever the fitted slopes, the volume must converge.
    return curve + 20 * ramp(log_x, 2.5, 3.5)


@dataclass(frozen=True, kw_only=True)
class Simulated(Form):
    """pdet is a logistic function of a rising curve in ln(dL / dmid), with free slopes.

    The paper's sigmoid has too few shapes for a network, whose states may differ tenfold in reach.

    Args:
        mass_range: the ringdown masses that were simulated, in Msun in the detector frame.
        uptime: emax: the share of the time in which enough detectors observe.
        angles: the numbers of its `Pattern`.
    """

    name = "network"

    mass_range: tuple[float, float]
    uptime: float
    angles: tuple[float, ...] = field(repr=False)

    def __post_init__(self) -> None:
        mass_range, angles = Pattern.checked(self.mass_range, self.angles)  # type: ignore[arg-type]
        if not 0 < self.uptime <= 1:
            raise InputError(f"uptime must be in (0, 1]; got {self.uptime}.")
        vars(self).update(mass_range=mass_range, angles=angles)

    @property
    def pattern(self) -> Pattern:
        return Pattern(self.mass_range, self.angles)

    @property
    def uses_chi_p(self) -> bool:
        return True

    @property
    def needs_chi_p(self) -> bool:
        return False

    @property
    def sharpness(self) -> float:
        return 2.25  # an SNR cut ends at a horizon

    @property
    def least_z_max(self) -> float:
        return Z_MAX

    def start(self) -> dict[str, Any]:
        return {name: np.zeros(surface.size) for name, surface in SURFACES.items()}

    def _exponent(self, c: Coefficients, binary: Binary, distance: Array) -> Array:
        return exponent(c, binary, self.mass_range, jnp.log(jnp.maximum(distance, 1e-15)))

    def pdet(self, c: Coefficients, binary: Binary, distance: Array) -> Array:
        return self.uptime * jax.nn.sigmoid(-self._exponent(c, binary, distance))

    def log_pdet(self, c: Coefficients, binary: Binary, distance: Array) -> Array:
        return log_logistic(self._exponent(c, binary, distance), self.uptime)

    def dmid(self, c: Coefficients, binary: Binary) -> Array:
        return jnp.exp(log_dmid(c, binary, self.mass_range))

    def emax(self, c: Coefficients, binary: Binary) -> Array:
        return jnp.full_like(binary.total_mass + binary.chi_eff + binary.chi_p, self.uptime)
