"""Where a fit had data, and of what kind."""

import dataclasses
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdet.errors import InputError
from jaxpdet.kernels.arrays import Values, xp
from jaxpdet.kernels.binary import Binary
from jaxpdet.kernels.cosmology import Cosmology

Range = tuple[float, float]
_ROUNDING = 1e-5  # a value on an edge is inside, in float32 too
KINDS = ("rows", "counts", "volumes", "simulation")
# A catalogue is inside its domain where runs with this share of its sensitivity have data.
_MOST = 2 / 3
WEIGHT_MASSES = (3.0, 15.0, 70.0, 200.0, 350.0, 500.0, 800.0, 1500.0)


def _within(value: Values, low: float, high: float) -> Values:
    return (value >= low - _ROUNDING * abs(low)) & (value <= high + _ROUNDING * abs(high))


@dataclass(frozen=True, kw_only=True)
class Domain:
    """Where a fit had data: the (low, high) of each quantity over its injections.

    Body 1 is the heavier. The source frame is that of the default cosmology, whatever cosmology
    a query uses: a binary is inside if the detectors saw injections that looked like it.
    `Model.outside_domain` makes the test.

    Attributes:
        mass_1_source, mass_2_source: source-frame masses, in Msun.
        total_mass_detector: the sum of the detector-frame masses, in Msun.
        mass_ratio: the lighter mass over the heavier.
        chi_eff: the effective spin along the orbit.
        luminosity_distance: in Mpc.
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


def _joined(
    domains: Sequence[Domain], low: Callable[..., float], high: Callable[..., float]
) -> Domain:
    ranges = {}
    for field in dataclasses.fields(Domain):
        lows, highs = zip(*(getattr(domain, field.name) for domain in domains), strict=True)
        ranges[field.name] = low(lows), high(highs)
    return Domain(**ranges)


def intersection(domains: Sequence[Domain]) -> Domain:
    return _joined(domains, max, min)


def bounding_box(domains: Sequence[Domain]) -> Domain:
    return _joined(domains, min, max)


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """Data of one kind, and where they constrain a model. Elsewhere it has only its prior.

    Attributes:
        kind: "rows" (found injections), "counts" (of them, in cells), "volumes" (binned VTs), or
            "simulation" for a forecast.
        domain: a `Domain`: where those data lie.
        run: in a catalogue, the name of the part that they constrain.
        weights: how much that part counts beside others: roughly its VT, at detector-frame total
            masses of 3, 15, 70, 200, 350, 500, 800 and 1500 Msun.

    Raises:
        InputError: if the kind is unknown, or there are not eight positive weights.
    """

    kind: str
    domain: Domain
    run: str = ""
    weights: tuple[float, ...] = (1.0,) * len(WEIGHT_MASSES)

    def __post_init__(self) -> None:
        object.__setattr__(self, "weights", tuple(map(float, self.weights)))
        are_weights = [0 < weight < math.inf for weight in self.weights]
        if self.kind not in KINDS or are_weights != [True] * len(WEIGHT_MASSES):
            raise InputError(
                f"Evidence has a kind among {', '.join(KINDS)} and {len(WEIGHT_MASSES)} positive"
                f" weights; got {self.kind!r} and {self.weights}."
            )


@dataclass(frozen=True)
class Support:
    """Where a model is no extrapolation: inside its domain, and where most of it has evidence."""

    domain: Domain
    evidence: tuple[Evidence, ...]

    def _where(self, holds: Callable[[Domain], Any], total_mass: Values) -> Values:
        runs: dict[tuple[str, tuple[float, ...]], list[Any]] = {}
        for each in self.evidence:
            runs.setdefault((each.run, each.weights), []).append(holds(each.domain))
        if not runs:
            return holds(self.domain)
        if len(runs) == 1:
            return holds(self.domain) & reduce(operator.or_, *runs.values())
        weights = np.array([own for _, own in runs])
        covered = sum(
            xp.interp(total_mass, np.array(WEIGHT_MASSES), share) * reduce(operator.or_, own)
            for share, own in zip(weights / weights.sum(axis=0), runs.values(), strict=True)
        )
        return holds(self.domain) & (covered >= _MOST)

    def holds(self, heavier: Values, lighter: Values, distance: Values, stretch: Values) -> Values:
        """Whether detector-frame masses are inside, whatever the spin. `stretch` is 1 + z."""
        return self._where(
            lambda domain: domain._holds(heavier, lighter, distance, stretch), heavier + lighter
        )

    def primary_edges(self) -> list[float]:
        """Source-frame primary masses at which it may end."""
        domains = [self.domain, *(each.domain for each in self.evidence)]
        return sorted({edge for domain in domains for edge in domain.mass_1_source})

    def excludes(self, binary: Binary, distance: Array, redshift: Array | None = None) -> Array:
        """`redshift` is that of the distance in the default cosmology, if it is at hand."""
        heavier = jnp.maximum(binary.mass_1, binary.mass_2)
        lighter = jnp.minimum(binary.mass_1, binary.mass_2)
        if redshift is None:
            redshift = Cosmology().redshift_at_luminosity_distance(distance)
        stretch = 1 + redshift

        def holds(domain: Domain) -> Values:
            is_inside = domain._holds(heavier, lighter, distance, stretch)
            return is_inside & _within(binary.chi_eff, *domain.chi_eff)

        return jnp.logical_not(self._where(holds, heavier + lighter))
