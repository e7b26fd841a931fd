"""Opening HDF5 files, and reading what h5py cannot read unaided.

From PyTables 3.12, and so from pandas, booleans are bitfields with one bit of precision, which h5py
cannot convert.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jaxpdet._support import LazyModule
from jaxpdet.errors import InputError

h5py = LazyModule("h5py")


@contextmanager
def opened(file: Path) -> Iterator[Any]:
    """The open file. Damage can show at any read, so errors are translated throughout."""
    try:
        with h5py.File(file, "r") as root:
            yield root
    except (PermissionError, BlockingIOError):
        raise
    except (OSError, KeyError, RuntimeError, UnicodeDecodeError) as error:
        raise InputError(
            f"The HDF5 file is truncated or damaged. Download or copy it again. HDF5 says: {error}"
        ) from error


def has_bits(identifier: Any) -> bool:
    """Whether the type of a dataset or attribute is a bitfield, or holds one."""
    return bool(identifier.get_type().detect_class(h5py.h5t.BITFIELD))


def attributes(node: Any, word: str = "") -> dict[str, Any]:
    """Those with `word` in their name, less booleans, which say nothing of units or origin."""
    keys = [key for key in node.attrs if word in key.lower()]
    return {key: node.attrs[key] for key in keys if not has_bits(node.attrs.get_id(key))}


def _check_compression(dataset: Any) -> None:
    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{dataset.file.filename} is compressed with {name.decode() or code}, which h5py"
                ' lacks. Save it again with zlib: complib="zlib" in pandas.'
            )


def rows_of(store: Any, rows: slice = slice(None), fields: Sequence[str] = ()) -> Any:
    """Rows of an array or a dataset. Of a compound dataset, at least the `fields`, if given."""
    try:
        return (store.fields(list(fields)) if fields else store)[rows]
    except (OSError, TypeError):
        if not isinstance(store, h5py.Dataset):
            raise
        _check_compression(store)
        if not has_bits(store.id):
            raise
    stored, space = store.id.get_type(), store.id.get_space()
    if store.dtype.hasobject or store.dtype.itemsize != stored.get_size():
        raise InputError(
            f"h5py cannot read the booleans of {store.name} in {store.file.filename}. Save the file"
            " without them, or with one a row."
        )
    # In the file's own type, the bytes need no conversion. Damage fails here too.
    wanted, rest = range(len(store))[rows], store.ndim - 1
    shape = (len(wanted), *store.shape[1:])
    space.select_hyperslab((wanted.start, *[0] * rest), shape, (wanted.step, *[1] * rest))
    cells = np.empty(shape, store.dtype)
    store.id.read(h5py.h5s.create_simple(shape), space, cells, stored)
    return cells
