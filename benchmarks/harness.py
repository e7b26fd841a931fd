"""Timing and reporting. Each speed benchmark is a module with `run(quick) -> list[Row]`."""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from tests.support import ROOT

# getrusage on Linux would count the parent's memory too.
_FRESH_PROCESS = """
import json, pathlib, re, resource, time
def peak():
    if (status := pathlib.Path("/proc/self/status")).exists():
        return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", status.read_text())[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
{setup}
before, start = peak(), time.perf_counter()
value = {work}
print(json.dumps([value, time.perf_counter() - start, peak(), before]))
"""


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


class Usage(NamedTuple):
    value: Any
    seconds: float
    peak: int  # resident bytes of the whole process
    peak_of_setup: int


def in_fresh_process(setup: str, work: str) -> Usage:
    """The time and memory of the expression `work`, after the statements `setup`."""
    command = [sys.executable, "-c", _FRESH_PROCESS.format(setup=setup, work=work)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    require(done.returncode == 0, done.stderr)
    return Usage(*json.loads(done.stdout.splitlines()[-1]))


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


def new_file(name: str) -> Path:
    """An argument that is checked before a long run, and not after it."""
    if (path := Path(name)).exists() or not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"{name} must be a new file in a folder that exists")
    return path


def duration(seconds: float) -> str:
    if seconds >= 100:
        return f"{seconds:,.0f} s"
    return f"{seconds * 1e3:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """In Markdown, as the docs hold it."""
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)
