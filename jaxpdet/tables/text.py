"""Tables in text files.

The standard library splits the rows: pandas pads a short row without a word, and loses count
of the lines.
"""

import csv
import itertools
import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from jaxpdet.errors import InputError, JaxpdetWarning
from jaxpdet.tables.base import Block, Table, listed
from jaxpdet.tables.cells import number
from jaxpdet.tables.decoding import checked_encoding, open_text
from jaxpdet.tables.layout import WHITESPACE, Layout, find_layout, is_commented, words
from jaxpdet.tables.names import quantity_of, simplified

_SAMPLE_LINES = 200
_MAX_COMMENT_LINES = 5000
_SAMPLE_CHARACTERS = 2**18
_RULE = re.compile(r"[-=+:|\s]*(?:---|===)[-=+:|\s]*")
_SUMMARY = re.compile(r"\s*(?:(?:grand )?totals?|sum|mean|average):?\s*", re.IGNORECASE)
_SUMMARY_ROWS = 5
_END_OF_FILE = "\x1a"  # as DOS programs write it
_SUSPECT_STARTS = frozenset(["", " ", "\t", "\xa0", "#", "%", "-", "=", "+", ":", _END_OF_FILE])


@dataclass(kw_only=True)
class TextTable(Table):
    path: Path
    encoding: str
    layout: Layout

    def _records(self, file: TextIO) -> Iterator[tuple[int, list[str]]]:
        """The cells of each line, or of several lines where a quoted cell runs on."""
        above = self.layout.lines_above
        lines = itertools.islice(file, above, None)
        if self.layout.delimiter == WHITESPACE:
            yield from enumerate(map(words, lines), above + 1)
            return
        # Strict, or a stray quote would swallow the rows after it.
        reader = csv.reader(
            lines, delimiter=self.layout.delimiter, skipinitialspace=True, strict=True
        )
        line = above + 1
        try:
            for cells in reader:
                yield line, cells
                line = above + reader.line_num + 1
        except csv.Error as error:
            raise InputError(
                f"{self.label}, line {line}: cannot split it into cells ({error}). Look for a "
                "quote that is not closed, or a truncated file."
            ) from None

    def _check_not_another_header(self, comment: list[str], line: int) -> None:
        """Files that were joined end to end keep their commented headers, which must agree."""
        names = [name for name in (cell.strip("#% \t") for cell in comment) if name]
        header = [name for name in self.header if name]
        own = set(map(simplified, header))
        if (
            len(names) == len(header)
            and any(map(quantity_of, header))
            and all(quantity_of(name) or simplified(name) in own for name in names)
            and list(map(quantity_of, names)) != list(map(quantity_of, header))
        ):
            raise InputError(
                f"{self.label}, line {line}: a second header, with other columns or another order"
                f" ({listed(names)}). Give each table a file of its own."
            )

    def _check_no_summary(self, flat: list[str], lines: list[int], start: int) -> None:
        """Among the last rows. A word that other rows have in that column is just a value."""
        width = len(self.header)
        for at in range(max(len(flat) - _SUMMARY_ROWS * width, 0), len(flat)):
            index, position = divmod(at, width)
            if _SUMMARY.fullmatch(flat[at]) and (
                at == len(flat) - width
                or (start + index >= 2 and flat[position::width].count(flat[at]) == 1)
            ):
                raise InputError(
                    f"{self.label}, row {start + index + 1} (line {lines[index]}): {flat[at]!r}"
                    " looks like a summary of the rows above, not a binary. Remove or rename it."
                )

    def _mended(self, cells: list[str], line: int, row: int) -> list[str] | None:
        """An odd line as a row of the right width, or None if it is blank, a rule or a comment."""
        width = len(self.header)
        joined = "".join(cells)
        if not joined.strip().strip(_END_OF_FILE):
            return None
        # One or two dashes in every cell are missing values, except in Markdown or a row of units.
        may_be_units = line == self.layout.lines_above + 1 and "--" not in "\0".join(cells)
        if _RULE.fullmatch(joined) and (
            may_be_units
            or len(cells) != width
            or self.layout.delimiter == "|"
            or any(map(_RULE.fullmatch, cells))
        ):
            return None
        # A row may well start with a name like #12.
        if is_commented(cells[0]) and (
            len(cells) != width or all(number(cell) is None for cell in cells)
        ):
            self._check_not_another_header(cells, line)
            return None
        if "".join(cells[width:]).strip() or any(self.header[len(cells) :]):
            raise InputError(
                f"{self.label}, row {row} (line {line}): expected {width} cells; got {len(cells)}."
                " Look for a missing cell, a delimiter inside a cell, or a truncated file."
            )
        return (cells + [""] * width)[:width]

    def _rows(self, file: TextIO) -> Iterator[tuple[int, list[str]]]:
        width, count, marked, first_marked = len(self.header), 0, 0, 0
        for line, cells in self._records(file):
            if len(cells) != width or cells[0][:1] in _SUSPECT_STARTS:
                mended = self._mended(cells, line, count + 1)
                if mended is None:
                    continue
                cells = mended
                if is_commented(cells[0]):
                    marked, first_marked = marked + 1, first_marked or line
            count += 1
            yield line, cells
        if 0 < marked < count:
            warnings.warn(
                f"{self.label}: rows that start with # or % but have every cell were read as"
                f" binaries ({marked:,}, the first on line {first_marked}). If they are meant as"
                " comments, remove them.",
                JaxpdetWarning,
                stacklevel=2,
            )

    def blocks(self, positions: Sequence[int]) -> Iterator[Block]:
        width, start = len(self.header), 0
        with open_text(self.path, self.label, self.encoding) as file:
            rows = self._rows(file)
            while True:
                # One flat list: a list a row would keep the garbage collector busy.
                lines: list[int] = []
                flat: list[str] = []
                for line, cells in itertools.islice(rows, self.block_rows):
                    lines.append(line)
                    flat += cells
                if not lines:
                    return
                self._check_no_summary(flat, lines, start)
                yield Block({i: flat[i::width] for i in positions}, start, len(lines), lines)
                start += len(lines)


def _first_lines(file: TextIO) -> list[str]:
    lines: list[str] = []
    plain = characters = 0
    for line in itertools.islice(file, _MAX_COMMENT_LINES):
        lines.append(line.rstrip("\r\n"))
        if line.strip() and not is_commented(line):
            plain, characters = plain + 1, characters + len(line)
        if plain >= _SAMPLE_LINES or (plain >= 5 and characters > _SAMPLE_CHARACTERS):
            break
    return lines


def text_table(path: Path, label: str, encoding: str | None, expected: Collection[str]) -> Table:
    encoding = checked_encoding(path, label, encoding)
    with open_text(path, label, encoding) as file:
        lines = _first_lines(file)
    layout = find_layout(lines, label, expected)
    above = layout.lines_above
    remarks = [*lines[: max(above - 1, 0)], *itertools.takewhile(is_commented, lines[above:])]
    return TextTable(
        label=label,
        header=layout.header,
        decimal_comma=layout.decimal_comma,
        remarks="\n".join(remarks),
        path=path,
        encoding=encoding,
        layout=layout,
    )
