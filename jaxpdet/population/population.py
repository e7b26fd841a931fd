"""One description of a population, for the selection term, reweighting and likelihoods."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import reduce
from typing import Any, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdet.errors import InputError
from jaxpdet.model.inputs import COMPONENT_SPINS, is_traced
from jaxpdet.population.factors import (
    CONDITIONS,
    Factor,
    as_factor,
    is_distribution,
    required_names,
)

_SPIN_COORDINATES = ((), ("chi_eff",), ("chi_eff", "chi_p"), COMPONENT_SPINS)
# The two bodies share their edges.
EDGE_NAME = {"a_1": "a", "a_2": "a", "cos_tilt_1": "cos_tilt", "cos_tilt_2": "cos_tilt"}
_EDGE_NAMES = ("m1", "m2", "q", "z", "chi_eff", "chi_p", "a", "cos_tilt")


@dataclass(frozen=True, kw_only=True, eq=False)
class ComponentSpins:
    """Spin magnitudes that are independent of the tilts. Body 1 is the heavier.

    Each is a log density or a numpyro distribution. One of a single variable, `lambda a: ...`,
    holds for each body independently. One of two is joint, and the name of its second argument
    ends in 2: `lambda a_1, a_2: ...`. Either may then ask for `m1`, `q` or `z`.

    Attributes:
        magnitudes: ln p(a), or ln p(a_1, a_2), on [0, 1].
        tilts: ln p(cos_tilt), or ln p(cos_tilt_1, cos_tilt_2), on [-1, 1]. Isotropic by default.
    """

    magnitudes: Any
    tilts: Any = None


class PopulationKeywords(TypedDict, total=False):
    """The attributes of `Population`, for functions that take them as keywords."""

    masses: Any
    rate: Any
    spins: Any
    joint: Any
    mixture: "Sequence[tuple[ArrayLike, Population]] | None"
    m_min: ArrayLike | None
    m_max: ArrayLike | None
    edges: Mapping[str, Any] | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Population:
    """The merger rate density of a population, over its total rate R(0) at redshift 0.

    Functions return logarithms, may return -inf, and get arrays that broadcast. `m1` is the heavier
    source-frame mass in Msun, `q` = m2 / m1, and `z` is the redshift. Nothing is normalised for
    you. Build a population inside the function that is traced: its parameters are closed over.

    A function's own variables come first, by position, in the order below. Further arguments
    without a default must be named `m1`, `q` or `z`, and make it conditional on them:
    `spins=lambda chi_eff, q: ...` or `masses=lambda m1, q, z: ...`.

    Attributes:
        masses: ln p(m1, q). Or a pair (ln p(m1), ln p(q)), such as
            `(lambda m1: ..., lambda q, m1: ...)`. A numpyro distribution can replace any function
            of masses or spins; its support is respected, and counts among the `edges`.
        rate: ln R(z) / R(0), per comoving volume and source-frame time. Constant by default.
        spins: ln p(chi_eff); `lambda chi_eff, chi_p`; `lambda a_1, a_2, cos_tilt_1, cos_tilt_2`
            (with those names); or `ComponentSpins`. By default nothing spins.
        joint: in place of those three, their sum as one function of `m1, q, z` and then the spin
            variables by their names.
        mixture: in place of all else, pairs (weight, Population). The densities are multiplied by
            their weights and added. With rates in Gpc^-3 yr^-1 as weights, VT is an expected count.
        m_min: the density is zero where either mass is below this, in Msun. May be traced.
        m_max: the density is zero where either mass is above this. May be traced.
        edges: other places where the functions jump or kink, such as `{"m1": [m_break]}`, for any
            of m1, m2, q, z, chi_eff, chi_p, a and cos_tilt. They may be traced. They cut nothing:
            an integral is split there, which makes it accurate and gives the edge its gradient.
            A function with an `edges` attribute, such as `PowerLawPeak`, brings its own.
    """

    masses: Any = None
    rate: Any = None
    spins: Any = None
    joint: Any = None
    mixture: "Sequence[tuple[ArrayLike, Population]] | None" = None
    m_min: ArrayLike | None = None
    m_max: ArrayLike | None = None
    edges: Mapping[str, Any] | None = None
    _factors: tuple[Factor, ...] = field(init=False, repr=False, default=())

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
        _check_limits(self.m_min, self.m_max)
        object.__setattr__(self, "edges", checked_edges(self.edges or {}))
        object.__setattr__(self, "_factors", _factors(self))

    @property
    def spin_coordinates(self) -> tuple[str, ...]:
        """The spin columns that this is a density in.

        One of (), ("chi_eff",), ("chi_eff", "chi_p") and
        ("a_1", "a_2", "cos_tilt_1", "cos_tilt_2").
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

    def log_density(self, rows: Mapping[str, ArrayLike]) -> Array:
        """ln p(m1, q) + ln R(z) / R(0) + ln p(spins), with no volume or time-dilation factor.

        It is a density in m1 (Msun, source frame), q and `spin_coordinates`. `rows` holds
        `mass_1_source` (the heavier), `mass_2_source`, `redshift` and the `spin_coordinates`, as
        arrays that broadcast; other columns are ignored. The result has their shape.
        """
        spins = self.spin_coordinates
        needed = ("mass_1_source", "mass_2_source", "redshift", *spins)
        if missing := [name for name in needed if name not in rows]:
            raise InputError(
                f"This population needs the columns {', '.join(needed)}; missing: "
                f"{', '.join(missing)}."
            )
        if self.mixture is not None:
            return log_weighted_sum([(w, part.log_density(rows)) for w, part in self.mixture])
        m1, m2, z, *columns = (jnp.asarray(rows[name], float) for name in needed)
        values = {"m1": m1, "q": m2 / m1, "z": z} | dict(zip(spins, columns, strict=True))
        total = reduce(jnp.add, [factor(values) for factor in self._factors])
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


def log_weighted_sum(terms: Sequence[tuple[ArrayLike, Array]]) -> Array:
    """ln of the sum of weight * exp(log), with a finite gradient at zero weights and at -inf."""
    top = jax.lax.stop_gradient(reduce(jnp.maximum, [log for _, log in terms]))
    top = jnp.where(jnp.isfinite(top), top, 0)
    return top + log_or_minus_inf(
        reduce(jnp.add, [weight * jnp.exp(log - top) for weight, log in terms])
    )


def log_or_minus_inf(value: ArrayLike) -> Array:
    """The logarithm, with a zero gradient at 0."""
    return jnp.where(value == 0, -jnp.inf, jnp.log(jnp.where(value == 0, 1, value)))


def _factors(population: Population) -> tuple[Factor, ...]:
    if population.joint is not None:
        return (_joint(population.joint),)
    masses, rate, spins = population.masses, population.rate, population.spins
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
        tilts = _isotropic if spins.tilts is None else spins.tilts
        factors += _of_both_bodies("magnitudes", spins.magnitudes, COMPONENT_SPINS[:2])
        factors += _of_both_bodies("tilts", tilts, COMPONENT_SPINS[2:])
    elif spins is not None:
        factors.append(as_factor("spins", spins, _own_spins(spins)))
    return tuple(factors)


def _isotropic(cos_tilt: Array) -> float:
    return -math.log(2)


def _own_spins(spins: Any) -> tuple[str, ...]:
    if is_distribution(spins):
        size = math.prod(spins.event_shape)
        return next((names for names in _SPIN_COORDINATES if len(names) == size), ("chi_eff",))
    names = required_names(spins, "spins")
    if tuple(names[:4]) == COMPONENT_SPINS:
        return COMPONENT_SPINS
    return ("chi_eff", "chi_p") if names[1:2] == ["chi_p"] else ("chi_eff",)


def _of_both_bodies(label: str, source: Any, pair: tuple[str, ...]) -> list[Factor]:
    if is_distribution(source):
        is_joint = bool(source.event_shape)
    else:
        second = "".join(required_names(source, label)[1:2])
        is_joint = second.endswith("2") and not second.startswith("m")
    return [as_factor(label, source, own) for own in ([pair] if is_joint else zip(pair))]


def _joint(function: Any) -> Factor:
    spins = () if is_distribution(function) else tuple(required_names(function, "joint")[3:])
    if is_distribution(function) or spins not in _SPIN_COORDINATES:
        raise InputError(
            "joint must be a function of m1, q, z and then no spins; chi_eff; chi_eff, chi_p; or "
            f"{', '.join(COMPONENT_SPINS)}. Got {', '.join(spins) or 'a distribution'}."
        )
    return as_factor("joint", function, CONDITIONS + spins)


def _checked_mixture(mixture: Any) -> tuple[tuple[ArrayLike, Population], ...]:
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


def checked_edges(edges: Any) -> dict[str, tuple[Any, ...]]:
    if not isinstance(edges, Mapping) or set(edges) - set(_EDGE_NAMES):
        raise InputError(
            f"edges must be a dict with keys among {', '.join(_EDGE_NAMES)}; got {edges!r}."
        )
    checked = {}
    for name, places in edges.items():
        several = isinstance(places, tuple | list) or np.ndim(places)
        checked[name] = tuple(places) if several else (places,)
        if any(np.ndim(x) or (not is_traced(x) and math.isnan(x)) for x in checked[name]):
            raise InputError(f"The edges of {name} must be numbers; got {places!r}.")
    return checked
