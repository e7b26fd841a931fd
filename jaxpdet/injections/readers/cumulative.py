"""The cumulative mixtures of GWTC-4.0 and later, with Cartesian or polar spins."""

from typing import Any

import numpy as np

from jaxpdet.errors import InputError
from jaxpdet.injections.readers import o4
from jaxpdet.injections.readers.coordinates import (
    CARTESIAN,
    MASSES,
    POLAR,
    Converted,
    from_cartesian,
    from_polar,
)
from jaxpdet.injections.readers.hdf5 import Block, Stored
from jaxpdet.injections.readers.release import Release
from jaxpdet.injections.readers.runs import RUNS, SEMIANALYTIC, YEAR

_STEM = "lnpdraw_mass1_source_mass2_source_redshift_"
_CARTESIAN_DENSITY = _STEM + "_".join(CARTESIAN)
_POLAR_DENSITY = _STEM + "_".join(
    f"spin{body}_{part}"
    for body in "12"
    for part in ("magnitude", "polar_angle", "azimuthal_angle")
)
# What each searched run adds to total_analysis_time. O4 counts in whole months.
_SECONDS = {"o3": RUNS["o3"].seconds, "o4a": 23_846_400, "o4b": 29_116_416}


def matches(stored: Stored) -> bool:
    return stored.is_compound and bool(stored.names & {_CARTESIAN_DENSITY, _POLAR_DENSITY})


def describe(root: Any, stored: Stored) -> Release:
    searches, exposure = o4.searches(root, stored), o4.stated_exposure(root, ())
    searched = {name.partition("_")[0] for name in searches}
    if unknown := sorted(searched - _SECONDS.keys()):
        raise InputError(
            f"Its searches are of the run {unknown[0]}, but this version of jaxpdet knows only"
            f" {', '.join(_SECONDS)}. Upgrade jaxpdet."
        )
    runs = tuple(run for run in _SECONDS if run in searched)
    # O1 and O2 are told by their time, so that a file which has lost their rows is caught.
    if exposure.years * YEAR - sum(_SECONDS[run] for run in runs) > RUNS["o1"].seconds:
        exposure, runs = exposure._replace(time_kind="mixed"), (*SEMIANALYTIC, *runs)
    polar = _POLAR_DENSITY in stored.names
    spins = (*POLAR, _POLAR_DENSITY) if polar else (*CARTESIAN, _CARTESIAN_DENSITY)
    return Release(
        layout="cumulative polar" if polar else "cumulative cartesian",
        stored=stored,
        exposure=exposure._replace(runs=runs),
        columns=(*MASSES, "redshift", *spins),
        convert=_convert_polar if polar else _convert_cartesian,
        searches=searches,
        weights="weights",
        distance="luminosity_distance" if "luminosity_distance" in stored.names else None,
        snr="semianalytic_observed_phase_maximized_snr_net",
        lowest_snr=8.5,
        gps_time="time_geocenter",
    )


def _convert_cartesian(block: Block) -> Converted:
    return from_cartesian(block, "redshift", block[_CARTESIAN_DENSITY])


def _convert_polar(block: Block) -> Converted:
    # Unlike in the files of O4 alone, the density includes both azimuths.
    return from_polar(block, "redshift", block[_POLAR_DENSITY] + 2 * np.log(2 * np.pi))
