"""The selection term, value and gradient, against sums over the real O3 injections."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpdet
from benchmarks import gwtc4_by_hand as by_hand
from benchmarks.harness import Row, Timing, duration, in_fresh_process, interleaved, require, timed
from jaxpdet import Population, SelectionTerm, read_injections
from jaxpdet.population import (
    DefaultSpins,
    PowerLawPeak,
    PowerLawRate,
    mock_catalog,
)
from tests.population import gwtc4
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
    return Population(
        masses=PowerLawPeak(**{name: p[name] for name in MASSES}),
        rate=PowerLawRate(kappa=p["kappa"]),
        spins=DefaultSpins(**{name: p[name] for name in p.keys() - MASSES.keys() - {"kappa"}}),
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
        return jnp.log(vt.detection_efficiency(p)[0] * vt.surveyed_hypervolume(p))

    return evaluate


def _with_gradient(function: Any, parameters: dict[str, float]) -> Any:
    """The parameters travel as one array, as they do inside a sampler."""
    vector = jnp.array(list(parameters.values()))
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


def _linked_spins(p: dict[str, Any]) -> Any:
    def spins(a_1, a_2, cos_tilt_1, cos_tilt_2, m1, q, z):
        mean = p["mu_chi"] + 0.002 * m1 + 0.1 * (1 - q) + 0.05 * z
        moved = p | {"mu_chi": mean, "zeta": p["zeta"] * q}
        return by_hand.log_spins(a_1, a_2, cos_tilt_1, cos_tilt_2, moved)

    return spins


def _evolving_masses(p: dict[str, Any]) -> Any:
    return lambda m1, q, z: by_hand.log_masses(m1 / (1 + z) ** 0.1, q, p) - 0.1 * jnp.log1p(z)


def _linked(p: dict[str, Any], *, masses: bool = False, spins: bool = False) -> Any:
    """The typed population as one function, with its masses or spins linked to the rest."""

    def joint(m1, q, z, a_1, a_2, cos_tilt_1, cos_tilt_2):
        own = a_1, a_2, cos_tilt_1, cos_tilt_2
        first = _evolving_masses(p)(m1, q, z) if masses else by_hand.log_masses(m1, q, p)
        second = _linked_spins(p)(*own, m1, q, z) if spins else by_hand.log_spins(*own, p)
        return first + second + p["kappa"] * jnp.log1p(z)

    return joint


def _cosmology(p: dict[str, Any]) -> jaxpdet.Cosmology:
    return jaxpdet.Cosmology(H0=p["H0"], Om0=p["Om0"])


def _parts(p: dict[str, Any]) -> dict[str, Any]:
    binaries = gwtc4.from_parts(p)
    return {"masses": binaries.masses, "spins": binaries.spins, "rate": binaries.rate}


# What the term is given, and which of the typed population's variables are linked.
_GWTC4: dict[str, tuple[Any, dict[str, bool]]] = {
    "GWTC-4 default, from our parts": (_parts, {}),
    "the same with H0 and Om0 sampled": (lambda p: _parts(p) | {"cosmology": _cosmology(p)}, {}),
    "the same typed as plain functions": (by_hand.as_functions, {}),
    "typed, with spins that depend on m1, q and z": (
        lambda p: by_hand.as_functions(p) | {"spins": _linked_spins(p)},
        {"spins": True},
    ),
    "those spins, with our masses": (
        lambda p: _parts(p) | {"spins": _linked_spins(p)},
        {"spins": True},
    ),
    "typed, with masses that depend on z": (
        lambda p: by_hand.as_functions(p) | {"masses": _evolving_masses(p)},
        {"masses": True},
    ),
    "one joint density, with both": (
        lambda p: {"joint": _linked(p, masses=True, spins=True)},
        {"masses": True, "spins": True},
    ),
}


def _gwtc4_row(job: str, term: SelectionTerm, padded: by_hand.PaddedSum, repeats: int) -> Row:
    keywords, links = _GWTC4[job]
    has_cosmology = "H0" in job
    p = by_hand.MEDIAN | ({"H0": 67.9, "Om0": 0.3065} if has_cosmology else {})

    def baseline(p: dict[str, Any]) -> jax.Array:
        density = _linked(p, **links)
        return padded.log_vt_in(_cosmology(p), density) if has_cosmology else padded.log_vt(density)

    estimate = term.estimate(**keywords(p))  # this also builds the term's tables
    steps = [_with_gradient(f, p) for f in (lambda p: term.log_vt(**keywords(p)), baseline)]
    ours, theirs = interleaved(steps, repeats, burst=10)
    difference, noise = float(ours.value[0] - theirs.value[0]), padded.error(_linked(p, **links))
    finer = replace(term, resolution=dict.fromkeys(["m1", "q", "z", "spins"], 3.0), check=False)
    error = abs(float(finer.log_vt(**keywords(p)) - ours.value[0]))
    require(
        abs(difference) < 0.03 and error < noise / 2 and np.isfinite(ours.value[1]).all(),
        f"{job}: ln VT differs by {difference}, and is {error} from a finer integral.",
    )
    note = (
        f"ln VT differs by {difference:+.4f}; error {error:.0e} (stated: {estimate.error:.0e}),"
        f" the sum's {noise:.0e}"
    )
    summed = f"typed by hand and summed over the {padded.count:,} real injections, padded"
    return _row(
        f"selection term: {job}",
        summed if job == next(iter(_GWTC4)) else "likewise",
        ours,
        theirs,
        note,
    )


def _catalogues(term: SelectionTerm, count: int) -> Row:
    def catalogue(pair: Any) -> Any:
        return mock_catalog(term, gwtc4.from_parts(pair[0]), size=150, seed=pair[1])

    draws = {name: jnp.full(count, value) for name, value in by_hand.MEDIAN.items()}
    keys, many = (
        jax.random.split(jax.random.key(0), count),
        jax.jit(partial(jax.lax.map, catalogue)),
    )
    timing = timed(lambda: many((draws, keys)), repeats=1)
    require(np.isfinite(timing.value["redshift"]).all(), "A catalogue could not be drawn.")
    job = f"{count:,} mock catalogues of 150 GWTC-4 detections, under jit"
    return Row(job, "", duration(timing.best), f"first call {duration(timing.first)}")


def _first_checks() -> Row:
    setup = (
        "import jaxpdet; from benchmarks.gwtc4_by_hand import MEDIAN, as_functions\n"
        "from tests.population.gwtc4 import BOX, from_parts\n"
        "term = jaxpdet.SelectionTerm(jaxpdet.load('o3'), **BOX)"
    )
    ours, typed = (
        duration(in_fresh_process(setup, f"float(term.log_vt({given}))").seconds)
        for given in ("from_parts(MEDIAN)", "**as_functions(MEDIAN)")
    )
    job = "a first `log_vt` outside jit, with its tables and checks, GWTC-4 parts"
    return Row(job, "", ours, f"{typed} typed as plain functions")


def _against_gwpopulation(campaign: jaxpdet.Campaign, repeats: int) -> list[Row]:
    terms = [SelectionTerm(jaxpdet.load(name), **BOX) for name in ("o3", "gwtc5")]
    with gwpopulation_backend("jax"):
        functions = [*(partial(log_vt, term) for term in terms), resampling_log_vt(campaign)]
        steps = [_with_gradient(function, DEFAULT) for function in functions]
        one, five, theirs = interleaved(steps, repeats, burst=10)
        job, baseline = (
            "selection term: GWTC-3 default, float64",
            "gwpopulation's ResamplingVT, jitted",
        )
        row = _row(job, baseline, one, theirs, _agreement(terms[0], DEFAULT, one, theirs))
    times = f"{duration(five.best)} against {duration(one.best)}, on a table of the same size"
    ratio = f"{five.best / one.best:.2f}x its time"
    return [row, Row("selection term of five runs", "that of one run", ratio, times)]


def _against_first_fit(repeats: int) -> list[Row]:
    terms = [SelectionTerm(jaxpdet.load(name), **gwtc4.BOX) for name in ("gwtc4", "gwtc4-v1")]

    def plain(term: SelectionTerm) -> Any:
        return _with_gradient(lambda p: term.log_vt(**_parts(p)), by_hand.MEDIAN)

    def with_cosmology(term: SelectionTerm) -> Any:
        p = by_hand.MEDIAN | {"H0": 67.9, "Om0": 0.3065}
        return _with_gradient(lambda p: term.log_vt(**_parts(p), cosmology=_cosmology(p)), p)

    def with_fit_error(term: SelectionTerm) -> Any:
        def log_vt(x: jax.Array, normal: jax.Array) -> jax.Array:
            p = dict(zip(by_hand.MEDIAN, x, strict=True))
            return term.log_vt(**_parts(p), perturbation=normal)

        point = jnp.array(list(by_hand.MEDIAN.values()))
        zero = jnp.zeros(len(term.model.uncertainty.modes))
        return partial(jax.jit(jax.value_and_grad(log_vt, (0, 1))), point, zero)

    jobs = {
        "selection term: GWTC-4 default, with `gwtc4`": plain,
        "the same with H0 and Om0 sampled": with_cosmology,
        "the same with the fit's coefficients sampled": with_fit_error,
    }
    rows = []
    for job, step in jobs.items():
        new, old = interleaved([step(term) for term in terms], repeats, burst=10)
        times = f"{duration(new.best)} against {duration(old.best)}"
        times += f"; first call {duration(new.first)} and {duration(old.first)}"
        rows.append(Row(job, "with `gwtc4-v1`", f"{new.best / old.best:.2f}x its time", times))
    return rows


def run(quick: bool) -> list[Row]:
    repeats = 0 if quick else 150
    campaign = read_injections(DATA / "o3-bbh-found.h5", draw="o3-bbh")
    term, padded = SelectionTerm(jaxpdet.load("o3"), **gwtc4.BOX), by_hand.PaddedSum(campaign)
    with jax.enable_x64(False):
        rows = [_gwtc4_row(job, term, padded, repeats) for job in _GWTC4]
        rows += _against_first_fit(repeats)
        rows += [_catalogues(term, 4 if quick else 1000), _first_checks()]
    return rows + _against_gwpopulation(campaign, repeats // 8)
