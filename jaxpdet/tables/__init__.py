"""Tables of binaries: reading files as people save them, and recognising their columns."""

from jaxpdet.tables.reading import read_table

__all__ = ["read_table"]
