"""Small services that every layer uses: warnings, safe writes, optional imports, progress bars."""

import importlib
import os
import sys
import uuid
import warnings
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

from jaxpdet.errors import InputError, JaxpdetWarning, MissingExtraError

PathLike = str | os.PathLike[str]
Item = TypeVar("Item")
_NOT_THE_USER = ("jaxpdet", "contextlib")


def as_text(value: object) -> str:
    """A stored value as text. Bytes that are not UTF-8 are escaped, and None is empty."""
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    return "" if value is None else str(value)


def warn(*messages: str) -> None:
    """Give each as a `JaxpdetWarning` at the user's own line, however deep its cause lies."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USER:
        level, frame = level + 1, frame.f_back
    for message in messages:
        warnings.warn(message, JaxpdetWarning, stacklevel=level)


def existing_file(path: PathLike) -> Path:
    """The path of a file with something in it, or an error that says what is there instead."""
    file = Path(path)
    if file.is_dir():
        raise InputError(f"{file} is a folder; expected a file.")
    if not file.exists():
        raise InputError(f"{file} does not exist.")
    if file.is_file() and file.stat().st_size == 0:
        raise InputError(f"{file} is empty.")
    return file


def check_writable(path: PathLike, *, overwrite: bool) -> Path:
    """Refuse a destination now, before any long work is spent on it."""
    file = Path(path)
    if file.is_dir():
        raise InputError(f"{file} is a folder; expected the name of a file to write.")
    if file.exists() and not overwrite:
        raise InputError(
            f"{file} already exists. Choose another name, or replace it with --overwrite "
            "(overwrite=True in Python)."
        )
    if not file.parent.is_dir():
        raise InputError(f"Cannot write {file}: the folder {file.parent} does not exist.")
    return file


@contextmanager
def atomic_write(path: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` only if the block succeeds."""
    file = check_writable(path, overwrite=overwrite)
    scratch = file.with_name(f".{uuid.uuid4().hex[:8]}.{file.name}")
    try:
        yield scratch
        check_writable(file, overwrite=overwrite)  # it may have appeared in the meantime
        os.replace(scratch, file)
    finally:
        scratch.unlink(missing_ok=True)


def import_extra(module: str, *, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module.partition('.')[0]}, which comes with the '{extra}' extra: "
            f'run pip install ".[{extra}]" in the jaxpdet folder.'
        ) from error


class LazyModule:
    """A required dependency that is slow to import, and so is imported at its first use."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # as tools that inspect a module's contents ask for
            raise AttributeError(name)
        return getattr(importlib.import_module(self._module), name)


def read_ahead(items: Iterator[Item], depth: int) -> Iterator[Item]:
    """The same items, up to `depth` of which another thread has made before they are asked for."""
    with ThreadPoolExecutor(1) as thread:
        coming = deque(thread.submit(next, items, None) for _ in range(depth))
        while (item := coming.popleft().result()) is not None:
            coming.append(thread.submit(next, items, None))
            yield item


def progress_bar(*, show: bool, description: str, unit: str, total: int | None = None) -> Any:
    """A tqdm bar on standard error."""
    from tqdm import tqdm

    return tqdm(total=total, desc=description, unit=unit, disable=not show, mininterval=0.5)
