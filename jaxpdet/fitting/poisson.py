"""`fit`: the maximum of the Poisson likelihood, over all coefficients at once."""

import dataclasses
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxpdet._devices import Devices, device_mesh
from jaxpdet._support import progress_bar, warn
from jaxpdet.errors import ConvergenceError, InputError
from jaxpdet.fitting.campaigns import Campaigns, as_list, draw_points, found_points
from jaxpdet.fitting.optimiser import MAX_STEPS, TOLERANCE, Descent, Status
from jaxpdet.fitting.parameters import choose_parameters
from jaxpdet.fitting.problem import Problem
from jaxpdet.fitting.scaling import matching_scale
from jaxpdet.fitting.thresholds import dependence_of_rows
from jaxpdet.injections.draws import DrawLaw
from jaxpdet.injections.nodes import log_pdet_at, pdet_sum
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.coefficients import flat_names, flatten
from jaxpdet.model.forms import FittableForm, form_to_fit
from jaxpdet.model.model import Model
from jaxpdet.model.records import Uncertainty

_FINER = 1.5
_MAX_REFINEMENTS = 3
_QUADRATURE_TOLERANCE = 0.01  # of the Poisson error of the count

ADVICE: dict[Status, str] = {
    "max-steps": (
        "It ran out of steps. Raise max_steps (--max-steps), or fix coefficients that the data"
        " leave free."
    ),
    "not-finite": (
        "The likelihood or its gradient was not finite. Check the fixed and starting values, and"
        " the step size of the optimiser."
    ),
    "not-a-maximum": (
        "The data do not determine every coefficient. Fix some (--fix), or use the flexible form,"
        " whose prior fills such gaps."
    ),
    "coarse-quadrature": (
        "The expected count kept changing on finer rules, so pdet has features too sharp to"
        " integrate. Use a smoother form."
    ),
}


@dataclass(frozen=True, kw_only=True, eq=False)
class FitResult:
    """What `fit` returns: the model, and how its fit went.

    Attributes:
        model: the fitted `Model`, with its covariance if the fit converged.
        status: "converged"; or "max-steps" if it ran out of steps, "not-finite" if the likelihood
            was not, "not-a-maximum" if the data leave a coefficient free, or "coarse-quadrature" if
            the expected count could not be integrated.
        score: the log-likelihood S at the optimum, as from `score`, without the prior.
        found: the number of found injections, or the sum of their weights.
        expected_found: the number that the model expects.
        quadrature_error: how much that number changed from the fit's integration rule to a finer
            one. It should be far below the square root of `found`.
        steps: how many steps the optimiser took.
    """

    model: Model
    status: Status
    score: float
    found: float
    expected_found: float
    quadrature_error: float
    steps: int
    _problem: Problem = field(repr=False)
    _position: Floats = field(repr=False)
    _whitening: Floats | None = field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether `status` is "converged"."""
        return self.status == "converged"

    @property
    def covariance(self) -> Floats | None:
        """`Model.covariance` of the fitted model, or None if the fit did not converge."""
        return self.model.covariance


def fit(
    campaign: Campaigns,
    *,
    form: str | FittableForm = "flexible",
    fixed: Mapping[str, Any] | None = None,
    free: Collection[str] = (),
    start: Mapping[str, Any] | None = None,
    name: str | None = None,
    optimiser: Any = None,
    max_steps: int = MAX_STEPS,
    tolerance: float = TOLERANCE,
    devices: Devices = None,
    progress: bool = False,
    raise_on_failure: bool = True,
) -> FitResult:
    """Fit pdet to found injections, by the maximum of their Poisson likelihood.

    It works in float64, whatever the precision around the call. If the injections have false-alarm
    rates, the model also gets its dependence on the threshold. See docs/fitting.md.

    Args:
        campaign: a `Campaign` with a known draw, as from `read_injections`; or a list of those of
            one run, such as its black holes and its neutron stars.
        form: "flexible", "precessing", "broadband", "broadband-precessing", or one of the
            published "paper", "nospin", "polynomial" and "mixture". It may also be a form with
            settings, like `Flexible(mass_terms=8)`, or one of your own.
        fixed: values by name, for coefficients to hold. A series can be held whole, or by term, as
            in {"mass[3]": 0}.
        free: the names of coefficients to fit that the form holds by default, such as "alpha".
        start: starting values by name. None are needed.
        name: that of the model. By default that of the form, with "-fit".
        optimiser: any optax optimiser, in place of L-BFGS. It moves in units of standard errors.
        max_steps: how many steps to allow.
        tolerance: how near the optimum to get, in standard errors.
        devices: a list of JAX devices to share the injections among, or "all".
        progress: show a bar on standard error.
        raise_on_failure: if False, return a fit that did not converge, with its `status`.

    Returns:
        A `FitResult`. Its `model` is the fit.

    Raises:
        InputError: if a campaign has no known draw or lacks spins that the form needs, if the
            campaigns differ in run or threshold, or if an option is wrong.
        ConvergenceError: if the fit does not converge. The message says what to try.

    Warns:
        JaxpdetWarning: if the fit misses the found count, as it does under a wrong draw law.
    """
    if not (max_steps >= 0 and tolerance > 0):
        raise InputError(
            f"max_steps and tolerance must be positive; got {max_steps} and {tolerance}."
        )
    form, fixed, start = form_to_fit(form), fixed or {}, start or {}
    campaigns, mesh = as_list(campaign, form), device_mesh(devices)
    form = form.adapted(found_points(campaigns).binary)
    parameters, vector = choose_parameters(form, start=start, fixed=fixed, free=free)

    with (
        jax.enable_x64(True),
        progress_bar(show=progress, description="Fitting", unit="step") as bar,
    ):

        def report(descent: Descent) -> None:
            bar.set_postfix_str(f"{descent.distance:.2g} standard errors to go", refresh=False)
            bar.update(steps + descent.steps - bar.n)

        problem = Problem(campaigns, parameters, vector, form.resolution, mesh)
        found, steps = float(problem.found.weights.sum()), 0
        position = parameters.position(vector)
        if "D0" not in {*start, *fixed}:
            position = parameters.position(_matched(problem, position, found))
        for refinement in range(_MAX_REFINEMENTS + 1):
            descent, status = problem.solve(
                position,
                optimiser=optimiser,
                max_steps=max_steps - steps,
                tolerance=tolerance,
                report=report,
            )
            position, steps = descent.position, steps + descent.steps
            model = problem.model(position)
            finer = problem.resolution * _FINER
            expected = sum(pdet_sum(model, draw_points(c, form, finer)) for c in campaigns)
            error = abs(expected - pdet_sum(model, problem.nodes))
            if status != "converged" or error < _QUADRATURE_TOLERANCE * math.sqrt(found):
                break
            status = "coarse-quadrature"
            if refinement < _MAX_REFINEMENTS:
                problem = Problem(campaigns, parameters, vector, finer, mesh)

        whitening = problem.hessian_whitening(position) if status == "converged" else None
        if status == "converged" and whitening is None:
            status = "not-a-maximum"
        factor = None if whitening is None else problem.covariance_factor(position, whitening)
        dependence = None if factor is None else dependence_of_rows(model, campaigns)

    if status != "converged" and raise_on_failure:
        raise ConvergenceError(
            f"The fit of the {form.name} form did not converge after {steps} steps."
            f" {ADVICE[status]}"
        )
    if status == "converged" and not fixed:
        _check_count(problem.found.weights, expected)
    score = float(problem.found.weights @ log_pdet_at(model, problem.found.table)) - expected
    return FitResult(
        model=dataclasses.replace(
            model,
            name=name or f"{form.name}-fit",
            provenance=_provenance(problem, status, score),
            uncertainty=None if factor is None else Uncertainty.independent(factor),
            far_dependence=dependence,
        ),
        status=status,
        score=score,
        found=found,
        expected_found=expected,
        quadrature_error=error,
        steps=steps,
        _problem=problem,
        _position=position,
        _whitening=whitening,
    )


def refit(
    result: FitResult, found: Floats, exposure: Floats, label: str, start: Floats | None = None
) -> Model:
    """The same fit with other weights for its found rows and its nodes. Needs float64."""
    problem = result._problem
    descent, status = problem.solve(result._position if start is None else start, (found, exposure))
    if status != "converged":
        raise ConvergenceError(
            f"{label} did not converge after {descent.steps} steps. {ADVICE[status]}"
        )
    return problem.model(descent.position)


def _check_count(weights: Floats, expected: float) -> None:
    """A form that can describe the rows gives their number almost exactly."""
    if abs(weights.sum() - expected) > 3 * np.linalg.norm(weights):
        warn(
            f"The fit expects {expected:,.0f} found injections, but there are {weights.sum():,.0f}."
            " Check the draw law, above all its spins, and the number generated. --diagnose"
            " (jaxpdet.fitting.diagnose) shows which variable is off."
        )


def _matched(problem: Problem, start: Floats, found: float) -> Floats:
    """The flat coefficients at the start, with a D0 that gives about the right count."""
    model = problem.model(start)
    scale = matching_scale(model, lambda trial: pdet_sum(trial, problem.nodes), found, 0.01) or 1.0
    return flatten(model.form, {**model.coefficients, "D0": model.coefficients["D0"] * scale}, np)


def _provenance(problem: Problem, status: Status, score: float) -> dict[str, Any]:
    names, first = flat_names(problem.parameters.form), problem.campaigns[0].provenance
    provenance = {
        "summary": f"fitted to {len(problem.found.weights):,} found injections",
        **{key: first[key] for key in ("runs", "time_kind") if key in first},
        "campaigns": [
            {
                **campaign.provenance,
                "found": len(campaign),
                "total_generated": campaign.total_generated,
                "cosmology": dataclasses.asdict(campaign.cosmology),
                "draw": (
                    dataclasses.asdict(campaign.draw)
                    if isinstance(campaign.draw, DrawLaw)
                    else "samples"
                ),
            }
            for campaign in problem.campaigns
        ],
        "held": [name for k, name in enumerate(names) if k not in problem.parameters.free],
        "status": status,
        "score": score,
    }
    if status != "converged":
        provenance["warning"] = f"This fit did not converge. {ADVICE[status]}"
    return provenance
