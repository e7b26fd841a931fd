"""What a term integrates over, and the window of each variable of one population."""

import math
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from jaxpdet.errors import InputError
from jaxpdet.kernels.arrays import Scalar, Values, floats, is_traced, xp
from jaxpdet.population.describe.distributions import DistributionPart
from jaxpdet.population.describe.part import Window
from jaxpdet.population.describe.population import (
    EDGE_NAME,
    SPIN_RANGES,
    Population,
    checked_edges,
)

AXES = ("m1", "q", "z", "spins", "pdet")
_ROUNDING = 1e-6  # a limit on the end of the range is inside it, in float32 too


class Box(NamedTuple):
    """What a term integrates over, and how finely. Masses are source-frame, in Msun."""

    m_low: float
    m_high: float
    z_max: float
    resolution: Mapping[str, float]
    sharpness: float = 1.0  # that of the model's form

    @property
    def log_span(self) -> float:
        return math.log(self.m_high / self.m_low)

    @property
    def z_scale(self) -> float:
        """About the redshift out to which the lightest binaries are seen."""
        return min(0.025 * self.m_low ** (5 / 6), 0.3)

    def finer(self, **factors: float) -> "Box":
        resolution = {axis: x * factors.get(axis, 1) for axis, x in self.resolution.items()}
        return self._replace(resolution=resolution)


class Windows(NamedTuple):
    """Where one population lives within a box, and where it jumps."""

    box: Box
    low: Scalar
    high: Scalar
    edges: Mapping[str, tuple[Scalar, ...]]
    spin_ranges: Mapping[str, tuple[float, float]] = SPIN_RANGES
    cuts_secondary: bool = True  # False if the population is known to end above `low`

    @classmethod
    def of(cls, population: Population, box: Box) -> Self:
        low, high = (
            default if limit is None else floats(limit)
            for limit, default in ((population.m_min, box.m_low), (population.m_max, box.m_high))
        )
        own = getattr(population._factors[0].function, "mass_limits", (None, None))[0]
        is_own = (
            own is not None
            and population._factors[0].is_part
            and population._factors[0].own == ("m1", "q")
            and (population.m_min is None or _identity(population.m_min) == _identity(own))
        )
        return cls(box, low, high, _edges(population, box), cuts_secondary=not is_own)

    def masses(self, fineness: float = 1.0) -> Window:
        """Of m1, and then of q."""
        resolution = self.box.resolution

        def ratios(m1: Values) -> Window:
            cuts = (*self.edges["q"], *(m2 / m1 for m2 in self.edges["m2"]))
            low = xp.minimum(self.low / m1, 1.0) if self.cuts_secondary else np.zeros(m1.shape)
            return Window(low, 1.0, cuts, resolution["q"])

        return Window(self.low, self.high, self.edges["m1"], resolution["m1"] * fineness, ratios)

    def spin(self, variable: str, second: str | None = None) -> Window:
        name = EDGE_NAME.get(variable, variable)
        inner = None if second is None else lambda _: self.spin(second)
        return Window(
            *self.spin_ranges[name], self.edges[name], self.box.resolution["spins"], inner
        )

    def redshift(self) -> Window:
        return Window(0.0, self.box.z_max, self.edges["z"], self.box.resolution["z"])


def are_limits_inside(population: Population, box: Box) -> Values | bool:
    """Whether the box holds the population's hard limits of mass. Raises if it is known not to."""
    least, most = population.m_min, population.m_max
    for factor in population._factors:
        own = getattr(factor.function, "mass_limits", (None, None))
        least, most = own[0] if least is None else least, own[1] if most is None else most
    low = floats(box.m_low if least is None else least)
    high = floats(box.m_high if most is None else most)
    above, below = low >= box.m_low * (1 - _ROUNDING), high <= box.m_high * (1 + _ROUNDING)
    tests = above, below, low < high, low < box.m_high, high > box.m_low
    if not all(is_traced(test) or test for test in tests):
        raise InputError(
            f"The lowest and highest mass of the population, such as m_min and m_max, must lie "
            f"within mass_range={box[:2]}; got {low} and {high}. Build the term with a range that "
            "holds their whole prior."
        )
    return above & below & (low < high) if is_traced(tests) else True


def _edges(population: Population, box: Box) -> dict[str, tuple[Scalar, ...]]:
    """Those declared and those of functions, but for fixed ones that split nothing."""
    found = [(name, x) for name, places in (population.edges or {}).items() for x in places]
    for factor in population._factors + population._angles:
        own = getattr(factor.function, "edges", None)
        if factor.own == ("z",) and hasattr(factor.function, "grid"):
            found += [("z", x) for x in factor.function.grid]
        elif isinstance(own, Mapping) and not factor.is_part:
            found += [(name, x) for name, places in checked_edges(own).items() for x in places]
        elif isinstance(factor.function, DistributionPart) and not factor.is_part:
            found += [
                pair for x in factor.function.edges for pair in zip(factor.own, x, strict=True)
            ]
        elif isinstance(factor.function, DistributionPart) and factor.own == ("q",):
            # Where the lowest mass cuts into a feature of q, the integral over q bends or jumps.
            low = box.m_low if population.m_min is None else floats(population.m_min)
            found += [("m1", low / xp.maximum(q, 1e-6)) for q in factor.function.landmarks]
    found += [("m1", x) for name, x in found if name == "m2"]  # where that edge meets q = 1
    masses = box.m_low, box.m_high
    ranges = {"m1": masses, "m2": masses, "q": (masses[0] / masses[1], 1), "z": (0, box.z_max)}
    ranges |= SPIN_RANGES
    edges: dict[str, dict[object, Scalar]] = {name: {} for name in ranges}
    limits = {_identity(x) for x in (population.m_min, population.m_max) if x is not None}
    for variable, place in found:
        name = EDGE_NAME.get(variable, variable)
        if name in ("m1", "m2") and _identity(place) in limits:
            continue
        if is_traced(place) or ranges[name][0] < float(place) < ranges[name][1]:
            edges[name][_identity(place)] = floats(place)
    return {name: tuple(places.values()) for name, places in edges.items()}


def _identity(place: object) -> object:
    return ("traced", id(place)) if is_traced(place) else float(np.asarray(place))
