"""Start-up, and memory and time at the largest sizes. Each is a new process, on simulated data."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks.harness import Row, Usage, duration, in_fresh_process, interleaved, require
from jaxpdet.injections import draw_law

_BATCH = """
import jaxpdet, numpy as np
from jaxpdet.model import batch_pdet
model, random = jaxpdet.load("o3"), np.random.default_rng(0)
m1, m2, z = columns = random.random((3, {count}), dtype=np.float32)
columns[:2] *= 80
columns[:2] += 2
def work():
    pdet = batch_pdet(model, mass_1_source=m1, mass_2_source=m2, redshift=z)
    last = model.pdet(mass_1_source=m1[-99:], mass_2_source=m2[-99:], redshift=z[-99:])
    return float(abs(pdet[-99:] - last).max())
"""
_FIT = """
import jaxpdet
from tests.campaigns import LAW
model = jaxpdet.load("o3")
campaign = jaxpdet.injections.simulate(model, draw=LAW, total_generated={draws}, seed=0)
"""


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:.2f} GB"


def _growth(small: Usage, large: Usage) -> str:
    return f"{large.seconds / small.seconds:.1f} times the time for 10 times the rows"


def _start_up(repeats: int) -> list[Row]:
    def best(work: str) -> float:
        return min(in_fresh_process("", f"exec({work!r})").seconds for _ in range(repeats))

    pdet = "load('o3').pdet(mass_1_source=35.0, mass_2_source=30.0, redshift=0.5)"
    theirs, ours, first = map(
        best, ["import jax", "import jaxpdet", f"from jaxpdet import load; float({pdet})"]
    )
    detail = f"{duration(ours)} against {duration(theirs)}; {duration(first)} to a first pdet"
    return [Row("`import jaxpdet`", "`import jax`", f"{ours / theirs:.2g}x its time", detail)]


def batch_usage(count: int) -> Usage:
    usage = in_fresh_process(_BATCH.format(count=count), "work()")
    require(usage.value < 1e-5, f"Chunks differ from Model.pdet by {usage.value}.")
    return usage


@contextmanager
def _csv_files(rows: int) -> Iterator[tuple[str, str]]:
    """A table of seven columns with six digits, and a name for the output."""
    block = pd.DataFrame(draw_law("o3-bbh").sample(min(rows, 10_000), seed=0))
    header, _, lines = block.to_csv(index=False, float_format="%.6g").partition("\n")
    with tempfile.TemporaryDirectory() as folder:
        table, out = Path(folder, "table.csv"), Path(folder, "out.csv")
        with table.open("w", newline="") as file:
            file.writelines([header + "\n", *[lines] * (rows // len(block))])
        yield str(table), str(out)
        with out.open() as file:
            require(sum(1 for _ in file) == rows + 1, "A row was lost.")


def table_usage(rows: int) -> Usage:
    """`jaxpdet predict` from one CSV file to another."""
    with _csv_files(rows) as (table, out):
        words = ["predict", table, "--model", "o3", "--out", out]
        return in_fresh_process("from jaxpdet.cli import main", f"main({words!r})")


def _against_pyarrow(rows: int, repeats: int) -> Row:
    with _csv_files(rows) as (table, out):
        copy = f"from pyarrow import csv; csv.write_csv(csv.read_csv({table!r}), {out!r})"
        predict = "-m", "jaxpdet", "predict", table, "--model=o3", "--out", out, "--overwrite"
        start = partial(subprocess.check_output, stderr=subprocess.DEVNULL)
        commands = [partial(start, [sys.executable, *words]) for words in (("-c", copy), predict)]
        theirs, ours = (timing.best for timing in interleaved(commands, repeats))
    return Row(
        f"the same on {rows:,} rows, with start-up",
        "pyarrow reading and writing the file",
        f"{ours / theirs:.2g}x its time",
        f"{duration(ours)} against {duration(theirs)}",
    )


def fit_usage(draws: int) -> Usage:
    return in_fresh_process(_FIT.format(draws=draws), "jaxpdet.fit(campaign).found")


def run(quick: bool) -> list[Row]:
    shrink = 100 if quick else 1
    points, rows, draws = (n // shrink for n in (100_000_000, 10_000_000, 16_000_000))
    batch = batch_usage(points)
    tables, fits = (
        [table_usage(rows // n) for n in (10, 1)],
        [fit_usage(draws // n) for n in (10, 1)],
    )
    return [
        *_start_up(1 if quick else 3),
        Row(
            f"`batch_pdet` of {points:,} points, float32",
            "its inputs and output",
            f"{_gigabytes(batch.peak - batch.peak_of_setup - 4 * points)} above them",
            f"{duration(batch.seconds)} with compilation",
        ),
        Row(
            f"`jaxpdet predict` on a CSV file of {rows:,} rows",
            "a tenth of the rows",
            f"{_gigabytes(tables[1].peak)} at the peak; {_growth(*tables)}",
            f"{duration(tables[1].seconds)} against {duration(tables[0].seconds)}",
        ),
        _against_pyarrow(3_000_000 // shrink, repeats=0 if quick else 3),
        Row(
            f"fit of the flexible form to {fits[1].value:,.0f} simulated found injections",
            "a tenth of the rows",
            f"{_gigabytes(fits[1].peak)} at the peak; {_growth(*fits)}",
            f"{duration(fits[1].seconds)} against {duration(fits[0].seconds)}, with compilation",
        ),
    ]
