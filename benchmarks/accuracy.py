"""The tables of docs/accuracy.md: python -m benchmarks.accuracy forms | populations."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpdet
from benchmarks.harness import print_table
from jaxpdet import Population, SelectionTerm
from jaxpdet.fitting import cross_validate, score
from jaxpdet.model.forms import Flexible
from jaxpdet.population import GaussianChiEff, InjectionTerm, PowerLawPeak, PowerLawRate
from scripts.run_fits import Runs
from tests.campaigns import real
from tests.support import DATA

FORMS = {
    **{name: name for name in ("polynomial", "nospin", "paper", "mixture")},
    "flexible, series of 12, 4, 2, 1": Flexible(
        mass_terms=12, slope_terms=4, curvature_terms=2, shape_terms=1
    ),
    "flexible, series of 24, 10, 5, 8": Flexible(
        mass_terms=24, slope_terms=10, curvature_terms=5, shape_terms=8
    ),
    "flexible, smoothing 0.3": Flexible(smoothing=0.3),
    "flexible, smoothing 3": Flexible(smoothing=3.0),
    "flexible (16, 6, 3, 5; smoothing 1)": "flexible",
    "precessing": "precessing",
    "broadband": "broadband",
}
BROAD = {
    "alpha": (2.5, 4.5),
    "beta_q": (-0.5, 3.0),
    "m_min": (4.0, 6.5),
    "m_max": (60.0, 100.0),
    "lambda_peak": (0.01, 0.1),
    "mu_m": (28.0, 38.0),
    "sigma_m": (3.0, 8.0),
    "delta_m": (2.0, 8.0),
    "kappa": (0.0, 5.0),
    "mu": (0.0, 0.1),
    "sigma": (0.1, 0.2),
}
NARROW = {"centre": (15.0, 70.0), "mu": (-0.1, 0.2)}


def forms() -> None:
    rows, runs = [], Runs(DATA)
    fits = {label: partial(jaxpdet.fit, real(), form=form) for label, form in FORMS.items()}
    fits |= {"`o3`": lambda: runs.o3, "`o3-precessing`": lambda: runs.o3_precessing}
    for label, fit in fits.items():
        result = fit()
        held_out = cross_validate(result, folds=5, seed=0)
        p_values = dict(held_out.p_values)
        chi_p, worst = p_values.pop("chi_p"), min(p_values, key=p_values.__getitem__)
        free = len(result.model.uncertainty.modes)
        scores = (f"{x:.1f}" for x in (score(result.model, real()), held_out.score))
        rows.append([label, str(free), *scores, f"{p_values[worst]:.1g} ({worst})", f"{chi_p:.1g}"])
    print_table(["Form", "Free", "S", "Held-out S", "Lowest held-out KS p", "That of chi_p"], rows)


def broad(p: dict[str, Any]) -> Population:
    masses = {name: p[name] for name in list(BROAD)[:8]}
    return Population(
        masses=PowerLawPeak(**masses),
        rate=PowerLawRate(kappa=p["kappa"]),
        spins=GaussianChiEff(mu=p["mu"], sigma=p["sigma"]),
    )


def narrow(p: dict[str, Any]) -> Population:
    """A peak in m1 with a standard deviation of 0.5 Msun, and one in chi_eff of 0.03."""
    return Population(
        masses=lambda m1, q: -0.5 * ((m1 - p["centre"]) / 0.5) ** 2 + jnp.log(q),
        spins=GaussianChiEff(mu=p["mu"], sigma=0.03),
    )


def compare(
    make: Callable[[dict[str, Any]], Population], ranges: dict[str, Any], errors: bool = True
) -> dict[str, np.ndarray]:
    """`o3` against the real injections, for 40 populations drawn evenly from the ranges."""
    term = SelectionTerm(jaxpdet.load("o3"), mass_range=(2.0, 100.0), z_max=1.9)
    injections, random = InjectionTerm(real()), np.random.default_rng(0)

    def one(p: dict[str, Any]) -> dict[str, Any]:
        population = make(p)
        estimate = injections.estimate(population)
        result = {"difference": term.log_vt(population) - estimate.log_vt, "n_eff": estimate.n_eff}
        if errors:
            result["quadrature"] = term.quadrature_error(population)
            result["fit"] = jnp.sqrt(term.log_vt_variance(population))
        return result

    parameters = {name: random.uniform(*ends, 40) for name, ends in ranges.items()}
    with jax.enable_x64(True):
        return jax.device_get(jax.lax.map(one, parameters))


def populations() -> None:
    results = compare(broad, BROAD), compare(narrow, NARROW)
    lines: dict[str, Callable[[dict[str, np.ndarray]], str]] = {
        "ln VT of `o3` minus that of the injections: median": lambda r: (
            f"{np.median(r['difference']):+.4f}"
        ),
        "its standard deviation": lambda r: f"{np.std(r['difference'], ddof=1):.4f}",
        "N_eff of the injections, median": lambda r: f"{np.median(r['n_eff']):,.0f}",
        "their Monte Carlo error, r.m.s.": lambda r: f"{np.sqrt(np.mean(1 / r['n_eff'])):.4f}",
        "error of the fit, from its covariance, median": lambda r: f"{np.median(r['fit']):.4f}",
        "quadrature error, largest": lambda r: f"{r['quadrature'].max():.0e}",
    }
    rows = [[label, *map(line, results)] for label, line in lines.items()]
    print_table(["Over 40 populations", "Broad", "Narrow"], rows)


if __name__ == "__main__":
    tables = {"forms": forms, "populations": populations}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("table", choices=tables)
    tables[parser.parse_args().table]()
