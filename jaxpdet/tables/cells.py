"""From cells, as they are written, to numbers and booleans."""

import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxpdet._support import as_text
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.tables.base import Block, Table, pa, pc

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
_BLANK = r"(?i)^\s*(|[+-]?nan|#?n/?a|<na>|null|none|--?|\.\.\.|\?)\s*$"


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
    numbers = [cell for cell in cells if number(cell) is not None]
    clear = [cell for cell in numbers if not _MAYBE_THOUSANDS.fullmatch(_trimmed(cell))]
    return sum("," in cell for cell in clear) > sum("." in cell for cell in clear)


def as_strings(cells: Any) -> Any:
    with suppress(pa.ArrowException):
        if not isinstance(cells.type, pa.BaseExtensionType):  # a UUID would give its bytes
            return cells.cast(pa.string())
    return pa.array(map(as_text, cells.to_pylist()), pa.string())


def _shown(cell: str) -> str:
    return repr(cell[:60]) if cell.strip() else "an empty cell"


def as_arrow(cells: NDArray[Any]) -> Any:
    """Numbers and booleans as they are, and all else as text. Masked cells become null."""
    data, mask = np.ma.getdata(cells), np.ma.getmask(cells) if np.ma.is_masked(cells) else None
    if data.dtype.kind in "iub" or data.dtype.char in "fd":
        return pa.array(data.astype(data.dtype.newbyteorder("="), copy=False), mask=mask)
    return pa.array(map(as_text, data), pa.string(), mask=mask)


def are_blank(cells: Any) -> NDArray[np.bool_]:
    """Empty, masked, NaN, or a word for one of these."""
    is_text = pa.types.is_string(cells.type)
    blank = pc.match_substring_regex(cells, _BLANK) if is_text else cells.is_null(nan_is_null=True)
    return np.asarray(blank.fill_null(True))


def to_numbers(table: Table, block: Block, position: int, *, blank: bool = False) -> Floats:
    """A column in float64. What is no number raises, but a blank cell may be asked for as NaN."""
    cells, other_mark = block.cells[position], "." if table.decimal_comma else ","
    if cells.null_count and not blank:
        raise table.error(block, cells.is_null(), position, "the cell is masked, or has no value.")
    if pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type):
        return np.array(cells, dtype=float)
    text = as_strings(cells)
    with suppress(pa.ArrowInvalid):
        is_padded = " " in "".join(map(as_text, text[:99].to_pylist()))
        plain = pc.ascii_trim_whitespace(text) if is_padded else text
        if not table.decimal_comma:
            return np.array(plain.cast(pa.float64()))
        if not pc.any(pc.match_substring(plain, ".")).as_py():
            return np.array(pc.replace_substring(plain, ",", ".").cast(pa.float64()))
    if blank:
        filled = {position: pc.if_else(are_blank(text), "nan", text)}
        return to_numbers(table, block._replace(cells=filled), position)
    values = np.empty(len(cells))
    for index, cell in enumerate(text.to_pylist()):
        if (value := number(cell)) is None:
            problem = f"expected a number; got {_shown(cell)}. Correct it, or remove the row."
        elif other_mark in cell and _MAYBE_THOUSANDS.fullmatch(_trimmed(cell)):
            problem = f"the {other_mark!r} of {_shown(cell)} may mark thousands or decimals. Save"
            problem += " the table with decimal points and no thousands separators."
        else:
            values[index] = value
            continue
        raise table.error(block, block.rows == block.rows[index], position, problem)
    return values


def are_among(cells: Any, values: Collection[str | float]) -> NDArray[np.bool_]:
    """Whether each cell is one of these numbers, or of these words in lower case."""
    coded = as_strings(cells).fill_null("").dictionary_encode()
    words = coded.dictionary.to_pylist()
    among = [number(x) in values or x.strip().strip(".").lower() in values for x in words]
    return np.array(among, bool)[np.asarray(coded.indices)]


def to_flags(table: Table, block: Block, position: int) -> NDArray[np.bool_]:
    flags = are_among(cells := block.cells[position], (1, "true", "t", "yes", "y"))
    if (bad := ~(flags | are_among(cells, (0, "false", "f", "no", "n")))).any():
        cell = _shown(as_text(cells.filter(bad)[0].as_py()))
        raise table.error(block, bad, position, f"expected true or false, or 1 or 0; got {cell}.")
    return flags
