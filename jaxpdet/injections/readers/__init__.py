"""Injection files, told apart by their content. Each layout has a module of its own."""

from jaxpdet.injections.readers.dispatch import read_injections

__all__ = ["read_injections"]
