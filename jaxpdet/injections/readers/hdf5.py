"""HDF5 as the releases use it: a group of columns, or one compound dataset, with attributes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jaxpdet.errors import InputError

MAX_ROWS = 50_000_000  # 17 times the largest release
BLOCK_ROWS = 2**17

Block = dict[str, Any]


def is_hdf5(file: Path) -> bool:
    import h5py

    return bool(h5py.is_hdf5(file))


@contextmanager
def opened(file: Path) -> Iterator[Any]:
    """The open file. Damage can show at any read, so errors are translated throughout."""
    import h5py

    try:
        with h5py.File(file, "r") as root:
            yield root
    except (PermissionError, BlockingIOError):
        raise
    except (OSError, KeyError, RuntimeError, UnicodeDecodeError) as error:
        raise InputError(
            f"The HDF5 file is truncated or damaged. Download or copy it again. HDF5 says: {error}"
        ) from error


def text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def stated_number(holders: Sequence[Any], *spellings: str) -> float | None:
    """A positive number kept as an attribute or as a dataset of one value, if there is one."""
    values: list[tuple[str, float]] = []
    for holder in holders:
        for name in spellings:
            if name in holder.attrs:
                values.append((name, _number(name, holder.attrs[name])))
            if hasattr(holder, "keys") and getattr(holder.get(name), "size", None) == 1:
                values.append((name, _number(name, holder[name][()])))
    if not values:
        return None
    if not np.allclose([value for _, value in values], values[0][1], rtol=1e-7, atol=0):
        stated = ", ".join(f"{name} = {value:.10g}" for name, value in values)
        raise InputError(f"The file contradicts itself: {stated}.")
    return values[0][1]


def required_number(holders: Sequence[Any], name: str) -> float:
    if (value := stated_number(holders, name)) is None:
        raise InputError(f"The attribute {name} is missing. Use the file as it was released.")
    return value


def _number(name: str, stored: Any) -> float:
    try:
        value = float(np.asarray(stored).item())
    except (TypeError, ValueError):
        value = np.nan
    if not 0 < value < np.inf:
        raise InputError(f"{name} must be one positive number; got {stored}.")
    return value


class Stored:
    """The rows of a group or of a compound dataset, read by column and a block at a time."""

    def __init__(self, node: Any) -> None:
        self.node, self.is_compound = node, not hasattr(node, "keys")
        self.names = frozenset((node.dtype.names or ()) if self.is_compound else node.keys())

    def count(self, names: Sequence[str]) -> int:
        """The number of rows, once these columns are seen to exist and to be equally long."""
        if missing := [name for name in names if name not in self.names]:
            raise InputError(f"Missing the columns {', '.join(missing)} in {self.node.name}.")
        shapes: dict[str, tuple[int, ...]] = {
            name: getattr(self.node if self.is_compound else self.node[name], "shape", None) or ()
            for name in names
        }
        first = shapes[names[0]]
        for name, shape in shapes.items():
            if len(shape) != 1:
                raise InputError(f"{name} must be a column; got the shape {shape}.")
            if shape != first:
                raise InputError(
                    f"Columns must be equally long, but {names[0]} has {first[0]:,} rows and {name}"
                    f" has {shape[0]:,}."
                )
        if first[0] == 0:
            raise InputError("The file has no rows.")
        if first[0] > MAX_ROWS:
            raise InputError(
                f"The file has {first[0]:,} rows; the limit is {MAX_ROWS:,}. Keep only its found"
                " rows, with the same number generated."
            )
        return int(first[0])

    def read(self, names: Sequence[str], rows: slice = slice(None), label: str = "") -> Block:
        """These columns in float64, but for `label`, which is text."""
        if self.is_compound:
            records = self.node.fields(list(names))[rows]
            block = {name: records[name] for name in names}
        else:
            block = {name: self.node[name][rows] for name in names}
        for name, column in block.items():
            if name == label:
                block[name] = column.astype("S")
            elif column.dtype.kind in "fiub" and column.ndim == 1:
                with np.errstate(invalid="ignore"):  # a damaged file can hold signalling NaNs
                    block[name] = column.astype(float)
            else:
                raise InputError(f"{name} must hold one number a row; got {column.dtype}.")
        return block


def require(valid: Any, column: Any, name: str, expected: str, row_numbers: Any) -> None:
    """Name the first row of the file whose value is not as expected."""
    if not np.all(valid):
        first = np.argmin(valid)
        raise InputError(
            f"{name} must be {expected}; got {text(column[first])} in row {row_numbers[first]},"
            " counting from 0."
        )


def stored_at(root: Any, name: str) -> Stored | None:
    return Stored(root[name]) if name in root else None
