"""Signs that a file is no longer as it was released, in a way that would change its numbers."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxpdet.errors import InputError
from jaxpdet.injections.readers.options import EVERY_ROW, option
from jaxpdet.injections.readers.runs import HALVES_OF_O3, RUNS, YEAR, Exposure, during
from jaxpdet.kernels.quadrature import Floats

LOOSEST = 50  # how many of a file's highest FARs show where it ends
_CROWDED = 20  # rows so close to a table's end that the gap beyond is no accident
_IF_CUT = (
    f"State a cut in mass or redshift with {option('cut')}, and a cut to one run with"
    f" {option('run')}. If every row that passes your threshold is there, confirm that with"
    f" {EVERY_ROW}."
)


class _Published(NamedTuple):
    seconds: float
    found: int  # at the default thresholds; the lowest of the counts in use, such as without cWB


# By the number generated. From the releases on Zenodo, and from printouts of their files.
_PUBLISHED = {
    73_957_576: _Published(28_749_576, 78_864),
    86_318_296: _Published(28_749_576, 219_071),
    73_280_199: _Published(63_129_577, 40_969),
    189_541_615: _Published(63_129_577, 260_968),
    433_157_717: _Published(23_846_400, 474_603),
    870_454_872: _Published(52_962_816, 986_829),
    697_580_768: _Published(43_151_200, 589_066),
    1_130_738_485: _Published(66_997_600, 1_065_922),
    1_568_035_640: _Published(96_114_016, 1_578_148),
}


def _published(total: float) -> _Published | None:
    return next((entry for n, entry in _PUBLISHED.items() if abs(total - n) <= 1), None)


def check_given_time(exposure: Exposure) -> None:
    """The number generated and the time go together, so neither may be that of a part."""
    years, known = exposure.years, _published(exposure.total_generated)
    if known and not math.isclose(known.seconds / YEAR, years, rel_tol=5e-3):
        raise InputError(
            f"The release of {exposure.total_generated:,.0f} draws spans"
            f" {known.seconds / YEAR:.7g} yr, not {years:.7g}. Give that as"
            f" {option('observing_time')}, whatever was cut, and choose a run with {option('run')}."
        )
    if years < 0.97 * (least := sum(RUNS[run].seconds for run in exposure.runs) / YEAR):
        raise InputError(
            f"The file has {', '.join(exposure.runs)}, which take at least {least:.4g} yr; got"
            f" {years:.4g}. Give the time of the whole release as {option('observing_time')}, and"
            f" choose a run with {option('run')}."
        )


def of_count(total: float, found: int, *, may_be_more: bool = False) -> Iterator[str]:
    """Fewer found rows than the release with these draws has, or far more."""
    if (known := _published(total)) and found > 1.6 * known.found and not may_be_more:
        yield (
            f"The release of {total:,.0f} draws has about {known.found:,} found injections, but"
            f" this file has {found:,}. Remove rows that are there twice or were missed, or"
            f" confirm with {EVERY_ROW}."
        )
    elif known and found < 0.995 * known.found:
        yield (
            f"The release of {total:,.0f} draws has at least {known.found:,} found injections, but"
            f" this file has {found:,}. Those that were cut count as missed. {_IF_CUT}"
        )


def of_rows(rows: int, accepted: float | None, loosest: Floats) -> Iterator[str]:
    """Rows are gone, yet some that no search saw remain, so the cut was not on FAR."""
    if accepted and rows < accepted and np.isinf(loosest).any():
        yield (
            f"The file has {rows:,} of its {accepted:,.0f} rows (n_accepted), and not for a cut on"
            f" FAR. Found rows that were cut count as missed. {_IF_CUT}"
        )


def of_times(runs: tuple[str, ...], times: Floats) -> Iterator[str]:
    """Found rows that stop well short of the ends of their run."""
    parts = [part for run in runs for part in (HALVES_OF_O3 if run == "o3" else (run,))]
    for run in parts:
        own = times[during(run, times)]
        if not len(own) and np.sum(during("o3", times)) >= 30 and run in HALVES_OF_O3:
            rest = ",".join(part for part in parts if part != run)
            raise InputError(
                f"Nothing is found in {run}, whose time would still count. Set {option('run')} to"
                f" {rest}."
            )
        share = np.ptp(own) / RUNS[run].seconds if len(own) >= 150 else 1
        if share < 0.9 and RUNS[run].time_kind == "calendar":
            yield (
                f"The found rows span {share:.0%} of {run}. VT is that of their span, but a fit"
                " would spread it over the whole run. Fit the file as it was released."
            )


def check_far_threshold(loosest: Floats, count: int, threshold: float) -> None:
    """Refuse a threshold looser than the one at which a file of `count` rows was cut."""
    if len(loosest) < 10 or not 0 < loosest[0] < (highest := loosest[-1]) < threshold:
        return
    # Rows per e-fold of FAR, carried on to the threshold.
    lost = len(loosest) * math.log(threshold / highest) / math.log(highest / loosest[0])
    if lost > max(10, count / 500) or highest < 1 < threshold:
        step = 10.0 ** (math.floor(math.log10(highest)) - 2)
        raise InputError(
            f"It was cut at a FAR of {highest:.3g} a year, so a threshold of {threshold:g} would"
            f" miss rows. Set {option('far_threshold')} to {(highest // step + 1) * step:.3g} or"
            " less."
        )


def of_threshold(name: str, values: Floats, threshold: float) -> Iterator[str]:
    """Every row of a table passes a threshold on `snr` or `far`, and they stop well short of it."""
    with np.errstate(divide="ignore"):
        margins = np.log(values / threshold) * (1 if name == "snr" else -1)
    least = margins.min()
    # Many rows in a stretch of half the empty one. Rounded values leave none strictly inside it.
    if np.sum((least < margins) & (margins < 1.5 * least)) >= _CROWDED:
        edge = values[margins.argmin()]
        yield (
            f"Every row passes the threshold of {threshold:g} on {name}, and they end at"
            f" {edge:.4g}. If the table was cut there, set {option(f'{name}_threshold')} to that."
        )
