"""Timing and reporting. Each speed benchmark is a module with `run(quick) -> list[Row]`."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Row(NamedTuple):
    """One line of the table in docs/speed.md."""

    job: str
    baseline: str
    result: str
    detail: str  # the times behind the ratio, compilation, and how well the results agree


class Timing(NamedTuple):
    first: float  # includes compilation
    best: float
    value: Any


def timed(function: Callable[[], Any], repeats: int = 7) -> Timing:
    """Seconds for the first call and for the best of `repeats` more, waiting for the device."""
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        value = jax.block_until_ready(function())
        seconds.append(time.perf_counter() - start)
    return Timing(seconds[0], min(seconds[1:] or seconds), value)


def duration(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def print_rows(rows: list[Row]) -> None:
    print("| Job | Baseline | Result | Times and agreement |\n|---|---|---|---|")
    for row in rows:
        print("| " + " | ".join(row) + " |")
