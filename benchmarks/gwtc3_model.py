"""Power Law + Peak with the Default spins on the 69 GWTC-3 black-hole binaries."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import ndtr, ndtri
from numpyro.infer import init_to_value
from scipy.io import netcdf_file
from scipy.optimize import brentq

import jaxpdet
from benchmarks.chains import local_rates, run_nuts
from jaxpdet import Population, SelectionTerm, read_injections
from jaxpdet.adapters.numpyro import selection_factor
from jaxpdet.population import DefaultSpins, Events, InjectionTerm, PowerLawPeak, PowerLawRate

Z_MAX = 1.9
EDGE_WIDTH = 1.0  # Msun. The events and the selection term see the same rounded m_max.
_O1_AND_O2 = slice(35465, None)  # their rows in the file of three runs

# The LVK's 5 %, 50 % and 95 % points (arXiv:2111.03634). The rate is in Gpc^-3 yr^-1 at z = 0.2.
LVK = {
    "alpha": (2.96, 3.52, 4.11),
    "beta_q": (-0.19, 1.10, 2.79),
    "mu_m": (29.5, 33.6, 36.2),
    "kappa": (1.11, 2.88, 4.62),
    "rate": (19.3, 28.2, 42.1),
}

_LEAST_VARIANCE = 0.005


def _largest_variance(mean):
    """Of a Beta distribution that is not singular: both of its exponents are above 1."""
    near = 0.5 - abs(mean - 0.5)
    return near**2 * (1 - near) / (1 + near)


_LEAST_MEAN = brentq(lambda mean: _largest_variance(mean) - _LEAST_VARIANCE, 0, 0.5)

MASS_PRIORS = {
    "alpha": (-4.0, 12.0),
    "beta_q": (-2.0, 7.0),
    "m_min": (2.0, 10.0),
    "m_max": (30.0, 100.0),
    "lambda_peak": (0.0, 1.0),
    "mu_m": (20.0, 50.0),
    "sigma_m": (1.0, 10.0),
    "delta_m": (0.0, 10.0),
}
PRIORS = MASS_PRIORS | {
    "kappa": (-10.0, 10.0),
    "mu_chi": (_LEAST_MEAN, 1 - _LEAST_MEAN),
    "variance_share": (0.0, 1.0),
    "zeta": (0.0, 1.0),
    "sigma_t": (0.1, 4.0),
}
# Quantiles of the prior. At its middle some events would have next to no density.
_START = dict.fromkeys(PRIORS, 0.5) | {"m_min": 0.25, "m_max": 0.8, "lambda_peak": 0.1}


def read_tables(data):
    with netcdf_file(data / "gwtc3-bbh-posteriors.nc", mmap=False) as file:
        names = [b"".join(row).decode() for row in file.variables["param"][:]]
        tables = {
            event: dict(zip(names, variable[:].astype(float), strict=True))
            for event, variable in file.variables.items()
            if event.startswith("GW")
        }
    for table in tables.values():
        table |= {"mass_1_source": table.pop("mass_1"), "log_prior": np.log(table.pop("prior"))}
        del table["mass_2"]  # the prior is a density in the mass ratio
    return tables


def read_events(data):
    return Events(read_tables(data), z_max=Z_MAX)


def fitted_term():
    return SelectionTerm(jaxpdet.load("gwtc3"), mass_range=(2.0, 100.0), z_max=Z_MAX)


def injections(data: Path) -> jaxpdet.Campaign:
    """All the real injections that `gwtc3` stands for: those of O1 and O2, and 81,117 of O3."""
    o3, mixed = (read_injections(data / f"{x}-bbh-found.h5") for x in ("o3", "o1o2o3"))
    draws_a_year = [x.total_generated / x.observing_time for x in (mixed, o3)]
    early_density = mixed.log_draw_density[_O1_AND_O2] + np.log(np.divide(*draws_a_year))
    return jaxpdet.Campaign(
        found={name: np.append(x, mixed.found[name][_O1_AND_O2]) for name, x in o3.found.items()},
        total_generated=o3.total_generated,
        observing_time=o3.observing_time,
        log_draw_density=np.append(o3.log_draw_density, early_density),
    )


def injection_term(data: Path) -> InjectionTerm:
    return InjectionTerm(injections(data), z_max=Z_MAX)


def population(p):
    masses = PowerLawPeak(**{name: p[name] for name in MASS_PRIORS}, edge_width=EDGE_WIDTH)
    mean = p["mu_chi"]
    variance = _LEAST_VARIANCE + p["variance_share"] * (_largest_variance(mean) - _LEAST_VARIANCE)
    total = mean * (1 - mean) / variance - 1
    spins = DefaultSpins(
        alpha_chi=mean * total, beta_chi=(1 - mean) * total, zeta=p["zeta"], sigma_t=p["sigma_t"]
    )
    return Population(
        masses=masses, rate=PowerLawRate(kappa=p["kappa"]), spins=spins, m_min=masses.m_min
    )


def model(events, term):
    # Uniform priors by way of normal ones, whose tails NUTS crosses in fewer steps than a logit's.
    quantiles = ndtr(numpyro.sample("normal", dist.Normal().expand([len(PRIORS)]).to_event(1)))
    p = {
        name: numpyro.deterministic(name, low + (high - low) * quantile)
        for (name, (low, high)), quantile in zip(PRIORS.items(), quantiles, strict=True)
    }
    # The prior is flat in the mean and variance of the spin magnitude. Sampling the variance as a
    # share of its range puts the non-singular limit at infinity, where a cut would be a wall.
    numpyro.factor("flat_variance", jnp.log(_largest_variance(p["mu_chi"]) - _LEAST_VARIANCE))
    binaries = population(p)
    numpyro.factor("events", events.log_likelihood(binaries))
    log_vt = numpyro.deterministic("log_vt", term.log_vt(binaries))
    selection_factor(log_vt=log_vt, n_events=len(events))


def sample(events, term, **lengths):
    """NUTS, with the rate at z = 0.2 drawn afterwards. `lengths` are arguments of `run_nuts`."""
    start = init_to_value(values={"normal": ndtri(jnp.array(list(_START.values())))})
    chains = run_nuts(
        lambda: model(events, term), init_strategy=start, target_accept_prob=0.75, **lengths
    )
    samples = chains.samples
    del samples["normal"]
    rates = local_rates(samples.pop("log_vt"), n_events=len(events), seed=0)
    return chains._replace(samples=samples | {"rate": rates * 1.2 ** samples["kappa"]})
