"""The analysis behind `jaxpdet demo`, from injections to a population. All of it is simulated."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist

from jaxpdet.adapters._nuts import Chains, local_rates, run_nuts
from jaxpdet.adapters.numpyro import selection_factor
from jaxpdet.fitting import fit
from jaxpdet.injections import simulate
from jaxpdet.model.shipped import load
from jaxpdet.population import (
    Events,
    GaussianChiEff,
    Population,
    PowerLawPeak,
    PowerLawRate,
    SelectionTerm,
    mock_catalog,
)

_DETECTORS = "cbc_pdet-2026-o3"
_INJECTIONS = 4_000_000
_SHOWN_COEFFICIENTS = ("D0", "gamma", "delta", "c01")
_LOCAL_RATE = 100.0  # Gpc^-3 yr^-1: several times the real one, for a few hundred events
_WARMUP, _DRAWS = 250, 400

# The truth, and the ends of a uniform prior.
_PARAMETERS = {
    "alpha": (3.4, 0.0, 7.0),
    "beta_q": (1.1, -2.0, 7.0),
    "lambda_peak": (0.04, 0.0, 1.0),
    "mu_m": (34.0, 20.0, 50.0),
    "kappa": (2.7, -10.0, 10.0),
    "mu_chi_eff": (0.05, -0.5, 0.5),
}


def _population(p: Mapping[str, Any]) -> Population:
    free = {name: p[name] for name in ("alpha", "beta_q", "lambda_peak", "mu_m")}
    return Population(
        masses=PowerLawPeak(**free, m_min=5.0, m_max=85.0, sigma_m=4.0, delta_m=5.0),
        rate=PowerLawRate(kappa=p["kappa"]),
        spins=GaussianChiEff(mu=p["mu_chi_eff"], sigma=0.15),
    )


def _sample(events: Events, term: SelectionTerm, seed: int) -> Chains:
    def model() -> None:
        p = {name: numpyro.sample(name, dist.Uniform(*v[1:])) for name, v in _PARAMETERS.items()}
        population = _population(p)
        numpyro.factor("events", events.log_likelihood(population))
        log_vt = numpyro.deterministic("log_vt", term.log_vt(population))
        selection_factor(log_vt=log_vt, n_events=len(events))

    return run_nuts(model, warmup=_WARMUP, draws=_DRAWS, chains=2, seed=seed)


def demonstrate(*, seed: int, say: Callable[[str], None]) -> dict[str, Any]:
    """Simulate injections, fit them, and infer a mock population with that fit. `say` is told how
    far it has got. Each estimate comes back beside its truth, with one standard deviation.
    """
    seeds = [int(word) for word in np.random.SeedSequence(seed).generate_state(3)]
    truth = load(_DETECTORS)
    say(f"1/4 Simulating {_INJECTIONS:,} injections")
    campaign = simulate(truth, draw="o3-bbh", total_generated=_INJECTIONS, seed=seeds[0])
    say(f"2/4 Fitting pdet to the {len(campaign):,} that were found")
    fitted = fit(campaign, form="paper").model
    errors = fitted.errors or {}

    say("3/4 Drawing a mock catalogue with the true pdet")
    true_term, term = (
        SelectionTerm(model, mass_range=(5.0, 100.0), z_max=1.9, check=False)
        for model in (truth, fitted)
    )
    values = {name: v[0] for name, v in _PARAMETERS.items()}
    catalog = mock_catalog(true_term, _population(values), local_rate=_LOCAL_RATE, seed=seeds[1])
    columns = ("mass_1_source", "mass_2_source", "redshift", "chi_eff")
    events = Events(
        [
            {name: catalog[name][k : k + 1] for name in columns} | {"log_prior": [0.0]}
            for k in range(len(catalog["redshift"]))
        ]
    )
    say(f"4/4 Running NUTS on its {len(events)} events with the fitted pdet")
    chains = _sample(events, term, seeds[2])
    rates = local_rates(chains.samples["log_vt"], n_events=len(events), seed=seeds[2])
    samples = chains.samples | {"local_rate": rates}

    def entry(*numbers: Any) -> dict[str, float]:
        return dict(zip(("truth", "estimate", "error"), map(float, numbers), strict=True))

    return {
        "simulated": True,
        "seed": seed,
        "total_generated": _INJECTIONS,
        "found": len(campaign),
        "events": len(events),
        "coefficients": {
            name: entry(truth.coefficients[name], fitted.coefficients[name], errors[name])
            for name in _SHOWN_COEFFICIENTS
        },
        "population": {
            name: entry(value, np.median(samples[name]), np.std(samples[name]))
            for name, value in (values | {"local_rate": _LOCAL_RATE}).items()
        },
        "r_hat": chains.r_hat,
        "divergences": chains.divergences,
    }
