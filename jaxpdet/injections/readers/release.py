"""What a layout of the LVK releases says of a file."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from jaxpdet.errors import InputError
from jaxpdet.injections.readers.coordinates import MASSES, Converted
from jaxpdet.injections.readers.hdf5 import Block, Stored, stated_number
from jaxpdet.injections.readers.options import Options, option
from jaxpdet.injections.readers.runs import YEAR, Exposure


@dataclass(frozen=True, kw_only=True)
class Release:
    """Where a layout keeps things. Text fields name columns.

    Attributes:
        layout: its name, for the provenance.
        stored: the file's rows.
        exposure: as the file states it.
        columns: those that `convert` reads: both masses, the redshift, then the rest.
        convert: from a block of those columns to the columns and density of `Campaign`.
        searches: the column of each search. It holds a FAR per year, or if its name starts with
            "ifar_", the inverse.
        usual_searches: those of the file as it was released.
        weights: a factor for each row, where draws were not spread evenly.
        distance: the luminosity distance in Mpc, against which the cosmology is checked.
        snr: what decides O1 and O2 rows. Rows below `lowest_snr` were not stored.
        gps_time, run_label: either tells a row's run.
        mixed_runs: those whose draws were made by several laws.
        pads_runs: the stated time runs well past the runs, so theirs is always used instead.
        has_known_law: one population was drawn, so a file that matches no known law is suspect.
    """

    layout: str
    stored: Stored
    exposure: Exposure
    columns: tuple[str, ...]
    convert: Callable[[Block], Converted]
    searches: Mapping[str, str]
    usual_searches: tuple[str, ...] = ()
    weights: str | None = None
    distance: str | None = None
    snr: str | None = None
    lowest_snr: float = 0.0
    gps_time: str | None = None
    run_label: str | None = None
    mixed_runs: tuple[str, ...] = ()
    pads_runs: bool = False
    has_known_law: bool = False


def stated_exposure(stored: Stored, time_name: str, options: Options) -> Exposure:
    """From the attributes, or from the caller where those are lost."""
    total, years = options.total_generated, options.observing_time
    own_total = stated_number(stored.holders, "total_generated", given=total)
    if total and MASSES[0] in stored.names and own_total == stored.count(MASSES[:1]):
        own_total = None  # overwritten after a cut
    time = stated_number(stored.holders, time_name, given=years)
    own_years = time and time / YEAR
    # Early mixtures of the LVK hold seconds under this name, and people's own copies years.
    if not time and (time := stated_number(stored.holders, "analysis_time", given=years)):
        own_years = time / YEAR if time >= 1000 else time
    lost = {
        "total_generated": not (own_total or total) and option("total_generated"),
        time_name: not (own_years or years) and f"{option('observing_time')}, in years",
    }
    if steps := [f"{name} is missing: give {step}." for name, step in lost.items() if step]:
        raise InputError(
            f"The attribute {' '.join(steps)} Use the values of the whole release, whatever was cut"
            " from it."
        )
    return Exposure(
        options.settle("total_generated", own_total, "the number generated"),
        options.settle("observing_time", own_years, "the observing time in years"),
        (),
        "calendar",
    )
