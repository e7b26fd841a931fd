"""A whole NUTS run of the GWTC-4.0 default model, against the same typed by hand."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.diagnostics import effective_sample_size

import jaxpdet
from benchmarks import gwtc3_model, gwtc4
from benchmarks.gwtc4_by_hand import WholeLikelihood
from benchmarks.harness import Row, duration, require, timed
from jaxpdet.adapters.numpyro import likelihood_factor
from jaxpdet.population import Events
from tests.population.gwtc4 import from_parts
from tests.support import DATA


def run(quick: bool) -> list[Row]:
    tables, campaign = gwtc3_model.read_tables(DATA), gwtc3_model.injections(DATA)
    likelihood = jaxpdet.Likelihood(Events(tables), gwtc4.fitted_term())
    by_hand = WholeLikelihood(tables, campaign, gwtc4.M_MAX, gwtc3_model.Z_MAX)

    def with_jaxpdet() -> None:
        likelihood_factor(likelihood, from_parts(gwtc4.sample_prior(), m_max=gwtc4.M_MAX))

    def typed() -> None:
        log_likelihood, variance = by_hand(gwtc4.sample_prior())
        excess = jnp.maximum(variance - gwtc4.MAX_VARIANCE, 0) / gwtc4.CUT_WIDTH
        numpyro.factor("likelihood", log_likelihood - excess**2 / 2)

    starts = gwtc4.starts(likelihood.events, gwtc3_model.injection_term(DATA), 2)
    lengths = {"warmup": 1, "draws": 4} if quick else {"warmup": 400, "draws": 1500}
    runs = [
        timed(partial(gwtc4.run_chains, x, starts, **lengths), 0) for x in (with_jaxpdet, typed)
    ]
    ours, theirs = (each.value.samples for each in runs)
    steps = [each.value.steps.mean() for each in runs]
    effective = [
        np.median([effective_sample_size(x[n]) for n in gwtc4.NAMES]) for x in (ours, theirs)
    ]
    rates = [count / each.first for count, each in zip(effective, runs, strict=True)]
    shift = max(
        abs(np.median(ours[n]) - np.median(theirs[n])) / theirs[n].std() for n in gwtc4.NAMES
    )
    require(quick or shift < 0.4, f"A median is {shift} standard deviations off.")
    return [
        Row(
            "a whole NUTS run of the GWTC-4 default",
            "typed by hand, with the injections and a cut on their variance",
            f"{rates[0] / rates[1]:.2g}x the effective samples a second",
            f"{effective[0]:.0f} in {duration(runs[0].first)} against {effective[1]:.0f} in"
            f" {duration(runs[1].first)}, the median of {len(gwtc4.NAMES)} parameters, with"
            f" compilation and warm-up; {steps[0]:.0f} and"
            f" {steps[1]:.0f} steps a draw; medians differ by {shift:.2f}"
            " standard deviations at most",
        )
    ]
