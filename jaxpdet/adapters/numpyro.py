"""Pieces of numpyro models. Call them inside a model function."""

from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from jaxpdet.adapters._audit import Audit, Record, audit
from jaxpdet.adapters._posterior import PopulationPosterior
from jaxpdet.errors import InputError
from jaxpdet.fitting.campaigns import Campaigns
from jaxpdet.fitting.likelihood import log_likelihood_function
from jaxpdet.kernels.arrays import is_compiling, is_transforming
from jaxpdet.model.forms.base import FittableForm
from jaxpdet.model.inputs import is_traced
from jaxpdet.model.model import Model, mode_count
from jaxpdet.population import Estimate, InjectionEstimate, Likelihood, Population
from jaxpdet.population.describe.universe import TermKeywords
from jaxpdet.population.reweight.likelihood import LikelihoodEstimate, selection_half

__all__ = [
    "Audit",
    "PopulationPosterior",
    "audit",
    "campaign_posterior",
    "likelihood_factor",
    "sample_perturbation",
    "selection_factor",
]

_CUT_WIDTH = 0.2  # in ln of the variance


def likelihood_factor(
    likelihood: Likelihood,
    population: Population | None = None,
    *,
    local_rate: ArrayLike | None = None,
    perturbation: ArrayLike | None = None,
    name: str = "selection",
    **keywords: Unpack[TermKeywords],
) -> None:
    """Add the whole likelihood, and record its checks with every draw, for `audit`.

    Beyond `likelihood.max_variance` a steep slope turns the sampler back, as a wall would give it
    divergences. `audit` names the draws that lie beyond, and `PopulationPosterior` leaves them
    out: the rest are those of the LVK's sharp cut.

    Args:
        likelihood: the events and the selection term.
        population: a `Population` built from the sampled parameters. Or give its keywords.
        local_rate: R(z = 0) in Gpc^-3 yr^-1, if you sample it. With None it is marginalised under
            a log-uniform prior, and `PopulationPosterior` draws it afterwards.
        perturbation: from `sample_perturbation`, to carry the uncertainty of the fit.
        name: of the sites, which are those of `selection_factor`, and `name` + `_events`, `_cut`,
            `_variance`, `_per_event`, `_n_eff`, `_rate`, `_modes` and `_penalty`.
        **keywords: those of `SelectionTerm.log_vt`, such as a sampled `cosmology`.
    """
    if not isinstance(likelihood, Likelihood):
        raise InputError(
            f"Expected jaxpdet.Likelihood(events, term) first; got {type(likelihood).__name__}."
        )

    def estimate() -> LikelihoodEstimate:
        return likelihood.estimate(
            population, local_rate=local_rate, perturbation=perturbation, **keywords
        )

    # numpyro takes its first gradient outside jit, which would compile each operation on its own.
    is_slow = is_transforming() and not is_compiling()
    _, variance, events, selection = (jax.jit(estimate) if is_slow else estimate)()
    likelihood.events._warn_of_empty(events)
    numpyro.factor(f"{name}_events", events.log_likelihood)
    count = len(likelihood.events)
    selection_factor(log_vt=selection, n_events=count, local_rate=local_rate, name=name)
    numpyro.deterministic(f"{name}_variance", variance)
    numpyro.deterministic(f"{name}_per_event", events.per_event)
    numpyro.deterministic(f"{name}_n_eff", events.n_eff)
    if local_rate is not None:
        numpyro.deterministic(f"{name}_rate", jnp.asarray(local_rate, float))
    if perturbation is not None:
        numpyro.deterministic(f"{name}_modes", jnp.asarray(perturbation, float))
    if (most := likelihood.max_variance) is not None:
        excess = jnp.log(jnp.where(variance > most, variance / most, 1)) / _CUT_WIDTH
        numpyro.factor(f"{name}_cut", -numpyro.deterministic(f"{name}_penalty", excess**2 / 2))


def selection_factor(
    *,
    log_vt: Estimate | InjectionEstimate | ArrayLike,
    n_events: ArrayLike,
    local_rate: ArrayLike | None = None,
    name: str = "selection",
) -> None:
    """Add the selection half of the likelihood, to go with `Events.log_likelihood`.

    Nothing here can see if the two halves differ in their limits. `likelihood_factor` adds both.

    Args:
        log_vt: the `estimate` of a `SelectionTerm` or an `InjectionTerm`. Its checks are then
            recorded with every draw, for `audit`; they add nothing to the cost of a gradient. Or
            ln of VT in Gpc^3 yr alone.
        n_events: the number N of events in the other half.
        local_rate: R(z = 0) in Gpc^-3 yr^-1, for the factor N ln R - R VT. Give 1 if the
            population already holds its rates. With None the rate is marginalised under a
            log-uniform prior, for the factor -N ln VT; given VT, it then follows Gamma(N, 1) / VT.
        name: of the factor's site. The records are the sites `name` + `_log_vt`, `_error`,
            `_outside_domain`, `_beyond_range` and `_count`.
    """
    checks: tuple[ArrayLike, ...] = ()
    if isinstance(log_vt, Estimate):
        checks, log_vt = log_vt[1:], log_vt.log_vt
    elif isinstance(log_vt, InjectionEstimate):
        checks = jnp.sqrt(log_vt.log_vt_variance), 0.0, 0.0
        log_vt = log_vt.log_vt
    factor, count = selection_half(log_vt, n_events, local_rate)
    least = 1 if local_rate is None else 0
    if not is_traced(n_events) and not (np.asarray(n_events) >= least and np.mod(n_events, 1) == 0):
        raise InputError(
            "n_events must be a whole number, and at least 1 unless local_rate is given; got"
            f" {n_events}."
        )
    numpyro.factor(name, factor)
    if checks:
        for field, value in zip(Record._fields, (log_vt, *checks, count), strict=True):
            numpyro.deterministic(f"{name}_{field}", jnp.asarray(value, float))


def sample_perturbation(model: Model, *, name: str = "perturbation") -> Array:
    """Sample the coefficients from the Gaussian of the fit, non-centred, at the site `name`.

    Args:
        model: one that has a covariance, as every fit by jaxpdet has.
        name: of the numpyro site.

    Returns:
        A standard normal number for each mode of the covariance. Give it as `perturbation` to
        `likelihood_factor` or `SelectionTerm.log_vt`, or to `Model.perturbed`.
    """
    modes = dist.Normal().expand([mode_count(model)]).to_event(1)
    return jnp.asarray(numpyro.sample(name, modes))


def campaign_posterior(
    campaign: Campaigns, *, model: Model, name: str = "perturbation"
) -> Callable[[], Array]:
    """A numpyro model of the fit itself: the full posterior of the coefficients. Needs float64.

    The likelihood is the fit's. The prior is flat within the bounds of the form, times the form's
    smoothing prior if it has one. Held coefficients stay held.

    Args:
        campaign: the injections.
        model: their fit. Its covariance only scales the sampled site `name`, which comes out
            close to standard normal.
        name: of the numpyro site.

    Returns:
        A model function without arguments. It records each coefficient as a deterministic site,
        and returns the site `name`, so a population model can call it in place of
        `sample_perturbation`.
    """
    count, form = mode_count(model), model.form
    if not isinstance(form, FittableForm):
        raise InputError(f"Expected the fit of one run; {model.name} has the form {form.name}.")
    log_likelihood = log_likelihood_function(campaign, model)

    def posterior() -> Array:
        # The normal only gives samplers a start. The mask keeps it out of the density.
        modes = dist.Normal().expand([count]).to_event(1).mask(False)
        perturbation = jnp.asarray(numpyro.sample(name, modes))
        trial = model.perturbed(perturbation)
        for label, value in trial.coefficients.items():
            numpyro.deterministic(label, value)
        log_prior = -0.5 * jnp.sum(form.prior_residuals(trial.coefficients) ** 2)
        inside = _within_bounds(form, trial.coefficients)
        total = jnp.where(inside, log_likelihood(trial) + log_prior, -jnp.inf)
        numpyro.factor(f"{name}_injections", total)
        return perturbation

    return posterior


def _within_bounds(form: FittableForm, coefficients: Any) -> Array:
    inside = jnp.asarray(True)
    for label, (low, high) in form.bounds().items():
        inside &= jnp.all(coefficients[label] >= (low(coefficients) if callable(low) else low))
        if high is not None:
            inside &= jnp.all(coefficients[label] <= high)
    return inside
