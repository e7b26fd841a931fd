"""Injection files, told apart by their content.

`dispatch` sends a file one of three ways. A release is described by its module in `layouts`, and
read by `extraction`. A table in gwpopulation's convention goes to `found_table`, and any other to
`own_table`. Each way gives `Contents`, which `assembly` turns into a checked `Campaign`.
"""

from jaxpdet.injections.readers.dispatch import read_injections

__all__ = ["read_injections"]
