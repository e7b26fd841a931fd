"""Where a fit had data, and of what kind."""

import dataclasses
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxpdet.errors import InputError
from jaxpdet.kernels.arrays import Values
from jaxpdet.kernels.binary import Binary
from jaxpdet.kernels.cosmology import Cosmology

Range = tuple[float, float]
_ROUNDING = 1e-5  # a value on an edge is inside, in float32 too
KINDS = ("rows", "counts", "volumes", "simulation")
# A catalogue is inside its domain where runs with this share of its sensitivity have data.
_MOST = 2 / 3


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

    @classmethod
    def _around(cls, domains: Sequence[Self]) -> Self:
        """The smallest box that holds them all."""
        ranges = {}
        for field in dataclasses.fields(cls):
            lows, highs = zip(*(getattr(domain, field.name) for domain in domains), strict=True)
            ranges[field.name] = min(lows), max(highs)
        return cls(**ranges)


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """Data of one kind, and where they constrain a model. Elsewhere it has only its prior.

    Attributes:
        kind: "rows", "counts", "volumes" (binned VTs), or "simulation" for a forecast.
        domain: where those data lie.
        run: in a catalogue, the name of the part that they constrain.
        weight: how much that part counts beside others: roughly its share of the VT, unscaled.
    """

    kind: str
    domain: Domain
    run: str = ""
    weight: float = 1.0

    def __post_init__(self) -> None:
        if self.kind not in KINDS or not 0 <= self.weight < math.inf:
            raise InputError(
                f"Evidence has a kind among {', '.join(KINDS)} and a weight of 0 or more; got"
                f" {self.kind!r} and {self.weight}."
            )


@dataclass(frozen=True)
class Support:
    """Where a model is no extrapolation: inside its domain, and where most of it has evidence."""

    domain: Domain
    evidence: tuple[Evidence, ...]

    def _where(self, holds: Callable[[Domain], Any]) -> Values:
        runs: dict[tuple[str, float], list[Any]] = {}
        for each in self.evidence:
            runs.setdefault((each.run, each.weight), []).append(holds(each.domain))
        covered = sum(weight * reduce(operator.or_, own) for (_, weight), own in runs.items())
        return holds(self.domain) & (covered >= _MOST * sum(weight for _, weight in runs))

    def holds(self, heavier: Values, lighter: Values, distance: Values, stretch: Values) -> Values:
        """Whether detector-frame masses are inside, whatever the spin. `stretch` is 1 + z."""
        return self._where(lambda domain: domain._holds(heavier, lighter, distance, stretch))

    def primary_edges(self) -> list[float]:
        """Source-frame primary masses at which it may end."""
        domains = [self.domain, *(each.domain for each in self.evidence)]
        return sorted({edge for domain in domains for edge in domain.mass_1_source})

    def excludes(self, binary: Binary, distance: Array) -> Array:
        heavier = jnp.maximum(binary.mass_1, binary.mass_2)
        lighter = jnp.minimum(binary.mass_1, binary.mass_2)
        stretch = 1 + Cosmology().redshift_at_luminosity_distance(distance)

        def holds(domain: Domain) -> Values:
            is_inside = domain._holds(heavier, lighter, distance, stretch)
            return is_inside & _within(binary.chi_eff, *domain.chi_eff)

        return jnp.logical_not(self._where(holds))
