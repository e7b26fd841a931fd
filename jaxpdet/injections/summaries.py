"""What collaborations publish in place of rows: counts of found injections, and binned VTs."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from jaxpdet.errors import InputError
from jaxpdet.injections.campaign import Campaign
from jaxpdet.injections.cells import Cells, Mask
from jaxpdet.injections.draws import DrawLaw, SpinLaw
from jaxpdet.injections.laws import draw_law
from jaxpdet.injections.rows import check_years, finite_column
from jaxpdet.kernels.cosmology import Cosmology, host_distances
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.model import Model
from jaxpdet.model.records import Provenance

# Densities recomputed from stored rows are good to about this, and so is a subtraction of them.
_SUBTRACTION_ERROR = 0.005


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Summary:
    """A number for each of some cells. Its length is theirs, and indexing it chooses cells."""

    _PER_CELL: ClassVar[tuple[str, ...]]

    ranges: Mapping[str, Any]
    observing_time: float
    floor: Any = 0.0
    independent: bool = False
    provenance: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_years(self.observing_time)
        count = np.size(getattr(self, self._PER_CELL[0]))
        if count == 0:
            raise InputError("There are no cells.")
        for name in (*self._PER_CELL, "floor"):
            if (given := getattr(self, name)) is not None:
                column = np.full(count, given) if np.ndim(given) == 0 else given
                vars(self)[name] = finite_column(column, name, count)
        if self.floor.max() >= 1:
            raise InputError(f"floor is a fraction, such as 0.015; got {self.floor.max():g}.")
        cells = Cells.of(self.ranges, count)
        vars(self).update(ranges=cells.ranges, provenance=Provenance(self.provenance))

    @cached_property
    def _cells(self) -> Cells:
        return Cells.of(self.ranges, len(self))

    def __len__(self) -> int:
        return len(self.floor)

    def __getitem__(self, chosen: Any) -> Self:
        index = np.atleast_1d(np.arange(len(self))[chosen])
        columns = {name: getattr(self, name) for name in (*self._PER_CELL, "floor")}
        kept: Any = {name: own[index] for name, own in columns.items() if own is not None}
        return dataclasses.replace(self, ranges=self._cells[index].ranges, **kept)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self):,} cells, {self.observing_time:.4g} yr>"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FoundCounts(Summary):
    """How many injections of one run were found in each cell of masses and redshift.

    It is data for `jaxpdet.fitting.fit_summaries`. `read_counts` makes one from a table. Cells may
    overlap. Its length is their number, and indexing it chooses some.

    Attributes:
        ranges: the edges of the cells, as a dict with any of `mass_1_source` (the heavier),
            `mass_2_source`, `chirp_mass_detector` (all in Msun) and `redshift`. Each holds a
            (low, high) for each cell, of shape (cells, 2), or one for all. A quantity that is left
            out has no limits.
        found: the count of each cell, without weights, of shape (cells,).
        draw: a `DrawLaw` or its name. For several campaigns counted together, a dict from each
            law to its number of draws, or to None if that is unknown and is to be fitted. Once
            built, it is always such a dict.
        total_generated: how many were drawn from all laws together, before any cut, if known.
        observing_time: the years that the draws were spread over.
        far_threshold: the false-alarm rate below which an injection counts as found, per year, for
            each cell or for all. None if something else decided, such as a cut on SNR.
        mean_weight: that of a found injection, where draws were not spread evenly in time.
        floor: a relative error, such as 0.015, to add to the Poisson error, for each cell or for
            all.
        independent: True if no other data of a fit come from the same injections.
        provenance: a dict of plain data that is stored with a fit.

    Raises:
        InputError: if an edge or a count is impossible, or a cell comes twice at one threshold.
    """

    _PER_CELL = ("found", "far_threshold")

    found: Floats
    draw: Any
    total_generated: float | None = None
    far_threshold: Any = None
    mean_weight: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if (bad := self.found != self.found.round()).any():
            raise InputError(
                f"found must be whole numbers; got {self.found[bad][0]} at index {bad.argmax()}."
                " Give weighted sums as BinnedVolumes."
            )
        if self.far_threshold is not None and not self.far_threshold.all():
            raise InputError("far_threshold must be positive, per year; got 0.")
        if not 0 < self.mean_weight < math.inf:
            raise InputError(f"mean_weight must be positive; got {self.mean_weight}.")
        given = self.draw if isinstance(self.draw, Mapping) else {self.draw: self.total_generated}
        draws = {draw_law(law): number for law, number in given.items()}
        if not 0 < len(draws) == len(given):
            raise InputError("draw must name each draw law once.")
        vars(self)["draw"] = draws
        self._check_numbers_drawn()
        thresholds = np.zeros(len(self)) if self.far_threshold is None else self.far_threshold
        keys = np.column_stack([self._cells.edges.reshape(len(self), -1), thresholds])
        if len(firsts := np.unique(keys, axis=0, return_index=True)[1]) < len(self):
            repeat = int(np.setdiff1d(np.arange(len(self)), firsts)[0])
            raise InputError(
                f"Each cell may come once at each threshold, but {self._cells.describe(repeat)}"
                " is a repeat. Is the table of several runs?"
            )

    def _check_numbers_drawn(self) -> None:
        known = [number for number in self.draw.values() if number is not None]
        for number in (*known, self.total_generated):
            if number is not None and not 0 < number < math.inf:
                raise InputError(f"A number of draws must be positive; got {number}.")
        is_whole, total = len(known) == len(self.draw), self.total_generated
        if total is not None and not (
            math.isclose(sum(known), total) if is_whole else sum(known) < total
        ):
            raise InputError(
                f"total_generated is {total:,.0f}, but the laws have {sum(known):,.0f} draws"
                f"{'' if is_whole else ' already'}."
            )
        if self.found.max() > (most := sum(known) if is_whole else total or math.inf):
            raise InputError(
                f"A cell has {self.found.max():,.0f} found of only {most:,.0f} draws. The number"
                " of draws counts every one, before any cut."
            )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BinnedVolumes(Summary):
    """VT, the sensitive volume times the time, in cells of masses and redshift that do not overlap.

    It is data for `jaxpdet.fitting.fit_summaries`. `read_volumes` makes one from a table. Its
    length is the number of cells, and indexing it chooses some.

    Attributes:
        ranges: the edges of the cells, as a dict with any of `mass_1_source` (the heavier),
            `mass_2_source`, `chirp_mass_detector` (all in Msun) and `redshift`. Each holds a
            (low, high) for each cell, of shape (cells, 2), or one for all. Both masses and the
            redshift need finite ranges.
        vt: in Gpc^3 yr, of shape (cells,). It is the time multiplied by the integral over each
            cell, where m2 < m1, of `pdet dln(m1) dln(m2) (dVc/dz) dz / (1 + z)`.
        sigma: the Monte Carlo error of each `vt`, in Gpc^3 yr.
        observing_time: the years of the run that is to be fitted.
        other_runs: the `Model` of each other run whose VT the table includes.
        spins: the `SpinLaw` of each body, over which pdet is averaged. By default isotropic, with
            magnitudes uniform up to 0.99.
        cosmology: the `Cosmology` of dVc/dz. By default the LVK's.
        injection_cosmology: the one that turned the injections' redshifts into distances.
        reach: the distance to which the table's searches see, over that of the searches to be
            fitted.
        floor: a relative error, such as 0.015, to add to `sigma`, for each cell or for all.
        independent: True if no other data of a fit come from the same injections.
        provenance: a dict of plain data that is stored with a fit.

    Raises:
        InputError: if an edge or a VT is impossible, cells overlap, or a VT has no error.
    """

    _PER_CELL = ("vt", "sigma", "_removed")

    vt: Floats
    sigma: Floats
    other_runs: Sequence[Model] = ()
    spins: SpinLaw = SpinLaw(maximum=0.99)  # noqa: RUF009
    cosmology: Cosmology = field(default_factory=Cosmology)
    injection_cosmology: Cosmology = field(default_factory=Cosmology)
    reach: float = 1.0
    _removed: Any = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        others = [self.other_runs] if isinstance(self.other_runs, Model) else self.other_runs
        if not all(isinstance(model, Model) for model in others):
            raise InputError(f'other_runs must be models, such as load("o3"); got {others!r}.')
        vars(self)["other_runs"] = tuple(others)
        if not 0 < self.reach < math.inf:
            raise InputError(f"reach must be positive; got {self.reach}.")
        edges, has_vt = self._cells.edges, self.vt > 0
        is_bounded = np.isfinite(edges[:, [0, 1, 3]]).all(axis=(1, 2))
        is_bounded &= (edges[:, :2, 0] > 0).all(axis=1)
        problems = {
            "needs positive, finite ranges in both masses, and a finite redshift": ~is_bounded,
            "has a VT but no sigma": has_vt & (self.sigma == 0) & (self._removed == 0),
            "has a VT where mass 2 is the heavier": has_vt & (edges[:, 1, 0] >= edges[:, 0, 1]),
            "overlaps an earlier one": np.tril(self._cells.overlaps(self._cells), -1).any(axis=1),
        }
        for problem, bad in problems.items():
            if bad.any():
                raise InputError(
                    f"Of the VTs, {self._cells.describe(int(bad.argmax()))} {problem}."
                )

    @cached_property
    def _law(self) -> DrawLaw:
        """One whose density is `_law_scale` times smaller than the integrand of `vt`."""
        edges = self._cells.edges
        lightest, heaviest = edges[:, :2, 0].min(), edges[:, :2, 1].max()
        return DrawLaw(
            mass_1_edges=(lightest, heaviest),
            mass_1_slopes=(-1,),
            mass_2_range=(lightest, heaviest),
            mass_2_slope=-1,
            joint=True,
            z_max=edges[:, 3, 1].max(),
            spin_1=self.spins,
            spin_2=self.spins,
            cosmology=self.cosmology,
        )

    @property
    def _law_scale(self) -> float:
        low, high = self._law.mass_2_range
        return math.log(high / low) ** 2 / 2 * self._law._redshift_norm

    def _distances(self, z: Floats) -> Floats:
        return host_distances(self.injection_cosmology, z).luminosity_distance

    @property
    def _subtraction_error(self) -> Floats:
        return _SUBTRACTION_ERROR * self._removed

    def _reached_by(self, campaign: Campaign) -> Mask:
        """The cells in which a campaign may have injections."""
        law = campaign.draw
        if not isinstance(law, DrawLaw):
            return self._cells.tally(campaign.found, np.ones(len(campaign))) > 0
        ranges = {"mass_1_source": np.array(law.mass_1_edges)[[0, -1]], "redshift": (0, law.z_max)}
        box = Cells.of(ranges | {"mass_2_source": law.mass_2_range}, 1)
        return self._cells.overlaps(box)[:, 0]

    def without(self, campaign: Campaign) -> Self:
        """The table less the injections of another run, whose rows are known.

        This is exact, and removes their noise too.

        Args:
            campaign: a `Campaign` with a `log_draw_density`. The table must hold these very rows,
                with the same weights, and no other injections of that run in any of its cells.

        Returns:
            New `BinnedVolumes` of the same cells.

        Raises:
            InputError: if the campaign has no densities, or gives a cell more VT than it has.
        """
        if campaign.log_draw_density is None:
            raise InputError("This needs the campaign's draw law, or its density at each row.")
        log_ratio = self._law.log_density(campaign.found) - campaign.log_draw_density
        weights = np.exp(log_ratio) * campaign.row_weights * self._law_scale
        weights *= campaign.observing_time / campaign.total_generated
        part, variance = self._cells.tally(campaign.found, np.array([weights, weights**2]))
        if (bad := part > self.vt * (1 + 4 * _SUBTRACTION_ERROR)).any():
            worst = int(bad.argmax())
            raise InputError(
                f"The table does not hold these rows: they alone give a VT of {part[worst]:.4g} in"
                f" {self._cells.describe(worst)}, which has {self.vt[worst]:.4g}."
            )
        return dataclasses.replace(
            self,
            vt=np.maximum(self.vt - part, 0),
            sigma=np.sqrt(np.maximum(self.sigma**2 - variance, 0)),
            _removed=self._removed + part,
            provenance={**self.provenance, "without": dict(campaign.provenance)},
        )
