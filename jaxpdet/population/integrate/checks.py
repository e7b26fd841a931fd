"""The warnings of a call that is not traced."""

import math
from collections.abc import Iterator

import numpy as np
from jax import Array

from jaxpdet._support import warn
from jaxpdet.errors import InputError
from jaxpdet.kernels.arrays import is_traced
from jaxpdet.model.model import Model
from jaxpdet.population.describe.distributions import DistributionPart
from jaxpdet.population.describe.population import Population
from jaxpdet.population.integrate.estimate import Assessment
from jaxpdet.population.integrate.integrator import Integrator

TOLERANCE = 1e-3
# The noise of a good set of injections. Scattered points do better, but their bound is cautious.
LOOSE_TOLERANCE = 5e-3
MOST_OUTSIDE_DOMAIN = 0.05


def check(integrator: Integrator, assessment: Assessment) -> None:
    """Raise or warn about a result that is not traced."""
    require_defined(assessment.log_vt)
    box, problems = integrator.box, [x for own in assessment.populations for x in _slips(own)]
    if float(assessment.log_vt) == -math.inf:
        problems.append(
            "VT is 0: the population is zero or undetectable at every node within mass_range="
            f"{box[:2]} and z_max={box.z_max}."
        )
        return warn(*problems)
    error = float(assessment.error())
    if not error <= (LOOSE_TOLERANCE if assessment.is_scattered else 2 * TOLERANCE):
        problems.append(
            f"ln VT has a quadrature error of about {error:.2g}{_blame(assessment, error)}. "
            "term.refined(population) gives a finer term. If a function of yours jumps or kinks, "
            "declare the place with m_min, m_max or edges, which also gives it its gradient. If "
            "it is narrow, give it as a numpyro distribution or a Part."
        )
    if (beyond := float(assessment.beyond_range())) > TOLERANCE:
        problems.append(
            f"The population reaches beyond mass_range={box[:2]}, which bounds both masses; that "
            f"part would add about {beyond:.2%} to VT. Widen mass_range, or pass m_min and m_max "
            "if the population is meant to stop there."
        )
    problems += extrapolation(integrator.model, float(assessment.outside_domain()))
    return warn(*problems)


def _slips(population: Population) -> Iterator[str]:
    """Two common mistakes, which give a valid integral of the wrong population."""
    functions = {x.label: x for x in population._factors if not x.is_part}
    if rate := functions.get("rate"):
        at_zero = rate.at_nodes({"z": np.zeros(1)}, has_gradient=False)[0]
        if abs(at_zero - 1) < 0.02:
            yield "rate is 1 at z = 0. It must return the logarithm, ln R(z) / R(0)."
    for ratio in (x.function for x in population._factors if x.label == "masses[1]"):
        if isinstance(ratio, DistributionPart) and min(ratio.landmarks, default=0) > 1:
            yield "masses[1] lies above 1. It is the distribution of m2 / m1, and not of m2."


def _blame(assessment: Assessment, error: float) -> str:
    if assessment.is_scattered:
        return ", from the scatter of its points (subpopulations do better as a mixture)"
    if assessment.has_angles:
        return ""  # finding the axis would take minutes: a new table by angle for each
    errors = {axis: float(x) for axis, x in assessment.errors_by_axis().items()}
    worst = max(errors, key=errors.__getitem__)
    if errors[worst] > error / 20:
        return f", mostly from the nodes in {worst}"
    return ", from a feature between the nodes or a density that is not normalised as declared"


def extrapolation(model: Model, share: float, of: str = "VT") -> list[str]:
    if share <= MOST_OUTSIDE_DOMAIN:
        return []
    return [
        f"{share:.0%} of {of} comes from outside the domain that {model.name} was fitted on "
        "(model.domain), where pdet is an extrapolation. Use a model fitted to injections that "
        "cover this population."
    ]


def require_defined(value: Array) -> None:
    if not (is_traced(value) or float(value) < math.inf):
        raise InputError(
            "ln VT is undefined: a function of the population or the cosmology returned NaN or "
            "+inf within mass_range and z_max. A log density must be -inf where it is zero; "
            "m_min and m_max keep the nodes away from masses where it is not defined."
        )
