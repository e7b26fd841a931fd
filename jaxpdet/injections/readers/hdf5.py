"""HDF5 as the releases use it: a group of columns, or one compound dataset, with attributes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpdet._hdf5 import rows_of
from jaxpdet._support import as_text
from jaxpdet.errors import InputError

MAX_ROWS = 50_000_000  # 17 times the largest release
BLOCK_ROWS = 2**17

Block = dict[str, Any]


def stated_number(
    holders: Sequence[Any], *spellings: str, given: float | None = None
) -> float | None:
    """A positive number kept as an attribute or as a dataset of one value, if there is one.

    The caller's own number, `given`, replaces one that is unusable, and settles a contradiction.
    """
    stored: list[tuple[str, Any]] = []
    for holder in holders:
        for name in spellings:
            if name in holder.attrs:
                stored.append((name, holder.attrs[name]))
            if hasattr(holder, "keys") and getattr(holder.get(name), "size", None) == 1:
                stored.append((name, holder[name][()]))
    advice = "Give the right value with --total-generated or --observing-time, or their keywords."
    values = []
    for name, value in stored:
        if 0 < (number := _number(value)) < np.inf:
            values.append(number)
        elif given is None:
            raise InputError(f"{name} must be one positive number; got {value}. {advice}")
    if not values or np.allclose(values, values[0], rtol=1e-7, atol=0):
        return values[0] if values else None
    if given is None:
        listed = ", ".join(f"{name} = {_number(value):.10g}" for name, value in stored)
        raise InputError(f"The file contradicts itself: {listed}. {advice}")
    return None


def attribute(holders: Sequence[Any], name: str) -> Any:
    return next((holder.attrs[name] for holder in holders if name in holder.attrs), None)


def hint(holders: Sequence[Any], name: str) -> float | None:
    """A number that a reader can do without."""
    return number if 0 < (number := _number(attribute(holders, name))) < np.inf else None


def _number(stored: Any) -> float:
    try:
        return float(np.asarray(stored).item())
    except (TypeError, ValueError):
        return np.nan


class Stored:
    """The rows of a group or of a compound dataset, read by column and a block at a time.

    `holders` are the nodes whose attributes describe the rows.
    """

    def __init__(self, node: Any, holders: Sequence[Any] = ()) -> None:
        self.node, self.holders, self.is_compound = node, holders, not hasattr(node, "keys")
        self.names = frozenset((node.dtype.names or ()) if self.is_compound else node.keys())

    def count(self, names: Sequence[str]) -> int:
        """The number of rows, once these columns are seen to exist and to be equally long."""
        if missing := [name for name in names if name not in self.names]:
            raise InputError(
                f"Missing the columns {', '.join(missing)}. Copy them from the original file."
            )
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

    def optional(self, name: str) -> str | None:
        return name if name in self.names else None

    def sample(self, name: str, label: str = "") -> Any:
        """Some 100,000 values from all over a column; none if it is absent."""
        if name not in self.names:
            return np.empty(0)
        step = max(1, self.count([name]) // 100_000)
        return self.read([name], slice(None, None, step), label)[name]

    def read(self, names: Sequence[str], rows: slice = slice(None), label: str = "") -> Block:
        """These columns in float64, but for `label`, which is text."""
        if self.is_compound:
            records = rows_of(self.node, rows, names)
            block = {name: records[name] for name in names}
        else:
            block = {name: rows_of(self.node[name], rows) for name in names}
        for name, column in block.items():
            if name == label:
                block[name] = column.astype("S")
            elif column.dtype.kind in "fiub" and column.ndim == 1:
                with np.errstate(invalid="ignore"):  # a damaged file can hold signalling NaNs
                    block[name] = column.astype(float)
            else:
                raise InputError(f"{name} must hold one number a row; got {column.dtype}.")
        return block


def require(
    valid: Any, column: Any, name: str, expected: str, row_numbers: Any, advice: str = ""
) -> None:
    """Name the first row of the file whose value is not as expected."""
    if not np.all(valid):
        first = np.argmin(valid)
        raise InputError(
            f"{name} must be {expected}; got {as_text(column[first])} in row {row_numbers[first]},"
            f" counting from 0. {advice or 'Correct it, or copy it from the original file.'}"
        )


def stored_at(root: Any, name: str) -> Stored | None:
    return Stored(root[name], [root, root[name]]) if name in root else None
