"""Does a model predict the injections that were found? Cumulative counts and KS tests."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxpdet.errors import InputError
from jaxpdet.fitting.campaigns import Campaigns, as_list, found_points
from jaxpdet.fitting.predicted import draw_sample
from jaxpdet.injections.campaign import Campaign, DrawSamples
from jaxpdet.injections.nodes import Points, log_pdet_at
from jaxpdet.kernels.binary import chirp_mass, symmetric_mass_ratio
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.model import Model, require_model

VARIABLES = (
    "luminosity_distance",
    "redshift",
    "eta",
    "chi_eff",
    "chi_p",
    "chirp_mass_source",
    "chirp_mass_detector",
    "total_mass_source",
    "total_mass_detector",
)
"""The names of the variables that `diagnose` can test. eta is the symmetric mass ratio."""

_MIN_SAMPLE, _MAX_SAMPLE, _POINTS_PER_FOUND = 2**16, 2**22, 12
_CURVE_POINTS = 400


@dataclass(frozen=True, kw_only=True, eq=False)
class CumulativeCounts:
    """Found injections beside a model's prediction, in one variable. `diagnose` returns these.

    The Kolmogorov-Smirnov (KS) test compares the shapes of the two curves, and ignores the total.

    Attributes:
        variable: one of `VARIABLES`.
        within: (name, low, high), the bin of a second variable; or None.
        values: up to 400 rising values of the variable. Masses are in Msun, and distances in Mpc.
        found: how many injections were found up to each of `values`.
        predicted: how many the model expects there.
        predicted_total: how many it expects in all, within the bin.
        effective_count: how many found injections of equal weight would say as much as these.
        ks_statistic: the largest gap between the two curves, each scaled to end at 1.
        p_value: the chance of so large a gap if the model is right. For a model that was fitted to
            the same injections, it errs on the high side.
    """

    variable: str
    within: tuple[str, float, float] | None
    values: Floats
    found: Floats
    predicted: Floats
    predicted_total: float
    effective_count: float  # of the found rows, allowing for their weights
    ks_statistic: float
    p_value: float


class Sample(NamedTuple):
    variables: dict[str, Floats]
    points: Points


def _variables(points: Points, z: Floats, with_chi_p: bool) -> dict[str, Floats]:
    mass_1, mass_2, chi_eff, chi_p, distance = points.table
    chirp, total = chirp_mass(mass_1, mass_2), mass_1 + mass_2
    eta = symmetric_mass_ratio(mass_1, mass_2)
    columns = distance, z, eta, chi_eff, chi_p, chirp / (1 + z), chirp, total / (1 + z), total
    return {
        name: column
        for name, column in zip(VARIABLES, columns, strict=True)
        if name != "chi_p" or with_chi_p
    }


def samples(model: Model, campaigns: list[Campaign], seed: int = 0) -> tuple[Sample, Sample]:
    """The found rows, and the draws whose weights, times pdet, predict them."""
    with_chi_p = all(campaign.found.keys() & {"chi_p", "a_1"} for campaign in campaigns)
    sizes = [
        min(max(_POINTS_PER_FOUND * len(campaign), _MIN_SAMPLE), _MAX_SAMPLE)
        for campaign in campaigns
    ]
    parts = [
        draw_sample(model, c, size=size, seed=seed)
        for c, size in zip(campaigns, sizes, strict=True)
    ]
    found, draws = found_points(campaigns), Points.joined([part.points for part in parts])
    found_z = np.hstack([campaign.found["redshift"] for campaign in campaigns])
    drawn_z = np.hstack([part.rows["redshift"] for part in parts])
    return Sample(_variables(found, found_z, with_chi_p), found), Sample(
        _variables(draws, drawn_z, with_chi_p), draws
    )


def predicted_weights(model: Model, draws: Points) -> Floats:
    return draws.weights * np.exp(log_pdet_at(model, draws.table))


class Cumulative:
    """Sums of weights up to given values. It sorts once, for any number of sets of weights."""

    def __init__(self, values: Floats) -> None:
        self._order = np.argsort(values)
        self._sorted = values[self._order]

    def _sums(self, weights: Floats) -> Floats:
        return np.concatenate([[0.0], np.cumsum(weights[self._order])])

    def __call__(self, weights: Floats, at: Floats) -> Floats:
        return self._sums(weights)[np.searchsorted(self._sorted, at, side="right")]

    def quantiles(self, weights: Floats, at: Floats) -> Floats:
        """Uniform if `at` follows the weights. Ties, as on a grid, are spread over their step."""
        steps = [np.searchsorted(self._sorted, at, "left"), self._sorted.searchsorted(at, "right")]
        low, high = self._sums(weights)[np.array(steps)]
        return (low + np.random.default_rng(0).random(len(at)) * (high - low)) / weights.sum()


def effective_count(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def ks_test(
    quantiles: Floats, weights: Floats, predicted_count: float = np.inf
) -> tuple[float, float]:
    """The KS statistic and p-value of weighted quantiles that should be uniform.

    `predicted_count` is the effective size of the predicted side, where that is a random sample.
    """
    from scipy.stats import kstwo

    order = np.argsort(quantiles)
    above = np.cumsum(weights[order]) / weights.sum() - quantiles[order]
    statistic = float(max(above.max(), (weights[order] / weights.sum() - above).max()))
    count = 1 / (1 / effective_count(weights) + 1 / predicted_count)
    return statistic, float(kstwo.sf(statistic, max(round(count), 1)))


def sampled_count(campaigns: list[Campaign], weights: Floats) -> float:
    """The effective size of the predicted side: infinite, unless the user's samples make it."""
    is_random = any(isinstance(c.draw, DrawSamples) and c.draw.is_found is None for c in campaigns)
    return effective_count(weights) if is_random else np.inf


def varying(found: Sample) -> list[str]:
    return [name for name, column in found.variables.items() if np.ptp(column) > 0]


def diagnose(
    model: Model,
    campaign: Campaigns,
    *,
    variables: Sequence[str] | None = None,
    by: str | None = None,
    bins: int | Sequence[float] = 5,
) -> list[CumulativeCounts]:
    """Test whether a model predicts the injections that were found, one variable at a time.

    Args:
        model: a `Model`.
        campaign: a `Campaign`, or a list of those of one run. For one with no known draw, pass
            `jaxpdet.injections.reweighted(campaign, to=...)`.
        variables: names from `VARIABLES`; by default all that vary among the found injections.
        by: a second variable. The comparison is then made in each of its bins.
        bins: their edges, with masses in Msun and distances in Mpc; or how many bins with equal
            numbers of found injections.

    Returns:
        A list of `CumulativeCounts`: one for each variable, bin after bin.

    Raises:
        InputError: if a campaign has no known draw, a variable does not vary in it, or a bin is
            empty.
    """
    require_model(model)
    campaigns = as_list(campaign, model.form)
    found, draws = samples(model, campaigns)
    names = varying(found) if variables is None else list(variables)
    if unknown := {*names, by} - {None, *varying(found)}:
        raise InputError(
            f"Cannot test {unknown.pop()!r}. This campaign has: {', '.join(varying(found))}."
        )
    weights = predicted_weights(model, draws.points)

    results = []
    for within in [None] if by is None else _bins(by, found.variables[by], bins):
        in_found, in_draws = _inside(found, within), _inside(draws, within)
        seen, expected = found.points.weights[in_found], weights[in_draws]
        if not (seen.sum() > 0 and expected.sum() > 0):
            raise InputError(
                f"No injection is found, or none predicted, in the bin {within}. Use wider bins."
            )
        for name in names:
            observed, predict = (
                found.variables[name][in_found],
                Cumulative(draws.variables[name][in_draws]),
            )
            statistic, p_value = ks_test(
                predict.quantiles(expected, observed),
                seen,
                sampled_count(campaigns, expected),
            )
            values = np.unique(np.quantile(observed, np.linspace(0, 1, _CURVE_POINTS)))
            results.append(
                CumulativeCounts(
                    variable=name,
                    within=within,
                    values=values,
                    found=Cumulative(observed)(seen, values),
                    predicted=predict(expected, values),
                    predicted_total=float(expected.sum()),
                    effective_count=effective_count(seen),
                    ks_statistic=statistic,
                    p_value=p_value,
                )
            )
    return results


def _bins(by: str, values: Floats, bins: int | Sequence[float]) -> list[tuple[str, float, float]]:
    if isinstance(bins, int):
        edges = np.quantile(values, np.linspace(0, 1, max(bins, 0) + 1))
        edges[[0, -1]] = -np.inf, np.inf
    else:
        edges = np.asarray(bins, dtype=float)
    if len(edges) < 2 or not np.all(edges[1:] > edges[:-1]):
        raise InputError(f"bins must be a positive number or rising edges; got {bins}.")
    return [(by, float(low), float(high)) for low, high in itertools.pairwise(edges)]


def _inside(sample: Sample, within: tuple[str, float, float] | None) -> slice | np.ndarray:
    if within is None:
        return slice(None)
    by, low, high = within
    return (sample.variables[by] >= low) & (sample.variables[by] < high)
