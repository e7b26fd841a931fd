"""The dependence on the FAR threshold, from how counts grow between thresholds. Needs float64.

Those ratios share no noise with the counts that fix the model itself, and no draw law enters them.
"""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxpdet.errors import InputError
from jaxpdet.fitting.campaigns import far_thresholds
from jaxpdet.fitting.cell_sums import CellSums
from jaxpdet.fitting.cell_tables import QUADRATURE_ERROR, Overlaps, law_sums
from jaxpdet.fitting.cell_term import inverse_root
from jaxpdet.fitting.scoring import square_root
from jaxpdet.injections.campaign import Campaign
from jaxpdet.injections.cells import Cells, Indices
from jaxpdet.injections.draws import DrawLaw
from jaxpdet.injections.nodes import Points, log_pdet_at
from jaxpdet.injections.rows import detector_frame
from jaxpdet.injections.summaries import FoundCounts
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.coefficients import flatten, unflatten
from jaxpdet.model.forms import FittableForm
from jaxpdet.model.model import Model
from jaxpdet.model.records import Uncertainty
from jaxpdet.model.thresholds import FAR_LIMITS, POWERS, FarDependence, powers

_GRID = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
_SCALE_WIDTH = 0.1  # of ln D0, for a tenfold threshold
_POWER_WIDTHS = (1.0, 0.2, 0.05, 0.02)
_FEWEST = 10  # injections in a count whose logarithm is used
_ROWS_PER_GROUP = 300
_STEPS = 5


class Tallies(NamedTuple):
    """Found injections by group and threshold.

    Attributes:
        found: (groups, thresholds); NaN where it is not known.
        squares: the same, for the squares of the injections' weights.
        correlation: between groups, which may overlap.
    """

    sums: CellSums
    thresholds: Floats
    found: Floats
    squares: Floats
    correlation: Floats


def count_tallies(
    counts: FoundCounts, draws: Mapping[DrawLaw, float], model: Model, resolution: float
) -> Tallies | None:
    if counts.far_threshold is None:
        return None
    edges, cell = np.unique(counts._cells.edges, axis=0, return_inverse=True)
    thresholds, level = np.unique(counts.far_threshold, return_inverse=True)
    found = np.full((len(edges), len(thresholds)), np.nan)
    found[cell.ravel(), level] = counts.found
    if (falls := np.fmax.accumulate(found, axis=1) > found).any():
        index = int(falls[cell.ravel(), level].argmax())
        raise InputError(
            f"A looser threshold cannot find fewer, but it does in {counts._cells.describe(index)}."
            " far_threshold is a rate per year, not an inverse FAR."
        )
    if not (useful := np.isfinite(found).sum(axis=1) > 1).any():
        return None

    def summed(cells: Cells) -> CellSums:
        each = {law: law_sums(cells, law, model, resolution) for law in draws}
        parts = [
            s.points._replace(weights=draws[law] * s.points.weights) for law, s in each.items()
        ]
        return CellSums(
            Points.joined(parts), np.hstack([s.cell for s in each.values()]), len(cells)
        )

    overlaps = Overlaps(cells := Cells(edges[useful]))
    shared = overlaps.matrix(summed(overlaps.cells).values(model))
    scale = np.sqrt(np.diag(shared)) + 1e-100
    return Tallies(
        summed(cells), thresholds, found[useful], found[useful], shared / np.outer(scale, scale)
    )


def _groups(keys: Sequence[Floats], splits: Sequence[int]) -> Indices:
    """Equal shares by the first key, each split equally by the next, and so on."""
    group = np.zeros(len(keys[0]), dtype=int)
    for key, count in zip(keys, splits, strict=True):
        refined = group * count
        for index in np.unique(group):
            own = key[group == index]
            refined[group == index] += np.searchsorted(
                np.quantile(own, np.arange(1, count) / count), own
            )
        group = refined
    return group


def row_tallies(campaign: Campaign, model: Model) -> Tallies | None:
    """The found rows stand for the draw: each for 1 / pdet of its like."""
    if (candidates := campaign.candidates) is None:
        return None
    far, fitted_at = candidates.far, candidates.far_threshold
    # A file that was cut at its threshold says nothing of looser ones.
    covered = [
        t for t in _GRID if np.sum(far < t) >= _FEWEST and (t < fitted_at or far.max() > 0.8 * t)
    ]
    thresholds = np.union1d([t for t in covered if abs(np.log(t / fitted_at)) > 0.1], fitted_at)
    weights = np.ones(len(far)) if candidates.weights is None else candidates.weights
    points = Points.of(*detector_frame(candidates.rows, campaign.cosmology), weights)
    log_pdet, is_found = np.maximum(log_pdet_at(model, points.table), -200), far < fitted_at

    groups = max(int(is_found.sum()) // _ROWS_PER_GROUP, 1)
    by_reach = min(int(np.sqrt(groups)), 3)
    splits = min(groups // by_reach, 12), by_reach, 1 + (groups >= 72)
    group = _groups([points.table[:2].sum(axis=0), log_pdet, points.table[2]], splits)
    count = int(np.prod(splits))
    found, squares = (
        np.array([np.bincount(group, own * (far < t), count) for t in thresholds]).T
        for own in (weights, weights**2)
    )
    nodes = Points(points.table[:, is_found], (weights * np.exp(-log_pdet))[is_found])
    return Tallies(
        CellSums(nodes, group[is_found], count), thresholds, found, squares, np.eye(count)
    )


class _Growth:
    """ln of each group's count at a threshold over that at the last stricter one."""

    def __init__(self, tallies: Tallies) -> None:
        self.tallies = tallies
        is_enough = tallies.found**2 > (_FEWEST - 0.5) * tallies.squares
        steps = [
            (k, *pair)
            for k, own in enumerate(is_enough)
            for pair in itertools.pairwise(np.flatnonzero(own))
        ]
        group, low, high = self._steps = np.array(steps, dtype=int).reshape(-1, 3).T
        before, after = tallies.found[group, low], tallies.found[group, high]
        self._observed = np.log(after / before)
        squares = tallies.squares[group, high]
        added = squares - tallies.squares[group, low] + squares / after**2 * squares
        variance = added / (before * after)
        ends = np.log(tallies.thresholds[[low, high]])
        common = np.minimum.outer(ends[1], ends[1]) - np.maximum.outer(ends[0], ends[0])
        sigma = np.sqrt(variance / (ends[1] - ends[0]))
        covariance = (
            tallies.correlation[np.ix_(group, group)]
            * np.maximum(common, 0)
            * np.outer(sigma, sigma)
        )
        covariance += QUADRATURE_ERROR**2 * np.eye(len(group))
        self._root = inverse_root(covariance, np.diag(covariance))
        self.thresholds = tallies.thresholds[np.union1d(low, high)]

    def whitened(self, model: Model, dependence: FarDependence) -> tuple[Floats, Floats]:
        """The misses, and their slopes with respect to the terms."""
        names, logs, slopes = model.coefficient_names, [], []
        chosen = [names.index(name) for name in dependence.names]
        for threshold in self.tallies.thresholds:
            vector, _ = dependence._applied(
                threshold, names, flatten(model.form, model.coefficients, np), None
            )
            trial = model.with_coefficients(unflatten(model.form, vector))
            values = self.tallies.sums.values(trial) + 1e-300
            relative = self.tallies.sums.slopes(trial)[:, chosen] / values[:, None]
            relative[:, 0] *= trial.coefficients["D0"]
            logs.append(np.log(values))
            slopes.append(np.kron(relative, powers(threshold, dependence.fitted_at)))
        group, low, high = self._steps
        growth, slope = (
            own[high, group] - own[low, group] for own in map(np.array, (logs, slopes))
        )
        return self._root @ (growth - self._observed), self._root @ slope


def far_dependence(
    model: Model,
    fitted_at: float,
    tallies: Sequence[Tallies | None],
    like: FarDependence | None = None,
) -> FarDependence | None:
    """None if the data have one threshold only. `like` is the centre of the prior, if it fits."""
    assert isinstance(model.form, FittableForm)
    growths = [g for g in (_Growth(each) for each in tallies if each) if len(g.thresholds)]
    if not growths:
        return None
    widths = {"D0": _SCALE_WIDTH} | model.form.threshold_widths()
    widths = {name: width for name, width in widths.items() if name in model.coefficient_names}
    scale = np.kron(list(widths.values()), _POWER_WIDTHS)
    centre = np.zeros(POWERS * len(widths))
    if like and like.names == tuple(widths) and like.far_threshold == like.fitted_at == fitted_at:
        centre = np.array(like.terms)
    covered = np.clip(np.concatenate([growth.thresholds for growth in growths]), *FAR_LIMITS)
    dependence = FarDependence(
        far_threshold=fitted_at,
        fitted_at=fitted_at,
        limits=(min(float(covered.min()), fitted_at), max(float(covered.max()), fitted_at)),
        names=tuple(widths),
        terms=tuple(centre.tolist()),
        uncertainty=Uncertainty.independent(np.diag(scale)),
    )
    position = np.zeros(len(scale))
    for _ in range(_STEPS):  # the problem is nearly linear
        misses, slopes = map(
            np.concatenate, zip(*(g.whitened(model, dependence) for g in growths), strict=True)
        )
        covariance = np.linalg.inv(np.eye(len(scale)) + (slopes * scale).T @ (slopes * scale))
        position -= covariance @ (position + misses @ slopes * scale)
        dependence = dataclasses.replace(
            dependence, terms=tuple((centre + scale * position).tolist())
        )
    uncertainty = Uncertainty.independent(scale[:, None] * square_root(covariance))
    return dataclasses.replace(dependence, uncertainty=uncertainty)


def dependence_of_rows(model: Model, campaigns: Sequence[Campaign]) -> FarDependence | None:
    if not any(campaign.candidates for campaign in campaigns):
        return None
    tallies = [row_tallies(campaign, model) for campaign in campaigns]
    return far_dependence(model, far_thresholds(campaigns).pop(), tallies)
