"""A P-P test: over simulated catalogues with measurement error, the truth must rank uniformly.

python -m benchmarks.calibration FIGURE prints the table of docs/accuracy.md and draws its figure.

Detection must depend on the data alone. So each binary has a loudness, Phi^-1(pdet) plus unit
noise, which is above 0 with the probability pdet, and which is part of what is measured.
"""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import ndtr
from scipy import stats

import jaxpdet
from benchmarks.chains import local_rates, run_nuts
from benchmarks.harness import new_file, print_table, require
from jaxpdet.adapters.numpyro import likelihood_factor
from jaxpdet.injections import SpinLaw
from jaxpdet.population import GaussianChiEff, PowerLawPeak, PowerLawRate, mock_catalog

PRIORS = {
    "alpha": (2.0, 5.0),
    "beta_q": (0.0, 3.0),
    "mu_m": (28.0, 42.0),
    "kappa": (0.0, 5.0),
    "mu_chi": (-0.1, 0.2),
    "sigma_chi": (0.08, 0.25),
}
FIXED = {"m_min": 5.0, "m_max": 85.0, "lambda_peak": 0.05, "sigma_m": 4.0, "delta_m": 5.0}
COUNTS = (35.0, 70.0)  # the expected number of events is log-uniform between these
SAMPLES = 2000
# Of ln(detector-frame chirp mass), q, ln(luminosity distance) and chi_eff.
ERRORS = np.array([0.08, 0.2, 0.3, 0.13])
_TRIALS = 2**16
_SPIN_PRIOR = SpinLaw(maximum=1.0)

MODEL = jaxpdet.load("o3")
TERM = jaxpdet.SelectionTerm(MODEL, mass_range=(5.0, 100.0), z_max=1.9)


def population(p: dict) -> jaxpdet.Population:
    masses = PowerLawPeak(alpha=p["alpha"], beta_q=p["beta_q"], mu_m=p["mu_m"], **FIXED)
    spins = GaussianChiEff(mu=p["mu_chi"], sigma=p["sigma_chi"])
    return jaxpdet.Population(masses=masses, spins=spins, rate=PowerLawRate(kappa=p["kappa"]))


def _mean_loudness(
    mass_1: np.ndarray, q: np.ndarray, distance: np.ndarray, chi_eff: np.ndarray
) -> np.ndarray:
    pdet = MODEL.pdet(
        mass_1_detector=mass_1,
        mass_2_detector=mass_1 * q,
        luminosity_distance=distance,
        chi_eff=chi_eff,
    )
    return stats.norm.ppf(np.clip(np.asarray(pdet, float), 1e-30, 1 - 1e-7))


def posterior_samples(
    binary: dict[str, float], random: np.random.Generator
) -> dict[str, np.ndarray]:
    """Of one detection, under the LVK's usual prior, as weighted draws from its likelihood."""
    mass_1, q = binary["mass_1_detector"], binary["mass_2_detector"] / binary["mass_1_detector"]
    distance, chi_eff = binary["luminosity_distance"], binary["chi_eff"]
    mean = _mean_loudness(mass_1, q, distance, chi_eff)
    loudness = stats.truncnorm.rvs(-mean, np.inf, mean, random_state=random)
    truth = np.log(mass_1 * q**0.6 / (1 + q) ** 0.2), q, np.log(distance), chi_eff
    log_chirp, q, log_distance, chi_eff = random.normal(
        random.normal(truth, ERRORS), ERRORS, (_TRIALS, 4)
    ).T
    is_physical = (q > 0.03) & (q < 1) & (np.abs(chi_eff) < 0.95)
    q, chi_eff = np.where(is_physical, q, 0.5), np.where(is_physical, chi_eff, 0)
    mass_1, distance = np.exp(log_chirp) * (1 + q) ** 0.2 / q**0.6, np.exp(log_distance)
    weights = is_physical * stats.norm.pdf(loudness, _mean_loudness(mass_1, q, distance, chi_eff))
    weights *= mass_1**2 * distance**3  # flat in both masses and in dL^3, in these coordinates
    kept = random.choice(_TRIALS, 10 * SAMPLES, p=weights / weights.sum())
    kept = random.choice(kept, SAMPLES, p=_spin_weights(chi_eff[kept], q[kept]))
    columns = mass_1, mass_1 * q, distance, chi_eff
    names = "mass_1_detector", "mass_2_detector", "luminosity_distance", "chi_eff"
    return {name: column[kept] for name, column in zip(names, columns, strict=True)}


def _spin_weights(chi_eff: np.ndarray, q: np.ndarray) -> np.ndarray:
    """The prior of isotropic spins, by a sum over the secondary's that shares no code with ours."""
    sizes = np.geomspace(1e-9, 1, 2000)  # of spin_z, whose density is -ln |spin_z|
    magnitudes = np.interp((np.arange(64) + 0.5) / 64, sizes * (1 - np.log(sizes)), sizes)
    first = np.abs((1 + q) * chi_eff - q * np.append(magnitudes, -magnitudes)[:, None])
    density = (1 + q) * -np.log(np.clip(first, 1e-3, 1)).mean(axis=0)
    return density / density.sum()


def ranks(seed: int, draws: int = 400) -> dict[str, float]:
    """For one catalogue, the share of the posterior that lies below each true value."""
    random = np.random.default_rng(seed)
    truth = {name: random.uniform(*ends) for name, ends in PRIORS.items()}
    # A rate with this prior is log-uniform at any shape, as the marginalised likelihood has it.
    count = np.exp(random.uniform(*np.log(COUNTS)))
    rate = count / float(np.exp(TERM.log_vt(population(truth))))
    catalog = mock_catalog(TERM, population(truth), local_rate=rate, seed=seed)
    with tempfile.TemporaryDirectory() as folder:
        for index, row in enumerate(np.transpose(list(catalog.values()))):
            table = posterior_samples(dict(zip(catalog, row, strict=True)), random)
            np.savetxt(
                f"{folder}/{index}.txt", np.transpose(list(table.values())), header=" ".join(table)
            )
        events = jaxpdet.read_events(
            folder,
            distance_prior="euclidean",
            mass_prior="detector-components",
            spin_prior=_SPIN_PRIOR,
            quiet=True,
        )
    likelihood = jaxpdet.Likelihood(events, TERM)

    def model() -> None:
        shares = ndtr(numpyro.sample("normal", dist.Normal().expand([len(PRIORS)]).to_event(1)))
        p = {
            name: numpyro.deterministic(name, low + (high - low) * share)
            for (name, (low, high)), share in zip(PRIORS.items(), shares, strict=True)
        }
        likelihood_factor(likelihood, population(p))

    samples = run_nuts(model, warmup=150, draws=draws, seed=seed).samples
    jax.clear_caches()
    # The rate is Gamma(N, 1) / VT, where that lies within its prior.
    log_vt = np.repeat(samples["selection_log_vt"], 50)
    rates = local_rates(log_vt, n_events=len(events), seed=seed)
    rates = rates[
        np.abs(np.log(rates) + log_vt - np.mean(np.log(COUNTS))) < np.ptp(np.log(COUNTS)) / 2
    ]
    below = {name: float(np.mean(samples[name] < value)) for name, value in truth.items()}
    return below | {"local_rate": float(np.mean(rates < rate))}


def report(results: list[dict[str, float]], path: Path) -> None:
    from matplotlib import pyplot

    columns = {name: np.sort([each[name] for each in results]) for name in results[0]}
    p_values = {name: stats.kstest(column, "uniform").pvalue for name, column in columns.items()}
    covered = {name: np.mean(np.abs(column - 0.5) < 0.45) for name, column in columns.items()}
    rows = [[name, f"{covered[name]:.0%}", f"{p_values[name]:.2f}"] for name in columns]
    print_table(["Parameter", "Truths in the 90 % interval", "KS p-value"], rows)
    combined = stats.combine_pvalues(list(p_values.values())).pvalue
    print(f"Combined p-value: {combined:.2f}")

    figure, axis = pyplot.subplots(figsize=(5, 4.8), layout="constrained")
    count, levels = len(results), np.linspace(0, 1, 501)
    for share in (0.68, 0.95, 0.997):
        band = np.array(stats.binom.interval(share, count, levels[1:-1])) / count
        axis.fill_between(levels[1:-1], *band, color="0.5", alpha=0.15, linewidth=0)
    for name, column in columns.items():
        axis.plot(levels, np.searchsorted(column, levels, side="right") / count, label=name, lw=1.2)
    axis.set(
        xlabel="credible level",
        ylabel="share of catalogues whose truth is below it",
        xlim=(0, 1),
        ylim=(0, 1),
    )
    axis.legend()
    figure.savefig(path, dpi=110)
    require(combined > 0.01, "The posteriors are not calibrated.")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("figure", type=new_file, help="the PNG file to write")
    parser.add_argument("--catalogues", type=int, default=100)
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    with ProcessPoolExecutor(arguments.processes, mp_context=get_context("spawn")) as pool:
        report(list(pool.map(ranks, range(arguments.catalogues))), arguments.figure)


if __name__ == "__main__":
    main()
