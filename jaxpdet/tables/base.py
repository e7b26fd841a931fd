"""What every kind of table offers: a header, and its cells a block of rows at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxpdet._support import LazyModule
from jaxpdet.errors import InputError

pa, pc, parquet = map(LazyModule, ["pyarrow", "pyarrow.compute", "pyarrow.parquet"])
MAX_COLUMNS = 10_000


class Block(NamedTuple):
    """Some rows of a table."""

    cells: dict[int, Any]  # an Arrow array for the position of each column that was asked for
    rows: NDArray[np.intp]  # their indices in the table
    lines: NDArray[np.intp] | None = None  # their lines, if the table is text

    def part(self, which: slice | NDArray[Any]) -> "Block":
        cells = {
            position: column[which] if isinstance(which, slice) else column.filter(which)
            for position, column in self.cells.items()
        }
        return Block(cells, self.rows[which], None if self.lines is None else self.lines[which])


@dataclass
class Table:
    """An open table."""

    label: str  # how messages name it
    header: Sequence[str]
    read: Callable[[Sequence[int], int], Iterator[Block]]  # these columns, about so many rows each
    units: dict[str, str] = field(default_factory=dict)  # that the file states, by column name
    remarks: str = ""  # the file's title, comments or attributes
    length: int | None = None  # where that is known before the rows are read
    left_out: Sequence[str] = ()  # columns of the file that cannot be given as cells
    decimal_comma: bool = False
    keeps_blank: bool = False  # a line of text with only delimiters is then a row

    def __post_init__(self) -> None:
        check_width(self.label, len(self.header))

    def error(self, block: Block, bad: Any, position: int, problem: str) -> InputError:
        """Of the first cell that is `bad`, placed as its owner would look for it."""
        row = block.rows[index := int(np.argmax(bad))]
        also = f"index {row}" if block.lines is None else f"line {block.lines[index]}"
        column = self.header[position]
        return InputError(f"{self.label}, row {row + 1} ({also}), column {column!r}: {problem}")


def check_width(label: str, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"{label} has {columns:,} columns; the limit is {MAX_COLUMNS:,}. Expected one binary a "
            "row: is the table transposed?"
        )


def numbered(count: int) -> list[str]:
    """The header of a table that has none."""
    return [f"column_{position}" for position in range(count)]


def listed(names: Sequence[str], most: int = 30) -> str:
    shown = ", ".join(repr(name[:40]) for name in names[:most])
    return f"{shown} and {len(names) - most} more" if len(names) > most else shown or "none"
