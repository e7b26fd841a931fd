"""Where a fit had data."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxpdet.kernels.arrays import Values
from jaxpdet.kernels.binary import Binary
from jaxpdet.kernels.cosmology import Cosmology

Range = tuple[float, float]
_ROUNDING = 1e-5  # a value on an edge is inside, in float32 too


def _within(value: Values, low: float, high: float) -> Values:
    return (value >= low - _ROUNDING * abs(low)) & (value <= high + _ROUNDING * abs(high))


@dataclass(frozen=True, kw_only=True)
class Domain:
    """The (low, high) of each quantity over the injections of a fit, in Msun and Mpc.

    Body 1 is the heavier. The source frame is that of the default cosmology, whatever cosmology
    a query uses: a binary is inside if the detectors saw injections that looked like it.
    """

    mass_1_source: Range
    mass_2_source: Range
    total_mass_detector: Range
    mass_ratio: Range
    chi_eff: Range
    luminosity_distance: Range

    def _excludes(self, binary: Binary, distance: Array) -> Array:
        heavier = jnp.maximum(binary.mass_1, binary.mass_2)
        lighter = jnp.minimum(binary.mass_1, binary.mass_2)
        stretch = 1 + Cosmology().redshift_at_luminosity_distance(distance)
        inside = _within(binary.chi_eff, *self.chi_eff)
        return jnp.logical_not(inside & self._holds(heavier, lighter, distance, stretch))

    def _holds(self, heavier: Values, lighter: Values, distance: Values, stretch: Values) -> Values:
        """Whether detector-frame masses are inside, whatever the spin. `stretch` is 1 + z."""
        return (
            _within(heavier / stretch, *self.mass_1_source)
            & _within(lighter / stretch, *self.mass_2_source)
            & _within(heavier + lighter, *self.total_mass_detector)
            & _within(lighter / heavier, *self.mass_ratio)
            & _within(distance, *self.luminosity_distance)
        )

    @classmethod
    def _shared_by(cls, domains: Sequence[Self]) -> Self:
        """What lies inside every one of the domains."""
        ranges = {}
        for field in dataclasses.fields(cls):
            lows, highs = zip(*(getattr(domain, field.name) for domain in domains), strict=True)
            ranges[field.name] = max(lows), min(highs)
        return cls(**ranges)
