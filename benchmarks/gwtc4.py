"""NUTS with the GWTC-4.0 default model and its whole prior, on the 69 real GWTC-3 events.

python -m benchmarks.gwtc4 runs it with the term and with the real injections, each from four
dispersed starts, and prints the table of docs/accuracy.md.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import ndtr
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

import jaxpdet
from benchmarks import gwtc3_model
from benchmarks.chains import Chains, run_nuts
from benchmarks.harness import print_table, require
from jaxpdet.adapters.numpyro import audit, selection_factor
from jaxpdet.population import Estimate, Events, EventsEstimate, InjectionEstimate, InjectionTerm
from tests.population import gwtc4
from tests.support import DATA

# The real injections end at 100 Msun, so the population does, in the events and in both terms.
M_MAX = 100.0
NAMES = (*gwtc4.PRIORS, "m1_low", "m2_low", "lambda_0", "lambda_1")
# Of ln L, with injections. Without a cut, chains end where a narrow population holds samples of
# events but no injection. The LVK's limit of 1 is about the noise of these events' samples alone.
MAX_VARIANCE = 4.0
CUT_WIDTH = 0.3  # so that NUTS turns back at the cut
STEPS = {"max_tree_depth": (5, 6), "target_accept_prob": 0.75}
# For a narrow first peak, the sum over injections is jagged in mu_1, and longer steps stick there.
SHORT_STEPS = {"max_tree_depth": (6, 7), "target_accept_prob": 0.9}

Term = jaxpdet.SelectionTerm | InjectionTerm


def parameters(normal: Array) -> dict[str, Array]:
    """The LVK's priors, from standard normal numbers."""
    *uniform, u_1, u_2, u_3, u_4 = ndtr(normal)
    p = {
        name: low + (high - low) * u
        for (name, (low, high)), u in zip(gwtc4.PRIORS.items(), uniform, strict=True)
    }
    p["m1_low"], p["lambda_0"] = 3 + 7 * jnp.sqrt(u_1), 1 - jnp.sqrt(u_3)
    return p | {"m2_low": 3 + (p["m1_low"] - 3) * u_2, "lambda_1": (1 - p["lambda_0"]) * u_4}


def _population(normal: Array) -> jaxpdet.Population:
    return gwtc4.from_parts(parameters(normal), m_max=M_MAX)


def _excess_variance(
    of_events: EventsEstimate, of_term: Estimate | InjectionEstimate
) -> Array | float:
    """Above the cut. A fitted term has no Monte Carlo noise, and no cut."""
    if not isinstance(of_term, InjectionEstimate):
        return 0.0
    variance = of_events.variance + len(of_events.per_event) ** 2 * of_term.log_vt_variance
    return jnp.maximum(variance - MAX_VARIANCE, 0)


def sample_prior() -> dict[str, Array]:
    normal = numpyro.sample("normal", dist.Normal().expand([len(NAMES)]).to_event(1))
    return {name: numpyro.deterministic(name, x) for name, x in parameters(normal).items()}


def model(events: Events, term: Term) -> None:
    binaries = gwtc4.from_parts(sample_prior(), m_max=M_MAX)
    of_events, of_term = events.estimate(binaries), term.estimate(binaries)
    numpyro.factor("events", of_events.log_likelihood)
    selection_factor(log_vt=of_term, n_events=len(events))
    numpyro.factor("cut", -0.5 * (_excess_variance(of_events, of_term) / CUT_WIDTH) ** 2)


def starts(events: Events, term: Term, count: int) -> Array:
    """Draws from the prior under which every event is possible, and that pass any cut."""
    trials = jax.random.normal(jax.random.key(1), (200 * count, len(NAMES)))

    def is_allowed(normal: Array) -> Array:
        binaries = _population(normal)
        of_events = events.estimate(binaries)
        passes = _excess_variance(of_events, term.estimate(binaries)) == 0
        return jnp.isfinite(of_events.log_likelihood) & passes

    allowed = trials[jax.jit(lambda: jax.lax.map(is_allowed, trials))()]
    require(len(allowed) >= count, "Too few draws from the prior can start a chain.")
    return allowed[:count]


def run_chains(model: Callable[[], None], starts: Array, **options: Any) -> Chains:
    """`options` go to `run_nuts`."""
    return run_nuts(model, starts=[{"normal": start} for start in starts], **STEPS | options)


def sample(term: Term, *, chains: int = 4, **options: Any) -> Chains:
    events = gwtc3_model.read_events(DATA)
    return run_chains(lambda: model(events, term), starts(events, term, chains), **options)


def fitted_term() -> jaxpdet.SelectionTerm:
    return jaxpdet.SelectionTerm(jaxpdet.load("gwtc3"), mass_range=(3.0, M_MAX), z_max=1.9)


def report(*runs: Chains) -> None:
    """The run with the term beside that with the injections."""
    ours, theirs = (run.samples for run in runs)
    shifts = {n: (np.median(ours[n]) - np.median(theirs[n])) / np.std(theirs[n]) for n in NAMES}
    rows = [
        [
            name,
            *(
                "{1:.3g} ({0:.3g} to {2:.3g})".format(*np.quantile(s[name], [0.05, 0.5, 0.95]))
                for s in (ours, theirs)
            ),
            f"{shifts[name]:+.2f}",
            *(f"{effective_sample_size(s[name]):.0f}" for s in (ours, theirs)),
        ]
        for name in NAMES
    ]
    print_table(
        ["Parameter", "jaxpdet", "Real injections", "Shift", "Effective draws", "Theirs"], rows
    )
    r_hats = [max(split_gelman_rubin(s[name]) for name in NAMES) for s in (ours, theirs)]
    for label, run, r_hat in zip(("jaxpdet", "injections"), runs, r_hats, strict=True):
        energies = np.median(run.energy, axis=1).round(1)
        print(f"{label}: r_hat {r_hat:.3f}, {run.divergences} divergences, energies {energies}")
    print(checked := audit(ours))
    require(checked.is_clean and max(r_hats) < 1.05, "The audit is not clean, or chains differ.")
    require(max(map(abs, shifts.values())) < 0.3, "A median is 0.3 standard deviations off.")


def main() -> None:
    argparse.ArgumentParser(prog="python -m benchmarks.gwtc4", description=__doc__).parse_args()
    report(
        sample(fitted_term(), warmup=500, draws=8000),  # a minor mode is seldom entered
        sample(gwtc3_model.injection_term(DATA), warmup=400, draws=1200, **SHORT_STEPS),
    )


if __name__ == "__main__":
    main()
