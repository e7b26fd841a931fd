"""HDF5 tables of found injections, in the convention of gwpopulation.

Masses are source-frame, even under the bare name `mass_1`. `prior` is the draw density in the
primary mass, mass ratio, redshift and spin columns. The time is in years.
"""

import math
import warnings
from typing import Any

import numpy as np

from jaxpdet.errors import InputError, JaxpdetWarning
from jaxpdet.injections.draws import Columns
from jaxpdet.injections.readers.assembly import Contents, likely_law
from jaxpdet.injections.readers.hdf5 import Stored, require, stated_number
from jaxpdet.injections.readers.options import Options, option
from jaxpdet.injections.readers.runs import GWTC3_SECONDS, RUNS, SEMIANALYTIC, YEAR, Exposure
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.inputs import ALIGNED_SPINS, COMPONENT_SPINS

TOTAL = ("total_generated", "total")
TIME = ("analysis_time", "observing_time", "time")
WEIGHTS = ("weights", "weight", "mixture_weight")
_PRIMARY = ("mass_1_source", "mass_1")
_SPINS = (COMPONENT_SPINS, ALIGNED_SPINS, ("chi_eff", "chi_p"), ("chi_eff",))


def matches(root: Any) -> bool:
    return all(name in root for name in ("mass_ratio", "redshift", "prior")) and any(
        name in root for name in _PRIMARY
    )


def read(root: Any, options: Options) -> Contents:
    options.refuse(
        "searches", "far_threshold", "snr_threshold", because="this table holds no search results"
    )
    options.refuse("columns", "mass_frame", because="the layout fixes what each column means")
    stored = Stored(root)
    primary = next(name for name in _PRIMARY if name in stored.names)
    spins = _spin_columns(stored.names)
    weights = [name for name in WEIGHTS if name in stored.names][:1]
    names = [primary, "mass_ratio", "redshift", "prior", *spins, *weights]
    keep = options.row_mask(stored.count(names))
    table = {name: column[keep] for name, column in stored.read(names).items()}
    prior, ratio, numbers = table["prior"], table["mass_ratio"], np.flatnonzero(keep)
    require((prior > 0) & (prior < np.inf), prior, "prior", "positive and finite", numbers)
    require((ratio > 0) & (ratio <= 1 + 1e-6), ratio, "mass_ratio", "in (0, 1]", numbers)
    found = {
        "mass_1_source": table[primary],
        "mass_2_source": table[primary] * ratio,
        **{name: table[name] for name in ("redshift", *spins)},
    }
    return Contents(
        found=found,
        log_draw_density=np.log(prior),
        weights=table[weights[0]] if weights else None,
        exposure=table_exposure(stated_exposure(root), found, np.log(prior), options),
        details={"layout": "found table"},
    )


def _spin_columns(names: frozenset[str]) -> tuple[str, ...]:
    if names & set(COMPONENT_SPINS):  # all four, or `prior` is in coordinates that are not here
        return COMPONENT_SPINS
    return next((spins for spins in _SPINS if names >= set(spins)), ())


def stated_exposure(root: Any) -> tuple[float | None, float | None]:
    """The number generated and the years, where the file has them."""
    return stated_number([root], *TOTAL), stated_number([root], *TIME)


def table_exposure(
    stated: tuple[float | None, float | None],
    found: Columns,
    log_density: Floats | None,
    options: Options,
) -> Exposure:
    """A table has no times, so its runs are known by their length, or on the caller's word."""
    total = options.settle("total_generated", stated[0], "the number generated, before any cut")
    years = options.settle("observing_time", stated[1], "the observing time in years")
    known = {("o1", "o2", "o3"): GWTC3_SECONDS} | {
        (run,): RUNS[run].seconds for run in RUNS if run not in SEMIANALYTIC
    }
    runs = next((r for r, s in known.items() if math.isclose(s / YEAR, years, rel_tol=1e-6)), ())
    whole = Exposure(total, years, runs, "calendar" if runs else "declared")
    if options.run is None or options.run == runs:
        if len(runs) > 1:
            _check_early_runs(found, log_density, options)
        return whole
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


def _only_o3(found: Columns, log_density: Floats | None) -> bool:
    if log_density is None or (law := likely_law(found, log_density)) is None:
        return False
    with np.errstate(all="ignore"):
        return bool(np.mean(np.abs(law.log_density(found) - log_density) < 0.01) > 0.995)


def _check_early_runs(found: Columns, log_density: Floats | None, options: Options) -> None:
    if _only_o3(found, log_density):
        raise InputError(
            "The time is that of O1, O2 and O3, but the rows are of O3 alone, as after a cut on"
            f" FAR only. Keep the O1 and O2 rows, or set {option('run')} to o3."
        )
    if options.rows is not None and options.run is None:
        warnings.warn(
            "The chosen rows keep the time of O1, O2 and O3 together. If they are one run's rows,"
            f" name it with {option('run')}.",
            JaxpdetWarning,
            stacklevel=6,
        )
