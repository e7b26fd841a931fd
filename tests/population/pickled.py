"""Objects that users pickle, as a sampler's checkpoint does. All data here are made up.

release-1.pickle is `pickle.dumps((objects(), results(objects())))`, written by the first release.
"""

import numpy as np

import jaxpdet
from jaxpdet.injections import SpinLaw, simulate
from jaxpdet.population import (
    ComponentSpins,
    DefaultSpins,
    Events,
    GaussianChiEff,
    InjectionTerm,
    PowerLawPeak,
    PowerLawRate,
)


def falling(a):
    return -2 * a


def objects():
    model = jaxpdet.load("cbc_pdet-2026-o3")
    masses = PowerLawPeak(
        alpha=3.4, beta_q=1.1, m_min=5, m_max=87, lambda_peak=0.04, mu_m=34, sigma_m=3.6, delta_m=5
    )
    spins = [
        DefaultSpins(alpha_chi=1.6, beta_chi=4.1, zeta=0.7, sigma_t=0.8),
        GaussianChiEff(mu=0.06, sigma=0.12),
        ComponentSpins(magnitudes=falling),
    ]
    parts = [
        jaxpdet.Population(masses=masses, rate=PowerLawRate(kappa=2.9), spins=each, m_min=5.0)
        for each in spins
    ]
    rows = {"mass_1_source": [30.0, 35.0], "mass_ratio": [0.7, 0.9], "redshift": [0.3, 0.4]}
    rows |= {name: [0.2, 0.3] for name in ("a_1", "a_2", "cos_tilt_1", "cos_tilt_2", "log_prior")}
    return {
        "population": jaxpdet.Population(mixture=list(zip([0.5, 0.3, 0.2], parts, strict=True))),
        "term": jaxpdet.SelectionTerm(model, mass_range=(2, 100), z_max=1.9, resolution={"z": 2}),
        "events": Events([rows], z_max=1.9, prior_spins=SpinLaw(maximum=1.0)),
        "injections": InjectionTerm(simulate(model, draw="o3-bbh", total_generated=300, seed=1)),
    }


def results(kept):
    population = kept["population"]
    estimates = [kept[name].estimate(population) for name in ("events", "injections")]
    estimates = [type(each)(*map(np.array, each)) for each in estimates]
    return float(kept["term"].log_vt(population)), *estimates
