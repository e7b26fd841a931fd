"""From cells, as they are written, to numbers and booleans."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxpdet.kernels.quadrature import Floats

_NUMBER = re.compile(
    r"([+-]?(?:\d+[.,]?\d*|[.,]\d+))"
    # Fortran writes D for E, and no letter at all before an exponent of three digits.
    r"(?:[eEdD]([+-]?\d+)|(?<=\d)([+-]\d{3}))?",
    re.ASCII,
)
_NOT_FINITE = re.compile(r"[+-]?(?:nan|inf|infinity)", re.IGNORECASE | re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# Digits in threes, where a second mark or a space shows which is the decimal one.
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?:(,)\d{3}(?:,\d{3})*\.\d+|(\.)\d{3}(?:\.\d{3})*,\d+"
    r"|(?:([\xa0\u202f'])\d{3})+(?:[.,]\d+)?)"
)
_TRUTH = dict.fromkeys(["true", "t", "yes", "y"], True) | dict.fromkeys(
    ["false", "f", "no", "n"], False
)


class BadCellError(ValueError):
    """The cell at `index` of a column cannot be used. Its reader adds where that is."""

    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


def _trimmed(cell: str) -> str:
    return cell.strip().replace("\N{MINUS SIGN}", "-")


def number(cell: str) -> float | None:
    """The value of a cell, with either decimal mark, or None if it is not a number."""
    text = _trimmed(cell)
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1] or grouped[2] or grouped[3], "")
    match = _NUMBER.fullmatch(text)
    if match is None:
        return float(text) if _NOT_FINITE.fullmatch(text) else None
    if match[1].endswith(",") or (match[3] and "." not in match[1]):
        return None
    return float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")


def uses_decimal_comma(cells: Iterable[str]) -> bool:
    """By a vote of the numbers whose mark cannot be a thousands separator."""
    clear = [
        cell
        for cell in cells
        if number(cell) is not None and not _MAYBE_THOUSANDS.fullmatch(_trimmed(cell))
    ]
    return sum("," in cell for cell in clear) > sum("." in cell for cell in clear)


def as_text(cell: Any) -> str:
    if isinstance(cell, bytes):
        return cell.decode("utf-8", "backslashreplace")
    return "" if cell is None else str(cell)


def _shown(cell: str) -> str:
    return repr(cell[:60]) if cell.strip() else "an empty cell"


def to_numbers(cells: Any, *, decimal_comma: bool = False) -> Floats:
    """A column in float64. Cells that are not numbers raise; NaN and infinity do not."""
    if isinstance(cells, np.ndarray):
        if np.ma.is_masked(cells):
            raise BadCellError(int(np.ma.getmaskarray(cells).argmax()), "the cell is masked.")
        if cells.dtype.kind in "fiu":
            return np.array(cells, dtype=float)
        cells = [as_text(cell) for cell in cells]
    joined = "\0".join(cells)
    # Python would also read 1_000, and the digits of other scripts.
    if joined.isascii() and "_" not in joined and not (decimal_comma and "." in joined):
        plain = joined.replace(",", ".").split("\0") if decimal_comma else cells
        try:
            return np.fromiter(map(float, plain), float).reshape(len(cells))
        except ValueError:
            pass
    other_mark = "." if decimal_comma else ","
    values = np.empty(len(cells))
    for index, cell in enumerate(cells):
        value = number(cell)
        if value is None:
            raise BadCellError(
                index, f"expected a number; got {_shown(cell)}. Correct it, or remove the row."
            )
        if other_mark in cell and _MAYBE_THOUSANDS.fullmatch(_trimmed(cell)):
            raise BadCellError(
                index,
                f"the {other_mark!r} of {_shown(cell)} may mark thousands or decimals. Save the "
                "table with decimal points and no thousands separators.",
            )
        values[index] = value
    return values


def to_flags(cells: Any) -> NDArray[np.bool_]:
    """A column of true and false, yes and no, or 1 and 0."""
    plain = isinstance(cells, np.ndarray) and not np.ma.is_masked(cells)
    if plain and cells.dtype.kind in "bfiu" and np.isin(cells, (0, 1)).all():
        return np.array(cells, dtype=bool)
    flags = np.empty(len(cells), bool)
    for index, cell in enumerate(map(as_text, cells)):
        value = _TRUTH.get(cell.strip().strip(".").lower())
        if value is None and number(cell) not in (0, 1):
            raise BadCellError(index, f"expected true or false, or 1 or 0; got {_shown(cell)}.")
        flags[index] = number(cell) if value is None else value
    return flags
