"""The O3 release, LIGO-T2100113: one population a file, or their mixture."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpdet.injections.readers.coordinates import CARTESIAN, MASSES, Converted, from_cartesian
from jaxpdet.injections.readers.hdf5 import Block, Stored, required_number
from jaxpdet.injections.readers.release import Release
from jaxpdet.injections.readers.runs import HALVES_OF_O3, RUNS, YEAR, Exposure, during, in_order

COLUMNS = (*MASSES, "redshift", *CARTESIAN, "sampling_pdf")


def matches(stored: Stored) -> bool:
    return not stored.is_compound and "ifar_pycbc_hyperbank" in stored.names


def describe(root: Any, stored: Stored) -> Release:
    single = "mass1_source_mass2_source_sampling_pdf" in stored.names
    exposure = stated_exposure(root, stored, ())
    return Release(
        layout="endo3" if single else "endo3 mixture",
        stored=stored,
        exposure=exposure._replace(runs=_runs(stored, exposure.years * YEAR)),
        columns=COLUMNS,
        convert=convert,
        searches=searches(stored),
        weights="mixture_weight" if "mixture_weight" in stored.names else None,
        distance="distance" if "distance" in stored.names else None,
        gps_time="gps_time",
        has_known_law=single,
    )


def stated_exposure(root: Any, stored: Stored, runs: Sequence[str]) -> Exposure:
    total, seconds = (
        required_number([root, stored.node], name)
        for name in ("total_generated", "analysis_time_s")
    )
    return Exposure(total, seconds / YEAR, tuple(runs), "calendar")


def searches(stored: Stored) -> dict[str, str]:
    """The column of each search: its IFAR where there is one, as only that is sure for misses."""
    return {
        name.removeprefix(prefix): name
        for prefix in ("far_", "ifar_")
        for name in sorted(stored.names)
        if name.startswith(prefix)
    }


def convert(block: Block) -> Converted:
    return from_cartesian(block, "redshift", np.log(block["sampling_pdf"]))


def _runs(stored: Stored, seconds: float) -> tuple[str, ...]:
    """O3 or one half of it, if both the times of the rows and the stated length say so."""
    step = max(1, stored.count(["gps_time"]) // 100_000)
    times = stored.read(["gps_time"], slice(None, None, step))["gps_time"]
    runs = in_order(half for half in HALVES_OF_O3 if during(half, times).any())
    return runs if abs(sum(RUNS[run].seconds for run in runs) / seconds - 1) < 0.03 else ()
