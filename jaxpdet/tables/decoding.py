"""From the bytes of a file, compressed or not, to text."""

import bz2
import codecs
import gzip
import io
import lzma
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jaxpdet.errors import InputError, JaxpdetWarning

MAX_LINE = 2**20
_PIECE = 2**16
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_KINDS = {
    b"PK\x03\x04": "a zip archive, a spreadsheet or an .npz file",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x93NUMPY": "a binary NumPy array",
    b"\x89HDF": "compressed HDF5, which must be unpacked first",
    b"\x89PNG": "an image",
    b"%PDF": "a PDF document",
    b"PAR1": "a Parquet file",
    b"CDF\x01": "a NetCDF file",
    b"CDF\x02": "a NetCDF file",
    b"SIMPLE  =": "a FITS file",
    b"\x80\x04": "a pickle, which is never loaded",
    b"\x80\x05": "a pickle, which is never loaded",
    b"{": "JSON",
    b"[{": "JSON",
    b"<?xml": "XML",
    b"<!DOC": "a web page",
    b"<html": "a web page",
}


@contextmanager
def _open_bytes(path: Path, label: str) -> Iterator[Any]:
    with path.open("rb") as file:
        head = file.read(8)
        file.seek(0)
        module = next((m for magic, m in _COMPRESSIONS.items() if head.startswith(magic)), None)
        if module is None:
            yield file
            return
        try:
            with module.open(file) as unpacked:
                yield unpacked
        except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
            raise InputError(
                f"{label} is truncated or damaged ({error}). Copy or download it again."
            ) from None


@contextmanager
def open_text(path: Path, label: str, encoding: str) -> Iterator[io.TextIOWrapper]:
    with _open_bytes(path, label) as file, io.TextIOWrapper(file, encoding, newline="") as text:
        yield text


def _wrong_kind(label: str, kind: str) -> InputError:
    return InputError(
        f"{label} looks like {kind}; expected a table in text (CSV, TSV or columns) or in HDF5."
    )


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # Digits in UTF-16 leave every other byte zero.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.3 * len(head) and min(even, odd) < 0.02 * len(head):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _undecodable(path: Path, label: str, encoding: str) -> bytes | None:
    """Read the whole file, so that damage shows before any result: the first bad piece, if any."""
    decoder = codecs.getincrementaldecoder(encoding)()
    unbroken = 0
    with _open_bytes(path, label) as file:
        while True:
            piece = file.read(_PIECE)
            try:
                text = decoder.decode(piece, final=not piece)
            except UnicodeError:
                return piece
            if not piece:
                return None
            if "\0" in text:
                raise _wrong_kind(label, "binary data, or a file that was not fully written")
            unbroken = 0 if "\n" in text or "\r" in text else unbroken + len(text)
            if unbroken >= MAX_LINE:
                raise InputError(
                    f"{label} has a line past the limit of 1 MB. Expected one binary a line."
                )


def _legacy_encoding(path: Path, label: str, sample: bytes) -> str:
    from charset_normalizer import from_bytes

    if b"\0" in sample:
        raise _wrong_kind(label, "binary data")
    telling = b"\n".join(line for line in sample.splitlines() if not line.isascii())
    best = from_bytes(telling).best()
    guesses = ["cp1252", "latin-1"]
    # A few accents cannot tell code pages apart. Whole words outside ASCII can.
    if best and any(min(telling[i : i + 4]) > 127 for i in range(len(telling) - 3)):
        guesses.insert(0, best.encoding)
    encoding = next(guess for guess in guesses if _undecodable(path, label, guess) is None)
    warnings.warn(
        f"{label} is not UTF-8, and was read as {encoding}. Numbers do not depend on that; if its "
        "text comes out wrong, name the encoding with --encoding (encoding= in Python).",
        JaxpdetWarning,
        stacklevel=2,
    )
    return encoding


def checked_encoding(path: Path, label: str, encoding: str | None) -> str:
    """An encoding in which the whole file is text: the one it marks, the one given, or a guess."""
    with _open_bytes(path, label) as file:
        head = file.read(4096)
    for magic, kind in _OTHER_KINDS.items():
        if head.startswith(magic):
            raise _wrong_kind(label, kind)
    if encoding is not None:
        try:
            "".encode(encoding)
        except LookupError:
            raise InputError(f"Unknown encoding {encoding!r}; expected one like cp1252.") from None
    stated = _marked_encoding(head) or encoding
    sample = _undecodable(path, label, stated or "utf-8")
    if sample is None:
        return stated or "utf-8"
    if stated:
        raise InputError(f"{label} is not valid {stated}: it is truncated, or in another encoding.")
    return _legacy_encoding(path, label, sample)
