"""What every kind of table offers: a header, and its cells a block of rows at a time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxpdet.errors import InputError

MAX_COLUMNS = 10_000
_BLOCK_CELLS = 2**19
_BLOCK_ROWS = 2**16


class Block(NamedTuple):
    """Consecutive rows. `cells` maps the position of a column to its strings or its array."""

    cells: dict[int, Any]
    start: int
    size: int
    lines: Sequence[int] | None = None


@dataclass(kw_only=True)
class Table(ABC):
    """An open table.

    Attributes:
        label: how messages name it.
        header: the name of each column.
        length: the number of rows, where that is known before they are read.
        left_out: columns of the file that cannot be given as cells.
        decimal_comma: whether its text writes a half as 0,5.
        remarks: the title and comments at the top of its text.
        results_per_row: how many numbers each row will give. Blocks shrink to match.
    """

    label: str
    header: Sequence[str]
    length: int | None = None
    left_out: Sequence[str] = ()
    decimal_comma: bool = False
    remarks: str = ""
    results_per_row: int = 1

    def __post_init__(self) -> None:
        check_width(self.label, len(self.header))

    @property
    def block_rows(self) -> int:
        rows = _BLOCK_CELLS // (len(self.header) + self.results_per_row)
        return min(_BLOCK_ROWS, 1 << max(rows.bit_length() - 1, 0))  # chunks are powers of two

    @abstractmethod
    def blocks(self, positions: Sequence[int]) -> Iterator[Block]:
        """Every row, with the cells of the columns at `positions`."""

    def place(self, block: Block, index: int, position: int) -> str:
        """Where a cell is, in the terms in which its owner would look for it."""
        row = block.start + index
        also = f"index {row}" if block.lines is None else f"line {block.lines[index]}"
        return f"{self.label}, row {row + 1} ({also}), column {self.header[position]!r}"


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
