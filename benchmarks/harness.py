"""Timing and reporting. Each speed benchmark is a module with `run(quick) -> list[Row]`."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np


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


def interleaved(functions: Sequence[Callable[[], Any]], repeats: int) -> list[Timing]:
    """Seconds for each one's first call, and its best of `repeats` more, waiting for the device.

    They take turns, so that a slow spell of the machine falls on all alike.
    """
    seconds, values = np.empty((1 + repeats, len(functions))), [None] * len(functions)
    for turn, index in np.ndindex(seconds.shape):
        values[index] = None  # frees the last result
        start = time.perf_counter()
        values[index] = jax.block_until_ready(functions[index]())
        seconds[turn, index] = time.perf_counter() - start
    return list(map(Timing, seconds[0], seconds[min(repeats, 1) :].min(axis=0), values))


def timed(function: Callable[[], Any], repeats: int = 7) -> Timing:
    return interleaved([function], repeats)[0]


def require(condition: Any, problem: str) -> None:
    """A time means nothing if the results differ."""
    if not condition:
        raise AssertionError(problem)


def duration(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def print_rows(rows: list[Row]) -> None:
    print("| Job | Baseline | Result | Times and agreement |\n|---|---|---|---|")
    for row in rows:
        print("| " + " | ".join(row) + " |")
