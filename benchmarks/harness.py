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


def interleaved(
    functions: Sequence[Callable[[], Any]], repeats: int, burst: int = 1
) -> list[Timing]:
    """Seconds for each one's first call, and for its best later one, waiting for the device.

    They take `repeats` turns of `burst` calls, so that a slow spell of the machine falls on all.
    """
    count = len(functions)
    seconds, values = [[] for _ in functions], [None] * count
    for index in [*range(count), *np.tile(np.repeat(range(count), burst), repeats)]:
        values[index] = None  # frees the last result
        start = time.perf_counter()
        values[index] = jax.block_until_ready(functions[index]())
        seconds[index].append(time.perf_counter() - start)
    return [Timing(s[0], min(s[1:] or s), value) for s, value in zip(seconds, values, strict=True)]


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
