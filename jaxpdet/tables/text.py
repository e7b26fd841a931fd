"""Tables in text files.

The standard library splits the rows: pandas pads a short row without a word, and loses count
of the lines.
"""

import csv
import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from jaxpdet.errors import InputError
from jaxpdet.tables.base import Block, Table
from jaxpdet.tables.cells import number
from jaxpdet.tables.decoding import checked_encoding, open_text
from jaxpdet.tables.layout import WHITESPACE, Layout, find_layout, is_commented, words

_SAMPLE_LINES = 200
_MAX_COMMENT_LINES = 5000
_SAMPLE_CHARACTERS = 2**18
_RULE = re.compile(r"[-=+:|\s]*(?:---|===)[-=+:|\s]*")
_SUMMARY = re.compile(r"\s*(?:(?:grand )?totals?|sum|mean|average):?\s*", re.IGNORECASE)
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

    def _mended(self, cells: list[str], line: int, row: int) -> list[str] | None:
        """An odd line as a row of the right width, or None if it is blank, a rule or a comment."""
        width = len(self.header)
        joined = "".join(cells)
        if not joined.strip().strip(_END_OF_FILE) or _RULE.fullmatch(joined):
            return None
        # A row may well start with a name like #12.
        if is_commented(cells[0]) and (
            len(cells) != width or all(number(cell) is None for cell in cells)
        ):
            return None
        if "".join(cells[width:]).strip() or any(self.header[len(cells) :]):
            raise InputError(
                f"{self.label}, row {row} (line {line}): expected {width} cells; got {len(cells)}."
                " Look for a missing cell, a delimiter inside a cell, or a truncated file."
            )
        return (cells + [""] * width)[:width]

    def _rows(self, file: TextIO) -> Iterator[tuple[int, list[str]]]:
        width, count = len(self.header), 0
        for line, cells in self._records(file):
            if len(cells) != width or cells[0][:1] in _SUSPECT_STARTS:
                mended = self._mended(cells, line, count + 1)
                if mended is None:
                    continue
                cells = mended
            count += 1
            yield line, cells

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
                if _SUMMARY.fullmatch(name := flat[-width]):
                    raise InputError(
                        f"{self.label}, row {start + len(lines)} (line {lines[-1]}): {name!r} looks"
                        " like a summary of the rows above, not a binary. Remove or rename it."
                    )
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
        layout = find_layout(_first_lines(file), label, expected)
    return TextTable(
        label=label,
        header=layout.header,
        decimal_comma=layout.decimal_comma,
        path=path,
        encoding=encoding,
        layout=layout,
    )
