"""One event's table for `Events`, from what its file says and what the user has answered."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxpdet.errors import InputError
from jaxpdet.injections.draws import Columns
from jaxpdet.kernels.cosmology import Cosmology
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.inputs import ALIGNED_SPINS
from jaxpdet.population.reweight import induced_spins
from jaxpdet.population.reweight.importance import SPIN_COLUMNS
from jaxpdet.population.reweight.posteriors import priors
from jaxpdet.population.reweight.posteriors.bilby_priors import UnknownPriorError
from jaxpdet.population.reweight.posteriors.priors import PriorFactor
from jaxpdet.population.reweight.posteriors.stored import Stored, binaries
from jaxpdet.tables.base import listed

_SAME = 0.02  # the most by which ln of the ratio of two priors varies, if they are one
_ANSWERS = {
    "distance": " or ".join(f'"{name}"' for name in priors.NAMED_DISTANCES),
    "mass": " or ".join(f'"{name}"' for name in priors.NAMED_MASSES),
    "spin": "jaxpdet.injections.SpinLaw(maximum=...), which is isotropic with uniform magnitudes",
}
_OTHER_BODY = str.maketrans("12", "21")


class Answer(NamedTuple):
    """What the user gave. If it was given for this event, it replaces what the file says."""

    value: Any = None
    is_own: bool = False


@dataclass(frozen=True, kw_only=True)
class Event:
    table: dict[str, Floats]
    laws: induced_spins.Laws | None
    assumptions: str


def read_event(
    stored: Stored,
    answers: dict[str, Answer],
    *,
    spins: str | None,
    choose: Callable[[int], slice | NDArray[np.integer]],
) -> Event:
    """`answers` are by "distance", "mass", "spin" and "cosmology". `choose` picks rows."""
    given = answers["cosmology"]
    said = None if given.is_own else stored.cosmology
    cosmology, notes = said or given.value or Cosmology(), list(stored.notes)
    rows = binaries(stored, cosmology, has_spins=spins != "none", notes=notes)
    if answers["spin"].value and spins != "none" and not rows.keys() & set(SPIN_COLUMNS):
        others = f" Its unknown columns are {listed(stored.unknown)}." * bool(stored.unknown)
        raise InputError(
            "spin_prior is given, but it has no spins under a known name, such as a_1, tilt_1,"
            f' spin_1z or chi_eff.{others} Name them so, or leave spins out with spins="none".'
        )
    weights = _drop_fixed_and_weightless(rows, notes)
    count, kept = len(weights), choose(len(weights))
    rows, weights = {name: column[kept] for name, column in rows.items()}, weights[kept]

    if given.value and not answers["distance"].value:
        # The cosmology alone was given, so it is for the file's own kind of prior.
        answers = answers | {"distance": Answer(priors.name_in_volume(stored.priors), given.is_own)}
    find = partial(_factors, stored, answers, cosmology)
    factors = find(rows, is_strict=True)
    log_prior = sum(factor.log_density for factor in factors.values())
    if (swapped := rows["mass_2_detector"] > rows["mass_1_detector"]).any():
        # Either labelling of the bodies could have given each binary.
        other = {name.translate(_OTHER_BODY): column for name, column in rows.items()}
        log_other = sum(factor.log_density for factor in find(other, is_strict=False).values())
        log_other += np.log(rows["mass_1_detector"] / other["mass_1_detector"])  # in this q
        log_prior = np.logaddexp(log_prior, log_other)
        log_prior += swapped * np.log(other["mass_1_detector"] / rows["mass_1_detector"])
        rows = {name: np.where(swapped, other[name], column) for name, column in rows.items()}
        notes.append(
            f"the bodies of {swapped.sum():,} samples are swapped, so that 1 is the heavier"
        )

    laws = factors["spin"].laws if "spin" in factors else None
    if laws and swapped.any() and laws[0] != laws[1]:
        laws = None  # a mixture of two laws
    rows["mass_ratio"] = rows.pop("mass_2_detector") / rows["mass_1_detector"]
    if spins == "aligned" and "spin_1z" not in rows:
        log_prior = log_prior + _align(rows, laws)
    texts = [
        f"{len(weights):,} of its {count:,} samples"
        if len(weights) < count
        else f"{count:,} samples"
    ]
    texts += [f"{group}: {factor.text}" for group, factor in factors.items()]
    texts += ["no spins"] * ("spin" not in factors) + notes
    table = rows | {"log_prior": log_prior - np.log(weights / weights.mean())}
    return Event(table=table, laws=laws, assumptions="; ".join([stored.label, *texts]))


def _drop_fixed_and_weightless(rows: dict[str, Floats], notes: list[str]) -> Floats:
    """Spins that were not sampled, and rows of no weight. The result is the weights of the rest."""
    weights = rows.pop("weight", np.ones_like(rows["mass_1_detector"]))
    if (weights < 0).any() or not weights.any():
        raise InputError("Its weights must not be negative, nor all 0.")
    if np.ptp(weights):
        zeros = f", and are 0 for {np.sum(weights == 0):,} more samples" * (not weights.all())
        notes.append(f"its weights are applied{zeros}")
    fixed = [name for name, column in rows.items() if len(column) > 1 and not np.ptp(column)]
    spins = [name for name in rows if name in SPIN_COLUMNS]
    if spins and set(spins) <= set(fixed):
        notes.append("its spins were fixed, and are left out")
        for name in spins:
            del rows[name]
            fixed.remove(name)
    if fixed:
        advice = "A distance that was marginalised must be reconstructed first."
        advice = 'Leave spins out with spins="none".' if fixed[0] in spins else advice
        advice = "Drop that column." if fixed == ["chi_p"] else advice
        raise InputError(f"Every sample has the same {fixed[0]}, so it was not measured. {advice}")
    rows |= {name: column[weights > 0] for name, column in rows.items()}
    return weights[weights > 0]


def _factors(
    stored: Stored,
    answers: dict[str, Answer],
    cosmology: Cosmology,
    rows: Columns,
    *,
    is_strict: bool,
) -> dict[str, PriorFactor]:
    prior_cosmology = answers["cosmology"].value or Cosmology()
    ways: dict[str, tuple[Callable[[], PriorFactor], Callable[[Any], PriorFactor]]] = {
        "distance": (
            lambda: priors.of_distance(stored.priors, rows, cosmology),
            lambda name: priors.of_distance(
                priors.named_distance(name, prior_cosmology), rows, cosmology
            ),
        ),
        "mass": (
            lambda: priors.of_masses(stored.priors, rows, cosmology),
            lambda name: priors.of_masses(priors.NAMED_MASSES[name], rows, cosmology),
        ),
    }
    if rows.keys() & set(SPIN_COLUMNS):
        ways["spin"] = (
            lambda: priors.of_spins(stored.priors, rows),
            partial(priors.of_laws, rows=rows),
        )
    factors, questions = {}, []
    for group, (from_file, from_answer) in ways.items():
        value, is_own = answers[group]
        try:
            factor, origin = from_file(), stored.origins.get(group, "from the file")
        except priors.NoPriorError:
            if value is None:
                questions.append(
                    f"Its {group} prior is not known: the file does not say. Give"
                    f" {group}_prior={_ANSWERS[group]}."
                )
                continue
            is_own = True
        except UnknownPriorError as error:
            if value is None or not is_own:
                questions.append(
                    f"Its {group} prior is not known: {error}. Give its samples to"
                    " jaxpdet.population.Events with their log_prior; or, if it is one that"
                    f" {group}_prior can name, give that in a dict by event."
                )
                continue
        if is_own and value is not None:
            factor, origin = from_answer(value), "as given"
        if is_strict:
            _require_support(group, factor, origin, rows)
            if value is not None and not is_own:
                _require_agreement(group, factor, origin, from_answer(value))
        factors[group] = factor._replace(text=f"{factor.text} ({origin})")
    if questions:
        raise InputError(" ".join([*questions, stored.hint]).strip())
    return factors


def _require_support(group: str, factor: PriorFactor, origin: str, rows: Columns) -> None:
    if (bad := ~np.isfinite(factor.log_density)).any():
        sizes = [
            np.abs(rows[name]).max() for name in ("a_1", "a_2", *ALIGNED_SPINS) if name in rows
        ]
        largest = f" Its largest spin is {max(sizes):.4g}." if group == "spin" and sizes else ""
        raise InputError(
            f"{bad.sum():,} of its samples lie outside its {group} prior, {factor.text}"
            f" ({origin}), so that is not the one they were drawn under.{largest} Give this event"
            f" its own {group}_prior, in a dict by event."
        )


def _require_agreement(group: str, factor: PriorFactor, origin: str, given: PriorFactor) -> None:
    if not np.ptp(np.nan_to_num(factor.log_density - given.log_density, posinf=1e9)) < _SAME:
        options = f"{group}_prior" + " and any prior_cosmology" * (group == "distance")
        raise InputError(
            f"Its {group} prior is {factor.text} ({origin}), but you gave {given.text}. Give"
            f" {options} as a dict, by event or by a pattern of file names: that leaves other files"
            " their own, and replaces what these say."
        )


def _align(rows: dict[str, Floats], laws: induced_spins.Laws | None) -> Floats:
    """Keep only the spins along the orbit. The result is the change in ln of the prior."""
    if "a_1" not in rows or laws is None:
        raise InputError(
            'spins="aligned" needs magnitudes and tilts, with a SpinLaw as their prior.'
        )
    tilted = {name: rows.pop(name) for name in SPIN_COLUMNS if name in rows}
    aligned = {f"spin_{i}z": tilted[f"a_{i}"] * tilted[f"cos_tilt_{i}"] for i in (1, 2)}
    after, before = (induced_spins.density(x, rows["mass_ratio"], laws) for x in (aligned, tilted))
    rows |= aligned
    return np.log(after / before)
