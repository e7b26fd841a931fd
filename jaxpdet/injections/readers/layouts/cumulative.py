"""The cumulative mixtures of GWTC-4.0 and later, with Cartesian or polar spins."""

import re

import numpy as np

from jaxpdet.errors import InputError
from jaxpdet.injections.readers.coordinates import (
    CARTESIAN,
    MASSES,
    POLAR,
    Converted,
    from_cartesian,
    from_polar,
)
from jaxpdet.injections.readers.hdf5 import Block, Stored
from jaxpdet.injections.readers.layouts import endo3, o4
from jaxpdet.injections.readers.options import Options
from jaxpdet.injections.readers.release import Release, stated_exposure
from jaxpdet.injections.readers.runs import (
    EARLY_SECONDS,
    HALVES_OF_O3,
    O4_MONTHS,
    RUNS,
    SEMIANALYTIC,
    YEAR,
)

_STEM = "lnpdraw_mass1_source_mass2_source_redshift_"
_CARTESIAN_DENSITY = _STEM + "_".join(CARTESIAN)
_POLAR_DENSITY = _STEM + "_".join(
    f"spin{body}_{part}"
    for body in "12"
    for part in ("magnitude", "polar_angle", "azimuthal_angle")
)
SIGNS = frozenset({_CARTESIAN_DENSITY, _POLAR_DENSITY})
# What each run adds to total_analysis_time.
_SECONDS = {"o3": RUNS["o3"].seconds, **O4_MONTHS}


def matches(stored: Stored) -> bool:
    has_search = any(re.fullmatch(r"o(3|4[ab])_.+_far", name) for name in stored.names)
    return bool(stored.names & SIGNS) or (has_search and "mass1_source" in stored.names)


def describe(stored: Stored, options: Options) -> Release:
    held = o4.searches(stored)  # which may include a column of the user's, such as min_far
    searches = {name: far for name, far in held.items() if re.match(r"o\d", name)}
    if held and not searches:
        raise InputError(
            f"Its searches ({', '.join(held)}) are not named after runs, as those of a cumulative"
            " release are (o3_gstlal). Save its found rows as a table of your own; for"
            " pseudo-injections, with layout='columns'."
        )
    exposure = stated_exposure(stored, "total_analysis_time", options)
    searched = {name.partition("_")[0] for name in searches}
    if unknown := sorted(searched - _SECONDS.keys()):
        raise InputError(
            f"Its searches are of the run {unknown[0]}, but this version of jaxpdet knows only"
            f" {', '.join(_SECONDS)}. Upgrade jaxpdet."
        )
    runs = _searched_runs(searched, exposure.years * YEAR)
    # O1 and O2 are told by their time, so that a file which has lost their rows is caught.
    if exposure.years * YEAR - sum(_SECONDS[run] for run in runs) > RUNS["o1"].seconds:
        exposure, runs = exposure._replace(time_kind="mixed"), (*SEMIANALYTIC, *runs)
    polar = _POLAR_DENSITY in stored.names or stored.names.isdisjoint([*SIGNS, *CARTESIAN])
    spins = (*POLAR, _POLAR_DENSITY) if polar else (*CARTESIAN, _CARTESIAN_DENSITY)
    return Release(
        layout="cumulative polar" if polar else "cumulative cartesian",
        stored=stored,
        exposure=exposure._replace(runs=runs),
        columns=(*MASSES, "redshift", *spins),
        convert=_convert_polar if polar else _convert_cartesian,
        searches=searches,
        usual_searches=tuple(
            f"{run}_{name}"
            for run in runs
            if run in _SECONDS
            for name in (endo3.SEARCHES if run == "o3" else o4.SEARCHES)
        ),
        weights="weights",
        distance=stored.optional("luminosity_distance"),
        snr="semianalytic_observed_phase_maximized_snr_net",
        lowest_snr=8.5,
        gps_time=stored.optional("time_geocenter"),
        mixed_runs=(*SEMIANALYTIC, "o3", *HALVES_OF_O3),
    )


def _searched_runs(named: set[str], seconds: float) -> tuple[str, ...]:
    """Those of the release of this length, as the columns of a whole run may have been dropped."""
    for count in (1, 2, 3):
        runs = tuple(_SECONDS)[:count]
        rest = seconds - sum(_SECONDS[run] for run in runs)
        if named <= set(runs) and min(abs(rest), abs(rest - EARLY_SECONDS)) < 3e-3 * seconds:
            return runs
    return tuple(run for run in _SECONDS if run in named)


def _convert_cartesian(block: Block) -> Converted:
    return from_cartesian(block, "redshift", block[_CARTESIAN_DENSITY])


def _convert_polar(block: Block) -> Converted:
    # Unlike in the files of O4 alone, the density includes both azimuths.
    return from_polar(block, "redshift", block[_POLAR_DENSITY] + 2 * np.log(2 * np.pi))
