"""Rows, counts and VTs of one run, checked against each other and made into terms of one fit."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxpdet._support import warn
from jaxpdet.errors import InputError
from jaxpdet.fitting.campaigns import as_list, draw_points, far_thresholds, found_points
from jaxpdet.fitting.cell_tables import CountTable, VolumeTable
from jaxpdet.fitting.cell_term import CellTerm
from jaxpdet.fitting.scoring import RowTerm, Term, Unknowns
from jaxpdet.injections.campaign import Campaign
from jaxpdet.injections.nodes import Points
from jaxpdet.injections.summaries import BinnedVolumes, FoundCounts
from jaxpdet.model.forms.base import Form
from jaxpdet.model.model import Model

Data = Campaign | FoundCounts | BinnedVolumes


class RunData:
    """The data of one run at one threshold. `all_counts` also has those at other thresholds."""

    def __init__(
        self, data: Data | Sequence[Data], form: Form, far_threshold: float | None
    ) -> None:
        listed: Any = [data] if isinstance(data, Data) else data
        if not (
            isinstance(listed, Sequence) and listed and all(isinstance(x, Data) for x in listed)
        ):
            raise InputError(
                f"Expected a Campaign, FoundCounts or BinnedVolumes, or a list of them; got"
                f" {data!r}."
            )
        self.items: list[Data] = list(listed)
        campaigns = [item for item in listed if isinstance(item, Campaign)]
        self.campaigns = as_list(campaigns, form) if campaigns else []
        self.all_counts = [item for item in listed if isinstance(item, FoundCounts)]
        self.volumes = [item for item in listed if isinstance(item, BinnedVolumes)]
        self.far_threshold = self._threshold(far_threshold)
        self.counts = [self._at_threshold(counts) for counts in self.all_counts]
        self._check_one_run()
        self._check_nothing_repeats()

    def _threshold(self, asked: float | None) -> float | None:
        if asked is not None and not 0 < asked < math.inf:
            raise InputError(f"far_threshold must be positive, per year; got {asked}.")
        stated = far_thresholds(self.campaigns)
        if asked is not None and stated - {asked}:
            raise InputError(f"The rows were found at a FAR of {stated.pop():g}, not {asked:g}.")
        if chosen := next(iter(stated), asked):
            return float(chosen)
        each = [c.far_threshold for c in self.all_counts if c.far_threshold is not None]
        if not each:
            return None
        values, cells = np.unique(np.concatenate(each), return_counts=True)
        if len(values) > 1 and (self.campaigns or self.volumes) and 1 not in values:
            raise InputError(
                f"The counts have the thresholds {values.tolist()}. Say which one the other data"
                " have, with --far-threshold (far_threshold= in Python)."
            )
        return 1.0 if 1 in values else float(values[cells.argmax()])

    def _at_threshold(self, counts: FoundCounts) -> FoundCounts:
        if counts.far_threshold is None:
            return counts
        if not (chosen := np.isclose(counts.far_threshold, self.far_threshold or 0, atol=0)).any():
            raise InputError(
                f"No count is at the fit's FAR threshold of {self.far_threshold:g} per year. They"
                f" are at {np.unique(counts.far_threshold).tolist()}."
            )
        values, cells = np.unique(counts.far_threshold, return_counts=True)
        if cells.max() > 2 * chosen.sum():
            warn(
                f"Only {chosen.sum()} counts are at the fit's FAR threshold of"
                f" {self.far_threshold:g} per year, and any VTs are taken to be at it too."
                f" {cells.max()} are at {values[cells.argmax()]:g}. It is better to fit there, and"
                " to load the fit with the threshold that you want."
            )
        return counts[chosen]

    def _check_one_run(self) -> None:
        times = [item.observing_time for item in self.items]
        runs = {tuple(item.provenance["runs"]) for item in self.items if "runs" in item.provenance}
        if max(times) > 1.01 * min(times) or len(runs) > 1:
            raise InputError(
                f"The data of one fit must be of one run, but these have the times {times}"
                f"{f' and the runs {sorted(runs)}' * bool(runs)}. Fit each run alone. For VTs of"
                " several runs, give this run's time, and models of the others as other_runs."
            )
        for volumes in self.volumes:
            named = [run for m in volumes.other_runs for run in m.provenance.get("runs", [])]
            named += [run for own in runs for run in own]
            if repeated := {run for run in named if named.count(run) > 1}:
                raise InputError(f"The VT of {repeated.pop()} would count twice. Check other_runs.")

    def _check_nothing_repeats(self) -> None:
        advice = "Join them in one table, or mark one as independent."
        for first, second in itertools.combinations(self.counts, 2):
            if not (first.independent or second.independent) and first.draw.keys() & second.draw:
                raise InputError(f"Two tables of counts may count the same injections. {advice}")
        for one, other in itertools.combinations(self.volumes, 2):
            if (
                not (one.independent or other.independent)
                and one._cells.overlaps(other._cells).any()
            ):
                raise InputError(
                    "Two tables of VTs overlap, so injections would count twice. Leave the shared"
                    " cells out of one, or mark it as independent."
                )


class SummaryProblem:
    """`resolution` scales the number of nodes of every rule."""

    def __init__(
        self, data: RunData, prior: Model, drift: float, resolution: float, mesh: Mesh
    ) -> None:
        self.data, self.campaigns, self.resolution = data, data.campaigns, resolution
        self.counts = [CountTable(c, data.campaigns, prior, resolution) for c in data.counts]
        self.volumes = [VolumeTable(v, data.campaigns, prior, resolution) for v in data.volumes]
        others = [model for volumes in data.volumes for model in volumes.other_runs]
        sizes = [len(table.unknown) for table in self.counts]
        self.unknowns = Unknowns(prior, drift, others, sum(sizes))
        for table, own in zip(
            self.counts, np.split(self.unknowns.nuisances, np.cumsum(sizes)), strict=False
        ):
            table.nuisances = own
        self.rows = self.cells = None
        if data.campaigns:
            fineness = resolution * self.unknowns.form.resolution
            nodes = Points.joined([draw_points(c, prior.form, fineness) for c in data.campaigns])
            self.rows = RowTerm(self.unknowns, found_points(data.campaigns), nodes, mesh)
        if self.counts or self.volumes:
            self.cells = CellTerm(self.unknowns, self.volumes, self.counts)
        self.terms: list[Term] = [term for term in (self.rows, self.cells) if term]
