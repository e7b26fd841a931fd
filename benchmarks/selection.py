"""The selection term, value and gradient, against sums over the real O3 injections."""

from functools import partial
from typing import Any

import jax
import numpy as np

import jaxpdet
from benchmarks.harness import Row, Timing, duration, interleaved, require
from jaxpdet import Population, SelectionTerm, read_injections
from jaxpdet.kernels.binary import effective_spin
from jaxpdet.kernels.cosmology import host_distances
from jaxpdet.population import (
    DefaultSpins,
    GaussianChiEff,
    InjectionTerm,
    PowerLawPeak,
    PowerLawRate,
)
from jaxpdet.population.reweight.chi_eff_density import chi_eff_density, component_density
from tests.support import DATA, gwpopulation_backend

MASSES = {
    "alpha": 3.4,
    "beta_q": 1.1,
    "m_min": 5.1,
    "m_max": 87.0,
    "lambda_peak": 0.04,
    "mu_m": 34.0,
    "sigma_m": 3.6,
    "delta_m": 4.8,
}
EFFECTIVE = MASSES | {"kappa": 2.9, "mu": 0.06, "sigma": 0.11}
DEFAULT = MASSES | {"kappa": 2.9, "alpha_chi": 1.6, "beta_chi": 4.1, "zeta": 0.7, "sigma_t": 0.8}
GWPOPULATION_NAMES = {
    "beta_q": "beta",
    "m_min": "mmin",
    "m_max": "mmax",
    "lambda_peak": "lam",
    "mu_m": "mpp",
    "sigma_m": "sigpp",
    "kappa": "lamb",
    "zeta": "xi_spin",
    "sigma_t": "sigma_spin",
}
BOX: dict[str, Any] = {"mass_range": (2.0, 100.0), "z_max": 1.9}


def population(p: dict[str, Any]) -> Population:
    kind = GaussianChiEff if "mu" in p else DefaultSpins
    return Population(
        masses=PowerLawPeak(**{name: p[name] for name in MASSES}),
        rate=PowerLawRate(kappa=p["kappa"]),
        spins=kind(**{name: p[name] for name in p.keys() - MASSES.keys() - {"kappa"}}),
        m_min=p["m_min"],
    )


def log_vt(term: Any, p: dict[str, Any]) -> jax.Array:
    return term.log_vt(population(p))


def resampling_log_vt(campaign: jaxpdet.Campaign) -> Any:
    """gwpopulation's ln VT of the LVK default model, on its current backend."""
    from gwpopulation.hyperpe import Model
    from gwpopulation.models import mass, redshift, spin
    from gwpopulation.vt import ResamplingVT

    found = campaign.found
    data = {name: found[name] for name in ("redshift", "a_1", "a_2", "cos_tilt_1", "cos_tilt_2")}
    data |= {
        "mass_1": found["mass_1_source"],
        "mass_ratio": found["mass_2_source"] / found["mass_1_source"],
        "ln_prior": campaign.log_draw_density,
        "total_generated": campaign.total_generated,
        "analysis_time": campaign.observing_time,
    }
    parts = [
        mass.SinglePeakSmoothedMassDistribution(),
        spin.iid_spin,
        redshift.PowerLawRedshift(z_max=BOX["z_max"]),
    ]
    vt = ResamplingVT(Model(parts, cache=False), data, n_events=69)

    def evaluate(p: dict[str, Any]) -> jax.Array:
        p = {GWPOPULATION_NAMES.get(name, name): value for name, value in p.items()} | {"amax": 1}
        return jax.numpy.log(vt.detection_efficiency(p)[0] * vt.surveyed_hypervolume(p))

    return evaluate


def _with_gradient(function: Any, parameters: dict[str, float]) -> Any:
    """The parameters travel as one array, as they do inside a sampler."""
    vector = jax.numpy.array(list(parameters.values()))
    step = jax.jit(jax.value_and_grad(lambda x: function(dict(zip(parameters, x, strict=True)))))
    return lambda: step(vector)


def _row(job: str, baseline: str, ours: Timing, theirs: Timing, note: str) -> Row:
    detail = (
        f"{duration(ours.best)} against {duration(theirs.best)}; compilation "
        f"{duration(ours.first)} and {duration(theirs.first)}; {note}"
    )
    return Row(job, baseline, f"{theirs.best / ours.best:.3g}x", detail)


def _agreement(term: SelectionTerm, p: dict[str, float], ours: Timing, theirs: Timing) -> str:
    error = float(term.quadrature_error(population(p)))
    difference = float(ours.value[0] - theirs.value[0])
    # The sum has about 0.007 of Monte Carlo noise, and the fit 0.004 of its own.
    require(
        error < 1e-3 and abs(difference) < 0.03 and np.isfinite(ours.value[1]).all(),
        f"ln VT differs by {difference}, with a quadrature error of {error}.",
    )
    return f"ln VT differs by {difference:+.4f}, quadrature error {error:.0e}"


class PlainSum:
    """ln VT as an analyst writes it: one sum over the found injections, with chi_eff's density."""

    def __init__(self, campaign: jaxpdet.Campaign) -> None:
        law, found = campaign.draw, campaign.found
        m1, m2, z = found["mass_1_source"], found["mass_2_source"], found["redshift"]
        aligned = (found[f"a_{body}"] * found[f"cos_tilt_{body}"] for body in (1, 2))
        chi_eff, laws = effective_spin(m1, m2, *aligned), (law.spin_1, law.spin_2)
        spins = chi_eff_density(chi_eff, m2 / m1, laws) / component_density(found, laws)
        volume = host_distances(campaign.cosmology, z).differential_comoving_volume / (1 + z)
        volume *= campaign.observing_time / campaign.total_generated
        self.rows = {"mass_1_source": m1, "mass_2_source": m2, "redshift": z, "chi_eff": chi_eff}
        self.log_weights = np.log(volume / spins) - campaign.log_draw_density

    def log_vt(self, binaries: Population) -> jax.Array:
        rows = {name: column.copy() for name, column in self.rows.items()}
        return jax.nn.logsumexp(binaries.log_density(rows) + self.log_weights)


def _against_injections(campaign: jaxpdet.Campaign, repeats: int) -> list[Row]:
    term = SelectionTerm(jaxpdet.load("o3"), **BOX)
    functions = [partial(log_vt, t) for t in (term, PlainSum(campaign), InjectionTerm(campaign))]
    functions.append(lambda p: population(p).masses(30.0, 0.8))
    steps = [_with_gradient(function, EFFECTIVE) for function in functions]
    ours, plain, tuned, point = interleaved(steps, repeats, burst=10)
    require(abs(plain.value[0] - tuned.value[0]) < 1e-4, "The two sums over injections differ.")
    job = f"selection term, value and gradient, {jax.numpy.result_type(float)}"
    baseline = f"the same population, jitted, summed over the {len(campaign):,} real injections"
    floor = f"the mass model at one point takes {duration(point.best)}"
    return [
        _row(job, baseline, ours, plain, _agreement(term, EFFECTIVE, ours, plain)),
        _row(
            "the same",
            "that sum, padded so that it vectorises (`InjectionTerm`)",
            ours,
            tuned,
            floor,
        ),
    ]


def _against_gwpopulation(campaign: jaxpdet.Campaign, repeats: int) -> list[Row]:
    terms = [SelectionTerm(jaxpdet.load(name), **BOX) for name in ("o3", "gwtc5")]
    with gwpopulation_backend("jax"):
        functions = [*(partial(log_vt, term) for term in terms), resampling_log_vt(campaign)]
        steps = [_with_gradient(function, DEFAULT) for function in functions]
        one, five, theirs = interleaved(steps, repeats, burst=10)
        job, baseline = "the same for the LVK default model", "gwpopulation's ResamplingVT, jitted"
        row = _row(job, baseline, one, theirs, _agreement(terms[0], DEFAULT, one, theirs))
    times = f"{duration(five.best)} against {duration(one.best)}, on a table of the same size"
    ratio = f"{five.best / one.best:.2f}x its time"
    return [row, Row("selection term of five runs", "that of one run", ratio, times)]


def run(quick: bool) -> list[Row]:
    repeats = 0 if quick else 20
    campaign, rows = read_injections(DATA / "o3-bbh-found.h5", draw="o3-bbh"), []
    for x64 in (True,) if quick else (True, False):
        with jax.enable_x64(x64):
            rows += _against_injections(campaign, repeats)
    return rows + _against_gwpopulation(campaign, repeats)
