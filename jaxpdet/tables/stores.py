"""The frames of a pandas HDF store, read with h5py.

pandas pickles column names and text. Whatever class or function such a pickle names is replaced by
an inert one, so nothing is imported or run, and only strings and numbers come out.
"""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from pickle import Unpickler
from typing import Any

import numpy as np

from jaxpdet._hdf5 import has_bits, rows_of
from jaxpdet._support import as_text
from jaxpdet.tables.arrays import Column, from_columns
from jaxpdet.tables.base import Table


class _Inert:
    def __init__(self, *arguments: Any) -> None:
        self.state: Any = None

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Literals(Unpickler):
    def find_class(self, module: str, name: str) -> type:
        return _Inert


def unpickled(stored: Any) -> Any:
    """A list, a dict, or the cells of an array of objects. What is no pickle stays as it is."""
    with suppress(Exception):  # a damaged pickle may raise anything
        loaded = _Literals(io.BytesIO(stored.tobytes()), encoding="latin-1").load()
        return loaded.state[-1] if isinstance(loaded, _Inert) else loaded
    return stored


def _attribute(node: Any, name: str) -> str:
    return as_text(node.attrs.get(name))


def _cells(node: Any) -> Any:
    """pandas pickles, as one row, whatever is not all numbers or all short text."""
    rows = rows_of(node)
    return np.fromiter(unpickled(rows[0]), object) if node.dtype.kind == "O" else rows


def is_frame(group: Any) -> bool:
    return _attribute(group, "pandas_type") in ("frame", "frame_table")


def _column(name: str, store: Any, kind: Any, place: int = 0, field: Any = ...) -> Column:
    def pick(rows: Any) -> Any:
        cells = rows[field].reshape(len(rows), -1)[:, place]
        if isinstance(kind, list):  # of categories, with -1 for none
            return np.array([*kind, None], object)[cells]
        # pandas keeps times and booleans as integers, with their type beside them.
        if kind.startswith(("datetime64", "timedelta64")):
            return cells.astype(re.sub(",.*", "]", kind) if "[" in kind else f"{kind}[ns]")
        return cells.astype(bool) if kind == "bool" else cells

    return Column(name, store, pick)


def _fixed(group: Any, index_name: str, left_out: list[str]) -> Iterator[Column]:
    def name(node: Any, default: str) -> str:
        return default if _attribute(node, "name") in ("", "N.") else _attribute(node, "name")

    if "shape" in group.get("axis1", group).attrs:  # how pandas marks an axis with no rows
        yield from (Column(as_text(each), np.empty(0)) for each in _cells(group["axis0"]))
        return
    if (index := group.get("axis1")) is not None and index.dtype.kind != "O":
        yield _column(name(index, index_name), index, _attribute(index, "kind"))
    for i in range(int(group.attrs.get("axis1_nlevels", 0))):
        level = group[f"axis1_level{i}"]
        yield Column(name(level, f"level_{i}"), group[f"axis1_label{i}"], _cells(level).take)
    for i in range(int(group.attrs["nblocks"])):
        names = list(map(as_text, _cells(group[f"block{i}_items"])))
        store = group[f"block{i}_values"]
        kind = "bool" if has_bits(store.id) else _attribute(store, "value_type")
        if store.dtype.kind == "O":
            items = _cells(store)
            if not all(isinstance(item, str | bytes | int | float | None) for item in items):
                left_out += names
                continue
            cells = [None if item != item else item for item in items]  # NaN is a missing text
            store = np.array(cells, dtype=object).reshape(-1, len(names))
        yield from (_column(each, store, kind, j) for j, each in enumerate(names))


def _appendable(group: Any, index_name: str) -> Iterator[Column]:
    store = group["table"]
    yield _column(index_name, store, _attribute(store, "index_kind"), field="index")
    for field in store.dtype.names[1:]:
        categories = group.get(f"meta/{field}/meta/table")
        kind: Any = _attribute(store, f"{field}_dtype")
        if categories:
            kind = list(rows_of(categories)["values"])
        for j, name in enumerate(unpickled(store.attrs[f"{field}_kind"])):
            yield _column(as_text(name), store, kind, j, field)


def frame_table(label: str, group: Any) -> Table:
    """A frame in either of pandas' formats, with its index as the first column."""
    axes, left_out = unpickled(group.attrs.get("non_index_axes")), list[str]()
    order = list(map(as_text, axes[0][1] if axes else _cells(group["axis0"])))
    index = "level_0" if "index" in order else "index"
    columns = list(_appendable(group, index) if axes else _fixed(group, index, left_out))
    columns.sort(key=lambda column: order.index(column.name) if column.name in order else -1)
    return from_columns(label, columns, left_out)
