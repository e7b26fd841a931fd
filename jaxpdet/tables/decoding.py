"""From the bytes of a file, compressed or not, to text."""

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jaxpdet._support import warn
from jaxpdet.errors import InputError

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_MARKS = {"utf-32": rb"\xff\xfe\0\0|\0\0\xfe\xff", "utf-16": rb"\xff\xfe|\xfe\xff"}
_MARKS["utf-8-sig"] = codecs.BOM_UTF8
_OTHER_KINDS = {
    "a zip archive or a spreadsheet": rb"PK\x03\x04",
    "an Excel workbook": rb"\xd0\xcf\x11\xe0",
    "compressed HDF5, Parquet or NumPy, which must be unpacked first": rb"\x89HDF|PAR1|\x93NUMPY",
    "an image": rb"\x89PNG",
    "a PDF document": rb"%PDF",
    "a NetCDF file": rb"CDF[\x01\x02]",
    "a pickle, which is never loaded": rb"\x80[\x04\x05]",
    "JSON": rb"\[?{",
    "XML": rb"<\?xml",
    "IPAC's format, which astropy can convert": rb"(\\.*\n)*\|.*\n\| *(double|float|long|char) *\|",
    "HEASARC's format, which astropy can convert": rb"<HEADER>",
    "a web page": rb"<!DOC|<html",
}


@contextmanager
def open_bytes(path: Path, label: str) -> Iterator[Any]:
    with path.open("rb") as file:
        head = file.peek(8)
        module = next((m for magic, m in _COMPRESSIONS.items() if head.startswith(magic)), None)
        try:
            yield module.open(file) if module else file
        except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
            message = f"{label} is truncated or damaged ({error}). Copy or download it again."
            raise InputError(message) from None


def _wrong_kind(label: str, kind: str) -> InputError:
    return InputError(
        f"{label} looks like {kind}; expected a table in text (CSV, TSV or columns) or in HDF5,"
        " Parquet, FITS or npz."
    )


def _undecodable(path: Path, label: str, encoding: str) -> bytes | None:
    """Read the whole file, so that damage shows before any result: the first bad piece, if any."""
    decoder, unbroken, piece = codecs.getincrementaldecoder(encoding)(), 0, None
    with open_bytes(path, label) as file:
        while piece != b"":
            try:
                text = decoder.decode(piece := file.read(2**16), final=not piece)
            except UnicodeError:
                return piece
            if "\0" in text:
                raise _wrong_kind(label, "binary data, or a file that was not fully written")
            unbroken = 0 if "\n" in text or "\r" in text else unbroken + len(text)
            if unbroken >= 2**20:
                message = f"{label} has a line past the limit of 1 MB. Expected one binary a line."
                raise InputError(message)
    return None


def checked_encoding(path: Path, label: str, encoding: str | None) -> str:
    """An encoding in which the whole file is text: the one it marks, the one given, or a guess."""
    with open_bytes(path, label) as file:
        head = file.read(4096)
    for kind, magic in _OTHER_KINDS.items():
        if re.match(magic, head):
            raise _wrong_kind(label, kind)
    try:
        "".encode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}; expected one like cp1252.") from None
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.3 * len(head) and min(even, odd) < 0.02 * len(head):
        encoding = "utf-16-be" if even > odd else "utf-16-le"  # in which a digit has a zero byte
    stated = next((name for name, mark in _MARKS.items() if re.match(mark, head)), encoding)
    if (sample := _undecodable(path, label, stated or "utf-8")) is None:
        return stated or "utf-8"
    if stated:
        raise InputError(f"{label} is not valid {stated}: it is truncated, or in another encoding.")
    if b"\0" in sample:
        raise _wrong_kind(label, "binary data")
    from charset_normalizer import from_bytes

    # A few accents cannot tell code pages apart. Whole words outside ASCII can.
    telling = b"\n".join(line for line in sample.splitlines() if not line.isascii())
    best = from_bytes(telling).best() if re.search(rb"[\x80-\xff]{4}", telling) else None
    guesses = [best.encoding if best else "cp1252", "cp1252", "latin-1"]
    encoding = next(guess for guess in guesses if _undecodable(path, label, guess) is None)
    warn(
        f"{label} is not UTF-8, and was read as {encoding}. Numbers do not depend on that; if its "
        "text comes out wrong, name the encoding with --encoding (encoding= in Python)."
    )
    return encoding
