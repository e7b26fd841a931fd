"""`fit_summaries`: one likelihood for found rows, counts in cells and binned VTs."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxpdet._devices import Devices, device_mesh
from jaxpdet._support import progress_bar, warn
from jaxpdet.errors import ConvergenceError, InputError
from jaxpdet.fitting import scoring, thresholds
from jaxpdet.fitting.approximation import approximate
from jaxpdet.fitting.cell_checks import CellCheck, cell_checks
from jaxpdet.fitting.evidence import evidence_of
from jaxpdet.fitting.poisson import ADVICE
from jaxpdet.fitting.summary_problem import Data, RunData, SummaryProblem
from jaxpdet.injections.campaign import Campaign
from jaxpdet.injections.nodes import pdet_sum
from jaxpdet.injections.summaries import BinnedVolumes, FoundCounts
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.domain import bounding_box
from jaxpdet.model.forms import Broadband, FittableForm
from jaxpdet.model.model import Model
from jaxpdet.model.thresholds import FarDependence

_FINER = 1.4
_MAX_REFINEMENTS = 2
_QUADRATURE_TOLERANCE = 0.3  # in standard errors of the fit
_POOR_CHI_SQUARED = 2.0


@dataclass(frozen=True, kw_only=True, eq=False)
class SummaryFit:
    """What `fit_summaries` returns: the model, and how well it matches the tables.

    Attributes:
        model: the fitted `Model`, with its covariance and its `evidence`.
        cells: a `CellCheck` of each table of VTs, and then of each table of counts.
        drawn: the fitted number of draws of each law, by name, where it was unknown.
        steps: how many steps the optimiser took.
    """

    model: Model
    cells: tuple[CellCheck, ...]
    drawn: Mapping[str, float]
    steps: int
    _problem: SummaryProblem = field(repr=False)
    _position: Floats = field(repr=False)


def fit_summaries(
    data: Data | Sequence[Data],
    *,
    prior: Model,
    drift: float = 1.0,
    uptime: float = 1.0,
    form: str | FittableForm | None = None,
    far_threshold: float | None = None,
    name: str | None = None,
    max_steps: int = scoring.MAX_STEPS,
    devices: Devices = None,
    progress: bool = False,
) -> SummaryFit:
    """Fit pdet to any mix of found injections, counts of them, and binned VTs of one run.

    A VT is a sensitive volume times a time. Injections that the data share count once. Counts at
    several thresholds, and injections with false-alarm rates (FARs), also give the model its
    dependence on the threshold. It works in float64. See docs/summaries.md.

    Args:
        data: a `Campaign`, `FoundCounts` or `BinnedVolumes`, or a list of them.
        prior: a `Model` with the shape of pdet where the data say nothing: an earlier run, or a
            model from noise curves. Its overall reach does not matter.
        drift: how far this run may differ from the prior, relative to one LVK run from the next.
        uptime: the share of the observing time in which a search could run. pdet stays below it.
        form: "broadband" or "broadband-precessing". By default the prior's, or else the first.
        far_threshold: that of the model, per year. By default that of the injections, or else 1 if
            the counts have it, or else their commonest.
        name: that of the model. By default "summary-fit".
        max_steps: how many steps to allow.
        devices: a list of JAX devices to share the found injections among, or "all".
        progress: show a bar on standard error.

    Returns:
        A `SummaryFit`. Its `model` is the fit.

    Raises:
        InputError: if the data are not of one run and threshold, would count an injection twice,
            or contradict their draw law; or if an option is wrong.
        ConvergenceError: if the fit does not converge.

    Warns:
        JaxpdetWarning: if the fit misses a table by more than its noise, or if few of the counts
            are at its threshold.
    """
    if not isinstance(prior, Model):
        raise InputError(f'prior must be a model, such as jaxpdet.load("o3"); got {prior!r}.')
    if not (0 < drift < math.inf and max_steps >= 0):
        raise InputError(f"drift and max_steps must be positive; got {drift} and {max_steps}.")
    if not 0 < uptime <= 1:
        raise InputError(f"uptime is a share of the time, in (0, 1]; got {uptime}.")
    if form is None:
        form = prior.form if isinstance(prior.form, Broadband) else "broadband"
    centre = approximate(prior, form=form).with_coefficients({"uptime": uptime})
    mesh, run = device_mesh(devices), RunData(data, centre.form, far_threshold)

    with (
        jax.enable_x64(True),
        progress_bar(show=progress, description="Fitting", unit="step") as bar,
    ):

        def report(distance: float) -> None:
            bar.set_postfix_str(f"{distance:.2g} standard errors to go", refresh=False)
            bar.update()

        problem = SummaryProblem(run, centre, drift, 1.0, mesh)
        position, steps = np.zeros(problem.unknowns.size), 0
        for _ in range(_MAX_REFINEMENTS + 1):
            solution = scoring.solve(
                problem.unknowns, problem.terms, position, max_steps=max_steps, report=report
            )
            position, steps = solution.position, steps + solution.steps
            finer = SummaryProblem(run, centre, drift, problem.resolution * _FINER, mesh)
            if _quadrature_shift(problem, finer, solution) < _QUADRATURE_TOLERANCE:
                break
            problem = finer
        else:
            raise ConvergenceError(f"The fit did not converge. {ADVICE['coarse-quadrature']}")
        result = _result(
            problem, solution._replace(steps=steps), prior, drift, name or "summary-fit"
        )
    for check in result.cells:
        excess = (check.chi_squared - _POOR_CHI_SQUARED) * math.sqrt(check.judged.sum() / 2)
        if excess > 3:
            warn(
                f"The fit misses {check.summary!r}, with a chi-squared of {check.chi_squared:.3g} a"
                " cell, so its covariance is too small. Check the draw law, the frames of the"
                " masses, the thresholds and any other runs; or raise drift, or the table's floor."
            )
    return result


def _quadrature_shift(
    problem: SummaryProblem, finer: SummaryProblem, solution: scoring.Solution
) -> float:
    """How far the finer rules would move the optimum, in standard errors."""
    position, shift = solution.position, 0.0
    if problem.cells and finer.cells:
        mean, slopes, _, whiten = problem.cells.linearised(position)
        gradient = whiten(finer.cells.mean(position) - mean) @ whiten(slopes)
        shift += math.sqrt(gradient @ solution.inverse_hessian @ gradient)
    if problem.rows and finer.rows:
        model, weights = problem.unknowns.model(position), problem.rows.found.weights
        change = pdet_sum(model, finer.rows.nodes) - pdet_sum(model, problem.rows.nodes)
        shift += abs(change) / math.sqrt(weights @ weights)
    return shift


def _result(
    problem: SummaryProblem, solution: scoring.Solution, prior: Model, drift: float, name: str
) -> SummaryFit:
    position, run, unknowns = solution.position, problem.data, problem.unknowns
    model, cells = unknowns.model(position), problem.cells
    checks: tuple[CellCheck, ...] = ()
    if cells:
        mean, _, variance, _ = cells.linearised(position)
        checks = cell_checks(cells, mean, np.sqrt(variance))
    if not (evidence := evidence_of(model, position, run.campaigns, cells.tables if cells else [])):
        raise InputError(
            "The data hold too few found injections to fit: fewer than 10. VTs are in Gpc^3 yr."
        )
    numbers = [table.numbers_drawn(position)[0] for table in problem.counts]
    drawn = {
        law.name: n[law] for t, n in zip(problem.counts, numbers, strict=True) for law in t.unknown
    }
    factor = scoring.error_factor(unknowns, problem.terms, solution)
    model = dataclasses.replace(
        model,
        name=name,
        observing_time=run.items[0].observing_time,
        domain=bounding_box([each.domain for each in evidence]),
        evidence=evidence,
        uncertainty=scoring.coefficient_uncertainty(unknowns, position, factor),
        far_dependence=_far_dependence(problem, model, numbers, prior),
        provenance=_provenance(run, checks)
        | {"prior": prior.name, "drift": drift}
        | ({"drawn": drawn} if drawn else {}),
    )
    return SummaryFit(
        model=model,
        cells=checks,
        drawn=drawn,
        steps=solution.steps,
        _problem=problem,
        _position=position,
    )


def _far_dependence(
    problem: SummaryProblem, model: Model, numbers: Sequence[Mapping[Any, float]], prior: Model
) -> FarDependence | None:
    run = problem.data
    if run.far_threshold is None:
        return None
    tallies = [thresholds.row_tallies(campaign, model) for campaign in run.campaigns]
    with_fars = [c for c, own in zip(run.campaigns, tallies, strict=True) if own]
    for counts, own in zip(run.all_counts, numbers, strict=True):
        unused = np.ones(len(counts), dtype=bool)
        for campaign in [] if counts.independent else with_fars:
            unused &= counts._cells.tally(campaign.found, np.ones(len(campaign))) == 0
        if unused.any():
            draws = counts.draw | own
            tallies.append(
                thresholds.count_tallies(counts[unused], draws, model, problem.resolution)
            )
    return thresholds.far_dependence(model, run.far_threshold, tallies, prior.far_dependence)


def _described(item: Data) -> dict[str, Any]:
    if isinstance(item, Campaign):
        return {"kind": "rows", "found": len(item), "total_generated": item.total_generated}
    if isinstance(item, FoundCounts):
        draws = {law.name: number for law, number in item.draw.items()}
        return {"kind": "counts", "cells": len(item), "draws": draws}
    return {"kind": "volumes", "cells": len(item), "other_runs": [m.name for m in item.other_runs]}


def _provenance(run: RunData, checks: Sequence[CellCheck]) -> dict[str, Any]:
    sizes = {
        "found injections": sum(map(len, run.campaigns)),
        "counts": sum(int(c.used.sum()) for c in checks if isinstance(c.summary, FoundCounts)),
        "binned VTs": sum(
            int(c.used.sum()) for c in checks if isinstance(c.summary, BinnedVolumes)
        ),
    }
    stated = {
        k: item.provenance[k]
        for item in run.items
        for k in ("runs", "time_kind")
        if k in item.provenance
    }
    return {
        "summary": "fitted to " + " and ".join(f"{n:,} {what}" for what, n in sizes.items() if n),
        **stated,
        **({} if run.far_threshold is None else {"threshold": f"FAR < {run.far_threshold:g}/yr"}),
        "data": [dict(item.provenance) | _described(item) for item in run.items],
    }
