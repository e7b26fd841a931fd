"""The fits of the runs beside the real data, for docs/accuracy.md.

python -m benchmarks.runs shipped | held-out | simulated
"""

import argparse
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpdet
from benchmarks import real_runs
from benchmarks.accuracy import BROAD, broad
from benchmarks.harness import print_table
from jaxpdet import Campaign, Model
from jaxpdet.fitting import CellCheck, check_summary, cross_validate, fit_summaries
from jaxpdet.injections import BinnedVolumes, FoundCounts, simulate
from scripts.run_fits import FLOOR, O4, UPTIME, Runs
from tests.support import DATA

RUNS = Runs(DATA)
THRESHOLDS = (0.01, 0.25, 10.0)


def chi_squared(check: CellCheck, chosen: Any = True) -> float:
    return float(np.mean(check.residuals[check.judged & chosen] ** 2))


def ratio(check: CellCheck, chosen: Any) -> float:
    return float(check.expected @ chosen / (check.observed @ chosen))


@cache
def against_counts(model: Model, run: str) -> CellCheck:
    counts = RUNS.counts(run)
    if run == "o3":  # the fit gives the unknown numbers of draws
        fitted = jaxpdet.load("o3").provenance["drawn"]
        counts = replace(counts, draw={x: n or fitted[x.name] for x, n in counts.draw.items()})
    return check_summary(model, counts)


@cache
def against_volumes(model: Model) -> CellCheck:
    return check_summary(model, RUNS.volumes)


def below_100(check: CellCheck) -> np.ndarray:
    return check.summary.ranges["mass_1_source"][:, 1] < 100


def redshift_ratios(check: CellCheck) -> np.ndarray:
    """Model over real below 100 Msun, in each shell."""
    z = check.summary.ranges["redshift"][:, 0]
    return np.array([ratio(check, below_100(check) & (z == low)) for low in np.unique(z)])


def threshold_ratios(check: CellCheck) -> np.ndarray:
    """Model over real, for the three reference cells together, at each of `THRESHOLDS`."""
    return np.array([ratio(check, check.summary.far_threshold == t) for t in THRESHOLDS])


def neutron_star_shape(check: CellCheck) -> float:
    """Chi-squared for each degree of freedom, with one free scale for BNS and one for NSBH."""
    (primary, secondary), squares = list(check.summary.ranges.values())[:2], []
    for is_bns in (True, False):
        own = (secondary[:, 1] <= 2.5) & ((primary[:, 1] <= 2.5) == is_bns)
        own &= check.judged & (check.summary.far_threshold == 1)
        scaled = check.expected / ratio(check, own)
        squares += list((scaled - check.observed)[own] ** 2 / scaled[own])
    return float(np.sum(squares) / (len(squares) - 2))


def early_misses(model: Model, run: str) -> np.ndarray:
    """In each range of chirp mass and of redshift: the miss beyond 2 %, in standard errors."""
    ratios = real_runs.against_injections(model, run)
    each, errors = np.hstack([ratios["chirp mass"], ratios["redshift"]])
    return np.maximum(np.abs(1 / each - 1) - 0.02, 0) * each / errors


def near_ratio(model: Model) -> float:
    """Model over real, of the O3 injections within 0.3 of the dmid of `o3-v1`."""

    def is_near(sample: real_runs.Sample) -> np.ndarray:
        reach = np.asarray(jaxpdet.load("o3-v1").dmid(**sample.binaries._asdict()))
        return sample.binaries.luminosity_distance < 0.3 * reach

    ours, real = real_runs.draws("o3-bbh"), real_runs.real_injections("o3")
    expected = model.observing_time * real_runs.found(model, ours) @ is_near(ours)
    return float(expected / (real.weights @ is_near(real)))


def _span(values: np.ndarray) -> str:
    return f"{values.min():.3f} to {values.max():.3f}"


def _column(version: str) -> dict[str, str]:
    def model(name: str) -> Model:
        return jaxpdet.load(f"{name}-{version}")

    volumes, lines = against_volumes(model("gwtc4")), {}
    low = volumes.summary.ranges["mass_1_source"][:, 0]
    for run in O4:
        check = against_counts(model(run), run)
        at_one = chi_squared(check, check.summary.far_threshold == 1)
        lines[f"`{run}`, counts at FAR 1: chi-squared a cell"] = f"{at_one:.2f}"
    lines |= {
        "`gwtc4`, VTs below 100 Msun: chi-squared a cell": (
            f"{chi_squared(volumes, below_100(volumes)):.2f}"
        ),
        "their ratio, over 8 shells of redshift": _span(redshift_ratios(volumes)),
        "their ratio from 86 to 102 Msun": f"{ratio(volumes, (low > 86) & (low < 100)):.2f}",
        "and above": f"{ratio(volumes, low > 100):.2f}",
        "`o3`, shape of the neutron-star counts: chi-squared a cell": (
            f"{neutron_star_shape(against_counts(model('o3'), 'o3')):.2f}"
        ),
        "`o3`, ratio within 0.3 of dmid": f"{near_ratio(model('o3')):.3f}",
    }
    for run in ("o1", "o2"):
        worst = np.nanmax(early_misses(model(run), run))
        lines[f"`{run}`, largest miss beyond 2 %, in standard errors"] = f"{worst:.1f}"
    for run in ("o3", *O4):
        label, check = f"`{run}`, ratio at FAR 0.01, 0.25 and 10", against_counts(model(run), run)
        ratios = threshold_ratios(check) if model(run).far_dependence else []
        lines[label] = ", ".join(f"{x:.3f}" for x in ratios)
    return lines


def shipped() -> None:
    new, old = _column("v2"), _column("v1")
    print_table(["", "Today", "`-v1`"], [[label, new[label], old[label]] for label in new])


def held_out() -> None:
    labels = {
        "o3": ["counts"],
        "o4a": ["VTs below 86 Msun", "VTs above 102 Msun", "counts"],
        "o4b": ["counts"],
    }
    rows = []
    for run, tables in labels.items():
        result = getattr(RUNS, run)
        validation = cross_validate(result, folds=10 if run in O4 else 5)
        for label, fitted, check in zip(tables, result.cells, validation.cells, strict=True):
            within = np.abs(check.residuals[check.judged]) < 1
            numbers = fitted.chi_squared, check.chi_squared, within.mean()
            rows.append([f"`{run}`, {label}", str(len(within)), *(f"{x:.2f}" for x in numbers)])
            if "below" in label:
                vt = RUNS.volumes.vt[RUNS.volumes.ranges["mass_1_source"][:, 1] < 90]
                # With the rows of O3, which the fit took out of these cells.
                whole = {"observed": vt, "expected": check.expected + vt - check.observed}
                print(f"Held out, by redshift: {_span(redshift_ratios(replace(check, **whole)))}")
    print_table(["Table", "Cells", "Chi-squared a cell", "Held out", "Share within 1 sigma"], rows)


def simulated_o4(total: int) -> Campaign:
    """Found with the pdet of O4a's noise curves, which is in no form of the fit.

    That pdet is slow, so it only thins what a farther-seeing model finds.
    """
    truth, real = real_runs.simulated_run("o4a"), jaxpdet.load("o4a")
    generous = real.with_coefficients({"D0": 1.3 * real.coefficients["D0"], "uptime": 1.0})
    wide = simulate(generous, draw="o4", total_generated=total, seed=0)
    chance = np.exp(truth.log_pdet(**wide.found) - generous.log_pdet(**wide.found))
    kept = np.random.default_rng(1).random(len(wide)) < chance
    return replace(wide, found={k: x[kept] for k, x in wide.found.items()}, log_draw_density=None)


def _tally(
    table: FoundCounts | BinnedVolumes, rows: Mapping[str, np.ndarray], weights: np.ndarray
) -> np.ndarray:
    """The sum of `weights`, whose last axis is that of the rows, in each cell."""
    chirp = real_runs.chirp_mass(*real_runs.detector_frame(rows)[:2])
    points = np.array([{**rows, "chirp_mass_detector": chirp}[name] for name in table.ranges])
    edges = np.stack(list(table.ranges.values()), axis=-1)[..., None]
    return np.transpose([weights @ ((points >= a) & (points < b)).all(axis=0) for a, b in edges])


def summaries_of(campaign: Campaign) -> tuple[FoundCounts, BinnedVolumes]:
    """In the cells of the real tables."""
    counts, volumes = RUNS.counts("o4a"), RUNS.volumes
    counts, rows = counts[counts.far_threshold == 1], campaign.found
    found = _tally(counts, rows, np.ones(len(campaign)))
    draw = {campaign.draw: campaign.total_generated}
    # The integrand of a binned VT, as a density in m1, q, z and the spins.
    z, spins = rows["redshift"], volumes.spins
    weights = np.asarray(volumes.cosmology.differential_comoving_volume(z), float) / (1 + z)
    weights /= rows["mass_2_source"]
    for body in (1, 2):
        a, cos_tilt = rows[f"a_{body}"], rows[f"cos_tilt_{body}"]
        weights *= (a <= spins.maximum) * spins.magnitude_density(a) * spins.tilt_density(cos_tilt)
    weights *= np.exp(-campaign.log_draw_density) * campaign.observing_time
    weights /= campaign.total_generated
    vt, variance = _tally(volumes, rows, np.array([weights, weights**2]))
    return (
        replace(counts, found=found, draw=draw, total_generated=None, mean_weight=1, floor=FLOOR),
        replace(volumes, vt=vt, sigma=np.sqrt(variance)),
    )


def _log_vts(model: Model) -> np.ndarray:
    term = jaxpdet.SelectionTerm(model, mass_range=(2.0, 100.0), z_max=1.9)
    random, zero = np.random.default_rng(0), np.zeros(len(model.uncertainty.modes))

    def one(p: dict[str, Any]) -> jax.Array:
        value, slopes = jax.value_and_grad(lambda x: term.log_vt(broad(p), perturbation=x))(zero)
        return jnp.array([value, jnp.linalg.norm(slopes)])

    with jax.enable_x64(True):
        draws = {name: random.uniform(*ends, 40) for name, ends in BROAD.items()}
        return np.asarray(jax.lax.map(one, draws)).T


def simulated(total: int = O4["o4a"][0]) -> None:
    campaign = simulated_o4(total)
    (counts, volumes), rows = summaries_of(campaign), []
    details: Any = {"prior": jaxpdet.load("o3"), "uptime": UPTIME["o4a"]}
    whole, own_error = _log_vts(jaxpdet.fit(campaign, form="broadband").model)
    for label, data in (("counts and VTs", [counts, volumes]), ("counts alone", [counts])):
        value, error = _log_vts(fit_summaries(data, **details).model)
        miss = value - whole
        numbers = np.median(miss), np.abs(miss).max(), np.median(error)
        pulls = np.sqrt(np.mean((miss / error) ** 2)), np.abs(miss / error).max()
        rows.append([label, *(f"{x:.4f}" for x in numbers), *(f"{x:.2f}" for x in pulls)])
    print(f"{campaign}; the fit to its rows has an error of {np.median(own_error):.4f}")
    header = (
        "Difference: median",
        "largest",
        "Stated error: median",
        "In those errors: r.m.s.",
        "largest",
    )
    print_table(["Fitted to", *header], rows)


if __name__ == "__main__":
    tables = {"shipped": shipped, "held-out": held_out, "simulated": simulated}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.runs", description=__doc__)
    parser.add_argument("table", choices=tables)
    tables[parser.parse_args().table]()
