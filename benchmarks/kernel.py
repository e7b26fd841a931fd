"""`Model.pdet` on draws of the O3 BBH law, against the printed formulas and a bare memory pass."""

from functools import partial

import jax
import numpy as np

import jaxpdet
from benchmarks.harness import Row, duration, interleaved, require, timed
from jaxpdet.injections import draw_law
from tests.printed_formulas import paper_pdet


def binaries(count: int) -> dict[str, np.ndarray]:
    rows = draw_law("o3-bbh").sample(count, seed=0)
    m1, m2, z = rows["mass_1_source"], rows["mass_2_source"], rows["redshift"]
    aligned = m1 * rows["a_1"] * rows["cos_tilt_1"] + m2 * rows["a_2"] * rows["cos_tilt_2"]
    return {
        "mass_1_detector": m1 * (1 + z),
        "mass_2_detector": m2 * (1 + z),
        "luminosity_distance": np.array(jaxpdet.Cosmology().luminosity_distance(z), float),
        "chi_eff": aligned / (m1 + m2),
    }


def run(quick: bool) -> list[Row]:
    count, repeats = (20_001, 1) if quick else (4_000_000, 25)
    paper, o3, host = jaxpdet.load("cbc_pdet-2026-o3"), jaxpdet.load("o3"), binaries(count)
    coefficients = {name: float(value) for name, value in paper.coefficients.items()}
    printed = timed(lambda: paper_pdet(coefficients, *host.values()), min(repeats, 5))
    only_memory = jax.jit(lambda **columns: sum(columns.values()))
    rows = []
    for precision, tolerance in (("float64", 1e-12), ("float32", 1e-5)):
        with jax.enable_x64(precision == "float64"):
            columns = jax.device_put({name: x.astype(precision) for name, x in host.items()})
            functions = paper.pdet, o3.pdet, only_memory
            ours, flexible, floor = interleaved([partial(f, **columns) for f in functions], repeats)
        error = np.abs(np.asarray(ours.value) - printed.value).max()
        require(error < tolerance, f"pdet differs from the printed formulas by {error}")
        ratio = np.asarray(flexible.value).sum() / np.asarray(ours.value).sum()
        rows += [
            Row(
                f"pdet, paper form, {count:,} points, {precision}",
                "the printed formulas in NumPy, float64",
                f"{printed.best / ours.best:.3g}x",
                f"{duration(ours.best)} against {duration(printed.best)}; first call "
                f"{duration(ours.first)}; they differ by {error:.0e} at most",
            ),
            Row(
                "the same",
                "a pass that only reads the inputs and writes an output",
                f"{ours.best / floor.best:.2g}x its time",
                f"{duration(ours.best)} against {duration(floor.best)}",
            ),
            Row(
                f"pdet of `o3`, {precision}",
                "the paper form",
                f"{flexible.best / ours.best:.2g}x its time",
                f"{duration(flexible.best)}; first call {duration(flexible.first)}; "
                f"{ratio:.3f} times the count of that four-search fit",
            ),
        ]
    return rows
