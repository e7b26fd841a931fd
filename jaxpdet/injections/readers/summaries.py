"""Tables of counts and of binned VTs."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxpdet._support import as_text, warn
from jaxpdet.errors import InputError
from jaxpdet.injections.summaries import BinnedVolumes, FoundCounts
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.quantities.names import simplified
from jaxpdet.tables.base import Table, listed
from jaxpdet.tables.binaries import read_column
from jaxpdet.tables.reading import every_block, open_table

_MAX_CELLS = 20_000
_AXIS_SPELLINGS = {
    "mass_1_source": ("m1", "mass_1", "mass_1_source"),
    "mass_2_source": ("m2", "mass_2", "mass_2_source"),
    "chirp_mass_detector": ("chirp_mass", "chirp_mass_detector"),
    "redshift": ("z", "redshift"),
}
_END_SPELLINGS = {
    "low": ("lo", "low", "lower", "min", "left", "from"),
    "high": ("hi", "high", "upper", "max", "right", "to"),
}
_EDGES = {
    f"{axis}_{end}": [x for name in names for word in words for x in (name + word, word + name)]
    for axis, names in _AXIS_SPELLINGS.items()
    for end, words in _END_SPELLINGS.items()
}
_OTHER_SPELLINGS = {"far_threshold": ["far"], "source_class": ["class"]}
_WORDS = ("run", "source_class")
# A column such as chi_eff_low limits the cells in a way that the fit would not know of.
# "to" ends too many other words to tell.
_EDGE_ENDINGS = tuple({*_END_SPELLINGS["low"], *_END_SPELLINGS["high"]} - {"to"})


def _positions(table: Table, spellings: Mapping[str, Sequence[str]]) -> dict[str, int]:
    known = {simplified(each): name for name, options in spellings.items() for each in options}
    positions: dict[str, int] = {}
    for position, column in enumerate(table.header):
        name = known.get(simplified(column))
        if name in positions:
            raise InputError(f"{table.label} has two columns for {name}; one is {column!r}.")
        if name is not None:
            positions[name] = position
        elif simplified(column).endswith(_EDGE_ENDINGS):
            raise InputError(
                f"{table.label} has the column {column!r}, which looks like the edge of a cell."
                " Cells can have edges in m1 and m2 (source frame), chirp_mass (detector frame)"
                " and z, with names such as m1_low and z_high."
            )
    if unread := [x for k, x in enumerate(table.header) if x and k not in positions.values()]:
        warn(
            f"{table.label}: these columns were not read: {listed(unread)}. If one limits the cells"
            " or gives their threshold, the fit will be wrong. Name such columns like z_low,"
            " m1_high or far_threshold (per year), and remove the others."
        )
    return positions


def _columns(source: Any, needed: Sequence[str], optional: Sequence[str]) -> dict[str, Any]:
    spellings = _EDGES | {x: [x, *_OTHER_SPELLINGS.get(x, [])] for x in (*needed, *optional)}
    with open_table(source, expected=needed) as table:
        header = {simplified(column) for column in table.header}
        if missing := [name for name in needed if name not in header]:
            raise InputError(
                f"{table.label} has no column {missing[0]!r}. It has {listed(table.header)}."
            )
        positions = _positions(table, spellings)
        parts: dict[str, list[Any]] = {name: [] for name in positions}
        for block in every_block(table, positions.values()):
            if block.rows[-1] >= _MAX_CELLS:
                raise InputError(f"{table.label} has over {_MAX_CELLS:,} cells. Merge some.")
            for name, position in positions.items():
                parts[name].append(
                    [as_text(cell).strip().lower() for cell in block.cells[position].to_pylist()]
                    if name in _WORDS
                    else read_column(table, block, name, position)
                )
    return {name: np.concatenate(blocks) for name, blocks in parts.items()}


def _ranges(columns: Mapping[str, Any]) -> dict[str, Floats]:
    ranges = {}
    for axis in _AXIS_SPELLINGS:
        ends = [columns.get(f"{axis}_{end}") for end in _END_SPELLINGS]
        if (ends[0] is None) != (ends[1] is None):
            raise InputError(f"The table gives only one end of the cells in {axis}.")
        if ends[0] is not None:
            ranges[axis] = np.column_stack(ends)  # type: ignore[arg-type]
    return ranges


def _within_classes(
    ranges: dict[str, Floats], classes: Any, neutron_star_max: float, heavy_min: float
) -> dict[str, Floats]:
    light, middle, anything = (0, neutron_star_max), (neutron_star_max, heavy_min), (0, np.inf)
    known = {
        "bns": (light, light),
        "nsbh": (middle, light),
        "bbh": (middle, middle),
        "heavy": ((heavy_min, np.inf), anything),
        "all": (anything, anything),
    }
    if unknown := sorted(set(classes) - set(known)):
        raise InputError(
            f"source_class must be BNS, NSBH, BBH, heavy or all; got {str(unknown[0])!r}."
        )
    limits = np.array([known[name] for name in classes])
    for body, axis in enumerate(("mass_1_source", "mass_2_source")):
        own = ranges.get(axis, np.array([anything]))
        ranges[axis] = np.clip(own, limits[:, body, :1], limits[:, body, 1:])
    return ranges


def _of_one_run(columns: dict[str, Any], run: str | None) -> tuple[dict[str, Any], list[str]]:
    """The rows of a run, or of its parts: o3 is o3a and o3b. And the name of each part."""
    if "run" not in columns:
        return columns, []
    present = list(dict.fromkeys(columns["run"].tolist()))
    parts = present if run is None else [name for name in present if name == run]
    parts = parts or [name for name in present if name[:-1] == run]
    if not parts or (run is None and len(parts) > 1):
        raise InputError(
            f"The table has the runs {', '.join(present)}"
            + ("" if run is None else f", but not {run}")
            + ". Choose one with --run (run= in Python)."
        )
    chosen = np.isin(columns["run"], parts)
    return {name: column[chosen] for name, column in columns.items()}, parts


def _summed(parts: Sequence[FoundCounts]) -> tuple[dict[str, Floats], Floats]:
    """The parts of a run, cell by cell. Edges that differ a little are averaged over the counts."""
    edges = [part._cells.edges for part in parts]
    for part, own in zip(parts, edges, strict=True):
        same = own.shape == edges[0].shape and np.allclose(own, edges[0], rtol=0.05, atol=0)
        if not (same and np.array_equal(part.far_threshold, parts[0].far_threshold)):
            raise InputError(
                "The parts of this run do not list the same cells in the same order, so their"
                " counts cannot be added. Choose one part."
            )
    totals = [part.found.sum() + 1 for part in parts]
    mean = np.where(edges[0] == edges[-1], edges[0], np.average(edges, axis=0, weights=totals))
    ranges = {name: mean[:, axis] for axis, name in enumerate(_AXIS_SPELLINGS)}
    return ranges, np.sum([part.found for part in parts], axis=0)


def _provenance(table: Any, details: dict[str, Any], **more: Any) -> dict[str, Any]:
    file = {"file": Path(table).name} if isinstance(table, str | Path) else {}
    return file | more | dict(details.pop("provenance", {}))


def read_counts(
    table: Any,
    *,
    run: str | None = None,
    neutron_star_max: float = 2.5,
    heavy_min: float = 100.0,
    **details: Any,
) -> FoundCounts:
    """Read the counts of found injections of one run, from a table with a cell in each row.

    Args:
        table: the path of a file, a dict of columns or a DataFrame. It has the column `found`, and
            edges such as `m1_low`, `m2_high`, `chirp_mass_low` and `z_high`. Component masses are
            in the source frame and the chirp mass is in the detector frame, all in Msun. It may
            also have `run`, `far_threshold` (per year) and `source_class` (BNS, NSBH, BBH, heavy
            or all).
        run: which to read, if it has several. "o3" adds the counts of o3a and o3b.
        neutron_star_max: for `source_class`, the heaviest neutron star, in source-frame Msun.
        heavy_min: for `source_class`, the primary mass above which a binary is "heavy".
        **details: the other attributes of `FoundCounts`. `draw` and `observing_time` (years) are
            required. Without `total_generated`, a fit takes the number of draws as unknown.

    Returns:
        The `FoundCounts`.

    Raises:
        InputError: if a column is missing or has a bad value, a column looks like an edge in
            another quantity, or the table has several runs and none is chosen.

    Warns:
        JaxpdetWarning: if a column is not read.
    """
    run = run and run.lower()
    columns, parts = _of_one_run(_columns(table, ["found"], ["far_threshold", *_WORDS]), run)
    if "far_threshold" in columns and details.get("far_threshold") is not None:
        raise InputError("The table states its own thresholds. Leave out far_threshold.")
    name = run or next(iter(parts), None)
    details["provenance"] = _provenance(table, details, **({"runs": [name]} if name else {}))
    each = []
    for chosen in [columns["run"] == part for part in parts] or [slice(None)]:
        own = {name: column[chosen] for name, column in columns.items()}
        ranges = _ranges(own)
        if "source_class" in own:
            ranges = _within_classes(ranges, own["source_class"], neutron_star_max, heavy_min)
        stated: Any = {name: own[name] for name in own.keys() & {"found", "far_threshold"}}
        each.append(FoundCounts(ranges=ranges, **details | stated))
    ranges, found = _summed(each)
    return FoundCounts(ranges=ranges, **details | stated | {"found": found})


def read_volumes(table: Any, **details: Any) -> BinnedVolumes:
    """Read binned VTs, from a table with a cell in each row.

    Args:
        table: the path of a file, a dict of columns or a DataFrame. It has the columns `vt` and
            `sigma` in Gpc^3 yr, as `BinnedVolumes` defines them, and the edges `m1_low`, `m1_high`,
            `m2_low`, `m2_high` (source frame, Msun), `z_low` and `z_high`.
        **details: the other attributes of `BinnedVolumes`. `observing_time` (years) is required.

    Returns:
        The `BinnedVolumes`.

    Raises:
        InputError: if a column is missing or has a bad value, or cells overlap.

    Warns:
        JaxpdetWarning: if a column is not read.
    """
    columns = _columns(table, ["vt", "sigma"], [])
    details["provenance"] = _provenance(table, details)
    return BinnedVolumes(
        ranges=_ranges(columns), vt=columns["vt"], sigma=columns["sigma"], **details
    )
