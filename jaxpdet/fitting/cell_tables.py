"""What a model expects in each cell of a table of counts or VTs, and how noisy that cell is."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpdet.errors import InputError
from jaxpdet.fitting.cell_sums import CellSums
from jaxpdet.fitting.scoring import Unknowns
from jaxpdet.injections.campaign import Campaign
from jaxpdet.injections.cells import Cells, Mask, cell_nodes
from jaxpdet.injections.draws import DrawLaw
from jaxpdet.injections.nodes import Points
from jaxpdet.injections.summaries import BinnedVolumes, FoundCounts
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.model import Model

# Of one injection's variance. Without it a lone injection in a far tail would rule the fit.
_LEAST_VARIANCE = 0.1
QUADRATURE_ERROR = 0.002


class Expectation(NamedTuple):
    """`slopes` are with respect to the position of `Unknowns`."""

    mean: Floats
    slopes: Floats


def law_sums(cells: Cells, law: DrawLaw, model: Model, resolution: float) -> CellSums:
    nodes = cell_nodes(cells, law, resolution=resolution, with_chi_p=model.form.uses_chi_p)
    return CellSums(nodes.points, nodes.cell, len(cells))


def count_variance(counts: FoundCounts, mean: Floats, with_rows: Floats) -> Floats:
    """Beyond the Poisson variance. `with_rows` is the mean before any rows were taken out."""
    return (counts.floor * mean) ** 2 + (QUADRATURE_ERROR * with_rows) ** 2 + _LEAST_VARIANCE


class Overlaps:
    """Cells, followed by what pairs of them share: the covariance of their counts."""

    def __init__(self, cells: Cells) -> None:
        self._count, self._pairs = len(cells), np.nonzero(cells.overlaps(cells))
        edges = np.concatenate([cells.edges, cells.shared(*self._pairs).edges])
        distinct, self._place = np.unique(edges, axis=0, return_inverse=True)
        self.cells, self._place = Cells(distinct), self._place.ravel()

    def own(self, values: Floats) -> Floats:
        """Of values for all of `cells`, those of the cells that were given."""
        return values[self._place[: self._count]]

    def matrix(self, values: Floats) -> Floats:
        shared = np.zeros((self._count, self._count))
        shared[self._pairs] = values[self._place[self._count :]]
        return shared


class CountTable:
    """Counts at the threshold of the fit, less any rows that the fit has as well."""

    def __init__(
        self, counts: FoundCounts, campaigns: Sequence[Campaign], prior: Model, resolution: float
    ) -> None:
        self.summary, self.cells, self.draws = counts, counts._cells, dict(counts.draw)
        self.taken_out = np.zeros(len(counts))
        self._spare = counts.total_generated and counts.total_generated - sum(
            filter(None, self.draws.values())
        )
        self._overlaps = Overlaps(self.cells)
        self.node_cells = self._overlaps.cells
        sums = {law: law_sums(self.node_cells, law, prior, resolution) for law in self.draws}
        each = {law: self._overlaps.own(own.values(prior)) for law, own in sums.items()}
        if (bad := (np.sum(list(each.values()), axis=0) == 0) & (counts.found > 0)).any():
            raise InputError(
                f"No draw of {', '.join(law.name for law in self.draws)} can be found in"
                f" {self.cells.describe(int(bad.argmax()))}, but it has"
                f" {counts.found[bad][0]:.0f}. Check the draw law, and the frames of the masses."
            )
        for campaign in [] if counts.independent else campaigns:
            self._take_out(campaign)
        self.observed = counts.found - self.taken_out
        self.sums = {law: sums[law] for law in self.draws}
        self.used = sum((each[law] for law in self.draws), np.zeros(len(counts))) > 0
        self.unknown = [law for law, number in self.draws.items() if number is None]
        self._guess = np.array(
            [
                (self.observed @ each[law] + 1) / (each[law] @ each[law] + 1e-30)
                for law in self.unknown
            ]
        )
        self.nuisances = np.empty((0, 0))  # rows of `Unknowns.nuisances`, one for each unknown

    def _take_out(self, campaign: Campaign) -> None:
        law = campaign.draw
        if not isinstance(law, DrawLaw):
            raise InputError(
                "Rows with no draw law may be among the counts, and would then count twice. Give"
                " their law, or mark the counts as independent."
            )
        if law not in self.draws:
            return
        if not math.isclose(self.draws.pop(law) or 0, campaign.total_generated, rel_tol=1e-3):
            raise InputError(
                f"The counts and the rows both come from the law {law.name}, but not from the same"
                f" {campaign.total_generated:,.0f} draws. Give the counts that number if they"
                " include the rows; if they do not, mark them as independent."
            )
        self.taken_out += self.cells.tally(campaign.found, np.ones(len(campaign)))
        allowed = self.summary.found * (1 + 4 * self.summary.floor + QUADRATURE_ERROR)
        if (bad := self.taken_out > allowed + 2).any():
            worst = int(bad.argmax())
            raise InputError(
                f"The counts do not include the rows: {self.cells.describe(worst)} has"
                f" {self.summary.found[worst]:.0f} found, but {self.taken_out[worst]:.0f} rows."
                " Check the threshold and the searches, or give rounded edges a floor."
            )

    def numbers_drawn(self, position: Floats) -> tuple[dict[DrawLaw, float], Floats]:
        """And the slopes of ln of the unknown ones."""
        numbers, slopes = self._guess * np.exp(self.nuisances @ position), self.nuisances
        if self._spare and self.unknown:
            shares = numbers / numbers.sum()
            numbers, slopes = self._spare * shares, slopes - shares @ slopes
        return self.draws | dict(zip(self.unknown, numbers.tolist(), strict=True)), slopes

    def _by_law(self, model: Model, position: Floats) -> dict[DrawLaw, Floats]:
        numbers, weight = self.numbers_drawn(position)[0], self.summary.mean_weight
        return {law: numbers[law] / weight * sums.values(model) for law, sums in self.sums.items()}

    def _total(self, by_law: dict[DrawLaw, Floats]) -> Floats:
        return sum(by_law.values(), np.zeros(len(self._overlaps.cells)))

    def mean(self, unknowns: Unknowns, position: Floats) -> Floats:
        return self._overlaps.own(self._total(self._by_law(unknowns.model(position), position)))

    def around(self, unknowns: Unknowns, position: Floats) -> tuple[Expectation, Floats]:
        """With the covariance of the cells."""
        model, (numbers, by_number) = unknowns.model(position), self.numbers_drawn(position)
        by_law, jacobian = self._by_law(model, position), unknowns.jacobian(position)
        slopes = np.zeros((len(self._overlaps.cells), unknowns.size))
        for law, sums in self.sums.items():
            slopes += numbers[law] / self.summary.mean_weight * sums.slopes(model) @ jacobian
        for law, own in zip(self.unknown, by_number, strict=True):
            slopes += np.outer(by_law[law], own)
        total = self._total(by_law)
        mean = self._overlaps.own(total)
        added = count_variance(self.summary, mean, mean + self.taken_out)
        covariance = self._overlaps.matrix(total) + np.diag(added)
        return Expectation(mean, self._overlaps.own(slopes)), covariance


class VolumeTable:
    """Binned VTs. Cells that rows of the fit reach would repeat those rows, and are not used."""

    def __init__(
        self, volumes: BinnedVolumes, campaigns: Sequence[Campaign], prior: Model, resolution: float
    ) -> None:
        self.summary, self.cells, self.observed = volumes, volumes._cells, volumes.vt
        self.taken_out, self._resolution = volumes._removed, resolution
        self.used: Mask = self.cells.edges[:, 1, 0] < self.cells.edges[:, 0, 1]
        for campaign in [] if volumes.independent else campaigns:
            self.used &= ~volumes._reached_by(campaign)
        self.sums, self.coordinates = self._sums(prior, volumes.observing_time, volumes.reach)
        self.typical_weight = typical_weights(volumes)
        self._others = []
        for model in volumes.other_runs:
            sums = self._sums(model, model.observing_time, 1.0)[0]
            slopes = sums.slopes(model) if model.uncertainty else np.empty(0)
            self._others.append((model, sums.values(model), slopes))
        self.of_other_runs = sum(own for _, own, _ in self._others)

    def _sums(self, model: Model, years: float, reach: float) -> tuple[CellSums, Floats]:
        volumes, with_chi_p = self.summary, model.form.uses_chi_p
        nodes = cell_nodes(
            self.cells, volumes._law, resolution=self._resolution, with_chi_p=with_chi_p
        )
        table = np.vstack([nodes.points.table[:4], volumes._distances(nodes.redshift) / reach])
        points = Points(table, nodes.points.weights * years * volumes._law_scale)
        return CellSums(points, nodes.cell, len(self.cells)), nodes.coordinates

    def _other_runs(self, unknowns: Unknowns, position: Floats) -> Expectation:
        """Linear in the logarithm, so that a poorly known run stays positive."""
        shared = len(unknowns.modes)
        mean, slopes = np.zeros(len(self.cells)), np.zeros((len(self.cells), unknowns.size))
        for model, own, by_coefficient in self._others:
            if model.uncertainty:
                relative = (
                    by_coefficient
                    / (own[:, None] + 1e-300)
                    @ model.uncertainty.along(unknowns.modes)
                )
                own = own * np.exp(np.minimum(relative @ position[:shared], 30))
                slopes[:, :shared] += own[:, None] * relative
            mean += own
        return Expectation(mean, slopes)

    def mean(self, unknowns: Unknowns, position: Floats) -> Floats:
        return (
            self.sums.values(unknowns.model(position)) + self._other_runs(unknowns, position).mean
        )

    def around(self, unknowns: Unknowns, position: Floats) -> tuple[Expectation, Floats]:
        """With the variance of each cell."""
        model, others = unknowns.model(position), self._other_runs(unknowns, position)
        mean = self.sums.values(model) + others.mean
        slopes = self.sums.slopes(model) @ unknowns.jacobian(position) + others.slopes
        return Expectation(mean, slopes), self.variance(mean)

    def variance(self, mean: Floats) -> Floats:
        weight, volumes = self.typical_weight, self.summary
        variance = weight * mean + _LEAST_VARIANCE * weight**2 + volumes._subtraction_error**2
        return variance + (volumes.floor * (mean + self.taken_out)) ** 2

    def shared_with(self, counts: CountTable, model: Model) -> Floats:
        """The covariance of each count with each VT: this run's VT where the two cells meet."""
        shared = np.zeros((len(counts.cells), len(self.cells)))
        if self.summary.independent or counts.summary.independent:
            return shared
        terms, drawn = self.sums.terms(model), np.zeros(len(self.sums.cell), dtype=bool)
        rows = dict(zip(self.cells.ranges, self.coordinates, strict=True))
        for law in counts.draws:
            drawn |= law.contains(rows)
        for index in range(len(counts.cells)):
            shared[index] = self.sums.summed(
                terms * (drawn & counts.cells.holds(index, self.coordinates))
            )
        return shared


def typical_weights(volumes: BinnedVolumes) -> Floats:
    """The variance of each cell over its mean: what one found injection adds there.

    A cell's own sigma is low when its VT is, so weighting by it would bias a fit. This is a smooth
    function of the cell's place, fitted to all the sigmas.
    """
    vt, variance = volumes.vt, volumes.sigma**2
    if not (seen := (vt > 0) & (variance > 0)).any():
        raise InputError("Every VT is zero, so the table's noise is unknown.")
    edges = volumes._cells.edges
    places = [*np.log(edges[:, :2]).mean(axis=2).T, np.log1p(edges[:, 3]).mean(axis=1)]
    x, y, z = ((place - place.mean()) / (place.std() + 1e-3) for place in places)
    features = np.column_stack([x**0, x, y, z, x * x, x * y, y * y, x * z, z * z, x**3, x**4])
    ridge = np.diag(np.append(0, np.ones(features.shape[1] - 1)))

    def solved(counts: Floats, scores: Floats) -> Floats:
        return np.linalg.solve(features.T * counts @ features + ridge, features.T @ scores)

    with np.errstate(all="ignore"):
        counts = np.where(seen, np.minimum(vt**2 / variance, 100), 0)
        log_weight = features @ solved(counts, counts * np.where(seen, np.log(variance / vt), 0))
    # The mean of sigma^2 is the weight times the mean of vt, however few the injections.
    for _ in range(30):
        weight = np.exp(np.clip(log_weight, log_weight[seen].min(), log_weight[seen].max()))
        counts = vt / weight
        scores = np.minimum(variance / weight**2, 10 * (counts + 1)) - counts
        log_weight += np.clip(features @ solved(counts, scores), -1, 1) / 2
    return weight
