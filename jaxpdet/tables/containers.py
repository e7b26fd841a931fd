"""The tables in files that are not text: HDF5, Parquet, FITS and NumPy's."""

import re
import zipfile
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxpdet._hdf5 import attributes, h5py
from jaxpdet._support import as_text, import_extra
from jaxpdet.errors import InputError
from jaxpdet.quantities import synthesis
from jaxpdet.quantities.names import ANY_MASS, quantity_of
from jaxpdet.quantities.units import astropy_units, in_attributes, of_arrow, of_hdf5
from jaxpdet.tables.arrays import from_array, from_mapping, memory_table
from jaxpdet.tables.base import Block, Table, listed, pa, parquet
from jaxpdet.tables.decoding import open_bytes
from jaxpdet.tables.stores import frame_table, is_frame, unpickled

Openers = dict[str, Callable[[str], Table]]  # by key; each takes the table's label


def _hdf5_table(node: Any, label: str) -> Table:
    if is_frame(node):
        try:
            table = frame_table(label, node)
        except (KeyError, ValueError, TypeError, AttributeError) as error:
            raise InputError(
                f"{label} is a pandas frame of a kind that cannot be read safely ({error}). Load it"
                " with pandas, and save it as CSV or pass the DataFrame."
            ) from None
    elif isinstance(node, h5py.Group):
        stores = {name: item for name, item in node.items() if isinstance(item, h5py.Dataset)}
        table = from_mapping(label, stores)
        for name, store in stores.items():
            table.units |= in_attributes(attributes(store, "unit"), [name])
    else:
        table, about = from_array(label, node), node.file.get(f"{node.name}.__table_column_meta__")
        table.units = astropy_units(map(as_text, about or []))
    fields = () if isinstance(node, h5py.Group) else table.header
    table.units = of_hdf5(node, fields, unpickled) | table.units
    table.remarks = " ".join(str(list(attributes(each).values())) for each in (node, node.file))
    return table


def _hdf5(path: Path, key: str | None, stack: ExitStack) -> Openers:
    def visit(name: str, node: Any) -> None:
        is_rows = isinstance(node, h5py.Dataset) and (node.dtype.names or node.ndim == 2)
        is_table = (is_rows and not is_frame(node.parent)) or isinstance(node, h5py.Group)
        if is_table and "/_i_" not in f"/{name}":  # PyTables keeps search indexes there
            nodes[name] = node

    nodes = {"/": (file := stack.enter_context(h5py.File(path, "r")))}
    if key:
        nodes = dict(file) if file.get(key) is None else {key: file[key]}
    else:
        file.visititems(visit)
    return {name: partial(_hdf5_table, node) for name, node in nodes.items()}


def _parquet(path: Path, key: str | None, stack: ExitStack) -> Openers:
    file = stack.enter_context(parquet.ParquetFile(path, pre_buffer=False))
    schema = file.schema_arrow
    flat = [column.name for column in schema if not pa.types.is_nested(column.type)]
    # pandas keeps an index that goes in equal steps as its start and its step.
    indexes = (schema.pandas_metadata or {}).get("index_columns", [])
    steps = {x["name"]: x for x in indexes if type(x) is dict and x["name"] not in (None, *flat)}
    header = [*flat, *steps]

    def read(positions: Sequence[int], size: int) -> Iterator[Block]:
        start = 0
        for batch in file.iter_batches(size, columns=[flat[i] for i in positions if i < len(flat)]):
            at = np.arange(start, start := start + len(batch))
            for name, index in steps.items():
                batch = batch.append_column(name, pa.array(index["start"] + index["step"] * at))
            yield Block({i: _plain(batch[header[i]]) for i in positions}, at)

    table = partial(
        Table,
        header=header,
        read=read,
        units=of_arrow(schema),
        remarks=str(schema.metadata),
        length=file.metadata.num_rows,
        left_out=[name for name in schema.names if name not in flat],
    )
    return {"/": table}


def _plain(cells: Any) -> Any:
    cells = cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells
    cells = cells.cast(pa.float32()) if pa.types.is_float16(cells.type) else cells
    return cells.cast(pa.string()) if "string" in str(cells.type) else cells


def _fits(path: Path, key: str | None, stack: ExitStack) -> Openers:
    fits = import_extra("astropy.io.fits", extra="astropy")
    astropy_table = import_extra("astropy.table", extra="astropy")

    def table(part: Any, label: str) -> Table:
        columns = astropy_table.Table.read(part, unit_parse_strict="silent")
        return memory_table(columns, label)

    parts = stack.enter_context(fits.open(path))
    names = [part.name for part in parts]
    return {
        part.name if part.name and names.count(part.name) == 1 else str(i): partial(table, part)
        for i, part in enumerate(parts)
        if isinstance(part, fits.BinTableHDU | fits.TableHDU)
    }


def _numpy(path: Path, key: str | None, stack: ExitStack) -> Openers:
    loaded = np.load(stack.enter_context(path.open("rb")), allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        return {"/": partial(from_array, store=loaded)}
    arrays = dict.fromkeys(loaded, np.empty(()))  # an array that needs a pickle stays so
    for name in loaded:
        with suppress(ValueError):
            arrays[name] = loaded[name]
    whole = [name for name, array in arrays.items() if array.dtype.names or array.ndim == 2]
    tables = {name: partial(from_array, store=arrays.pop(name)) for name in whole}
    return {"/": partial(from_mapping, stores=arrays), **tables}


def _choose(openers: Openers, label: str, key: str | None, expected: Collection[str]) -> Table:
    if key and key not in openers:
        raise InputError(f"{label} has nothing at {key!r}; it holds {listed(list(openers))}.")
    tables, errors = {}, []
    for each in [key] if key else synthesis.without_stages(openers):
        try:
            tables[each] = openers[each](label if each == "/" else f"{label}:{each.strip('/')}")
        except InputError as error:
            if synthesis.usual_keys([each]):
                raise
            errors.append(error)
    found = {k: {*x.header, *map(quantity_of, x.header)} for k, x in tables.items()}
    likely = [k for k in tables if not found[k].isdisjoint([*expected, *ANY_MASS])]
    if errors and not likely:
        raise errors[0]
    if not (key or likely) and synthesis.formed_none(openers, label):
        return from_mapping(label, dict.fromkeys(["Mass(1)", "Mass(2)", "Redshift"], np.empty(0)))
    keys = synthesis.usual_keys(likely) or likely or [k for k in tables if tables[k].header]
    if not keys:
        raise InputError(f"{label} holds no table: expected columns, or a compound dataset.")
    if len(keys) > 1:
        raise InputError(
            f"{label} holds several tables: {listed(keys)}. Choose one with --key (key= in Python)."
        )
    return tables[keys[0]]


def contained_table(
    path: Path, label: str, key: str | None, expected: Collection[str], stack: ExitStack
) -> Table | None:
    """None for a file that may be text. Any other stays open as long as `stack`."""
    with open_bytes(path, label) as unpacked, path.open("rb") as file:
        head, is_fits = file.read(5000), unpacked.read(9) == b"SIMPLE  ="
    is_hdf5 = any(head.startswith(b"\x89HDF\r\n\x1a\n", at) for at in (0, 512, 1024, 2048, 4096))
    is_numpy = re.match(rb"\x93NUMPY|PK\x03\x04.{26}[^\0]+\.npy", head, re.DOTALL)
    kinds = {_hdf5: is_hdf5, _parquet: head[:4] == b"PAR1", _fits: is_fits, _numpy: is_numpy}
    if (reader := next(filter(kinds.get, kinds), None)) is None:
        return None
    try:
        return _choose(reader(path, key, stack), label, key, expected)
    except InputError:
        raise
    except (OSError, RuntimeError, KeyError, ValueError, TypeError, zipfile.BadZipFile) as error:
        message = f"{label} is truncated, damaged or still being written ({error})."
        raise InputError(message) from None
