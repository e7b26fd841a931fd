"""Writing cells as CSV, as they were read."""

import gzip
import io
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jaxpdet._support import PathLike, atomic_write
from jaxpdet.errors import InputError
from jaxpdet.tables.cells import as_text, number

_NOT_CSV = re.compile(r"\.(h5|hdf5?|xlsx?|np[yz]|json|parquet|fits|tsv|bz2|xz|zip)")
_NEEDS_QUOTES = re.compile(r'[,"\r\n]')
# In cells joined by NUL: a start that a spreadsheet takes for a formula, unless a plain number.
_MAY_BE_FORMULA = re.compile(r"\0 *(?:[=@\t\r]|[+-](?!\d+\.?\d*(?:[eE][+-]?\d+)?\0))")


def _inert(cell: str) -> str:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    text = cell.strip()
    is_formula = len(text) > 1 and text[0] in "=@+-" and number(text) is None
    return f"'{cell}" if is_formula else cell


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell


def _fields(cells: Any) -> Sequence[str]:
    if isinstance(cells, np.ndarray):
        # The shortest digits that give each number back, in its own precision.
        if cells.dtype.kind in "iub" or cells.dtype == float:
            return list(map(str, cells.tolist()))
        if cells.dtype.kind == "f":
            return cells.astype(str).tolist()
        cells = [as_text(cell) for cell in cells]
    joined = "\0" + "\0".join(cells) + "\0"
    if _MAY_BE_FORMULA.search(joined):
        cells = list(map(_inert, cells))
    return list(map(_quoted, cells)) if any(mark in joined for mark in ',"\r\n') else cells


def csv_lines(columns: Sequence[Any]) -> bytes:
    """Columns of strings or arrays as lines of CSV, in UTF-8."""
    rows = zip(*map(_fields, columns), strict=True)
    return ("\n".join(map(",".join, rows)) + "\n").encode("utf-8", "backslashreplace")


@contextmanager
def csv_destination(path: PathLike | None, *, overwrite: bool) -> Iterator[Any]:
    """Standard output, or a file that appears only once it is whole. A .gz is compressed."""
    if path is None:
        # Bytes, so that neither the console's code page nor its line ends can change a cell.
        sys.stdout.flush()
        yield getattr(sys.stdout, "buffer", None) or _Decoding()
        return
    suffix = Path(path).suffix.lower()
    if _NOT_CSV.fullmatch(suffix):
        raise InputError(f"The table is written as CSV, so {path} should end in .csv or .csv.gz.")
    with atomic_write(path, overwrite=overwrite) as scratch, scratch.open("wb") as file:
        if suffix == ".gz":
            with gzip.GzipFile(Path(path).name, "wb", 4, file, mtime=0) as packed:
                yield packed
        else:
            yield file


class _Decoding(io.RawIOBase):
    """For a standard output that takes only text, as a notebook's does."""

    def write(self, data: Any) -> int:
        return sys.stdout.write(data.decode())
