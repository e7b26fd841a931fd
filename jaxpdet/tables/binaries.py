"""From the cells of the chosen columns to the arguments of `Model.pdet`."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxpdet.errors import InputError
from jaxpdet.kernels.cosmology import Cosmology
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model import inputs
from jaxpdet.quantities.consistency import Audit
from jaxpdet.quantities.names import ANY_MASS, MASSES
from jaxpdet.quantities.units import converted, our_unit
from jaxpdet.tables.base import Block, Table, pa
from jaxpdet.tables.cells import to_flags, to_numbers
from jaxpdet.tables.columns import MAGNITUDES, Choice, choose_columns
from jaxpdet.tables.reading import every_block, open_table

MAX_ROWS = 100_000_000  # of a table that is held in memory; the command line has no limit
_ONE = 1 + 1e-6  # after rounding in float32
_RULES = {
    **inputs._RULES,
    **dict.fromkeys(ANY_MASS, inputs._RULES["mass_1_source"]),
    **{f"spin_{body}{axis}": inputs._RULES["spin_1z"] for body in "12" for axis in "xy"},
    **dict.fromkeys(
        ["tilt_1", "tilt_2"], ("(but for its sign) in [0, pi] radians", lambda x: abs(x) <= 3.1416)
    ),
    # Above 1 it may be either m2 / m1 or m1 / m2, which are different binaries.
    "mass_ratio": ("the lighter mass over the heavier, in (0, 1]", lambda x: (x > 0) & (x <= _ONE)),
    "weight": inputs._RULES["redshift"],
}
_NO_TILTS = (
    "the table has spin magnitudes but no tilts, and pdet depends on both. Say what to assume with"
    " --spins aligned (along the orbit), --spins zero (no spin) or, in predict, --spins isotropic;"
    ' in Python, spins="aligned".'
)
_ANY_NUMBER = ("a number", lambda x: ~np.isnan(x))


def read_column(
    table: Table, block: Block, name: str, position: int, blank: bool = False
) -> Floats:
    """The cells of one quantity, in our units: valid, or as they come with NaN for a `blank`."""
    values = to_numbers(table, block, position, blank=blank)
    values = converted(values, our_unit(name), table.header[position], table.units)
    expected, is_valid = _RULES.get(name, _ANY_NUMBER)
    if not blank and (bad := ~is_valid(values)).any():
        raise table.error(block, bad, position, f"{name} must be {expected}; got {values[bad][0]}.")
    return values


def _to_mass_pair(values: dict[str, Floats], frame: str) -> None:
    for name in MASSES:
        if name in values:
            values[f"{name}_{frame}"] = values.pop(name)
    if "mass_ratio" in values:
        q = values.pop("mass_ratio")
        if f"chirp_mass_{frame}" in values:
            values[f"mass_1_{frame}"] = values.pop(f"chirp_mass_{frame}") * (1 + q) ** 0.2 / q**0.6
        values[f"mass_2_{frame}"] = q * values[f"mass_1_{frame}"]


def _to_spins(values: dict[str, Floats], table: Table, block: Block, choice: Choice) -> None:
    for body in "12":
        if f"tilt_{body}" in values:
            values[f"cos_tilt_{body}"] = np.cos(values.pop(f"tilt_{body}"))
        if f"spin_{body}x" in values:
            x, y, z = (values.pop(f"spin_{body}{axis}") for axis in "xyz")
            size = np.sqrt(x * x + y * y + z * z)
            if (size > _ONE).any():
                problem = "with y and z, the spin's magnitude is above 1."
                raise table.error(block, size > _ONE, choice.positions[f"spin_{body}x"], problem)
            values[f"a_{body}"] = size
            values[f"cos_tilt_{body}"] = np.divide(z, size, out=np.ones_like(z), where=size > 0)
    if "a_1" in values and "cos_tilt_1" not in values and choice.spins != "isotropic":
        for name, aligned in zip(MAGNITUDES, inputs.ALIGNED_SPINS, strict=True):
            # A spin of zero has no direction, so it alone needs no assumption.
            if choice.spins is None and values[name].any():
                raise table.error(block, values[name] != 0, choice.positions[name], _NO_TILTS)
            values[aligned] = values.pop(name)


def read_block(
    table: Table, block: Block, choice: Choice, audit: Audit, flags: Collection[str] = ()
) -> dict[str, Any]:
    """The block's binaries, valid and in float64, with any extra columns under their own names."""
    values = {
        name: to_flags(table, block, at) if name in flags else read_column(table, block, name, at)
        for name, at in choice.positions.items()
    }
    _to_mass_pair(values, choice.frame)
    _to_spins(values, table, block, choice)
    others = {}
    for at, name in choice.others.items():
        with suppress(InputError):  # what cannot be read cannot disagree
            others[table.header[at], name] = read_column(table, block, name, at, blank=True)
    audit.add(values, others, block.rows)
    return values


def read_whole(
    table: Table,
    choice: Choice,
    cosmology: Cosmology | None,
    flags: Collection[str],
    *,
    max_rows: int,
    may_be_empty: bool = False,
) -> dict[str, NDArray[Any]]:
    """Every row, as `read_block` gives it. Warns of what is amiss in the table as a whole."""
    positions, audit = [*choice.positions.values(), *choice.others], choice.audit(cosmology)
    none = Block(dict.fromkeys(positions, pa.array([], "float64")), np.arange(0))
    blocks = every_block(table, positions, max_rows=max_rows, may_be_empty=may_be_empty)
    parts = [read_block(table, x, choice, audit, flags) for x in itertools.chain([none], blocks)]
    audit.warn()
    return {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}


def read_table(
    table: Any,
    *,
    columns: Mapping[str, str | int] | None = None,
    frame: str | None = None,
    spins: str | None = None,
    key: str | None = None,
    encoding: str | None = None,
    distance: bool = True,
    numbers: Sequence[str] = (),
    flags: Sequence[str] = (),
    optional: Sequence[str] = (),
) -> dict[str, NDArray[Any]]:
    """Read a table with one binary a row, as keywords for `Model.pdet`.

    Columns are recognised by their usual names, and any unit that the table states is applied. The
    page "Tables of binaries" of the manual lists the names, units and formats.

    Args:
        table: the path of a text, HDF5, Parquet, FITS or NumPy file; or a dict of columns, a
            DataFrame, an astropy or Arrow table, or an array.
        columns: the column, by name or by position from 0, of each quantity or extra that does
            not have a usual name: `{"mass_1_source": "heavy", "found": 5}`. A quantity may end in
            the column's unit: `{"luminosity_distance_Gpc": "d"}`.
        frame: "source" or "detector", for masses whose names do not say. Detector-frame masses
            are 1 + z times those of the source.
        spins: "aligned" takes magnitudes with no tilts to lie along the orbit; "zero" reads none.
        key: the table to read, in an HDF5, FITS or npz file that holds several.
        encoding: that of a text file which is not UTF-8 and has no byte-order mark.
        distance: False reads no redshift or distance, for a table that has none.
        numbers: the names of further columns to return as float64. They may be infinite, but not
            NaN.
        flags: the names of further columns to return as booleans.
        optional: those of `numbers` and `flags` that the table need not have.

    Returns:
        A dict of NumPy arrays of shape (rows,): a pair of masses in Msun, a redshift or a distance
        in Mpc, any spins, and the further columns. Source-frame masses and redshift are preferred
        where the table has several. Rows keep their order, bodies keep their labels, and Cartesian
        spins come back as magnitudes and cosines of tilts.

    Raises:
        InputError: if a quantity is missing or ambiguous, or a cell is impossible. The message
            names the row and the column.

    Warns:
        JaxpdetWarning: if columns disagree, or their values are implausible in their units.
    """
    columns, extras = columns or {}, [*numbers, *flags]
    with open_table(table, key=key, encoding=encoding, expected=columns.values()) as file:
        choice = choose_columns(
            file,
            columns=columns,
            frame=frame,
            spins=spins,
            distance=distance,
            extras=extras,
            optional=optional,
        )
        return read_whole(file, choice, None, flags, max_rows=MAX_ROWS, may_be_empty=True)
