"""The releases of O4 alone, samples-rpo4a and samples-rpo4ab."""

import numpy as np

from jaxpdet._support import as_text
from jaxpdet.injections.readers.coordinates import MASSES, POLAR, Converted, from_polar
from jaxpdet.injections.readers.hdf5 import Block, Stored, attribute, hint
from jaxpdet.injections.readers.options import Options
from jaxpdet.injections.readers.release import Release, stated_exposure
from jaxpdet.injections.readers.runs import O4_MONTHS, RUNS, YEAR, during

SIGNS = frozenset({"lnpdraw_z"})
SEARCHES = ("cwb-bbh", "gstlal", "mbta", "pycbc")
_FACTORS = tuple(
    f"lnpdraw_{name}" for name in ("mass1_source", "mass2_source_GIVEN_mass1_source", "z", *POLAR)
)


def matches(stored: Stored) -> bool:
    has_search = any(f"{name}_far" in stored.names for name in SEARCHES)
    has_sign = has_search or bool(hint(stored.holders, "total_analysis_time"))
    return bool(stored.names & SIGNS) or (has_sign and {"mass1_source", "z"} <= stored.names)


def describe(stored: Stored, options: Options) -> Release:
    exposure = stated_exposure(stored, "total_analysis_time", options)
    runs = _runs(stored, exposure.years * YEAR)
    return Release(
        layout="o4",
        stored=stored,
        exposure=exposure._replace(runs=runs),
        columns=(*MASSES, "z", *POLAR, *_FACTORS),
        convert=_convert,
        searches=searches(stored),
        usual_searches=SEARCHES if runs else (),
        weights="weights",
        distance=stored.optional("luminosity_distance"),
        gps_time=stored.optional("time_geocenter"),
        pads_runs=True,
        has_known_law=True,
    )


def searches(stored: Stored) -> dict[str, str]:
    """The FAR field of each search that the file lists, or failing a list, that it holds."""
    held = sorted(name.removesuffix("_far") for name in stored.names if name.endswith("_far"))
    listed = attribute(stored.holders, "searches")
    names = held if listed is None or not held else map(as_text, np.ravel(listed))
    return {name: f"{name}_far" for name in names}


def _runs(stored: Stored, seconds: float) -> tuple[str, ...]:
    start, end = (hint(stored.holders, name) for name in ("gps_start", "gps_end"))
    if start and end:
        return tuple(run for run in O4_MONTHS if start <= RUNS[run].start and RUNS[run].end <= end)
    times = stored.sample("time_geocenter")
    seen = tuple(run for run in O4_MONTHS if during(run, times).any())
    # The length also tells of a run whose rows were cut.
    for runs in (("o4a",), ("o4b",), ("o4a", "o4b")):
        is_as_long = abs(sum(O4_MONTHS[run] for run in runs) / seconds - 1) < 0.01
        if is_as_long and (not len(times) or (seen and set(seen) <= set(runs))):
            return runs
    return seen


def _convert(block: Block) -> Converted:
    return from_polar(block, "z", np.sum([block[name] for name in _FACTORS], axis=0))
