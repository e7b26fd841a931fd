"""Which runs, searches and thresholds make a row of a release found."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from jaxpdet.errors import InputError
from jaxpdet.injections.readers.options import EVERY_ROW, Options, option
from jaxpdet.injections.readers.own_table import signs_of_misses
from jaxpdet.injections.readers.release import Release
from jaxpdet.injections.readers.runs import HALVES_OF_O3, RUNS, SEMIANALYTIC

FAR_THRESHOLD = 1.0  # per year
SNR_THRESHOLD = 10.0


@dataclass(frozen=True, kw_only=True)
class Criteria:
    runs: tuple[str, ...]
    searches: Mapping[str, str]
    far: float
    snr: float | None
    offered: tuple[str, ...] = ()  # the columns of all searches of these runs

    def details(self) -> dict[str, Any]:
        by_far = {"searches": list(self.searches), "far_threshold": self.far}
        return (by_far if self.searches else {}) | ({"snr_threshold": self.snr} if self.snr else {})


def criteria(release: Release, options: Options) -> Criteria:
    covered = release.exposure.runs
    halves = HALVES_OF_O3 if "o3" in covered and not release.run_label else ()
    runs, choices = options.run or covered, [run for run in RUNS if run in (*covered, *halves)]
    if absent := [run for run in runs if run not in choices]:
        raise InputError(
            f"It cannot give the run {absent[0]}. {option('run')} can be:"
            f" {', '.join(choices) or 'left out, as its times match no known run'}."
        )
    _check_runs_can_be_told(release, runs, options)
    early = [run for run in runs if run in SEMIANALYTIC]
    snr = float(options.snr_threshold or SNR_THRESHOLD) if early else None
    if snr is None:
        options.refuse("snr_threshold", because="only O1 and O2 injections are found by SNR")
    elif release.snr not in release.stored.names:
        options.refuse("snr_threshold", because=f"the file has lost {release.snr}")
        if options.rows is None:
            raise InputError(
                f"Missing the column {release.snr}, which says which O1 and O2 rows are found. If"
                f" all are, confirm that with {EVERY_ROW}. Or choose later runs with"
                f" {option('run')}."
            )
        snr = None
    elif snr < release.lowest_snr:
        raise snr_too_low(snr, release.lowest_snr)
    if early and len(early) == len(runs):
        options.refuse("searches", "far_threshold", because="no search ran on O1 and O2 injections")
        return Criteria(runs=runs, searches={}, far=FAR_THRESHOLD, snr=snr)

    if not (offered := of_runs(release.searches, runs)):
        options.refuse("searches", "far_threshold", because="the file has lost its FARs")
        if options.rows is None and (release.searches or signs_of_misses(release.stored.names)):
            raise InputError(
                "It has no column of false-alarm rates, so it may hold missed injections too. Give"
                f" a mask of the found rows as {option('rows')}; or if all are found, confirm that"
                f" with {EVERY_ROW}."
            )
        return Criteria(runs=runs, searches={}, far=FAR_THRESHOLD, snr=snr)
    held = [name for name in offered if release.searches[name] in release.stored.names]
    if lost := [n for n in offered if n not in held and n in (options.searches or offered)]:
        raise InputError(
            f"Missing the columns {', '.join(release.searches[name] for name in lost)}. Copy them"
            " from the original file"
            + (f", or set {option('searches')} to {','.join(held)}." if held else ".")
        )
    if unknown := [name for name in options.searches or () if name not in offered]:
        raise InputError(
            f"There is no search {unknown[0]!r}{' in that run' if options.run else ''}."
            f" {option('searches')} takes: {', '.join(offered)}."
        )
    searches = {n: release.searches[n] for n in offered if n in (options.searches or offered)}
    far = float(options.far_threshold or FAR_THRESHOLD)
    columns = tuple(release.searches[name] for name in held)
    return Criteria(runs=runs, searches=searches, far=far, snr=snr, offered=columns)


def _check_runs_can_be_told(release: Release, runs: tuple[str, ...], options: Options) -> None:
    """Without times or labels, the searches of a run still tell its rows, and so can the caller."""
    covered = release.exposure.runs
    if release.gps_time or release.run_label or (len(runs) == 1 and options.rows is not None):
        return
    by_searches = release.searches and not release.pads_runs and set(runs) <= set(covered)
    if set(runs) & set(SEMIANALYTIC) or not (runs == covered or by_searches):
        searched = ",".join(run for run in covered if run not in SEMIANALYTIC)
        raise InputError(
            "It has lost the column that tells the run of each row. Copy it from the original"
            f" file, or choose one run with {option('run')} and its rows with {option('rows')}."
            + (f" For {searched}, --run is enough." if by_searches else "")
        )


def of_runs(searches: Iterable[str], runs: tuple[str, ...]) -> list[str]:
    """A cumulative file names each search after its run, as in o3_gstlal."""
    others = {"o3", "o4a", "o4b"} - {"o3" if run in HALVES_OF_O3 else run for run in runs}
    return [name for name in searches if name.partition("_")[0] not in others]


def snr_too_low(threshold: float, lowest: float) -> InputError:
    return InputError(
        f"It stores no O1 or O2 row below an SNR of {lowest:.4g}, so a threshold of {threshold:g}"
        f" would miss some. Raise {option('snr_threshold')} to that."
    )
