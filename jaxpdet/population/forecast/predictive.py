"""Posterior predictive checks: the detected events beside those that a population predicts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from jaxpdet.errors import ConvergenceError, InputError
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.inputs import COMPONENT_SPINS, SOURCE_MASSES
from jaxpdet.population.describe.population import subpopulations
from jaxpdet.population.describe.universe import population_of
from jaxpdet.population.forecast.mock import mock_catalog
from jaxpdet.population.integrate.term import SelectionTerm
from jaxpdet.population.reweight import induced_spins
from jaxpdet.population.reweight.importance import Importance
from jaxpdet.population.reweight.likelihood import Likelihood

Draw = Mapping[str, Any]
_REFERENCE = 4  # catalogues, that stand for the distribution of the detections


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PredictiveCheck:
    """For some draws of a population, the events as it reads them and a catalogue that it predicts.

    `PopulationPosterior.predictive_check` makes it. The columns are true values: `mass_1_source`
    (Msun), `mass_ratio`, `redshift` and the population's spins, with the `chi_eff` and `chi_p` that
    those imply. A spin that is hardly measured follows the population in both, so its check has
    little power.

    Attributes:
        draws: the indices of the draws of the posterior that were used, shape (draws,).
        observed: by column, one sample of each event from its posterior under each draw, shape
            (draws, events).
        predicted: by column, as many simulated detections, in the same shape.
        p_values: for each column, the share of draws in which the predicted catalogue lies further
            from the distribution of detections than the observed one, by Kolmogorov's distance.
            Near 0, the model does not fit.
    """

    draws: NDArray[np.integer]
    observed: dict[str, Float[np.ndarray, "draws events"]]
    predicted: dict[str, Float[np.ndarray, "draws events"]]
    p_values: dict[str, float]

    def __repr__(self) -> str:
        values = ", ".join(f"{name} {p:.2f}" for name, p in self.p_values.items())
        return f"Posterior predictive p-values, from {len(self.draws)} draws: {values}."


def predictive_check(
    likelihood: Likelihood,
    arguments: Callable[[Draw], Mapping[str, Any]],
    draws: Mapping[int, Draw],
    seed: int,
) -> PredictiveCheck:
    """`arguments` takes a draw to the keywords of `SelectionTerm.log_vt`, with its `population`."""
    events, term, random = likelihood.events, likelihood.term, np.random.default_rng(seed)
    count, size = len(events), (1 + _REFERENCE) * len(events)
    first = population_of(arguments(next(iter(draws.values()))))
    spins, *others = {part.spin_coordinates for _, part in subpopulations(first)}
    if others:
        raise InputError(
            "A predictive check compares catalogues in one set of spin coordinates, but the"
            " populations of this mixture differ in theirs."
        )

    observe = _resampler(events._importance, events._groups, spins, arguments)
    if isinstance(term, SelectionTerm):
        mock = jax.jit(
            lambda draw, seed: mock_catalog(term, **arguments(draw), size=size, seed=seed)
        )
        catalogues = [mock(draw, random.integers(2**31)) for draw in draws.values()]
    else:
        groups = np.zeros(len(term._importance._log_density), int)
        find = _resampler(term._importance, groups, spins, arguments)
        catalogues = [find(draw, random.random(size)) for draw in draws.values()]
    chosen = [observe(draw, np.arange(count) + random.random(count)) for draw in draws.values()]
    observed, predicted = (_columns(each, spins) for each in (chosen, catalogues))
    if np.isnan(predicted["redshift"]).any():
        raise ConvergenceError("A catalogue could not be drawn: mock_catalog outside jit says why.")

    def p_value(name: str) -> float:
        replica, reference = np.split(predicted[name], [count], axis=1)
        ours, theirs = (list(map(_distance, x, reference)) for x in (observed[name], replica))
        return float(np.mean(np.sign(np.subtract(theirs, ours)) + 1) / 2)

    return PredictiveCheck(
        draws=np.array(list(draws)),
        observed=observed,
        predicted={name: column[:, :count] for name, column in predicted.items()},
        p_values={name: p_value(name) for name in observed},
    )


def _resampler(
    importance: Importance,
    groups: NDArray[np.integer],
    spins: tuple[str, ...],
    arguments: Callable[[Draw], Mapping[str, Any]],
) -> Callable[[Draw, Floats], dict[str, Floats]]:
    """From a draw, and numbers that are each a group plus a quantile of its weights, to rows."""

    @jax.jit
    def weighted(draw: Draw) -> dict[str, jax.Array]:
        keywords = dict(arguments(draw))
        return importance.weighted_rows(keywords.pop("population"), keywords)

    starts = np.searchsorted(groups, np.unique(groups))

    def choose(draw: Draw, places: Floats) -> dict[str, Floats]:
        rows = {name: np.asarray(column) for name, column in weighted(draw).items()}
        logs = rows.pop("log_weight").astype(float)
        weights = np.exp(logs - np.maximum.reduceat(logs.max(axis=1), starts)[groups, None])
        weights /= np.add.reduceat(weights.sum(axis=1), starts)[groups, None]
        index = np.searchsorted(np.cumsum(weights), places, side="right")
        rows |= importance.in_coordinates(spins)[0]
        return {name: column.ravel()[index] for name, column in rows.items()}

    return choose


def _columns(catalogues: Sequence[Mapping[str, Any]], spins: tuple[str, ...]) -> dict[str, Floats]:
    names = (*SOURCE_MASSES, "redshift", *spins)
    rows = {name: np.array([each[name] for each in catalogues], float) for name in names}
    implied = ("chi_eff", "chi_p") if spins == COMPONENT_SPINS else ("chi_eff",) * bool(spins)
    rows |= induced_spins.coordinates(rows, implied)
    mass_1, mass_2 = map(rows.pop, SOURCE_MASSES)
    return {"mass_1_source": mass_1, "mass_ratio": mass_2 / mass_1} | rows


def _distance(values: Floats, reference: Floats) -> float:
    below = np.searchsorted(np.sort(reference), np.sort(values)) / len(reference)
    return float(np.abs(below - (np.arange(len(values)) + 0.5) / len(values)).max())
