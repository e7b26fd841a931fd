"""A program written against the first release, with its frozen names. All data are simulated.

`python program.py FOLDER` saves its files in that folder, with its numbers as `numbers.json`. The
folder `saved` beside it holds what commit 5c6aef5 wrote. Change neither.
"""

import contextlib
import io
import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.infer.util import log_density

import jaxpdet
from jaxpdet import cli, fitting, injections, population
from jaxpdet.adapters import pseudo_injections
from jaxpdet.adapters.numpyro import selection_factor

NAMES = ["o1-v1", "o3-precessing-v1", "gwtc5-v1", "cbc_pdet-2026-o3", "cbc_pdet-2026-o3-mixture"]
BINARIES = {
    "mass_1_source": np.array([9.0, 35.0, 80.0]),
    "mass_2_source": np.array([6.0, 30.0, 45.0]),
    "redshift": np.array([0.05, 0.3, 0.5]),
    "chi_eff": np.array([-0.2, 0.1, 0.4]),
    "chi_p": np.array([0.1, 0.5, 0.3]),
}
BOX = {"mass_range": (2.0, 100.0), "z_max": 1.9}


def gwtc3(alpha=3.4, kappa=2.9):
    masses = population.PowerLawPeak(
        alpha=alpha, beta_q=1.1, m_min=5, m_max=87, lambda_peak=0.04, mu_m=34, sigma_m=4, delta_m=5
    )
    spins = population.DefaultSpins(alpha_chi=1.6, beta_chi=4.1, zeta=0.7, sigma_t=0.8)
    rate = population.PowerLawRate(kappa=kappa)
    return jaxpdet.Population(masses=masses, spins=spins, rate=rate, m_min=5.0)


def command(*words):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert cli.main([str(word) for word in words]) == 0
    return out.getvalue()


def closed_forms(folder):
    model, campaign = jaxpdet.load("o3-v1"), simulated()
    (folder / "table.csv").write_text("name,m1_source,m2_source,z\nA,35,30,0.5\nB,12,9,0.1\n")
    command("predict", folder / "table.csv", "--model=o3-v1", "--out", folder / "predicted.csv")
    vt = command("vt", "--model=o3-v1", "--mass-1-source", 35, "--mass-2-source", 30, "--json")
    tables = [injections.draw_law("o3-bbh").sample(200, seed=seed) for seed in range(3)]
    events = population.Events([x | {"log_prior": np.zeros(200)} for x in tables], z_max=1.9)
    log_likelihood = jax.jit(lambda: events.log_likelihood(gwtc3()))()
    summed = population.InjectionTerm(campaign, **BOX)
    factor = {"log_vt": 1.2, "n_events": 69, "local_rate": 20.0}
    return {
        **{name: jaxpdet.load(name).pdet(**BINARIES) for name in NAMES},
        "dmid": model.dmid(**BINARIES),
        "covariance": np.diag(model.covariance),
        "distance": jaxpdet.Cosmology(H0=73.0).luminosity_distance(BINARIES["redshift"]),
        "simulate": [len(campaign), campaign.found["redshift"].sum()],
        "Events": log_likelihood,
        "InjectionTerm": jax.jit(lambda: summed.log_vt(gwtc3()))(),
        "selection_factor": log_density(lambda: selection_factor(**factor), (), {}, {})[0],
        "predict": jaxpdet.predict(model, folder / "table.csv"),
        "jaxpdet predict": np.loadtxt(
            folder / "predicted.csv", delimiter=",", skiprows=1, usecols=4
        ),
        "jaxpdet vt": json.loads(vt),
    }


def integrals():
    term = jaxpdet.SelectionTerm(jaxpdet.load("gwtc3-v1"), **BOX)
    value, slopes = jax.jit(jax.value_and_grad(lambda x: term.log_vt(gwtc3(*x))))([3.4, 2.9])
    peak = dist.Normal(35.0, 4.0), dist.Uniform(0.5, 1.0)
    other = {"m_min": 5.0, "m_max": 100.0, "cosmology": jaxpdet.Cosmology(H0=80.0)}
    return {
        "log_vt": value,
        "slopes": slopes,
        "numpyro": term.log_vt(masses=peak, rate=lambda z: 2.7 * jnp.log1p(z)),
        "function": term.log_vt(masses=lambda m1, q: -2 * jnp.log(m1 / 5), **other),
        "expected_count": np.log(population.expected_count(term, masses=peak, local_rate=5.0)),
        "binned_vt": np.log(term.binned_vt(mass_1_source=[10, 30, 60], mass_ratio=[0.5, 1])),
    }


def simulated():
    truth = jaxpdet.load("cbc_pdet-2026-o3")
    return injections.simulate(truth, draw="o3-bbh", total_generated=300_000, seed=1)


def fits(folder):
    campaign = simulated()
    result = jaxpdet.fit(campaign, form="paper", name="mine")
    both = jaxpdet.combine([result.model, jaxpdet.load("o1-v1")], name="both")
    result.model.save(folder / "mine.json")
    both.save(folder / "both.json")
    return {
        "mine": result.model.pdet(**BINARIES),
        "both": both.pdet(**BINARIES),
        "error": result.model.errors["D0"],
        "score": result.score,
        "expected_found": fitting.expected_found(result.model, campaign),
    }


def pseudo(folder):
    drawn = pseudo_injections.draw_pseudo_injections(
        jaxpdet.load("o3-v1"), frame="source", count=100, seed=1, **BOX
    )
    pseudo_injections.write_pseudo_injections(drawn, folder / "pseudo.h5")
    return {"rows": len(jaxpdet.read_injections(folder / "pseudo.h5"))}


def numbers(folder):
    with jax.enable_x64(True):
        groups = closed_forms(folder), integrals(), fits(folder), pseudo(folder)
    named = dict(zip(("closed forms", "integrals", "fits", "pseudo"), groups, strict=True))
    return jax.tree.map(lambda x: np.asarray(x).tolist(), named)


if __name__ == "__main__":
    out = Path(sys.argv[1])
    out.mkdir()
    (out / "numbers.json").write_text(json.dumps(numbers(out), indent=1) + "\n")
