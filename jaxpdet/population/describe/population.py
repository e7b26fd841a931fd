"""One description of a population, for the selection term, reweighting and likelihoods."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import reduce
from typing import Any, TypeAlias, TypedDict

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxpdet.errors import InputError
from jaxpdet.kernels.arrays import Scalar, is_traced, log_weighted_sum, on_device
from jaxpdet.model.inputs import ALIGNED_SPINS, COMPONENT_SPINS
from jaxpdet.population.describe.distributions import DistributionPart, is_distribution
from jaxpdet.population.describe.factors import (
    CONDITIONS,
    Density,
    Factor,
    as_factor,
    required_names,
)
from jaxpdet.population.describe.spins import AlignedSpins, ComponentSpins, IsotropicTilt

Masses: TypeAlias = Density | Sequence[Density]
Spins: TypeAlias = Density | ComponentSpins | AlignedSpins
Edges: TypeAlias = Mapping[str, Any]  # a number, or several, for each variable

_SPIN_COORDINATES = ((), ("chi_eff",), ("chi_eff", "chi_p"), ALIGNED_SPINS, COMPONENT_SPINS)
# The two bodies share their edges.
EDGE_NAME = {
    **dict.fromkeys(COMPONENT_SPINS[:2], "a"),
    **dict.fromkeys(COMPONENT_SPINS[2:], "cos_tilt"),
    **dict.fromkeys(ALIGNED_SPINS, "spin_z"),
}
ANGLE_NAMES = ("cos_inclination", "sin_declination")
# The angles are integrated as spins are.
SPIN_RANGES = {
    **dict.fromkeys(["chi_eff", "cos_tilt", "spin_z", *ANGLE_NAMES], (-1.0, 1.0)),
    **dict.fromkeys(["chi_p", "a"], (0.0, 1.0)),
}
_EDGE_NAMES = ("m1", "m2", "q", "z", *SPIN_RANGES)


class PopulationKeywords(TypedDict, total=False):
    """The attributes of `Population`, for functions that take them as keywords."""

    masses: Masses | None
    rate: Density | None
    spins: Spins | None
    joint: Density | None
    mixture: "Sequence[tuple[ArrayLike, Population]] | None"
    m_min: ArrayLike | None
    m_max: ArrayLike | None
    edges: Edges | None
    normalised: bool | None
    cos_inclination: Density | None
    sin_declination: Density | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Population:
    """The merger rate density of a population, over its total rate R(0) at redshift 0.

    Give `masses` with any of `rate` and `spins`; or `joint`; or `mixture`::

        Population(
            masses=lambda m1, q: -2.35 * jnp.log(m1) + jnp.log(q),
            rate=lambda z: 2.7 * jnp.log1p(z),
        )

    Functions return logarithms, may return -inf, and get arrays that broadcast. `m1` is the heavier
    source-frame mass in Msun, `q` = m2 / m1, and `z` is the redshift. Nothing is normalised for
    you. Build a population inside the function that is traced: its parameters are closed over.

    A function's own variables come first, by position, in the order below. Further arguments
    without a default must be named `m1`, `q` or `z`, and make it conditional on them:
    `spins=lambda chi_eff, q: ...` or `masses=lambda m1, q, z: ...`.

    Attributes:
        masses: ln p(m1, q). Or a pair (ln p(m1), ln p(q)), such as
            `(lambda m1: ..., lambda q, m1: ...)`. A `Part` or a numpyro distribution can replace
            any function of masses or spins, and is right at any width. `Delta(1.0)` for q gives
            equal masses.
        rate: ln R(z) / R(0), per comoving volume and source-frame time. Constant by default.
        spins: ln p(chi_eff); `lambda chi_eff, chi_p`; `lambda spin_1z, spin_2z` or
            `lambda a_1, a_2, cos_tilt_1, cos_tilt_2` (with those names); `ComponentSpins`; or
            `AlignedSpins`. By default nothing spins.
        joint: in place of those three, their sum as one function of `m1, q, z` and then the spin
            variables by their names.
        mixture: in place of all else, pairs (weight, Population). The densities are multiplied by
            their weights and added. With rates in Gpc^-3 yr^-1 as weights, VT is an expected count.
        m_min: the density is zero where either mass is below this, in Msun. May be traced.
        m_max: the density is zero where either mass is above this. May be traced.
        edges: other places where the functions jump or kink, such as `{"m1": [m_break]}`, for any
            of m1, m2, q, z, chi_eff, chi_p, a, cos_tilt, spin_z and the angles below. They may be
            traced. They cut nothing: an integral is split there, which makes it accurate and gives
            the edge its gradient. A function with an `edges` attribute brings its own.
        normalised: True says that `masses` and `spins` each integrate to 1 within the term's
            ranges. A feature too narrow for the term to find then shows in its error, as missing
            probability. It changes no value.
        cos_inclination: ln of a density in the cosine of the angle between the orbit's axis and
            the line of sight, on [-1, 1]. It depends on nothing else, and needs the term of a
            model from `jaxpdet.detectors.oriented`. By default it is isotropic: a density of 1/2.
        sin_declination: the same, in the sine of the declination.

    Raises:
        InputError: if the keywords do not go together, or a function has the wrong arguments.
    """

    masses: Masses | None = None
    rate: Density | None = None
    spins: Spins | None = None
    joint: Density | None = None
    mixture: "Sequence[tuple[ArrayLike, Population]] | None" = None
    m_min: ArrayLike | None = None
    m_max: ArrayLike | None = None
    edges: Edges | None = None
    normalised: bool | None = None
    cos_inclination: Density | None = None
    sin_declination: Density | None = None
    _factors: tuple[Factor, ...] = field(init=False, repr=False, default=())
    _angles: tuple[Factor, ...] = field(init=False, repr=False, default=())

    def __post_init__(self) -> None:
        given = [name for name in _KEYWORDS if getattr(self, name) is not None]
        if self.mixture is not None:
            if len(given) > 1:
                raise InputError(
                    f"A mixture takes no other keyword; got {', '.join(given)}. Give them to each "
                    "of its populations."
                )
            object.__setattr__(self, "mixture", _checked_mixture(self.mixture))
            return
        if (self.masses is None) == (self.joint is None) or (
            self.joint is not None and {"rate", "spins"} & set(given)
        ):
            raise InputError(
                "Expected masses (with any of rate and spins), or joint, or mixture; got "
                f"{', '.join(given) or 'none of them'}."
            )
        if self.normalised and self.joint is not None:
            raise InputError("A joint density holds the rate, and so has no norm to declare.")
        _check_limits(self.m_min, self.m_max)
        object.__setattr__(self, "edges", checked_edges(self.edges or {}))
        object.__setattr__(self, "_factors", _factors(self))
        object.__setattr__(self, "_angles", _angles(self))

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_factors": (), "_angles": ()}

    def __setstate__(self, state: dict[str, object]) -> None:
        # The factors are made again, as their form changes between releases.
        vars(self).update(state)
        Population.__post_init__(self)

    @property
    def spin_coordinates(self) -> tuple[str, ...]:
        """The names of the spin variables that this is a density in.

        One of `()`, `("chi_eff",)`, `("chi_eff", "chi_p")`, `("spin_1z", "spin_2z")` and
        `("a_1", "a_2", "cos_tilt_1", "cos_tilt_2")`. A mixture whose populations differ in theirs
        raises `InputError`.
        """
        if self.mixture is None:
            own = {name for factor in self._factors for name in factor.own} - set(CONDITIONS)
            return next(names for names in _SPIN_COORDINATES if set(names) == own)
        kinds = {part.spin_coordinates for _, part in self.mixture}
        if len(kinds) > 1:
            raise InputError(
                "A mixture has a density only if its populations share their spin coordinates; got "
                f"{sorted(kinds)}."
            )
        return kinds.pop()

    def log_density(self, rows: Mapping[str, Float[ArrayLike, " *rows"]]) -> Float[Array, " *rows"]:
        """ln p(m1, q) + ln R(z) / R(0) + ln p(spins), with no volume or time-dilation factor.

        It is a density in m1 (source frame, Msun), q and `spin_coordinates`. A density in an
        angle adds ln of its ratio to the isotropic one.

        Args:
            rows: arrays that broadcast, by name: `mass_1_source` (the heavier) and
                `mass_2_source` in Msun, `redshift`, and the `spin_coordinates`. A density in an
                angle needs `cos_inclination` or `declination` (radians). Others are ignored.

        Returns:
            The log density, in the shape of the columns.

        Raises:
            InputError: if a column is missing, or if the population holds a point mass.
        """
        spins = self.spin_coordinates
        needed = ("mass_1_source", "mass_2_source", "redshift", *spins)
        needed += tuple(factor.label.removeprefix("sin_") for factor in self._angles)
        if missing := [name for name in needed if name not in rows]:
            raise InputError(
                f"This population needs the columns {', '.join(needed)}; missing: "
                f"{', '.join(missing)}."
            )
        if self.mixture is not None:
            terms = [(weight, part.log_density(rows)) for weight, part in self.mixture]
            return on_device(log_weighted_sum(terms))
        factors = self._factors + self._angles
        if pointed := [factor.label for factor in factors if factor.atoms]:
            raise InputError(
                f"{pointed[0]} holds a point mass, which has no density, and which no sample or "
                "injection can hit. Give it a width that the samples resolve."
            )
        m1, m2, z, *columns = (jnp.asarray(rows[name], float) for name in needed)
        values = {"m1": m1, "q": m2 / m1, "z": z} | dict(zip(needed[3:], columns, strict=True))
        if "declination" in values:
            values["sin_declination"] = jnp.sin(values["declination"])
        total = reduce(jnp.add, [factor(values) for factor in factors])
        if self._angles:
            total += len(self._angles) * math.log(2)
        if self.m_min is not None:
            total = jnp.where(m2 < self.m_min, -jnp.inf, total)
        if self.m_max is not None:
            total = jnp.where(m1 > self.m_max, -jnp.inf, total)
        return jnp.broadcast_to(total, np.broadcast_shapes(*map(np.shape, values.values())))


_KEYWORDS = tuple(item.name for item in fields(Population) if item.init)


def as_population(population: Population | None, keywords: Mapping[str, Any]) -> Population:
    """For functions that take either a `Population` or its keywords."""
    if unknown := sorted(set(keywords) - set(_KEYWORDS)):
        raise InputError(
            f"Unknown argument {unknown[0]!r}. A population takes {', '.join(_KEYWORDS)}."
        )
    if population is None:
        return Population(**keywords)
    if not isinstance(population, Population) or keywords:
        raise InputError(
            "Expected either a jaxpdet.Population or its keywords, such as masses=...; got "
            f"{', '.join([type(population).__name__, *keywords])}."
        )
    return population


def subpopulations(population: Population, weight: Any = 1.0) -> list[tuple[Any, Population]]:
    """The pairs (weight, population) of a mixture of any depth."""
    if population.mixture is None:
        return [(weight, population)]
    return [pair for w, part in population.mixture for pair in subpopulations(part, weight * w)]


def _factors(population: Population) -> tuple[Factor, ...]:
    if population.joint is not None:
        return (_joint(population.joint),)
    masses: Any = population.masses
    rate, spins = population.rate, population.spins
    if isinstance(masses, tuple | list) and len(masses) == 2:
        factors = [
            as_factor("masses[0]", masses[0], ("m1",)),
            as_factor("masses[1]", masses[1], ("q",)),
        ]
    else:
        factors = [as_factor("masses", masses, ("m1", "q"))]
    if is_distribution(rate):
        raise InputError(
            "rate must be a function that returns ln R(z) / R(0); got a distribution. A density of "
            "redshifts holds the comoving volume and time dilation, which would count twice."
        )
    if rate is not None:
        factors.append(as_factor("rate", rate, ("z",)))
    if isinstance(spins, ComponentSpins):
        tilts = IsotropicTilt() if spins.tilts is None else spins.tilts
        factors += _of_both_bodies("magnitudes", spins.magnitudes, COMPONENT_SPINS[:2])
        factors += _of_both_bodies("tilts", tilts, COMPONENT_SPINS[2:])
    elif isinstance(spins, AlignedSpins):
        factors += _of_both_bodies("components", spins.components, ALIGNED_SPINS)
    elif spins is not None:
        factors.append(as_factor("spins", spins, _own_spins(spins)))
    return tuple(factors)


def _angles(population: Population) -> tuple[Factor, ...]:
    given = {name: getattr(population, name) for name in ANGLE_NAMES}
    factors = tuple(as_factor(name, x, (name,)) for name, x in given.items() if x is not None)
    for factor in factors:
        if factor.given:
            raise InputError(
                f"{factor.label} cannot depend on {', '.join(factor.given)}. Use a mixture of "
                "populations, each with its own."
            )
        ends = factor.function.edges if isinstance(factor.function, DistributionPart) else []
        for end in (float(np.max(np.abs(x))) for x in ends if not is_traced(x)):
            if 1 + 1e-6 < end < math.inf:
                raise InputError(
                    f"{factor.label} lies in [-1, 1], but its distribution reaches {end:g}. Give "
                    "the density of the cosine or sine, and not of the angle."
                )
    return factors


def _own_spins(spins: Density) -> tuple[str, ...]:
    if hasattr(spins, "event_shape"):
        size = math.prod(spins.event_shape)
        return next((names for names in _SPIN_COORDINATES if len(names) == size), ("chi_eff",))
    names = required_names(spins, "spins")
    for components in (ALIGNED_SPINS, COMPONENT_SPINS):
        if tuple(names[: len(components)]) == components:
            return components
    return ("chi_eff", "chi_p") if names[1:2] == ["chi_p"] else ("chi_eff",)


def _of_both_bodies(label: str, source: Density, pair: tuple[str, ...]) -> list[Factor]:
    if hasattr(source, "event_shape"):
        is_joint = bool(source.event_shape)
    else:
        second = "".join(required_names(source, label)[1:2])
        is_joint = second.endswith(("2", "2z")) and not second.startswith("m")
    return [as_factor(label, source, own) for own in ([pair] if is_joint else zip(pair))]


def _joint(function: Density) -> Factor:
    spins = () if is_distribution(function) else tuple(required_names(function, "joint")[3:])
    if is_distribution(function) or spins not in _SPIN_COORDINATES:
        raise InputError(
            "joint must be a function of m1, q, z and then no spins; chi_eff; chi_eff, chi_p; "
            f"spin_1z, spin_2z; or {', '.join(COMPONENT_SPINS)}. "
            f"Got {', '.join(spins) or 'a distribution'}."
        )
    return as_factor("joint", function, CONDITIONS + spins)


def _checked_mixture(mixture: object) -> tuple[tuple[ArrayLike, Population], ...]:
    pairs = tuple(mixture) if isinstance(mixture, tuple | list) else ()
    if not pairs or not all(
        isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[1], Population)
        for pair in pairs
    ):
        raise InputError(f"mixture must be a list of pairs (weight, Population); got {mixture!r}.")
    for weight, _ in pairs:
        if np.ndim(weight) or not (is_traced(weight) or 0 <= float(weight) < math.inf):
            raise InputError(
                f"A mixture weight must be one number, not negative (not a log); got {weight}."
            )
    return tuple((weight, part) for weight, part in pairs)


def _check_limits(m_min: Any, m_max: Any) -> None:
    known = []
    for name, value in (("m_min", m_min), ("m_max", m_max)):
        if value is None or (is_traced(value) and not np.ndim(value)):
            continue
        if np.ndim(value) or not 0 < float(value) < math.inf:
            raise InputError(f"{name} must be one positive mass in Msun; got {value}.")
        known.append(float(value))
    if len(known) == 2 and known[0] >= known[1]:
        raise InputError(f"m_min must be below m_max; got {m_min} and {m_max}.")


def checked_edges(edges: object) -> dict[str, tuple[Scalar, ...]]:
    if not isinstance(edges, Mapping) or set(edges) - set(_EDGE_NAMES):
        raise InputError(
            f"edges must be a dict with keys among {', '.join(_EDGE_NAMES)}; got {edges!r}."
        )
    checked = {}
    for name, places in edges.items():
        several = isinstance(places, tuple | list) or np.ndim(places)
        checked[name] = (
            tuple(places if is_traced(places) else np.asarray(places)) if several else (places,)
        )
        if any(np.ndim(x) or (not is_traced(x) and math.isnan(x)) for x in checked[name]):
            raise InputError(f"The edges of {name} must be numbers; got {places!r}.")
    return checked
