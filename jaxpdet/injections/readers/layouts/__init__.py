"""The layouts of injection releases. Each is a module here, and is named in `_NAMES`."""

import importlib
from typing import Protocol, cast

from jaxpdet.injections.readers.hdf5 import Stored
from jaxpdet.injections.readers.options import Options
from jaxpdet.injections.readers.release import Release

_NAMES = ("gwtc2", "cumulative", "o4", "endo3")  # the first that fits a file reads it


class Layout(Protocol):
    """What the module of a layout defines.

    Attributes:
        SIGNS: columns that only this layout has. In the HDF5 node `injections` or `events`, one
            of them settles the layout, whatever columns were added.
    """

    SIGNS: frozenset[str]

    def matches(self, stored: Stored) -> bool:
        """Whether these columns are of this layout, even if some were dropped."""

    def describe(self, stored: Stored, options: Options) -> Release:
        """Where the file keeps things. Reading the rows, and checking them, is left to others."""


LAYOUTS = [cast(Layout, importlib.import_module(f"{__name__}.{name}")) for name in _NAMES]
