"""Opening a table of any kind, and reading one whole."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxpdet._support import existing_file
from jaxpdet.errors import InputError
from jaxpdet.tables.arrays import memory_table
from jaxpdet.tables.base import Block, Table
from jaxpdet.tables.binaries import read_block
from jaxpdet.tables.columns import choose_columns
from jaxpdet.tables.hdf5 import hdf5_table, is_hdf5
from jaxpdet.tables.text import text_table

MAX_ROWS = 100_000_000  # of a table that is held in memory; the command line has no limit


@contextmanager
def open_table(
    table: Any, *, key: str | None = None, encoding: str | None = None, expected: Iterable[Any] = ()
) -> Iterator[Table]:
    """Open a file, told by its content, or columns in memory. `expected` helps find the header."""
    names = [name for name in expected if isinstance(name, str)]
    if not isinstance(table, str | os.PathLike):
        if key is not None or encoding is not None:
            raise InputError("key and encoding apply to files; this table is in memory.")
        yield memory_table(table)
        return
    path, label = existing_file(table), os.fspath(table)
    with ExitStack() as stack:
        if not path.is_file():  # a pipe can be read only once
            copy = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "table"
            with path.open("rb") as pipe, copy.open("wb") as file:
                shutil.copyfileobj(pipe, file)
            path = copy
        if is_hdf5(path):
            yield stack.enter_context(hdf5_table(path, label, key, names))
        elif key is not None:
            raise InputError(f"A key chooses a table of an HDF5 file, but {label} is not HDF5.")
        else:
            yield text_table(path, label, encoding, names)


def every_block(
    table: Table, positions: Iterable[int], *, max_rows: int | None = None
) -> Iterator[Block]:
    """The blocks of a table that has some rows, and not too many."""

    def check(rows: int) -> None:
        if max_rows is not None and rows > max_rows:
            raise InputError(
                f"{table.label} has more than the {max_rows:,} rows that may be held in memory."
                " Pass it in parts, or use `jaxpdet predict`, which has no limit."
            )

    check(table.length or 0)
    rows = 0
    for block in table.blocks(sorted(set(positions))):
        rows += block.size
        check(rows)
        yield block
    if rows == 0:
        raise InputError(f"{table.label} has a header but no rows.")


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
    """The binaries of a table, under the names that `Model.pdet` takes, in Msun and Mpc.

    The result has a pair of masses, one distance and any spins, each float64 of shape (rows,).
    Source-frame masses and redshift are preferred where the table has several. Rows keep their
    order, bodies keep their labels, and Cartesian spins come back as magnitudes and cosines.

    Args:
        table: the path of a text or HDF5 file, a dict of columns, a DataFrame or an array.
        columns: the column, by name or by position from 0, of each quantity or extra that does
            not have a usual name: `{"mass_1_source": "heavy", "found": 5}`.
        frame: "source" or "detector", for masses whose names do not say.
        spins: "aligned" takes magnitudes with no tilts to lie along the orbit; "zero" reads none.
        key: the group, dataset or frame of an HDF5 file that holds several.
        encoding: that of a text file which is not UTF-8 and has no byte-order mark.
        distance: False reads none, for a table that has none.
        numbers: further columns to return as float64. They may be infinite, but not NaN.
        flags: further columns to return as booleans.
        optional: those of `numbers` and `flags` that the table need not have.
    """
    columns, extras = columns or {}, [*numbers, *flags]
    with open_table(table, key=key, encoding=encoding, expected=columns.values()) as source:
        choice = choose_columns(
            source,
            columns=columns,
            frame=frame,
            spins=spins,
            distance=distance,
            extras=extras,
            optional=optional,
        )
        blocks = every_block(source, choice.positions.values(), max_rows=MAX_ROWS)
        parts = [read_block(source, block, choice, flags) for block in blocks]
    return {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}
