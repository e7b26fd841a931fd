"""Finding the delimiter and the header of a text table from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from jaxpdet.errors import InputError
from jaxpdet.quantities.names import quantity_of, simplified
from jaxpdet.quantities.units import are_units
from jaxpdet.tables.base import numbered
from jaxpdet.tables.cells import number, uses_decimal_comma

WHITESPACE = " "
_DELIMITERS = ("\t", ";", "|", ",", WHITESPACE)  # in the order that settles a tie
_COMMENT_MARKS = "#%"
# A spreadsheet's failed formulas start like comments, but are cells.
_FAILED_FORMULA = re.compile(r"#(?:N/[AD]\b|NV\b|NAME\?|(?:DIV/0|VALUE|REF|NUM|NULL|WERT|ZAHL)!)")
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')


class Layout(NamedTuple):
    delimiter: str
    header: list[str]
    lines_above: int  # the lines before the first row
    decimal_comma: bool


def words(line: str) -> list[str]:
    """The cells of a line that whitespace separates. Quotes keep a phrase together."""
    if '"' not in line:
        return line.split()
    return [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(line)]


def is_commented(text: str) -> bool:
    text = text.lstrip()
    return text.startswith(tuple(_COMMENT_MARKS)) and not _FAILED_FORMULA.match(text)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == WHITESPACE:
        return words(line)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def _names(line: str, delimiter: str) -> list[str]:
    """The line, read as a header."""
    text = line.lstrip(" " + _COMMENT_MARKS) if is_commented(line) else line
    if is_commented(line) and delimiter == "\t" and not line.startswith("#\t"):
        text = text.lstrip("\t")
    names: list[str] = []
    for name in _split(text, delimiter):
        if delimiter == WHITESPACE and names and name.startswith(("[", "(")):
            names[-1] += f" {name}"  # a unit
        else:
            names.append(name.strip())
    return names


def _filled(cells: Sequence[str]) -> int:
    """The number of cells, less the empty ones at the end."""
    return max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0)


def _counts_rows(rows: list[list[str]]) -> bool:
    first = [row[0].strip() for row in rows]
    return any(first == [str(i + start) for i in range(len(rows))] for start in (0, 1))


def _counts_columns(cells: list[str]) -> bool:
    """Whether this is the header that pandas gives to columns with no names."""
    names = cells[1:] if cells[:1] == [""] else cells
    return len(names) > 1 and names == [str(i) for i in range(len(names))]


def _try(
    lines: Sequence[str], delimiter: str, expected: Collection[str]
) -> tuple[tuple[int, ...], Layout]:
    """The layout if this is the delimiter, and how well it explains the lines."""
    rows = [_split(line, delimiter) for line in lines]
    numeric = [sum(number(cell) is not None for cell in row) for row in rows]
    plain = [i for i, line in enumerate(lines) if not is_commented(line)]
    data = [i for i in plain if numeric[i] >= 2]
    width = Counter(len(rows[i]) for i in data).most_common(1)[0][0] if data else 0
    body = [rows[i] for i in data if len(rows[i]) == width]
    # The first line that must be a row. Nothing from here on may be taken for a title.
    first = next((i for i in plain if 2 * numeric[i] > max(_filled(rows[i]), 2)), len(lines))

    def fits(names: list[str]) -> bool:
        alike = (len(row) == len(names) or _filled(row) == _filled(names) for row in body[:20])
        return not body or any(alike)

    candidates = []
    for i, line in enumerate(lines[:first]):
        names = _names(line, delimiter)
        if len(names) == width - 1 and _filled(body[0]) == width and _counts_rows(body):
            names.insert(0, "")  # R and pandas print no name over the index
        known = sum(bool(quantity_of(name)) or simplified(name) in expected for name in names)
        wordy = _filled(names) >= 2 and all(number(name) is None for name in names)
        leads = i < next((j for j in data if len(rows[j]) == width), len(lines))
        if known >= 2 or (wordy and leads and body and fits(names)):
            # Of equals, the nearest above the rows; never a repeat of it further down.
            rank = known >= 2 and fits(names), known >= 2, i in plain, known, i if leads else -i
            candidates.append((rank, i, names))

    if candidates:
        (good, named, _, known, _), line_index, header = max(candidates)
        above = line_index + 1
    elif plain and width and _counts_columns(rows[plain[0]]):
        good, named, known, header, above = False, False, 0, rows[plain[0]], plain[0] + 1
    else:
        good, named, known, header = False, False, 0, numbered(width)
        above = min([first, *(i for i in plain if numeric[i] and len(rows[i]) == width)])
    comma = uses_decimal_comma(cell for row in body for cell in row)
    score = good, named, known, sum(numeric[i] for i in data if len(rows[i]) == width)
    return score, Layout(delimiter, header, above, comma)


def find_layout(lines: Sequence[str], label: str, expected: Collection[str]) -> Layout:
    """The layout that makes the most sense of the lines. `expected` are names that a user gave."""
    if not any(line.strip() for line in lines):
        raise InputError(f"{label} is empty.")
    wanted = {simplified(name) for name in expected} - {""}
    trials = [_try(lines, delimiter, wanted) for delimiter in _DELIMITERS]
    layout = max(trials, key=lambda trial: trial[0])[1]
    if not layout.header:
        start = next(line.strip() for line in lines if line.strip())
        raise InputError(
            f"{label} does not look like a table: expected columns of numbers, with commas, "
            f"semicolons, tabs or spaces between them. It starts with {start[:60]!r}."
        )
    return layout


def units_row(line: str, layout: Layout) -> dict[str, str]:
    """The unit of each column, if that is what the line gives."""
    cells = [x.strip(" []") for x in _split(line.lstrip(" " + _COMMENT_MARKS), layout.delimiter)]
    fits = len(cells) == len(layout.header) and all(number(cell) in (None, 1) for cell in cells)
    return dict(zip(layout.header, cells, strict=True)) if fits and are_units(cells) else {}
