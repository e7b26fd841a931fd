"""One pass over a release, which keeps the found rows and the near misses."""

import dataclasses
from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxpdet._support import warn
from jaxpdet.errors import InputError
from jaxpdet.injections.cells import Indices, Mask
from jaxpdet.injections.draws import DrawLaw
from jaxpdet.injections.readers import hdf5, losses
from jaxpdet.injections.readers.assembly import Contents, candidates_of, loosest_far
from jaxpdet.injections.readers.coordinates import without_density
from jaxpdet.injections.readers.criteria import (
    FAR_THRESHOLD,
    SNR_THRESHOLD,
    Criteria,
    criteria,
    of_runs,
    snr_too_low,
)
from jaxpdet.injections.readers.hdf5 import Block, hint, require
from jaxpdet.injections.readers.options import EVERY_ROW, WITHOUT_DENSITY, Options, option
from jaxpdet.injections.readers.release import Release
from jaxpdet.injections.readers.runs import RUNS, SEMIANALYTIC, YEAR, during
from jaxpdet.kernels.quadrature import Floats

_FAR = "lowest FAR"
_HOW_TO_MISS = "A miss has a FAR of inf, or an IFAR of 0."


class _Scan(NamedTuple):
    block: Block  # the candidates
    numbers: Indices  # their rows in the file
    rows: int  # in the file
    outside: int  # found rows that lie outside every run
    loosest: Floats  # the highest FARs of any rows, rising


def extract(release: Release, options: Options) -> Contents:
    """The rows that pass the thresholds in the chosen runs."""
    exposure = release.exposure
    if options.observing_time or options.total_generated:
        losses.check_given_time(exposure)
    missing = [name for name in release.columns if name not in release.stored.names]
    if missing and not options.has_draw and not set(missing) & set(release.columns[:3]):
        raise InputError(
            f"Missing the columns {', '.join(missing)}, so the stored density cannot be used. Copy"
            f" them from the original file, or if one law drew every row, give {option('draw')}."
        )
    if not (has_density := not (missing or options.ignore_density)):
        columns, convert = without_density(release.stored.names, release.columns[2])
        release = dataclasses.replace(release, columns=columns, convert=convert)
    wanted = criteria(release, options)
    if not has_density and isinstance(options.draw, DrawLaw):
        _check_one_law(release, wanted.runs)
    if options.run or (release.pads_runs and wanted.runs):
        exposure = exposure.narrowed_to(wanted.runs)
    scan = _scan(release, wanted, options)
    block, numbers, outside = scan.block, scan.numbers, scan.outside
    doubts = list(_doubts(release, wanted, scan, options))
    cut_doubts = (
        [] if options.rows is not None else list(_lost_rows(release, wanted, scan, options))
    )
    far, candidates = block.pop(_FAR), None
    if wanted.searches and not set(wanted.runs) & set(SEMIANALYTIC):
        with np.errstate(all="ignore"):
            rows, weights = release.convert(block)[0], block.get(release.weights or "")
        candidates = candidates_of(rows, far, wanted.far, weights)
        del rows, weights
    numbers = numbers[far < wanted.far]
    block = {name: block.pop(name)[far < wanted.far] for name in list(block)}
    for name, column in block.items():
        advice = WITHOUT_DENSITY if name.startswith(("sampling_pdf", "lnpdraw")) else ""
        require(np.isfinite(column), column, name, "finite", numbers, advice)
        if name.startswith(("mass", "sampling_pdf")):
            require(column > 0, column, name, "positive", numbers, advice)
    with np.errstate(all="ignore"):  # `Campaign` names whatever is not finite
        found, log_density = release.convert(block)
    details = {"layout": release.layout, **wanted.details()}
    return Contents(
        found=found,
        log_draw_density=log_density if has_density else None,
        weights=block[release.weights] if release.weights else None,
        luminosity_distance=block[release.distance] if release.distance else None,
        exposure=exposure,
        candidates=candidates,
        has_known_law=release.has_known_law,
        doubts=doubts,
        signs_of_a_cut=cut_doubts,
        details=details | ({"found_outside_runs": outside} if outside else {}),
    )


def _check_one_law(release: Release, runs: tuple[str, ...]) -> None:
    if mixed := [run for run in runs if run in release.mixed_runs]:
        rest = ",".join(run for run in release.exposure.runs if run not in release.mixed_runs)
        raise InputError(
            f"Several laws made its draws of {', '.join(mixed)}, so one cannot stand for the stored"
            " density. Use that density, from the original file"
            + (f", or set {option('run')} to {rest}." if rest else ".")
        )


def _doubts(release: Release, wanted: Criteria, scan: _Scan, options: Options) -> Iterator[str]:
    total, accepted = release.exposure.total_generated, hint(release.stored.holders, "n_accepted")
    if total in (scan.rows, accepted):
        advice = f"Give the number drawn before any cut, as {option('total_generated')}."
        # Pseudo-injections, which have no times, rightly have as many draws as rows.
        is_real = release.gps_time or release.run_label or accepted
        if is_real and np.sum(scan.block[_FAR] < wanted.far) == total:
            raise InputError(f"All {total:,.0f} draws would count as found. {advice}")
        if hint(release.stored.holders, "n_rejected") or options.total_generated:
            yield f"{total:,.0f} is the number of rows stored, not of all draws. {advice}"
    absent = [n for n in of_runs(release.usual_searches, wanted.runs) if n not in release.searches]
    if wanted.searches and absent and not options.searches:
        yield (
            f"It lacks the searches {', '.join(absent)}, so what only they found counts as missed."
            f" If that is meant, set {option('searches')} to {','.join(wanted.searches)}."
        )
    if release.gps_time and options.rows is None:
        times = scan.block[release.gps_time][scan.block[_FAR] < wanted.far]
        yield from losses.of_times(wanted.runs, times)
    if not wanted.searches and options.rows is None and not wanted.snr:
        yield (
            "It has no false-alarm rates, so every row counts as found. If each is, confirm that"
            f" with {EVERY_ROW}."
        )
    if release.pads_runs and wanted.runs:
        in_runs = sum(RUNS[run].seconds for run in release.exposure.runs) / YEAR
        if options.observing_time and options.observing_time < 1.02 * in_runs:
            yield (
                "The time given is that of the run, but the release's draws span whole months. If"
                " the number generated is the release's, give its total_analysis_time, in years."
            )
        if not release.gps_time and options.rows is None:
            yield (
                "Without time_geocenter, rows found outside the run count too: 0.4 % more in O4a."
                f" If there are none, confirm that with {EVERY_ROW}."
            )


def _lost_rows(release: Release, wanted: Criteria, scan: _Scan, options: Options) -> Iterator[str]:
    found = scan.block[_FAR] < wanted.far
    is_whole = wanted.runs == release.exposure.runs and not options.searches
    if is_whole and wanted.far >= FAR_THRESHOLD and (wanted.snr or 0) <= SNR_THRESHOLD:
        total = release.exposure.total_generated
        is_loose = wanted.far > FAR_THRESHOLD or (wanted.snr or np.inf) < SNR_THRESHOLD
        yield from losses.of_count(total, int(found.sum()) + scan.outside, may_be_more=is_loose)
    if not options.run:
        accepted = hint(release.stored.holders, "n_accepted")
        yield from losses.of_rows(scan.rows, accepted, scan.loosest)


def _scan(release: Release, wanted: Criteria, options: Options) -> _Scan:
    kept = [*release.columns, *filter(None, (release.weights, release.distance, release.gps_time))]
    deciding = (release.run_label, release.snr if wanted.snr else None)
    names = [*kept, *wanted.offered, *filter(None, deciding)]
    count = release.stored.count(names)
    allowed = options.row_mask(count)
    parts: dict[str, list[Any]] = {name: [] for name in (*kept, _FAR)}
    found_by_run: Counter[str] = Counter()
    row_numbers, outside, lowest_snr, loosest = [], 0, np.inf, np.empty(0)
    for first in range(0, count, hdf5.BLOCK_ROWS):
        span = slice(first, min(first + hdf5.BLOCK_ROWS, count))
        block = release.stored.read(names, span, label=release.run_label or "")
        numbers = np.arange(span.start, span.stop)
        in_run = _runs_of_rows(release, wanted, block, numbers)
        nowhere = np.zeros(len(numbers), dtype=bool)
        early = in_run.get("o1", nowhere) | in_run.get("o2", nowhere)
        for name in wanted.searches.values():
            is_rate = early | (block[name] >= 0)
            require(is_rate, block[name], name, "a number, not negative", numbers, _HOW_TO_MISS)
        far = _lowest_far(wanted.searches.values(), block, len(numbers))
        far[early] = np.inf if wanted.snr else 0
        chosen = np.any([in_run[run] for run in wanted.runs], axis=0) if wanted.runs else ~nowhere
        if wanted.offered:
            in_any = _lowest_far(wanted.offered, block, len(numbers))[chosen & ~early]
            loosest = np.sort(np.concatenate([loosest, in_any]))[-losses.LOOSEST :]
        if wanted.snr and release.snr:
            snr = block[release.snr]
            require(~early | (snr >= 0), snr, release.snr, "a number, not negative", numbers)
            far[early & (snr > wanted.snr)] = 0
            lowest_snr = min(lowest_snr, snr[early].min(initial=np.inf))
        far[~allowed[span]] = np.inf
        if wanted.runs:
            found = far < wanted.far
            outside += int(np.sum(found & ~np.any(list(in_run.values()), axis=0)))
            far[~chosen] = np.inf
            found_by_run.update({run: int(np.sum(found & in_run[run])) for run in wanted.runs})
        block[_FAR], is_kept = far, far < loosest_far(wanted.far)
        row_numbers.append(numbers[is_kept])
        for name, own in parts.items():
            own.append(block[name][is_kept])
    # The more rows, the nearer to the threshold the lowest must be: some 30 would lie in this gap.
    gap = np.clip(10 / (1 + found_by_run["o1"] + found_by_run["o2"]), 0.002, 0.05)
    if wanted.snr and (1 + gap) * wanted.snr < lowest_snr < np.inf:
        raise snr_too_low(wanted.snr, lowest_snr)
    losses.check_far_threshold(loosest, found_by_run.total() or count, wanted.far)
    _check_runs(wanted, found_by_run, outside if options.run is None else 0)
    rows = {name: np.concatenate(parts.pop(name)) for name in list(parts)}
    return _Scan(rows, np.concatenate(row_numbers), count, outside, loosest)


def _runs_of_rows(
    release: Release, wanted: Criteria, block: Block, numbers: Indices
) -> dict[str, Mask]:
    runs = {*release.exposure.runs, *wanted.runs}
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
    return {run: np.ones(len(numbers), dtype=bool) for run in wanted.runs}


def _lowest_far(columns: Collection[str], block: Block, count: int) -> Floats:
    """Of each row. With no column, every row is found."""
    lowest = np.full(count, np.inf if columns else 0.0)
    for name in columns:
        value = block[name]
        with np.errstate(divide="ignore", over="ignore"):
            lowest = np.fmin(lowest, 1 / abs(value) if name.startswith("ifar_") else value)
    return lowest


def _check_runs(wanted: Criteria, found_by_run: Counter[str], outside: int) -> None:
    empty = [run for run in wanted.runs if not found_by_run[run]]
    if rest := [run for run in wanted.runs if empty and run not in empty]:
        raise InputError(
            f"Nothing is found in {' or '.join(empty)}, whose time would still count. Change the"
            f" searches and thresholds, or set {option('run')} to {','.join(rest)}."
        )
    if found_by_run.total() and outside > 0.05 * found_by_run.total():
        warn(f"{outside:,} found injections lie outside {', '.join(wanted.runs)} and are left out.")
