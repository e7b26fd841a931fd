"""Tables whose columns are arrays, in memory or in a file."""

import sys
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from jaxpdet.errors import InputError
from jaxpdet.tables.base import Block, Table, check_width, numbered
from jaxpdet.tables.names import quantity_of


class Column(NamedTuple):
    """`pick(store[start:stop])` gives the cells. Columns that share a store share one read."""

    name: str
    store: Any
    pick: Callable[[Any], Any] = np.asanyarray


@dataclass(kw_only=True)
class ArrayTable(Table):
    columns: Sequence[Column]
    length: int

    def blocks(self, positions: Sequence[int]) -> Iterator[Block]:
        stores = {id(self.columns[i].store): self.columns[i].store for i in positions}
        for start in range(0, self.length, self.block_rows):
            stop = min(start + self.block_rows, self.length)
            try:
                read = {key: store[start:stop] for key, store in stores.items()}
            except OSError as error:
                raise InputError(
                    f"{self.label} is damaged or unreadable after row {start} ({error})."
                ) from None
            cells = {i: self.columns[i].pick(read[id(self.columns[i].store)]) for i in positions}
            yield Block(cells, start, stop - start)


def from_columns(label: str, columns: Sequence[Column], left_out: Sequence[str] = ()) -> Table:
    """A table of the columns that have the table's length. The rest are only named."""
    lengths = [len(column.store) for column in columns]
    known = {c.name: len(c.store) for c in columns if quantity_of(c.name)}
    if len(set(known.values())) > 1:
        raise InputError(f"The columns of {label} must have one length; got {known}.")
    length = Counter(known.values() or lengths or [0]).most_common(1)[0][0]
    kept = [column for column in columns if len(column.store) == length]
    return ArrayTable(
        label=label,
        header=[column.name for column in kept],
        columns=kept,
        length=length,
        left_out=[*left_out, *(c.name for c in columns if len(c.store) != length)],
    )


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
            f"{label} has the shape {store.shape}; expected one binary a row, in a structured "
            "array or a matrix."
        )
    check_width(label, store.shape[1])
    names = numbered(store.shape[1])
    return from_columns(
        label, [Column(name, store, itemgetter(np.s_[:, i])) for i, name in enumerate(names)]
    )


def memory_table(table: Any) -> Table:
    label = "the table"
    pandas = sys.modules.get("pandas")  # whoever holds a DataFrame has imported it
    if pandas and isinstance(table, pandas.DataFrame):
        return from_columns(label, [Column(str(name), c.to_numpy()) for name, c in table.items()])
    if isinstance(table, np.ndarray):
        return from_array(label, table)
    if not hasattr(table, "keys"):
        raise InputError(
            "Expected a path, a dict of columns, a DataFrame or a structured array; got "
            f"{type(table).__name__}."
        )
    stores = {}
    for name in list(table.keys()):
        if getattr(table[name], "unit", None) is not None and quantity_of(str(name)):
            raise InputError(f"{name} carries a unit. Pass plain numbers, in Msun and Mpc.")
        try:
            stores[str(name)] = np.asanyarray(table[name])
        except ValueError:  # ragged
            stores[str(name)] = np.empty((0, 0))
    return from_mapping(label, stores)
