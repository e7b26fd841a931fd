"""Tables whose columns are arrays, in memory or in a file."""

import sys
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from jaxpdet._hdf5 import rows_of
from jaxpdet.errors import InputError
from jaxpdet.quantities.names import quantity_of
from jaxpdet.quantities.units import by_column, in_attributes, of_arrow
from jaxpdet.tables.base import Block, Table, check_width, numbered
from jaxpdet.tables.cells import as_arrow


class Column(NamedTuple):
    """`pick(store[start:stop])` gives the cells. Columns that share a store share one read."""

    name: str
    store: Any
    pick: Callable[[Any], Any] = np.asanyarray


def from_columns(label: str, columns: Sequence[Column], left_out: Sequence[str] = ()) -> Table:
    """A table of the columns that have the table's length. The rest are only named."""
    known = {c.name: len(c.store) for c in columns if quantity_of(c.name)}
    if len(set(known.values())) > 1:
        raise InputError(f"The columns of {label} must have one length; got {known}.")
    length = Counter(known.values() or [len(c.store) for c in columns] or [0]).most_common(1)[0][0]
    kept = [column for column in columns if len(column.store) == length]

    def read(positions: Sequence[int], size: int) -> Iterator[Block]:
        stores = {id(kept[i].store): kept[i].store for i in positions}
        for start in range(0, length, size):
            rows = slice(start, start + size)
            parts = {key: rows_of(store, rows) for key, store in stores.items()}
            cells = {i: as_arrow(kept[i].pick(parts[id(kept[i].store)])) for i in positions}
            yield Block(cells, np.arange(start, min(start + size, length)))

    left_out = [*left_out, *(c.name for c in columns if len(c.store) != length)]
    header = [column.name for column in kept]
    return Table(label=label, header=header, read=read, length=length, left_out=left_out)


def from_mapping(label: str, stores: Mapping[str, Any]) -> Table:
    """Named arrays. Single numbers, such as a total, are not columns."""
    columns = [Column(name, store) for name, store in stores.items() if np.ndim(store) == 1]
    return from_columns(label, columns, [n for n, store in stores.items() if np.ndim(store) != 1])


def from_array(label: str, store: Any) -> Table:
    """A structured array, or a matrix with one binary a row."""
    if store.dtype.names and store.ndim == 1:
        flat = [name for name in store.dtype.names if store.dtype[name].ndim == 0]
        columns = [Column(name, store, itemgetter(name)) for name in flat]
        return from_columns(label, columns, [n for n in store.dtype.names if n not in flat])
    if store.ndim != 2 or store.dtype.names:
        raise InputError(
            f"{label} has the shape {store.shape}; expected a table: a structured array, a matrix, "
            "or the group that holds its columns."
        )
    check_width(label, store.shape[1])
    names = enumerate(numbered(store.shape[1]))
    return from_columns(label, [Column(name, store, itemgetter(np.s_[:, i])) for i, name in names])


def memory_table(table: Any, label: str = "the table") -> Table:
    pandas = sys.modules.get("pandas")  # whoever holds a DataFrame has imported it
    if pandas and isinstance(table, pandas.DataFrame):
        columns = [Column(str(name), column.to_numpy()) for name, column in table.items()]
        return replace(from_columns(label, columns), units=in_attributes(table.attrs, ()))
    if isinstance(table, np.ndarray):
        return from_array(label, table)
    if not hasattr(table, "keys") and not hasattr(table, "column_names"):
        raise InputError(
            "Expected a path, a dict of columns, a DataFrame or a structured array; got "
            f"{type(table).__name__}."
        )
    stores, units = {}, of_arrow(table.schema) if hasattr(table, "to_pydict") else {}
    for name in list(table.keys() if hasattr(table, "keys") else table.column_names):
        column = table[name]
        units |= by_column({name: getattr(column, "unit", None) or getattr(column, "units", None)})
        try:
            mask = getattr(column, "mask", False)
            stores[str(name)] = np.ma.array(np.asarray(column), mask=not callable(mask) and mask)
        except (ValueError, TypeError):  # ragged, or a list of quantities
            stores[str(name)] = np.empty((0, 0))
    return replace(from_mapping(label, stores), units=units)
