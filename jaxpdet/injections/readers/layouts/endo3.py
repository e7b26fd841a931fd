"""The O3 release, LIGO-T2100113, and the O1+O2+O3 release of GWTC-3, LIGO-T2100377.

Each has a file for each population, and one of their mixture. O1 and O2 rows are semi-analytic.
"""

import dataclasses
import math

import numpy as np

from jaxpdet.injections.readers.coordinates import CARTESIAN, MASSES, Converted, from_cartesian
from jaxpdet.injections.readers.hdf5 import Block, Stored
from jaxpdet.injections.readers.options import Options
from jaxpdet.injections.readers.release import Release, stated_exposure
from jaxpdet.injections.readers.runs import (
    GWTC3_SECONDS,
    HALVES_OF_O3,
    RUNS,
    SEMIANALYTIC,
    YEAR,
    during,
)

SIGNS = frozenset({"ifar_pycbc_hyperbank"})
_COLUMNS = (*MASSES, "redshift", *CARTESIAN, "sampling_pdf")
SEARCHES = ("cwb", "gstlal", "mbta", "pycbc_bbh", "pycbc_hyperbank")


def matches(stored: Stored) -> bool:
    has_search = bool(searches(stored).keys() & set(SEARCHES))
    return stored.names >= set(_COLUMNS) or (has_search and "mass1_source" in stored.names)


def describe(stored: Stored, options: Options) -> Release:
    single = "mass1_source_mass2_source_sampling_pdf" in stored.names
    exposure = stated_exposure(stored, "analysis_time_s", options)
    runs = _runs(stored, exposure.years * YEAR)
    release = Release(
        layout="endo3" if single else "endo3 mixture",
        stored=stored,
        exposure=exposure._replace(runs=runs),
        columns=_COLUMNS,
        convert=_convert,
        searches=searches(stored),
        usual_searches=SEARCHES if runs else (),
        weights=stored.optional("mixture_weight"),
        distance=stored.optional("distance"),
        gps_time=stored.optional("gps_time"),
        has_known_law=single,
    )
    if len(runs) < 3:
        return release
    return dataclasses.replace(
        release,
        layout="o1+o2+o3",
        weights="mixture_weight",
        snr="optimal_snr_net",
        run_label=stored.optional("name"),
        gps_time=None,
        mixed_runs=SEMIANALYTIC,
    )


def searches(stored: Stored) -> dict[str, str]:
    """The column of each search: its IFAR where there is one, as only that is sure for misses."""
    return {
        name.removeprefix(prefix): name
        for prefix in ("far_", "ifar_")
        for name in sorted(stored.names)
        if name.startswith(prefix)
    }


def _convert(block: Block) -> Converted:
    return from_cartesian(block, "redshift", np.log(block["sampling_pdf"]))


def _runs(stored: Stored, seconds: float) -> tuple[str, ...]:
    """Those of the stated length, unless the rows speak against them."""
    fitting = [r for r in ("o3", *HALVES_OF_O3) if abs(RUNS[r].seconds / seconds - 1) < 0.03]
    labels = set(stored.sample("name", label="name"))
    if labels == {b"o3"} and fitting == ["o3"]:
        return ("o3",)
    if labels or math.isclose(seconds, GWTC3_SECONDS, rel_tol=0.01):
        return ("o1", "o2", "o3")
    times = stored.sample("gps_time")
    return tuple(run for run in fitting if 2 * during(run, times).sum() >= len(times))
