"""The releases of O4 alone, samples-rpo4a and samples-rpo4ab."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpdet.injections.readers.coordinates import MASSES, POLAR, Converted, from_polar
from jaxpdet.injections.readers.hdf5 import Block, Stored, required_number, text
from jaxpdet.injections.readers.release import Release
from jaxpdet.injections.readers.runs import RUNS, YEAR, Exposure

_FACTORS = tuple(
    f"lnpdraw_{name}" for name in ("mass1_source", "mass2_source_GIVEN_mass1_source", "z", *POLAR)
)


def matches(stored: Stored) -> bool:
    return stored.is_compound and "lnpdraw_z" in stored.names


def describe(root: Any, stored: Stored) -> Release:
    start, end = (required_number([root], name) for name in ("gps_start", "gps_end"))
    runs = [run for run in ("o4a", "o4b") if start <= RUNS[run].start and RUNS[run].end <= end]
    return Release(
        layout="o4",
        stored=stored,
        exposure=stated_exposure(root, runs),
        columns=(*MASSES, "z", *POLAR, *_FACTORS),
        convert=_convert,
        searches=searches(root, stored),
        weights="weights",
        distance="luminosity_distance" if "luminosity_distance" in stored.names else None,
        gps_time="time_geocenter",
        pads_runs=True,
        has_known_law=True,
    )


def stated_exposure(root: Any, runs: Sequence[str]) -> Exposure:
    total, seconds = (
        required_number([root], name) for name in ("total_generated", "total_analysis_time")
    )
    return Exposure(total, seconds / YEAR, tuple(runs), "calendar")


def searches(root: Any, stored: Stored) -> dict[str, str]:
    """The FAR field of each search that the file lists, or failing a list, that it holds."""
    held = sorted(name.removesuffix("_far") for name in stored.names if name.endswith("_far"))
    listed = np.ravel(root.attrs.get("searches", held))
    return {text(name): f"{text(name)}_far" for name in listed}


def _convert(block: Block) -> Converted:
    return from_polar(block, "z", np.sum([block[name] for name in _FACTORS], axis=0))
