"""Tables in text files.

pyarrow splits each piece of the file in which every line is a whole row. It can neither mend a row
nor give its line, and it lets a stray quote swallow rows, so other pieces go line by line.
"""

import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from jaxpdet._support import LazyModule, warn
from jaxpdet.errors import InputError
from jaxpdet.quantities.names import quantity_of, simplified
from jaxpdet.quantities.units import astropy_units
from jaxpdet.tables.base import Block, Table, listed, numbered, pa, pc
from jaxpdet.tables.cells import number
from jaxpdet.tables.decoding import checked_encoding, open_bytes
from jaxpdet.tables.layout import WHITESPACE, Layout, find_layout, is_commented, units_row, words

arrow = LazyModule("pyarrow.csv")
_PIECE = 2**22
_RULE = re.compile(r"[-=+:|\s]*(?:---|===)[-=+:|\s]*")
_SUMMARY = re.compile(r"\s*(?:(?:grand )?totals?|sum|mean|average):?\s*", re.IGNORECASE)
_END_OF_FILE = "\x1a"  # as DOS programs write it
_MAY_START_NO_ROW = re.compile(r"$|[\s#%=:\x1a]|[-+]($|[^0-9.])")


def _whole_rows(text: str, layout: Layout) -> list[Any] | None:
    """The columns of a piece, or None unless each of its lines is a row and nothing else."""
    if (delimiter := layout.delimiter) == WHITESPACE:
        if '"' in text:
            return None
        lines = pc.split_pattern(pa.array([text.removesuffix("\n")]), "\n").values
        rows = pc.binary_join(pc.utf8_split_whitespace(pc.utf8_trim_whitespace(lines)), "\t")
        text, delimiter = "\n".join([*rows.to_pylist(), ""]), "\t"
    data = np.frombuffer(text.encode(), np.uint8)
    quotes = np.flatnonzero(data == ord('"'))
    outside = data.take(np.append(quotes[::2] - 1, quotes[1::2] + 1), mode="clip")
    if len(quotes) % 2 or not np.isin(outside, list(f'{delimiter}\r\n"'.encode())).all():
        return None
    names = numbered(len(layout.header))
    try:
        table = arrow.read_csv(
            pa.py_buffer(data),
            arrow.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            arrow.ParseOptions(delimiter=delimiter),
            arrow.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    columns = [(pc.ascii_ltrim(x, " ") if " " in text else x).combine_chunks() for x in table]
    starts = pc.unique(pc.utf8_slice_codeunits(columns[0], 0, 2)).to_pylist()
    is_even = len(table) == np.count_nonzero(data[:-1] == ord("\n")) + 1
    return columns if is_even and not any(map(_MAY_START_NO_ROW.match, starts)) else None


def _records(
    text: str, file: TextIO, layout: Layout, label: str, done: int
) -> Iterator[tuple[int, list[str]]]:
    """The last line and the cells of each record. A quoted cell may run on into the file."""
    lines = io.StringIO(text, newline="").readlines()
    if layout.delimiter == WHITESPACE:
        yield from enumerate(map(words, lines), done + 1)
        return
    more = itertools.chain(lines, file)
    reader = csv.reader(more, delimiter=layout.delimiter, skipinitialspace=True, strict=True)
    while (before := reader.line_num) < len(lines):
        try:
            cells = next(reader)
        except csv.Error as error:
            raise InputError(
                f"{label}, line {done + before + 1}: cannot split it into cells ({error}). Look for"
                " a quote that is not closed, or a truncated file."
            ) from None
        yield done + reader.line_num, cells


def _is_row(cells: list[str], layout: Layout, label: str, line: int, row: int) -> bool:
    """False for a blank line, a rule or a comment. Any other line must have the right width."""
    width, joined = len(layout.header), "".join(cells)
    fits = len(cells) == width
    if not joined.strip().strip(_END_OF_FILE):
        return False
    # One or two dashes in every cell are missing values, except in Markdown or a row of units.
    is_units = line == layout.lines_above + 1 and "--" not in "\0".join(cells)
    if _RULE.fullmatch(joined + "--" * is_units) and (
        is_units or not fits or layout.delimiter == "|" or any(map(_RULE.fullmatch, cells))
    ):
        return False
    # A row may well start with a name like #12.
    if is_commented(cells[0]) and (not fits or all(number(cell) is None for cell in cells)):
        # Files that were joined end to end keep their commented headers, which must agree.
        names = [name for name in (cell.strip("#% \t") for cell in cells) if name]
        header = [name for name in layout.header if name]
        if (
            len(names) == len(header)
            and any(map(quantity_of, header))
            and all(quantity_of(x) or simplified(x) in map(simplified, header) for x in names)
            and list(map(quantity_of, names)) != list(map(quantity_of, header))
        ):
            raise InputError(
                f"{label}, line {line}: a second header, with other columns or another order"
                f" ({listed(names)}). Give each table a file of its own."
            )
        return False
    if "".join(cells[width:]).strip() or any(layout.header[len(cells) :]):
        raise InputError(
            f"{label}, row {row} (line {line}): expected {width} cells; got {len(cells)}."
            " Look for a missing cell, a delimiter inside a cell, or a truncated file."
        )
    return True


def _check_no_summary(columns: list[Any], rows: Any, lines: Any, label: str) -> None:
    """Among the last rows. A word that other rows have in that column is just a value."""
    for i, column in itertools.product(range(len(rows))[-5:], columns):
        if _SUMMARY.fullmatch(cell := column[i].as_py()) and (
            (column is columns[0] and i == len(rows) - 1)
            or (rows[i] >= 2 and column.to_pylist().count(cell) == 1)
        ):
            raise InputError(
                f"{label}, row {rows[i] + 1} (line {lines[i]}): {cell!r} looks like a summary of"
                " the rows above, not a binary. Remove or rename it."
            )


def _blocks(
    path: Path, table: Table, encoding: str, layout: Layout, positions: Sequence[int], _: int
) -> Iterator[Block]:
    label, width, count, marked = table.label, len(layout.header), 0, []
    with open_bytes(path, label) as raw, io.TextIOWrapper(raw, encoding, newline="") as file:
        done = len([file.readline() for _ in range(layout.lines_above)])
        while text := file.read(_PIECE) + file.readline():
            if columns := _whole_rows(text, layout):
                lines: Any = np.arange(done + 1, (done := done + len(columns[0])) + 1)
            else:
                lines, flat = [], []  # a list for each row would keep the garbage collector busy
                for last, cells in _records(text, file, layout, label, done):
                    line, done = done + 1, last
                    is_kept = table.keeps_blank and cells == [""] * width
                    if is_kept or _is_row(cells, layout, label, line, count + len(lines) + 1):
                        lines.append(line)
                        flat += (cells + [""] * width)[:width]
                        marked += [line] * is_commented(cells[0])
                columns = [pa.array(flat[i::width], pa.string()) for i in range(width)]
            rows = np.arange(count, count := count + len(lines))
            _check_no_summary(columns, rows, lines, label)
            yield Block({i: columns[i] for i in positions}, rows, np.array(lines))
    if 0 < len(marked) < count:
        warn(
            f"{label}: rows that start with # or % but have every cell were read as binaries"
            f" ({len(marked):,}, the first on line {marked[0]}). If they are meant as comments,"
            " remove them."
        )


def text_table(path: Path, label: str, encoding: str | None, expected: Collection[str]) -> Table:
    encoding = checked_encoding(path, label, encoding)
    lines, plain, characters = [], 0, 0
    with open_bytes(path, label) as raw, io.TextIOWrapper(raw, encoding, newline="") as file:
        for line in itertools.islice(file, 5000):
            lines.append(line.rstrip("\r\n"))
            if line.strip() and not is_commented(line):
                plain, characters = plain + 1, characters + len(line)
            if plain >= 200 or (plain >= 5 and characters > 2**18):
                break
    layout = find_layout(lines, label, expected)
    above = layout.lines_above
    remarks = [*lines[: max(above - 1, 0)], *itertools.takewhile(is_commented, lines[above:])]
    units = astropy_units(x[2:] for x in remarks[1:] if x[:2] == "# " and "%ECSV" in lines[0])
    below = next((i for i in range(above, len(lines)) if lines[i].strip(" ,;\t")), above)
    for i in (below, above - 2, above - 3):  # COMPAS puts its units over the names
        if not units and 0 <= i < len(lines) and (units := units_row(lines[i], layout)):
            layout = layout._replace(lines_above=max(above, i + 1))
    table = Table(label, layout.header, lambda *x: _blocks(path, table, encoding, layout, *x))
    table.units, table.remarks = units, "\n".join(remarks)
    table.decimal_comma = layout.decimal_comma
    return table
