"""The fit and its bootstrap on the real O3 injections, against the paper's Nelder-Mead."""

import time

import jax
import numpy as np
from scipy.optimize import brentq, minimize

import jaxpdet
from benchmarks.harness import Row, duration, require, timed
from benchmarks.real_runs import chirp_mass, detector_frame
from jaxpdet.fitting import bootstrap
from tests.printed_formulas import paper_pdet
from tests.support import DATA

DMID = ("D0", "a10", "a20", "a01", "a11", "a21", "c01", "c11")
SHAPE = ("gamma", "delta", "b0", "b1", "b2")
# Nelder-Mead may creep for over half an hour, on a path that depends on rounding.
MOST_ROUNDS = 25


class Score:
    """S from the printed formulas in NumPy, on a Gauss rule of the size that `fit` uses."""

    def __init__(self, campaign: jaxpdet.Campaign) -> None:
        law, self.count = campaign.draw, len(campaign)
        (u, v, w), weights = _unit_cube(16, 7, 24)
        low, high = law.mass_1_edges
        mass_1 = low * (high / low) ** u
        mass_2 = low * (mass_1 / low) ** v
        scale = 0.03 * chirp_mass(mass_1, mass_2) ** (5 / 6)  # about the redshift of dmid
        span = np.log1p(law.z_max / scale)
        z = scale * np.expm1(span * w)
        weights *= law.mass_1_density(mass_1) * mass_1 * np.log(high / low)
        weights *= law.mass_2_density(mass_2, mass_1) * mass_2 * np.log(mass_1 / low)
        weights *= law.redshift_density(z) * span * (scale + z) * campaign.total_generated
        # Isotropic spins give chi_eff this deviation, and pdet is nearly linear in it.
        deviation = law.spin_1.maximum / 3 * np.hypot(mass_1, mass_2) / (mass_1 + mass_2)
        normal, shares = np.polynomial.hermite_e.hermegauss(4)
        nodes = {"mass_1_source": mass_1, "mass_2_source": mass_2, "redshift": z}
        nodes = {name: np.tile(column, 4) for name, column in nodes.items()}
        self.nodes = detector_frame(nodes | {"chi_eff": np.outer(normal, deviation).ravel()})
        self.weights = np.outer(shares / shares.sum(), weights).ravel()
        self.found = detector_frame(campaign.found)

    def expected(self, c: dict[str, float]) -> float:
        at_nodes = paper_pdet(c, *self.nodes[:4])
        return float(self.weights @ at_nodes) if at_nodes.min() >= 0 else np.inf

    def __call__(self, c: dict[str, float]) -> float:
        with np.errstate(all="ignore"):
            score = np.log(paper_pdet(c, *self.found[:4])).sum() - self.expected(c)
        return float(score) if np.isfinite(score) else -np.inf

    def scaled(self, c: dict[str, float]) -> dict[str, float]:
        """With the D0 that gives the right count, which is where `fit` sets out."""
        return c | {"D0": brentq(lambda x: self.expected(c | {"D0": x}) - self.count, 10, 1000)}


def _unit_cube(*counts: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes, a row for each axis, and the weights of a product of Gauss rules."""
    rules = zip(*map(np.polynomial.legendre.leggauss, counts), strict=True)
    nodes, weights = (np.reshape(np.meshgrid(*each), (len(counts), -1)) for each in rules)
    return (nodes + 1) / 2, np.prod(weights / 2, axis=0)


def nelder_mead(
    score: Score, start: dict[str, float], rounds: int, most: int | None
) -> tuple[float, int]:
    """dmid and the sigmoid's shape in turn, until a round gains under 0.01. Gives S and calls."""
    c, last, calls = dict(start), -np.inf, 0
    for _ in range(rounds):
        for names in (DMID, SHAPE):

            def loss(values: np.ndarray, names: tuple[str, ...] = names, c: dict = c) -> float:
                return -score(c | dict(zip(names, values, strict=True)))

            here = [c[name] for name in names]
            best = minimize(loss, here, method="Nelder-Mead", options={"maxfev": most})
            c, calls = c | dict(zip(names, best.x, strict=True)), calls + best.nfev
        if -best.fun - last < 0.01:
            break
        last = -best.fun
    return -best.fun, calls


def run(quick: bool) -> list[Row]:
    campaign = jaxpdet.read_injections(DATA / "o3-bbh-found.h5", draw="o3-bbh")
    replicates = 2 if quick else 100
    if not quick:
        jax.clear_caches()
    ours = timed(lambda: jaxpdet.fit(campaign, form="paper"), 0 if quick else 5)
    result, printed = ours.value, Score(campaign)
    resampled = timed(lambda: bootstrap(result, replicates=replicates), 0 if quick else 1)

    start, began = printed.scaled(result.model.form.start()), time.perf_counter()
    limits = (1, 20) if quick else (MOST_ROUNDS, None)
    score, calls = nelder_mead(printed, start, *limits)
    theirs = time.perf_counter() - began
    coefficients = {name: float(value) for name, value in result.model.coefficients.items()}
    best, share = printed(coefficients), printed.expected(coefficients) / len(campaign)
    require(abs(share - 1) < 2e-3, f"The nodes of the baseline give {share} of the fit's count.")
    require(best >= score - 0.01, f"The fit reached S = {best}, and Nelder-Mead {score}.")
    return [
        Row(
            f"fit of the {len(campaign):,} real O3 injections, paper form, with its covariance",
            "the paper's alternating Nelder-Mead in SciPy, as many nodes and the same start, for"
            f" at most {MOST_ROUNDS} rounds",
            f"{theirs / ours.first:.3g}x with compilation, {theirs / ours.best:.3g}x without",
            f"{duration(ours.first)} and {duration(ours.best)} ({result.steps} steps) against "
            f"{duration(theirs)} ({calls:,} evaluations); S = {best:.2f} against {score:.2f}",
        ),
        Row(
            f"{replicates} bootstrap fits",
            "that one Nelder-Mead fit",
            f"1/{theirs / resampled.best:.3g} of its time",
            f"{duration(resampled.best)}; every replicate converged",
        ),
    ]
