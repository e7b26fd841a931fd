"""A model beside a table of counts or VTs."""

import math
from dataclasses import dataclass

import jax
import numpy as np

from jaxpdet.errors import InputError
from jaxpdet.fitting.cell_tables import CountTable, VolumeTable, count_variance, law_sums
from jaxpdet.fitting.cell_term import CellTerm
from jaxpdet.injections.cells import Mask
from jaxpdet.injections.summaries import BinnedVolumes, FoundCounts
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.model import Model

_RESOLUTION = 1.4


@dataclass(frozen=True, kw_only=True, eq=False)
class CellCheck:
    """A table of counts or VTs beside a model. Each array has one value for each cell.

    Counts are numbers of found injections, and VTs are in the unit of `BinnedVolumes.vt`.

    Attributes:
        summary: the table. In a fit, counts are those at its threshold.
        observed: its counts or VTs, less any found injections that the fit also had one by one.
        expected: what the model gives, with any other runs.
        sigma: the noise that the model expects, with the table's floor. For cells that the fit did
            not see, it also has the fit's own error.
        used: False where a cell only repeats injections of the fit, can hold nothing, or is at a
            threshold that the model does not have.
        injections: roughly how many found injections `expected` stands for.
    """

    summary: FoundCounts | BinnedVolumes
    observed: Floats
    expected: Floats
    sigma: Floats
    used: Mask
    injections: Floats

    @property
    def residuals(self) -> Floats:
        """(observed - expected) / sigma, for each cell."""
        return (self.observed - self.expected) / self.sigma

    @property
    def judged(self) -> Mask:
        """Whether each cell is used and expects an injection or more. Empty ones flatter a fit."""
        return self.used & (self.injections >= 1)

    @property
    def chi_squared(self) -> float:
        """The mean squared residual of the `judged` cells: about 1 if the model is right.

        It is NaN if there are none.
        """
        squares = self.residuals[self.judged] ** 2
        return float(squares.mean()) if len(squares) else math.nan


def cell_checks(term: CellTerm, expected: Floats, sigma: Floats) -> tuple[CellCheck, ...]:
    columns = zip(term.tables, term.by_table(expected), term.by_table(sigma), strict=True)
    return tuple(
        CellCheck(
            summary=table.summary,
            observed=table.observed,
            expected=mean,
            sigma=noise,
            used=table.used,
            injections=mean if isinstance(table, CountTable) else mean / table.typical_weight,
        )
        for table, mean, noise in columns
    )


def check_summary(model: Model, summary: FoundCounts | BinnedVolumes) -> CellCheck:
    """Compare any model, as it is, with a table of counts or VTs.

    Each count is compared at its own false-alarm-rate threshold. A model with no dependence on that
    is compared at 1 a year, or at the table's only threshold. VTs are those of the model's own
    time, plus the table's `other_runs`.

    Args:
        model: a `Model`.
        summary: `FoundCounts` or `BinnedVolumes`.

    Returns:
        A `CellCheck`. Its `sigma` leaves out the model's own error.

    Raises:
        InputError: if a number of draws is unknown, or no count is at a threshold of the model.
    """
    if not (isinstance(model, Model) and isinstance(summary, FoundCounts | BinnedVolumes)):
        raise InputError(
            f"Expected a model, and FoundCounts or BinnedVolumes; got {model!r} and {summary!r}."
        )
    with jax.enable_x64(True):
        if isinstance(summary, FoundCounts):
            return _beside_counts(model, summary)
        table = VolumeTable(summary, [], model, _RESOLUTION)
        mean = table.sums.values(model) * model.observing_time / summary.observing_time
    mean += table.of_other_runs
    return CellCheck(
        summary=summary,
        observed=table.observed,
        expected=mean,
        sigma=np.sqrt(table.variance(mean)),
        used=table.used,
        injections=mean / table.typical_weight,
    )


def _by_threshold(model: Model, counts: FoundCounts) -> list[tuple[Model, Mask]]:
    thresholds, dependence = counts.far_threshold, model.far_dependence
    if thresholds is None or (dependence is None and np.ptp(thresholds) == 0):
        return [(model, np.ones(len(counts), dtype=bool))]
    low, high = dependence.limits if dependence else (1, 1)
    if not (known := [float(t) for t in np.unique(thresholds) if low <= t <= high]):
        raise InputError(f"No count is at a FAR threshold that {model.name} has.")
    return [(model.at_far_threshold(t) if dependence else model, thresholds == t) for t in known]


def _beside_counts(model: Model, counts: FoundCounts) -> CellCheck:
    if unknown := [law.name for law, number in counts.draw.items() if number is None]:
        raise InputError(f"A check needs the number of draws of {unknown[0]}. A fit can find it.")
    mean = np.zeros(len(counts))
    for own, chosen in _by_threshold(model, counts):
        for law, number in counts.draw.items():
            sums = law_sums(counts._cells[chosen], law, own, _RESOLUTION)
            mean[chosen] += number * sums.values(own)
    mean *= model.observing_time / counts.observing_time / counts.mean_weight
    return CellCheck(
        summary=counts,
        observed=counts.found,
        expected=mean,
        sigma=np.sqrt(mean + count_variance(counts, mean, mean)),
        used=mean > 0,
        injections=mean,
    )
