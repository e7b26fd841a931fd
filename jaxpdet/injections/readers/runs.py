"""The observing runs: when each was, and the time that its pdet is an average over."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxpdet.errors import InputError
from jaxpdet.injections.cells import Mask
from jaxpdet.injections.readers.options import option
from jaxpdet.kernels.quadrature import Floats

DAY = 86_400.0
YEAR = 365.25 * DAY


class Run(NamedTuple):
    start: float  # GPS
    end: float
    seconds: float
    time_kind: str = "calendar"


RUNS = {
    # Semi-analytic injections know no downtime, so these two take the coincident live time.
    "o1": Run(1126051217, 1137254417, 48.6 * DAY, "live"),
    "o2": Run(1164556817, 1187733618, 118 * DAY, "live"),
    # The windows of the O3 injections, 0.8 % longer than the official run. The halves add up.
    "o3": Run(1238166018, 1269561618, 28_749_576),
    "o3a": Run(1238166018, 1254009618, 15_843_600),
    "o3b": Run(1256655618, 1269561618, 12_905_976),
    "o4a": Run(1368975618, 1389456018, 20_480_400),
    # The injections of O4b start two days after the run did.
    "o4b": Run(1396969218, 1422118818, 25_149_600),
}
SEMIANALYTIC = ("o1", "o2")
HALVES_OF_O3 = ("o3a", "o3b")
GWTC3_SECONDS = 63_129_577.0  # O1, O2 and O3, all in calendar time
EARLY_SECONDS = 14_401_624  # O1 and O2 in the cumulative files
O4_MONTHS = {"o4a": 23_846_400, "o4b": 29_116_416}  # seconds in the whole months of injections


def in_order(runs: Iterable[str]) -> tuple[str, ...]:
    """Known runs, oldest first and each once. Both halves of O3 make O3."""
    chosen = {run.lower() for run in runs}
    if unknown := sorted(chosen - RUNS.keys()):
        raise InputError(f"Unknown run {unknown[0]!r}. {option('run')} takes {', '.join(RUNS)}.")
    if "o3" in chosen or chosen >= set(HALVES_OF_O3):
        chosen = chosen - set(HALVES_OF_O3) | {"o3"}
    return tuple(run for run in RUNS if run in chosen)


def during(run: str, gps_time: Floats) -> Mask:
    """Which times belong to a run.

    O4 was injected in whole months, so its official ends cut the rows. Earlier campaigns were
    made for one run each, and a margin keeps rows that fall just beyond it.
    """
    margin = 0.0 if run.startswith("o4") else 10 * DAY
    start, end = RUNS[run].start - margin, RUNS[run].end + margin
    return np.asarray((gps_time >= start) & (gps_time <= end))


class Exposure(NamedTuple):
    """How many injections were drawn, over how many years of which runs."""

    total_generated: float
    years: float
    runs: tuple[str, ...]
    time_kind: str

    def narrowed_to(self, runs: Sequence[str]) -> "Exposure":
        """The share of some runs. Time over number is kept, so their rows give the same VT."""
        years = sum(RUNS[run].seconds for run in runs) / YEAR
        kinds = {RUNS[run].time_kind for run in runs}
        kind = kinds.pop() if len(kinds) == 1 else "mixed"
        return Exposure(self.total_generated * (years / self.years), years, tuple(runs), kind)
