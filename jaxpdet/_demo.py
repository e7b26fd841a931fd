"""The analysis behind `jaxpdet demo`, from injections to a population. All of it is simulated."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import split_gelman_rubin
from numpyro.infer import MCMC, NUTS, init_to_median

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


def _sample(events: Events, term: SelectionTerm, seed: int) -> dict[str, np.ndarray]:
    """Each site, and `diverging`, with the axes chain and draw."""

    def model() -> None:
        p = {name: numpyro.sample(name, dist.Uniform(*v[1:])) for name, v in _PARAMETERS.items()}
        population = _population(p)
        numpyro.factor("events", events.log_likelihood(population))
        log_vt = numpyro.deterministic("log_vt", term.log_vt(population))
        selection_factor(log_vt=log_vt, n_events=len(events))

    @jax.jit  # run eagerly, numpyro's set-up would compile each operation of the model on its own
    def chain(key: jax.Array) -> dict[str, jax.Array]:
        kernel = NUTS(model, dense_mass=True, max_tree_depth=(5, 7), init_strategy=init_to_median)
        mcmc = MCMC(kernel, num_warmup=_WARMUP, num_samples=_DRAWS, progress_bar=False)
        mcmc.run(key)
        return mcmc.get_samples() | mcmc.get_extra_fields()

    runs = [chain(key) for key in jax.random.split(jax.random.key(seed))]
    return {site: np.array([run[site] for run in runs], float) for site in runs[0]}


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
    samples = _sample(events, term, seeds[2])
    divergences = int(samples.pop("diverging").sum())
    r_hat = max(float(split_gelman_rubin(site)) for site in samples.values())
    counts = np.random.default_rng(seeds[2]).gamma(len(events), size=samples["log_vt"].shape)
    samples["local_rate"] = counts * np.exp(-samples["log_vt"])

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
        "r_hat": r_hat,
        "divergences": divergences,
    }
