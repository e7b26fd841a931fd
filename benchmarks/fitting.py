"""The fit and its bootstrap on the real O3 injections, against the paper's Nelder-Mead."""

import time

import jax
import numpy as np
from scipy.optimize import minimize

import jaxpdet
from benchmarks.harness import Row, duration, require, timed
from jaxpdet.fitting import FitResult, bootstrap
from jaxpdet.injections.nodes import Points, pdet_sum
from tests.printed_formulas import paper_pdet
from tests.support import DATA

DMID = ("D0", "a10", "a20", "a01", "a11", "a21", "c01", "c11")
SHAPE = ("gamma", "delta", "b0", "b1", "b2")
# Nelder-Mead may creep for over half an hour, on a path that depends on rounding.
MOST_ROUNDS = 25


def printed_score(c: dict[str, float], found: Points, nodes: Points) -> float:
    with np.errstate(all="ignore"):
        at_found, at_nodes = (paper_pdet(c, *p.table[[0, 1, 4, 2]]) for p in (found, nodes))
        score = np.log(at_found).sum() - nodes.weights @ at_nodes
    return float(score) if np.isfinite(score) and at_nodes.min() >= 0 else -np.inf


def nelder_mead(
    start: dict[str, float], found: Points, nodes: Points, rounds: int, most: int | None
) -> tuple[float, int]:
    """dmid and the sigmoid's shape in turn, until a round gains under 0.01. Gives S and calls."""
    c, last, calls = dict(start), -np.inf, 0
    for _ in range(rounds):
        for names in (DMID, SHAPE):

            def loss(values: np.ndarray, names: tuple[str, ...] = names, c: dict = c) -> float:
                return -printed_score(c | dict(zip(names, values, strict=True)), found, nodes)

            here = [c[name] for name in names]
            best = minimize(loss, here, method="Nelder-Mead", options={"maxfev": most})
            c, calls = c | dict(zip(names, best.x, strict=True)), calls + best.nfev
        if -best.fun - last < 0.01:
            break
        last = -best.fun
    return -best.fun, calls


def _start(result: FitResult) -> dict[str, float]:
    """Where `fit` sets out: the neutral values, with a D0 that gives about the right count."""
    from jaxpdet.fitting.scaling import matching_scale

    model = result.model.with_coefficients(result.model.form.start())
    scale = matching_scale(model, lambda m: pdet_sum(m, result._problem.nodes), result.found, 0.01)
    return result.model.form.start() | {"D0": float(model.coefficients["D0"]) * scale}


def run(quick: bool) -> list[Row]:
    campaign = jaxpdet.read_injections(DATA / "o3-bbh-found.h5", draw="o3-bbh")
    replicates = 2 if quick else 100
    if not quick:
        jax.clear_caches()
    ours = timed(lambda: jaxpdet.fit(campaign, form="paper"), 0 if quick else 5)
    result, problem = ours.value, ours.value._problem
    resampled = timed(lambda: bootstrap(result, replicates=replicates), 0 if quick else 1)

    start, began = _start(result), time.perf_counter()
    limits = (1, 20) if quick else (MOST_ROUNDS, None)
    score, calls = nelder_mead(start, problem.found, problem.nodes, *limits)
    theirs = time.perf_counter() - began
    coefficients = {name: float(value) for name, value in result.model.coefficients.items()}
    best = printed_score(coefficients, problem.found, problem.nodes)
    require(best >= score - 0.01, f"The fit reached S = {best}, and Nelder-Mead {score}.")
    return [
        Row(
            f"fit of the {len(campaign):,} real O3 injections, paper form, with its covariance",
            "the paper's alternating Nelder-Mead in SciPy, same nodes and start, for at most "
            f"{MOST_ROUNDS} rounds",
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
