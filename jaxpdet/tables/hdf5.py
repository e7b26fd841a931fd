"""Finding the table in an HDF5 file."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jaxpdet.errors import InputError
from jaxpdet.tables.arrays import from_array, from_mapping
from jaxpdet.tables.base import Table, listed
from jaxpdet.tables.names import has_masses
from jaxpdet.tables.stores import frame_table, is_frame

# Where COMPAS and COSMIC keep merging binaries. Their other tables hold masses of earlier stages.
_USUAL_KEYS = ("BSE_Double_Compact_Objects", "DoubleCompactObjects", "mergers")
_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def is_hdf5(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(4096 + len(_SIGNATURE))
    return any(head.startswith(_SIGNATURE, offset) for offset in (0, 512, 1024, 2048, 4096))


def _table_at(node: Any, label: str) -> Table:
    import h5py

    label = label if node.name == "/" else f"{label}:{node.name[1:]}"
    if isinstance(node, h5py.Dataset):
        return from_array(label, node)
    if not is_frame(node):
        stores = {name: item for name, item in node.items() if isinstance(item, h5py.Dataset)}
        return from_mapping(label, stores)
    try:
        return frame_table(label, node)
    except (KeyError, ValueError, TypeError, AttributeError) as error:
        raise InputError(
            f"{label} is a pandas frame of a kind that cannot be read safely ({error}). Load it "
            "with pandas, and save it as CSV or pass the DataFrame."
        ) from None


def _possible_tables(file: Any) -> list[Any]:
    import h5py

    nodes = [file]

    def visit(name: str, node: Any) -> None:
        if "/_i_" in f"/{name}":  # the search indexes of PyTables
            return
        is_rows = isinstance(node, h5py.Dataset) and (node.dtype.names or node.ndim == 2)
        if (is_rows or isinstance(node, h5py.Group)) and not is_frame(node.parent):
            nodes.append(node)

    file.visititems(visit)
    return nodes


def _choose(file: Any, label: str, expected: Collection[str]) -> Table:
    tables, errors = {}, []
    for node in _possible_tables(file):
        try:
            table = _table_at(node, label)
        except InputError as error:
            if node.name[1:] in _USUAL_KEYS:
                raise
            errors.append(error)
            continue
        if table.header:
            tables[node.name[1:] or "/"] = table
    likely = [
        key
        for key, table in tables.items()
        if has_masses(list(table.header)) or set(expected) & set(table.header)
    ]
    if errors and not likely:
        raise errors[0]
    keys = [key for key in likely if key in _USUAL_KEYS] or likely or list(tables)
    if not keys:
        raise InputError(f"{label} holds no table: expected columns, or a compound dataset.")
    if len(keys) > 1:
        raise InputError(
            f"{label} holds several tables: {listed(keys)}. Choose one with --key (key= in Python)."
        )
    return tables[keys[0]]


@contextmanager
def hdf5_table(
    path: Path, label: str, key: str | None, expected: Collection[str]
) -> Iterator[Table]:
    import h5py

    try:
        file = h5py.File(path, "r")
    except OSError as error:
        raise InputError(
            f"{label} is truncated, damaged or still being written ({error})."
        ) from None
    with file:
        try:
            node = None
            with suppress(KeyError):
                node = file[key] if key else None
            if key and node is None:
                raise InputError(f"{label} has nothing at {key!r}; it holds {listed(list(file))}.")
            table = _choose(file, label, expected) if node is None else _table_at(node, label)
        except (OSError, RuntimeError, KeyError) as error:
            raise InputError(f"{label} is damaged ({error}). Copy it again.") from None
        yield table
