"""The per-event half of the hierarchical likelihood, from posterior samples."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdet._devices import Devices
from jaxpdet._support import warn
from jaxpdet.errors import InputError
from jaxpdet.injections.draws import SpinLaw
from jaxpdet.injections.rows import frozen_column
from jaxpdet.kernels.arrays import is_traced
from jaxpdet.kernels.cosmology import Cosmology, distance_slope, host_redshift
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model import inputs
from jaxpdet.model.coefficients import ReadOnly
from jaxpdet.population.describe.population import Population
from jaxpdet.population.describe.universe import TermKeywords, checked_cosmology
from jaxpdet.population.reweight.blocks import block_size, in_blocks
from jaxpdet.population.reweight.importance import SPIN_COLUMNS, Importance
from jaxpdet.population.reweight.induced_spins import Laws, spin_laws
from jaxpdet.tables.base import listed

_LAYOUTS = [
    {f"mass_1_{frame}", second, distance, "log_prior"}
    for frame, distance in (("source", "redshift"), ("detector", "luminosity_distance"))
    for second in (f"mass_2_{frame}", "mass_ratio")
]


class EventsEstimate(NamedTuple):
    """The sums over posterior samples, and their Monte Carlo noise, from `Events.estimate`.

    A sample's weight w is the population's density there over the prior's.

    Attributes:
        log_likelihood: the sum of `per_event`, a scalar.
        variance: of `log_likelihood`, for independent samples. Keep it well below 1.
        per_event: ln of the mean weight of each event's samples, shape (events,).
        n_eff: each event's effective number of samples, (sum w)^2 / sum w^2, shape (events,).
    """

    log_likelihood: Array
    variance: Array
    per_event: Array
    n_eff: Array


class Events:
    """Posterior samples of the detected events. Its length is their number.

    `jaxpdet.read_events` makes it from files, and works out their priors.

    Args:
        samples: a table (a dict of columns, or a DataFrame) for each event, in a list or by name.
            Events may differ in length, but not in their columns, which are exactly:

            - `mass_1_source` (the heavier, Msun), `mass_2_source` or `mass_ratio`, and `redshift`;
              or `mass_1_detector`, `mass_2_detector` or `mass_ratio`, and `luminosity_distance`
              (Mpc);
            - any spins, in a form that `Model.pdet` takes;
            - any of `cos_inclination` and `declination` (radians), for a population that has a
              density in them. Otherwise they are isotropic;
            - `log_prior`: ln of the sampling prior, as a density in the other columns. Its
              normalisation only shifts the likelihood by a constant.

            An event that is measured exactly is one sample, with a `log_prior` of 0.
        mass_range: (lowest, highest) source-frame mass of either body, in Msun. The population
            ends there. A `Likelihood` takes it from its selection term; without one, give that
            term's here.
        z_max: the redshift at which the population ends, likewise.
        cosmology: what relates the samples' redshifts and distances, and the default for a
            likelihood. By default that of the LVK injections.
        prior_spins: the `SpinLaw` of each body's spin in the prior, or a pair, or a dict of
            either by event. Needed only for a population in fewer spin coordinates than the
            samples have. Those that it leaves open then follow this law.
        devices: "all", or a list of JAX devices, to share the samples among.

    Attributes:
        names: of the events, in order. Those of a list are their positions.
        assumptions: for each event that `read_events` read, what it took from where.

    Raises:
        InputError: if an event has other columns, or an impossible value. It names the event.
    """

    assumptions: Mapping[str, str] = ReadOnly({})

    def __init__(
        self,
        samples: Sequence[Any] | Mapping[str, Any],
        *,
        mass_range: tuple[float, float] | None = None,
        z_max: float | None = None,
        cosmology: Cosmology | None = None,
        prior_spins: SpinLaw | Laws | Mapping[str, SpinLaw | Laws | None] | None = None,
        devices: Devices = None,
    ) -> None:
        named = samples.items() if isinstance(samples, Mapping) else enumerate(samples)
        tables = {name: _checked(table, name) for name, table in named}
        if not tables:
            raise InputError("There are no events.")
        first = next(iter(tables.values()))
        for name, table in tables.items():
            if table.keys() != first.keys():
                raise InputError(
                    f"Event {name} has the columns {sorted(table)}, but the first event has"
                    f" {sorted(first)}."
                )
        cosmology = checked_cosmology(cosmology or Cosmology())
        self.names, laws = tuple(map(str, tables)), _laws_by_event(prior_spins, list(tables))
        self._lengths = np.array([len(table["log_prior"]) for table in tables.values()])
        rows = _in_source_frame(
            {name: np.concatenate([table[name] for table in tables.values()]) for name in first},
            cosmology,
        )
        index, real, self._groups = in_blocks(self._lengths, block_size(self._lengths))
        log_prior = rows.pop("log_prior") + np.log(np.repeat(self._lengths, self._lengths))
        self._importance = Importance(
            {name: column[index] for name, column in rows.items()},
            np.where(real, log_prior[index], np.inf),
            cosmology=cosmology,
            laws=[laws[group] for group in self._groups],
            keyword="prior_spins",
            devices=devices,
        ).within(mass_range, z_max)
        if problem := self._beyond_limits():
            warn(problem)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The first release kept no names.
        vars(self).update({"names": tuple(map(str, range(len(state["_lengths"]))))} | state)

    def __len__(self) -> int:
        return len(self._lengths)

    def __repr__(self) -> str:
        return f"<Events: {len(self)}, with {self._lengths.sum():,} samples>"

    def estimate(
        self, population: Population | None = None, **keywords: Unpack[TermKeywords]
    ) -> EventsEstimate:
        """`log_likelihood` with its variance, and each event's share and effective samples.

        Args:
            population: a `Population`.
            **keywords: its keywords in its place, and any cosmology, as for
                `SelectionTerm.log_vt`.

        Returns:
            An `EventsEstimate`.
        """
        per_event, squares = self._importance.log_sums(population, keywords, self._groups)
        variance = jnp.maximum(squares - 1 / self._lengths, 0).sum()
        return EventsEstimate(per_event.sum(), variance, per_event, 1 / squares)

    def log_likelihood(
        self, population: Population | None = None, **keywords: Unpack[TermKeywords]
    ) -> Array:
        """The events' half of the log-likelihood of a population.

        It is the sum over events of ln mean[density (dVc/dz) / (1 + z) / prior], with the comoving
        volume Vc in Gpc^3. For N events the whole log-likelihood is this + N ln R(0) - R(0) VT, as
        `Likelihood` computes it. Give the selection term the same population and cosmology.
        Another cosmology keeps each sample's detector-frame masses and luminosity distance.

        Args:
            population: a `Population`.
            **keywords: its keywords in its place, and any cosmology, as for
                `SelectionTerm.log_vt`.

        Returns:
            A scalar. It is -inf if an event has no sample inside the population, and a call that
            is not traced then warns.

        Raises:
            InputError: if the samples' spins cannot be converted to the population's, or if the
                population holds a point mass.
        """
        estimate = self.estimate(population, **keywords)
        self._warn_of_empty(estimate)
        return estimate.log_likelihood

    def _warn_of_empty(self, estimate: EventsEstimate) -> None:
        if not is_traced(estimate) and (empty := np.asarray(estimate.per_event) == -np.inf).any():
            warn(
                f"No sample of {self._named(empty)} lies inside this population, so its likelihood"
                " is 0. If that is so for every population of your prior, widen the prior or leave"
                " the event out."
            )

    def _beyond_limits(self) -> str | None:
        inside = np.bincount(self._groups, self._importance.blocks_inside()) > 0
        if inside.all():
            return None
        limits = self._importance.limits
        given = " and ".join(f"{n}={limits[n]}" for n in ("mass_range", "z_max") if limits[n])
        return (
            f"No sample of {self._named(~inside)} lies within {given}, so the likelihood is 0."
            " Widen the limits, or leave the event out."
        )

    def _named(self, chosen: Floats) -> str:
        names = [name for name, is_chosen in zip(self.names, chosen, strict=True) if is_chosen]
        return f"event{'s' * (len(names) > 1)} {listed(names)}"


def _laws_by_event(laws: object, names: list[Any]) -> list[Laws | None]:
    if not isinstance(laws, Mapping):
        return [spin_laws(laws, "prior_spins")] * len(names)
    if odd := [str(name) for name in laws.keys() ^ set(names)]:
        raise InputError(f"prior_spins must name each event once; it differs in {listed(odd)}.")
    return [spin_laws(laws[name], "prior_spins") for name in names]


def _checked(table: Any, event: object) -> dict[str, Floats]:
    try:
        if not hasattr(table, "keys"):
            raise InputError(f"Expected a table of samples by column; got {type(table).__name__}.")
        names = set(table.keys())
        if names - {*SPIN_COLUMNS, *inputs.ANGLES} not in _LAYOUTS:
            raise InputError(
                "Expected log_prior, any spins, any of cos_inclination and declination, and "
                "either mass_1_source, mass_2_source (or "
                "mass_ratio) and redshift, or mass_1_detector, mass_2_detector (or mass_ratio) and "
                f"luminosity_distance; got {', '.join(sorted(map(str, names)))}. log_prior is a "
                "density in the other columns, so leave out any more."
            )
        count = np.size(table["log_prior"])
        if count == 0:
            raise InputError("It has no samples.")
        columns = {name: frozen_column(table[name], name, count) for name in sorted(names)}
        log_prior = columns.pop("log_prior")
        if (bad := ~np.isfinite(log_prior)).any():
            raise InputError(
                f"log_prior must be finite; got {log_prior[bad][0]} at index {bad.argmax()}."
            )
        frame, distance = (
            ("source", "redshift") if "redshift" in names else ("detector", "luminosity_distance")
        )
        mass_1, q = columns[f"mass_1_{frame}"], columns.pop("mass_ratio", None)
        inputs.check_values(columns)
        if q is None:
            q, log_prior = columns[f"mass_2_{frame}"] / mass_1, log_prior + np.log(mass_1)
        if (bad := ~((q > 0) & (q <= 1 + 1e-6))).any():
            raise InputError(
                f"mass_1_{frame} must be the heavier mass, with a mass ratio in (0, 1]; got the "
                f"ratio {q[bad][0]} at index {bad.argmax()}."
            )
        if (bad := columns[distance] == 0).any():
            raise InputError(f"{distance} must be positive; got 0 at index {bad.argmax()}.")
        columns[f"mass_2_{frame}"] = mass_1 * np.minimum(q, 1)
        # A population's density in an angle is relative to the isotropic one, and so must this be.
        if "cos_inclination" in columns:
            log_prior = log_prior + np.log(2)
        if "declination" in columns:
            log_prior = log_prior - np.log(np.abs(np.cos(columns["declination"])) / 2)
        inputs.check_names(columns.keys() - inputs.ANGLES, needs_distance=True, needs_chi_p=False)
    except InputError as error:
        raise InputError(f"Cannot use event {event}. {error}") from None
    return columns | {"log_prior": log_prior}


def _in_source_frame(rows: dict[str, Floats], cosmology: Cosmology) -> dict[str, Floats]:
    if "redshift" in rows:
        return rows
    z = host_redshift(cosmology, rows["luminosity_distance"])
    return {name: rows[name] for name in (*SPIN_COLUMNS, *inputs.ANGLES) if name in rows} | {
        "mass_1_source": rows["mass_1_detector"] / (1 + z),
        "mass_2_source": rows["mass_2_detector"] / (1 + z),
        "redshift": z,
        "log_prior": rows["log_prior"] + np.log((1 + z) * distance_slope(cosmology, z)),
    }
