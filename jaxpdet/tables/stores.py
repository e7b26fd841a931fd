"""The frames of a pandas HDF store, read with h5py.

pandas pickles column names and text. Loading a pickle runs its code, so they are read here as a
list of literals, and anything else is left out.
"""

import pickletools
from operator import itemgetter
from typing import Any

import numpy as np

from jaxpdet.tables.arrays import Column, from_columns
from jaxpdet.tables.base import Table
from jaxpdet.tables.cells import as_text

_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False}
_LITERALS = ("UNICODE", "STRING", "FLOAT", "INT", "INT1", "INT2", "LONG1")
_PUNCTUATION = ("MARK", "APPEND", "APPENDS", "FRAME")


def _literals(pickled: bytes) -> list[Any] | None:
    """The items of the first list in a pickle, or None unless all are strings and numbers."""
    items: list[Any] | None = None
    memo: dict[Any, Any] = {}
    last: Any = ...
    try:
        for opcode, argument, _ in pickletools.genops(pickled):
            name = opcode.name
            if name == "MEMOIZE" or name.endswith("PUT"):
                memo[len(memo) if argument is None else argument] = last
                continue
            if name in _PUNCTUATION:
                continue
            if name.endswith("GET"):
                last = memo.get(argument, ...)
            else:
                last = argument if name.endswith(_LITERALS) else _CONSTANTS.get(name, ...)
            if items is None:
                items = [] if name.endswith("LIST") else None
            elif name in ("TUPLE", "STOP"):
                return items
            elif last is ...:
                return None
            else:
                items.append(last)
    except ValueError:
        pass
    return None


def _attribute(node: Any, name: str) -> str:
    return as_text(node.attrs.get(name))


def is_frame(group: Any) -> bool:
    return _attribute(group, "pandas_type") in ("frame", "frame_table")


def _column(name: str, store: Any, where: Any, kind: str) -> Column:
    """pandas keeps times and booleans as integers, with their type beside them."""
    if kind.startswith(("datetime64", "timedelta64")):
        dtype = kind.partition(",")[0].rstrip("]") + "]" if "[" in kind else f"{kind}[ns]"
        return Column(name, store, lambda rows: rows[where].astype(dtype))
    if kind == "bool":
        return Column(name, store, lambda rows: rows[where].astype(bool))
    return Column(name, store, itemgetter(where))


def _fixed_index(group: Any) -> list[Column]:
    def name(node: Any, default: str) -> str:
        return default if _attribute(node, "name") in ("", "N.") else _attribute(node, "name")

    if "axis1" in group:
        index = group["axis1"]
        if index.dtype.kind == "O":
            return []
        return [_column(name(index, "index"), index, np.s_[:], _attribute(index, "kind"))]
    columns = []
    for i in range(int(group.attrs.get("axis1_nlevels", 0))):
        level = group[f"axis1_level{i}"]
        columns.append(Column(name(level, f"level_{i}"), group[f"axis1_label{i}"], level[()].take))
    return columns


def _fixed(label: str, group: Any) -> Table:
    import h5py

    order = [as_text(name) for name in group["axis0"]]
    columns, left_out = [], []
    for i in range(int(group.attrs["nblocks"])):
        names = [as_text(name) for name in group[f"block{i}_items"]]
        store = group[f"block{i}_values"]
        if "shape" in store.attrs:  # how pandas marks a block with no rows
            return from_columns(label, [Column(name, np.empty(0)) for name in order])
        is_bits = store.id.get_type().get_class() == h5py.h5t.BITFIELD
        kind = "bool" if is_bits else _attribute(store, "value_type")
        if store.dtype.kind == "O":
            items = _literals(store[0].tobytes())
            if items is None:
                left_out += names
                continue
            cells = [None if item != item else item for item in items]  # NaN is a missing text
            store = np.array(cells, dtype=object).reshape(-1, len(names))
        for j, name in enumerate(names):
            columns.append(_column(name, store, np.s_[:, j] if store.ndim == 2 else np.s_[:], kind))
    columns.sort(key=lambda column: order.index(column.name))
    return from_columns(label, _fixed_index(group) + columns, left_out)


def _appendable(label: str, group: Any) -> Table:
    store = group["table"]
    columns, left_out = [], []
    for field in store.dtype.names:
        if field == "index":
            columns.append(_column(field, store, field, _attribute(store, "index_kind")))
            continue
        names = [as_text(n) for n in _literals(bytes(store.attrs[f"{field}_kind"])) or [field]]
        if _attribute(store, f"{field}_meta") == "category":
            left_out += names  # the cells are codes
            continue
        kind = _attribute(store, f"{field}_dtype")
        for j, name in enumerate(names):
            inner = _column(name, store, np.s_[:, j] if store.dtype[field].ndim else np.s_[:], kind)
            columns.append(Column(name, store, _within(field, inner)))
    # The names follow the axis number, in the innermost list.
    axes = bytes(group.attrs["non_index_axes"])
    order = [as_text(n) for n in _literals(axes[axes.find(b"(l", 1) :]) or []]
    columns.sort(key=lambda column: order.index(column.name) if column.name in order else -1)
    return from_columns(label, columns, left_out)


def _within(field: str, column: Column) -> Any:
    return lambda rows: column.pick(rows[field])


def frame_table(label: str, group: Any) -> Table:
    """A frame in either of pandas' formats, with its index as the first column."""
    return (_appendable if "table" in group else _fixed)(label, group)
