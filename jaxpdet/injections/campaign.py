"""An injection campaign: what was found, out of how many, drawn how, over what time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from jaxpdet._support import warn
from jaxpdet.errors import InputError
from jaxpdet.injections.agreement import disagreement, within_limits
from jaxpdet.injections.draws import Columns, DrawLaw
from jaxpdet.injections.laws import draw_law
from jaxpdet.injections.rows import (
    REQUIRED,
    check_years,
    checked_rows,
    count_shared,
    finite_column,
    frozen_column,
)
from jaxpdet.kernels.cosmology import Cosmology
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.records import Provenance

_LONGEST_RUN = 30.0  # years


class DensityError(InputError):
    """A draw law could have drawn the rows, but does not give their stored density."""


@dataclass(frozen=True, eq=False)
class DrawSamples:
    """Samples of a draw law, taken before any cut, in place of a formula for it.

    Give it to a `Campaign` as `draw`. Its length is the number of samples.

    Attributes:
        rows: a dict with the same columns as `Campaign.found`, each of shape (samples,).
        is_found: leave it out. `Campaign.from_all_draws`, whose samples are the campaign itself,
            sets it to a boolean for each.

    Raises:
        InputError: if a column is missing or has an impossible value.
    """

    rows: Columns
    is_found: NDArray[np.bool_] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "rows", checked_rows(self.rows, "samples of the draw law"))

    def __len__(self) -> int:
        return len(self.rows["redshift"])


@dataclass(frozen=True, kw_only=True, eq=False)
class Candidates:
    """Injections with their false-alarm rates (FARs): the found ones, and the near misses.

    From them a fit learns how pdet changes with the threshold. `read_injections` makes them for a
    file that has FARs.

    Attributes:
        rows: a dict with the same columns as `Campaign.found`, each of shape (candidates,).
        far: the lowest FAR that any search gave each, per year. Injections with a FAR above both 10
            and `far_threshold` can be left out.
        far_threshold: the FAR below which the campaign calls an injection found, per year.
        weights: a factor for each, as in `Campaign`, or None if all are 1.

    Raises:
        InputError: if a value is impossible, or no FAR is below the threshold.
    """

    rows: Columns
    far: Floats
    far_threshold: float
    weights: Floats | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "rows", checked_rows(self.rows, "injections with FARs"))
        for name in ("far", "weights"):
            if (given := getattr(self, name)) is not None:
                vars(self)[name] = finite_column(given, name, len(self.rows["redshift"]))
        if not (self.far < self.far_threshold).any():
            raise InputError(f"No FAR is below the threshold of {self.far_threshold} per year.")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Campaign:
    """An injection campaign: the simulated signals that searches found, and how all were drawn.

    It is what `jaxpdet.fit` takes. `read_injections` makes one from a file; from arrays, call this
    class. Its length is the number of found injections. It keeps read-only copies of the arrays.

    Attributes:
        found: a dict of columns, each of shape (found,): `mass_1_source` (the heavier) and
            `mass_2_source` in Msun, `redshift`, and spins in any form that `Model.pdet` takes.
        total_generated: how many were drawn, before any cut. Never the number of stored rows.
        observing_time: the years that the draws were spread over.
        draw: the distribution that they were drawn from: a `DrawLaw` or its name, `DrawSamples`,
            or None if unknown. A fit needs it.
        log_draw_density: ln of that distribution's density at each found row, in `mass_1_source`
            (Msun), the mass ratio m2 / m1, `redshift` and the spin columns. Reweighting needs it.
            It is checked against a `DrawLaw`, or computed from one.
        weights: a factor for each found row, where draws were not spread evenly in time. None
            means that all are 1.
        cosmology: the `Cosmology` that turned redshift into distance. By default that of the draw
            law, or else the LVK's.
        provenance: a dict of plain data that is stored with a fit: the file, searches and
            thresholds. "runs" lists the observing runs; "fit_instead" says what to fit if `draw`
            is None.
        candidates: `Candidates`, where false-alarm rates are known. They give a fit its dependence
            on the threshold.

    Raises:
        InputError: if a value is impossible, if the law cannot have drawn the rows or does not give
            their density, or if the samples of the draw seem to have passed a cut.
    """

    found: Columns
    total_generated: float
    observing_time: float
    draw: DrawLaw | DrawSamples | str | None = None
    log_draw_density: Floats | None = None
    weights: Floats | None = None
    cosmology: Cosmology = None  # type: ignore[assignment]  # never None once built
    provenance: Mapping[str, Any] = field(default_factory=dict)
    candidates: Candidates | None = None

    def __post_init__(self) -> None:
        if "redshift" in self.found and np.size(self.found["redshift"]) == 0:
            raise InputError(
                "The campaign has no found injections. Check the searches and thresholds."
            )
        self._set(
            found=checked_rows(self.found, "found injections"),
            provenance=Provenance(self.provenance),
        )
        if not len(self) <= self.total_generated < math.inf:
            raise InputError(
                f"total_generated counts every draw, so it is at least the {len(self)} found; got"
                f" {self.total_generated}."
            )
        check_years(self.observing_time)
        if self.observing_time > _LONGEST_RUN:
            warn(f"observing_time is {self.observing_time:g} years. Was it given in days?")
        self._set(
            total_generated=float(self.total_generated), observing_time=float(self.observing_time)
        )
        for name, signed in (("weights", False), ("log_draw_density", True)):
            if (given := getattr(self, name)) is not None:
                vars(self)[name] = finite_column(given, name, len(self), signed=signed)
        if isinstance(self.draw, DrawSamples):
            _check_samples(self, self.draw)
        elif self.draw is not None:
            self._adopt(draw_law(self.draw))
        self._set(cosmology=self.cosmology or Cosmology())

    def _set(self, **values: Any) -> None:
        vars(self).update(values)

    def _adopt(self, law: DrawLaw) -> None:
        if self.cosmology not in (None, law.cosmology):
            raise InputError(
                f"The campaign has {self.cosmology}, but its draw law has {law.cosmology}."
                " Give no cosmology, or put it in the law."
            )
        self._set(draw=law, cosmology=law.cosmology)
        rows = within_limits(law, self.found)
        if not (inside := law.contains(rows)).all():
            row = {
                name: float(f"{column[inside.argmin()]:.5g}") for name, column in self.found.items()
            }
            raise InputError(
                f"The draw law {law.name} cannot have drawn {np.sum(~inside)} of the {len(self)}"
                f" found injections, such as {row}. Choose the law that this campaign used."
            )
        if not law._spin_columns:  # any spins are 0, and no density is one in them
            self._set(found=MappingProxyType({name: self.found[name] for name in REQUIRED}))
        if self.log_draw_density is not None:
            if where := disagreement(law, self.found, self.log_draw_density):
                raise DensityError(
                    f"The draw law {law.name} disagrees with the stored density {where}."
                    " Choose the law that this campaign used, or leave out log_draw_density."
                )
        elif self.found.keys() >= set(law._spin_columns):
            self._set(log_draw_density=frozen_column(law.log_density(rows), "density"))

    @classmethod
    def from_all_draws(
        cls, draws: Mapping[str, Any], *, is_found: Any, total_generated: float, **details: Any
    ) -> Self:
        """A campaign that stored every draw, found or missed, and so needs no draw law.

        Args:
            draws: a dict with the columns of `found`, each of shape (draws,).
            is_found: a boolean for each draw.
            total_generated: how many were drawn. It must equal the number of rows: after any cut, a
                sum over the rows falls short of the expected count.
            **details: `observing_time` in years, and any other attribute but `draw`.
                `log_draw_density` then has a value for each draw.

        Returns:
            A `Campaign` whose `draw` is the `DrawSamples` of all the rows.

        Raises:
            InputError: if rows are missing, or have weights other than 1.
        """
        mask = np.array(is_found)
        samples = DrawSamples(draws, mask)
        if mask.dtype != bool or mask.shape != (len(samples),):
            raise InputError(
                f"is_found must be {len(samples)} booleans; got {mask.dtype} of shape {mask.shape}."
            )
        for name in ("weights", "log_draw_density"):
            if details.get(name) is not None:
                details[name] = frozen_column(details[name], name, len(samples))[mask]
        found = {name: column[mask] for name, column in samples.rows.items()}
        return cls(found=found, total_generated=total_generated, draw=samples, **details)

    @property
    def row_weights(self) -> Floats:
        """The weight of each found row, of shape (found,): `weights`, or ones if that is None."""
        return np.ones(len(self)) if self.weights is None else self.weights

    def __len__(self) -> int:
        return len(self.found["redshift"])

    def __repr__(self) -> str:
        return (
            f"<Campaign: {len(self):,} found of {self.total_generated:,.0f} in"
            f" {self.observing_time:.4g} yr>"
        )


def _check_samples(campaign: Campaign, samples: DrawSamples) -> None:
    refusal = (
        "Rows that passed a cut are not samples of the draw law: a sum over them is too small, and "
        "a fit would over-predict. Give the draw law, or samples taken before the cut."
    )
    if samples.rows.keys() != campaign.found.keys():
        raise InputError(
            f"The samples have the columns {sorted(samples.rows)}, but the found rows have"
            f" {sorted(campaign.found)}."
        )
    share = len(samples) / campaign.total_generated
    if samples.is_found is not None:
        if share != 1:
            raise InputError(
                f"{len(samples):,} rows are stored of {campaign.total_generated:,.0f} generated."
                f" {refusal}"
            )
        if np.any(campaign.row_weights != 1):
            raise InputError(
                "A campaign of all draws cannot have weights. Give its draw law instead."
            )
        return
    # A fair sample holds about `share` of the found rows at most; the rows of a cut file hold all.
    shared, expected = count_shared(campaign.found, samples.rows), share * len(campaign)
    if shared > expected + 5 * math.sqrt(expected * (1 - min(share, 1))) + 3:
        raise InputError(
            f"The {len(samples):,} samples hold {shared:,} of the {len(campaign):,} found"
            f" injections, though {campaign.total_generated:,.0f} were generated. {refusal}"
        )
