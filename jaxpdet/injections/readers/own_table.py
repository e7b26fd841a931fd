"""A user's own campaign, in any table that `jaxpdet.tables` reads."""

import re
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpdet._support import warn
from jaxpdet.errors import InputError
from jaxpdet.injections.campaign import DrawSamples
from jaxpdet.injections.cells import Mask
from jaxpdet.injections.readers.assembly import Contents, candidates_of
from jaxpdet.injections.readers.hdf5 import MAX_ROWS, require
from jaxpdet.injections.readers.losses import of_threshold
from jaxpdet.injections.readers.options import EVERY_ROW, WITHOUT_DENSITY, Options, option
from jaxpdet.injections.readers.table_exposure import Stated, table_exposure
from jaxpdet.kernels.cosmology import Cosmology
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model import inputs
from jaxpdet.tables.base import Table, listed
from jaxpdet.tables.binaries import read_whole
from jaxpdet.tables.columns import Choice, choose_columns, position_of
from jaxpdet.tables.reading import every_block, open_table

FOUND = ("found", "is_found", "detected", "is_detected")
_DISTANCES = ("redshift", "luminosity_distance")
_DENSITIES = ("prior", "log_draw_density")
_OPTIONAL = ("found", "weight", *_DENSITIES, *_DISTANCES)
_ABOUT_FINDING = re.compile(
    r"snr|false.?alarm|(?<![a-z])(i?far|p.?astro|found|missed|recovered|detect(ed|able|ion))(?![a-z])"
    r"|^det$"
)
_RHO = re.compile(r"(?<![a-z])rho", re.IGNORECASE)
_SAY_WHICH = (
    "Say which rows are found, with --column found=COLUMN, --far-threshold or --snr-threshold; or"
    f" if all are, with {EVERY_ROW}. A threshold reads the column far or snr: map another with"
    " --column snr=COLUMN."
)
_ENOUGH_ROWS = 10  # for a column of two values to be no accident
_CAMEL_HUMP = re.compile(r"(?<=[a-z])(?=[A-Z])")
_PAIRS = (inputs.SOURCE_MASSES, inputs.ALIGNED_SPINS, ("a_1", "a_2"), ("cos_tilt_1", "cos_tilt_2"))
_SPINS = ("chi_eff", "chi_p", *inputs.ALIGNED_SPINS, *inputs.COMPONENT_SPINS)


def read(file: Path, stated: Stated, options: Options) -> Contents:
    options.refuse("searches", because="the file is no LVK release, but a table")
    given = {"far": options.far_threshold, "snr": options.snr_threshold}
    thresholds = {name: value for name, value in given.items() if value is not None}
    columns = dict(options.columns or {})
    with _opened(file, options) as table:
        for name, spellings in (("found", FOUND), ("weight", ("mixture_weight",))):
            usual = [each for each in spellings if position_of(table, each) is not None]
            if usual and name not in columns:
                columns[name] = usual[0]
        choice = choose_columns(
            table,
            columns=columns,
            frame=options.frame,
            spins=options.spins,
            extras=[*_OPTIONAL, *thresholds],
            optional=_OPTIONAL,
        )
        says_what_is_found = bool(thresholds) or "found" in columns or options.rows is not None
        if not says_what_is_found:
            check_all_are_found(table.header)
        marks = [] if says_what_is_found else _possible_marks(table, choice)
        choice = _without_unclear_prior(choice, options)
        if options.ignore_density:
            kept = {k: at for k, at in choice.positions.items() if k not in _DENSITIES}
            choice = replace(choice, positions=kept)
        _check_spins_of_density(choice)
        values = _values(table, choice, options.known_cosmology)
    count = len(next(iter(values.values())))
    allowed = options.row_mask(count)
    is_found = _is_found(values, thresholds, count) & allowed
    log_density = _log_density(values, count)
    rows = _source_frame(values, options.known_cosmology or Cosmology())
    if log_density is None:  # a density would be that of the bodies as they are labelled
        rows = _heavier_first(rows)
    found = {name: column[is_found] for name, column in rows.items()}
    log_density = None if log_density is None else log_density[is_found]
    exposure = table_exposure(stated, found, log_density, options)
    if is_found.sum() == exposure.total_generated and log_density is None:
        raise InputError(
            "Every draw would count as found. Name the column that marks the found ones with"
            " --column found=COLUMN (columns= in Python)."
        )
    for name, threshold in thresholds.items():
        for problem in of_threshold(name, values[name], threshold):
            warn(problem)
    if marks:
        warn(
            f"Every row of {file.name} counts as found, but {listed(marks, 5)} may mark missed"
            f" ones. {_SAY_WHICH}"
        )
    # A cut table that has densities can be reweighted. One without is refused as a sample.
    is_own_sample = not (options.has_draw or is_found.all()) and (
        count == exposure.total_generated or log_density is None
    )
    both = all(name in values for name in _DISTANCES)
    candidates = None
    if options.far_threshold and not options.snr_threshold:
        far = np.where(allowed & values.get("found", True), values["far"], np.inf)
        candidates = candidates_of(rows, far, options.far_threshold, values.get("weight"))
    return Contents(
        found=found,
        exposure=exposure,
        log_draw_density=log_density,
        weights=values["weight"][is_found] if "weight" in values else None,
        luminosity_distance=values["luminosity_distance"][is_found] if both else None,
        every_draw=DrawSamples(rows, is_found) if is_own_sample else None,
        candidates=candidates,
        details={"layout": "table", **{f"{k}_threshold": v for k, v in thresholds.items()}},
    )


def read_samples(file: Path, cosmology: Cosmology, options: Options) -> DrawSamples:
    """Samples of the draw law, in a table with the same column names as the campaign's."""
    about_rows = ("found", "weight", *_DENSITIES, "far", "snr")
    columns = {k: v for k, v in (options.columns or {}).items() if k not in about_rows}
    with _opened(file, options) as table:
        choice = choose_columns(
            table,
            columns=columns,
            frame=options.frame,
            spins=options.spins,
            extras=["weight", *_DISTANCES],
            optional=["weight", *_DISTANCES],
        )
        values = _values(table, choice, cosmology)
    if np.ptp(values.get("weight", 0)) > 0:
        raise InputError(f"The samples in {file} have weights. Resample them to equal weights.")
    return DrawSamples(_heavier_first(_source_frame(values, cosmology)))


def _opened(file: Path, options: Options) -> AbstractContextManager[Table]:
    expected = (options.columns or {}).values()
    return open_table(file, key=options.key, encoding=options.encoding, expected=expected)


def _values(table: Table, choice: Choice, cosmology: Cosmology | None) -> dict[str, Any]:
    return read_whole(table, choice, cosmology, ["found"], max_rows=MAX_ROWS)


def signs_of_misses(header: Iterable[str]) -> list[str]:
    return [name for name in header if _ABOUT_FINDING.search(_CAMEL_HUMP.sub("_", name).casefold())]


def check_all_are_found(header: Sequence[str]) -> None:
    if signs := signs_of_misses(header):
        raise InputError(
            f"It has the columns {listed(signs, 5)}, so it may hold missed injections too."
            f" {_SAY_WHICH}"
        )


def _possible_marks(table: Table, choice: Choice) -> list[str]:
    """Unread columns that may tell found from missed, whatever they are called."""
    unread = sorted(set(range(len(table.header))) - set(choice.positions.values()))
    block = next(every_block(table, unread, may_be_empty=True), None) if unread else None
    if block is None or len(block.rows) < _ENOUGH_ROWS:
        return []
    names = {table.header[k]: len(block.cells[k].unique()) for k in unread}
    return [name for name, values in names.items() if values == 2 or _RHO.search(name)]


def _without_unclear_prior(choice: Choice, options: Options) -> Choice:
    """Codes disagree on the coordinates of `prior`. Only gwpopulation's can be told by sight."""
    coordinates = choice.positions.keys() - {*_OPTIONAL, "far", "snr", *_SPINS}
    is_clear = (
        coordinates - {"mass_1", "mass_1_source"} == {"mass_ratio"}
        and choice.frame == "source"
        and "redshift" in choice.positions
        and options.spins is None
    )
    if "prior" not in choice.positions or is_clear:
        return choice
    if "prior" in (options.columns or {}) or not (
        options.has_draw or "log_draw_density" in choice.positions
    ):
        raise InputError(
            "The coordinates of its column prior are unclear. Give ln of the density in the"
            " source-frame primary mass, mass ratio, redshift and spins as the column"
            f" log_draw_density, or declare the law with {option('draw')}. Either way, leave out"
            " --column prior=COLUMN."
        )
    positions = {name: at for name, at in choice.positions.items() if name != "prior"}
    return replace(choice, positions=positions)


def _check_spins_of_density(choice: Choice) -> None:
    converts_spins = choice.spins or choice.positions.keys() & {"spin_1x", "tilt_1"}
    if converts_spins and "log_draw_density" in choice.positions:
        raise InputError(
            "log_draw_density must be a density in the table's own spin columns, and those must be"
            " a_1, a_2, cos_tilt_1 and cos_tilt_2, or spin_1z and spin_2z, or chi_eff. Convert"
            " both, and leave out --spins."
        )


def _is_found(values: dict[str, Any], thresholds: dict[str, Any], count: int) -> Mask:
    """Marked as found, and past either threshold."""
    passes = np.full(count, not thresholds)
    for name, threshold in thresholds.items():
        # Some codes write -1 for a miss, which would pass a cut on FAR.
        require(values[name] >= 0, values[name], name, "zero or more", range(count))
        passes |= values[name] < threshold if name == "far" else values[name] > threshold
    return np.asarray(passes & values.get("found", True))


def _log_density(values: dict[str, Any], count: int) -> Floats | None:
    if "log_draw_density" in values or "prior" not in values:
        return values.get("log_draw_density")
    prior = values["prior"]
    is_valid = (prior > 0) & (prior < np.inf)
    require(is_valid, prior, "prior", "positive and finite", range(count), WITHOUT_DENSITY)
    return np.log(prior)


def _source_frame(values: dict[str, Any], cosmology: Cosmology) -> dict[str, Floats]:
    with jax.enable_x64(True):
        if "redshift" in values:
            z = values["redshift"]
        elif "luminosity_distance" in values:
            z = np.asarray(cosmology.redshift_at_luminosity_distance(values["luminosity_distance"]))
        else:
            z = np.asarray(cosmology.redshift_at_comoving_distance(values["comoving_distance"]))
    masses = {
        source: values[source] if source in values else values[detector] / (1 + z)
        for source, detector in zip(inputs.SOURCE_MASSES, inputs.DETECTOR_MASSES, strict=True)
    }
    return masses | {"redshift": z} | {name: values[name] for name in _SPINS if name in values}


def _heavier_first(rows: dict[str, Floats]) -> dict[str, Floats]:
    swap, ordered = rows["mass_2_source"] > rows["mass_1_source"], dict(rows)
    for first, second in _PAIRS:
        if first in rows:
            ordered[first] = np.where(swap, rows[second], rows[first])
            ordered[second] = np.where(swap, rows[first], rows[second])
    return ordered
