"""The number generated, the time and the runs of a table, whose rows have no times."""

import math

import numpy as np

from jaxpdet._support import warn
from jaxpdet.errors import InputError
from jaxpdet.injections.agreement import disagreement, likely_law
from jaxpdet.injections.draws import Columns, DrawLaw
from jaxpdet.injections.readers.options import Options, option
from jaxpdet.injections.readers.runs import (
    EARLY_SECONDS,
    GWTC3_SECONDS,
    O4_MONTHS,
    RUNS,
    SEMIANALYTIC,
    YEAR,
    Exposure,
)
from jaxpdet.kernels.quadrature import Floats

Stated = tuple[float | None, float | None]  # the number generated and the years, if in the file


def table_exposure(
    stated: Stated,
    found: Columns,
    log_density: Floats | None,
    options: Options,
) -> Exposure:
    """The runs are known by their length, or on the caller's word."""
    total = options.settle("total_generated", stated[0], "the number generated, before any cut")
    if (time := stated[1]) and time >= 1000 and not options.observing_time:
        raise InputError(
            f"Its time, {time:.10g}, is not in years. If it is in seconds, set"
            f" {option('observing_time')} to {time / YEAR:.7g}."
        )
    time = time if time and time < 1000 else None
    years = options.settle("observing_time", time, "the observing time in years")
    is_unchecked = log_density is None or options.ignore_density
    if is_unchecked and isinstance(options.draw, DrawLaw):
        _check_one_law(years, options)
    if months := _o4_months(years):
        if options.run == months:
            return Exposure(total, years, months, "calendar").narrowed_to(months)
        if options.run is None:
            _warn_of_months(years, months)
    known = {("o1", "o2", "o3"): GWTC3_SECONDS} | {
        (run,): RUNS[run].seconds for run in RUNS if run not in SEMIANALYTIC
    }
    runs = next((r for r, s in known.items() if math.isclose(s / YEAR, years, rel_tol=1e-6)), ())
    whole = Exposure(total, years, runs, "calendar" if runs else "declared")
    if options.run is None or options.run == runs:
        if len(runs) > 1:
            _check_early_runs(found, log_density, options)
        return whole.narrowed_to(runs) if options.run and len(runs) > 1 else whole
    if runs and not set(options.run) <= set(runs) | ({"o3a", "o3b"} if "o3" in runs else set()):
        raise InputError(
            f"The table covers {', '.join(runs)}, by its length of {years:.6g} yr; {option('run')}"
            f" asks for {', '.join(options.run)}."
        )
    span = sum(RUNS[run].end - RUNS[run].start for run in options.run) / YEAR
    if not runs and years <= span:
        return whole._replace(runs=options.run)
    if options.rows is None and not (
        len(runs) > 1 and options.run == ("o3",) and _only_o3(found, log_density)
    ):
        raise InputError(
            f"The table spans {years:.4g} yr, more than {', '.join(options.run)}, and does not say"
            f" which run each row is from. Choose that run's rows with {option('rows')}."
        )
    return whole.narrowed_to(options.run)


def _is_length(seconds: float, years: float) -> bool:
    return math.isclose(seconds / YEAR, years, rel_tol=2e-4)


def _o4_months(years: float) -> tuple[str, ...]:
    """The runs of the release of O4 that states this time."""
    releases = ("o4a",), ("o4a", "o4b")
    return next((x for x in releases if _is_length(sum(map(O4_MONTHS.__getitem__, x)), years)), ())


def _warn_of_months(years: float, runs: tuple[str, ...]) -> None:
    warn(
        f"{years:.4g} yr is the time of an O4 release, whose draws run past the ends of the run. VT"
        " is right, but pdet would be an average over that time, and 14 % low. To use the time of"
        f" the run, set {option('run')} to {','.join(runs)}."
    )


def _check_one_law(years: float, options: Options) -> None:
    added = [EARLY_SECONDS + RUNS["o3"].seconds, *O4_MONTHS.values()]
    lengths = [GWTC3_SECONDS, *np.cumsum(added)]
    if options.run is None and any(_is_length(seconds, years) for seconds in lengths):
        warn(
            f"{years:.4g} yr is the time of a release of several runs, whose draws several laws"
            " made. One law for all gives a wrong VT. Use the file with its own columns only, or"
            f" choose one run with {option('run')} and its rows with {option('rows')}."
        )


def _only_o3(found: Columns, log_density: Floats | None) -> bool:
    if log_density is None or (law := likely_law(found, log_density)) is None:
        return False
    with np.errstate(all="ignore"):
        share = np.mean(np.abs(law.log_density(found) - log_density) < 0.01)
        return bool(share > 0.995) or disagreement(law, found, log_density) is None


def _check_early_runs(found: Columns, log_density: Floats | None, options: Options) -> None:
    if _only_o3(found, log_density):
        raise InputError(
            "The time is that of O1, O2 and O3, but the rows are of O3 alone, as after a cut on"
            f" FAR only. Keep the O1 and O2 rows, or set {option('run')} to o3."
        )
    if options.rows is not None and options.run is None:
        warn(
            "The chosen rows keep the time of O1, O2 and O3 together. If they are one run's rows,"
            f" name it with {option('run')}."
        )
