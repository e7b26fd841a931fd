"""What all LVK releases share: one pass over the file that keeps the found rows and near misses."""

import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpdet.errors import InputError, JaxpdetWarning
from jaxpdet.injections.readers import hdf5
from jaxpdet.injections.readers.assembly import Contents, candidates_of, loosest_far
from jaxpdet.injections.readers.coordinates import Converted
from jaxpdet.injections.readers.hdf5 import Block, Stored, require
from jaxpdet.injections.readers.options import Mask, Options, option
from jaxpdet.injections.readers.runs import HALVES_OF_O3, RUNS, SEMIANALYTIC, Exposure, during
from jaxpdet.kernels.quadrature import Floats

FAR_THRESHOLD = 1.0  # per year
SNR_THRESHOLD = 10.0
_FAR = "lowest FAR"


@dataclass(frozen=True, kw_only=True)
class Release:
    """Where a layout keeps things. Text fields name columns.

    Attributes:
        exposure: as the file states it.
        columns: those that `convert` reads.
        searches: the column of each search. It holds a FAR per year, or if its name starts with
            "ifar_", the inverse.
        snr: what decides O1 and O2 rows. Rows below `lowest_snr` were not stored.
        gps_time, run_label: either tells a row's run.
        pads_runs: the stated time runs well past the runs, so theirs is always used instead.
    """

    layout: str
    stored: Stored
    exposure: Exposure
    columns: tuple[str, ...]
    convert: Callable[[Block], Converted]
    searches: Mapping[str, str]
    weights: str | None = None
    distance: str | None = None
    snr: str | None = None
    lowest_snr: float = 0.0
    gps_time: str | None = None
    run_label: str | None = None
    pads_runs: bool = False
    has_known_law: bool = False


@dataclass(frozen=True, kw_only=True)
class _Cuts:
    runs: tuple[str, ...]
    searches: Mapping[str, str]
    far: float
    snr: float | None

    def details(self) -> dict[str, Any]:
        by_far = {"searches": list(self.searches), "far_threshold": self.far}
        return (by_far if self.searches else {}) | ({"snr_threshold": self.snr} if self.snr else {})


def extract(release: Release, options: Options) -> Contents:
    """The rows that pass the thresholds in the chosen runs."""
    options.refuse_table_options()
    exposure = release.exposure
    options.settle("total_generated", exposure.total_generated, "the number generated")
    options.settle("observing_time", exposure.years, "the observing time in years")
    cuts = _cuts(release, options)
    if options.run or (release.pads_runs and cuts.runs):
        exposure = exposure.narrowed_to(cuts.runs)
    block, numbers, outside = _scan(release, cuts, options)
    far, candidates = block.pop(_FAR), None
    if cuts.searches and not cuts.snr:
        with np.errstate(all="ignore"):
            rows, weights = release.convert(block)[0], block.get(release.weights or "")
        candidates = candidates_of(rows, far, cuts.far, weights)
        del rows, weights
    numbers = numbers[far < cuts.far]
    block = {name: block.pop(name)[far < cuts.far] for name in list(block)}
    for name, column in block.items():
        require(np.isfinite(column), column, name, "finite", numbers)
        if name.startswith(("mass", "sampling_pdf")):
            require(column > 0, column, name, "positive", numbers)
    with np.errstate(all="ignore"):  # `Campaign` names whatever is not finite
        found, log_density = release.convert(block)
    details = {"layout": release.layout, **cuts.details()}
    return Contents(
        found=found,
        log_draw_density=log_density,
        weights=block[release.weights] if release.weights else None,
        luminosity_distance=block[release.distance] if release.distance else None,
        exposure=exposure,
        candidates=candidates,
        has_known_law=release.has_known_law,
        details=details | ({"found_outside_runs": outside} if outside else {}),
    )


def _cuts(release: Release, options: Options) -> _Cuts:
    covered = release.exposure.runs
    halves = HALVES_OF_O3 if "o3" in covered and release.gps_time else ()
    runs, choices = options.run or covered, [run for run in RUNS if run in (*covered, *halves)]
    if absent := [run for run in runs if run not in choices]:
        raise InputError(
            f"It cannot give the run {absent[0]}. {option('run')} can be:"
            f" {', '.join(choices) or 'nothing, as its times match no known run'}."
        )
    early = [run for run in runs if run in SEMIANALYTIC]
    snr = float(options.snr_threshold or SNR_THRESHOLD) if early else None
    if snr is None:
        options.refuse("snr_threshold", because="only O1 and O2 injections are found by SNR")
    elif snr < release.lowest_snr:
        raise _snr_too_low(snr, release.lowest_snr)
    if early and len(early) == len(runs):
        options.refuse("searches", "far_threshold", because="no search ran on O1 and O2 injections")
        return _Cuts(runs=runs, searches={}, far=FAR_THRESHOLD, snr=snr)

    # A cumulative file names each search after its run, as in o3_gstlal.
    others = {"o3", "o4a", "o4b"} - {"o3" if run in HALVES_OF_O3 else run for run in runs}
    offered = [name for name in release.searches if name.partition("_")[0] not in others]
    if not offered:
        raise InputError("It has no column of false-alarm rates, so no row can be called found.")
    if unknown := [name for name in options.searches or () if name not in offered]:
        raise InputError(
            f"There is no search {unknown[0]!r}{' in that run' if options.run else ''}."
            f" {option('searches')} takes: {', '.join(offered)}."
        )
    searches = {n: release.searches[n] for n in offered if n in (options.searches or offered)}
    far = float(options.far_threshold or FAR_THRESHOLD)
    return _Cuts(runs=runs, searches=searches, far=far, snr=snr)


def _snr_too_low(threshold: float, lowest: float) -> InputError:
    return InputError(
        f"It stores no O1 or O2 row below an SNR of {lowest:.3g}, so a threshold of {threshold:g}"
        f" would miss some. Raise {option('snr_threshold')}."
    )


def _scan(release: Release, cuts: _Cuts, options: Options) -> tuple[Block, Any, int]:
    """The candidates, their numbers in the file, and how many found rows lie outside every run."""
    kept = [*release.columns, *filter(None, (release.weights, release.distance))]
    deciding = (release.gps_time, release.run_label, release.snr if cuts.snr else None)
    names = [*kept, *cuts.searches.values(), *filter(None, deciding)]
    count = release.stored.count(names)
    allowed = options.row_mask(count)
    parts: dict[str, list[Any]] = {name: [] for name in (*kept, _FAR)}
    found_by_run: Counter[str] = Counter()
    row_numbers, outside, lowest_snr = [], 0, np.inf
    for first in range(0, count, hdf5.BLOCK_ROWS):
        span = slice(first, min(first + hdf5.BLOCK_ROWS, count))
        block = release.stored.read(names, span, label=release.run_label or "")
        numbers = np.arange(span.start, span.stop)
        in_run = _runs_of_rows(release, cuts, block, numbers)
        nowhere = np.zeros(len(numbers), dtype=bool)
        early = in_run.get("o1", nowhere) | in_run.get("o2", nowhere)
        far = _lowest_far(cuts, block, numbers, early)
        if cuts.snr and release.snr:
            snr = block[release.snr]
            require(~early | (snr >= 0), snr, release.snr, "a number, not negative", numbers)
            far[early & (snr > cuts.snr)] = 0
            lowest_snr = min(lowest_snr, snr[early].min(initial=np.inf))
        far[~allowed[span]] = np.inf
        if cuts.runs:
            found = far < cuts.far
            outside += int(np.sum(found & ~np.any(list(in_run.values()), axis=0)))
            far[~np.any([in_run[run] for run in cuts.runs], axis=0)] = np.inf
            found_by_run.update({run: int(np.sum(found & in_run[run])) for run in cuts.runs})
        block[_FAR], is_kept = far, far < loosest_far(cuts.far)
        row_numbers.append(numbers[is_kept])
        for name, own in parts.items():
            own.append(block[name][is_kept])
    if cuts.snr and 1.05 * cuts.snr < lowest_snr < np.inf:
        raise _snr_too_low(cuts.snr, lowest_snr)
    _check_runs(cuts, found_by_run, outside if options.run is None else 0)
    rows = {name: np.concatenate(parts.pop(name)) for name in list(parts)}
    return rows, np.concatenate(row_numbers), outside


def _runs_of_rows(release: Release, cuts: _Cuts, block: Block, numbers: Any) -> dict[str, Mask]:
    runs = {*release.exposure.runs, *cuts.runs}
    if release.run_label:
        label = block[release.run_label]
        in_run = {run: label == run.encode() for run in sorted(runs)}
        known = np.any(list(in_run.values()), axis=0)
        require(known, label, release.run_label, f"one of {', '.join(in_run)}", numbers)
        return in_run
    if release.gps_time:
        time = block[release.gps_time]
        require(np.isfinite(time), time, release.gps_time, "finite", numbers)
        return {run: during(run, time) for run in runs}
    return {run: np.ones(len(numbers), dtype=bool) for run in runs}


def _lowest_far(cuts: _Cuts, block: Block, numbers: Any, early: Mask) -> Floats:
    lowest = np.full(len(numbers), np.inf)
    for name in cuts.searches.values():
        value = block[name]
        require(early | (value >= 0), value, name, "a number, not negative", numbers)
        with np.errstate(divide="ignore", over="ignore"):
            lowest = np.minimum(lowest, 1 / abs(value) if name.startswith("ifar_") else value)
    return np.where(early, np.inf, lowest)


def _check_runs(cuts: _Cuts, found_by_run: Counter[str], outside: int) -> None:
    empty = [run for run in cuts.runs if not found_by_run[run]]
    if rest := [run for run in cuts.runs if empty and run not in empty]:
        raise InputError(
            f"Nothing is found in {' or '.join(empty)}, whose time would still count. Change the"
            f" searches and thresholds, or set {option('run')} to {','.join(rest)}."
        )
    if found_by_run.total() and outside > 0.05 * found_by_run.total():
        warnings.warn(
            f"{outside:,} found injections lie outside {', '.join(cuts.runs)} and are left out.",
            JaxpdetWarning,
            stacklevel=6,
        )
