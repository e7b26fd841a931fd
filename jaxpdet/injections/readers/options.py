"""What the caller of `read_injections` chose."""

import math
import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxpdet._support import PathLike, existing_file
from jaxpdet.errors import InputError
from jaxpdet.injections.campaign import DrawSamples
from jaxpdet.injections.cells import Mask
from jaxpdet.injections.cuts import Cut, checked_cut
from jaxpdet.injections.draws import DrawLaw
from jaxpdet.kernels.cosmology import Cosmology


def option(name: str) -> str:
    """An option as both kinds of user type it."""
    flag = "column" if name == "columns" else name.replace("_", "-")
    return f"--{flag} ({name}={'True' if name == 'ignore_density' else ''} in Python)"


EVERY_ROW = "--rows 0: (rows=slice(None) in Python)"
WITHOUT_DENSITY = (
    f"If one law made every draw, give it as {option('draw')} with {option('ignore_density')}."
)


def names(value: str | Sequence[str] | None, name: str) -> tuple[str, ...] | None:
    """One name or several, as a tuple."""
    if value is None:
        return None
    if isinstance(value, str):  # with commas, as on the command line
        value = [name.strip() for name in value.split(",")]
    listed = tuple(value) if np.iterable(value) else (value,)
    if not listed or not all(isinstance(item, str) for item in listed):
        raise InputError(f"{option(name)} takes one name or more; got {value!r}.")
    return tuple(dict.fromkeys(map(str, listed)))


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `read_injections`. None means that one was not given."""

    draw: DrawLaw | DrawSamples | None
    run: tuple[str, ...] | None
    searches: tuple[str, ...] | None
    far_threshold: float | None
    snr_threshold: float | None
    rows: Any
    total_generated: float | None
    observing_time: float | None
    draw_samples: PathLike | None
    cosmology: Cosmology | None
    columns: Mapping[str, str | int] | None
    frame: str | None
    spins: str | None
    key: str | None
    encoding: str | None
    cut: Cut | None
    ignore_density: bool

    def __post_init__(self) -> None:
        for name in ("far_threshold", "snr_threshold", "total_generated", "observing_time"):
            value = getattr(self, name)
            if value is not None and not (
                isinstance(value, numbers.Real) and 0 < float(value) < math.inf
            ):
                raise InputError(f"{option(name)} must be positive and finite; got {value!r}.")
        if (self.observing_time or 0) >= 1000:
            raise InputError(
                f"{option('observing_time')} is in years; got {self.observing_time:.10g}. Divide"
                " seconds by 31557600."
            )
        if self.cut is not None:
            checked_cut(self.cut)
        if self.ignore_density and not self.has_draw:
            raise InputError(f"{option('ignore_density')} needs the law, as {option('draw')}.")
        if self.draw is not None:
            self.refuse("draw_samples", because="the draw is already given")
        if self.cosmology is not None and not isinstance(self.cosmology, Cosmology):
            raise InputError(f"cosmology must be a jaxpdet.Cosmology; got {self.cosmology!r}.")
        if (own := self.cosmology) and not (0 < own.H0 < math.inf and 0 < own.Om0 <= 1):  # type: ignore[operator]
            raise InputError(f"Expected a positive H0 and an Om0 in (0, 1]; got {own}.")

    @property
    def has_draw(self) -> bool:
        return self.draw is not None or self.draw_samples is not None

    @property
    def known_cosmology(self) -> Cosmology | None:
        return self.cosmology or (self.draw.cosmology if isinstance(self.draw, DrawLaw) else None)

    def refuse_table_options(self, *, but: Sequence[str] = ()) -> None:
        if self.draw_samples is None:  # otherwise they describe the table of samples
            unused = [n for n in ("columns", "frame", "spins", "key", "encoding") if n not in but]
            self.refuse(*unused, because="the file's layout fixes what each column means")

    def refuse(self, *unused: str, because: str) -> None:
        """An option that would have no effect is a mistake, and is not passed over."""
        for name in unused:
            if getattr(self, name) is not None:
                raise InputError(f"{option(name)} does not apply: {because}. Leave it out.")

    def settle(self, name: str, stored: float | None, meaning: str) -> float:
        """A number that comes from the file or from the caller. If from both, they must agree."""
        given = getattr(self, name)
        if stored is None:
            if given is None:
                raise InputError(f"The file does not state {meaning}. Give {option(name)}.")
            return float(given)
        if given is not None and not math.isclose(given, stored, rel_tol=1e-5):
            raise InputError(
                f"The file states {stored:.10g} as {meaning}, but {option(name)} says {given:.10g}."
                " Leave it out: a cut on rows changes neither the number generated nor the time."
                f" For one run of the file, give {option('run')}. If the file is wrong, delete"
                " the number from it."
            )
        return stored

    def row_mask(self, count: int) -> Mask:
        """Which of the file's `count` rows may count as found."""
        if self.rows is None:
            return np.ones(count, dtype=bool)
        if isinstance(self.rows, slice):
            return _range_mask(self.rows, count)
        mask = _load(self.rows) if isinstance(self.rows, str | os.PathLike) else np.array(self.rows)
        if mask.dtype != bool or mask.shape != (count,):
            raise InputError(
                f"{option('rows')} must be a range, or a mask of {count:,} booleans, one for each"
                f" row of the file; got {mask.dtype} of shape {mask.shape}."
            )
        return mask

    def describe_rows(self) -> str:
        if isinstance(self.rows, slice):
            return f"{self.rows.start or 0}:{'' if self.rows.stop is None else self.rows.stop}"
        return Path(self.rows).name if isinstance(self.rows, str | os.PathLike) else "a mask"


def _range_mask(rows: slice, count: int) -> Mask:
    ends: list[Any] = [end for end in (rows.start, rows.stop) if end is not None]
    if rows.step not in (None, 1) or not all(
        isinstance(end, int | np.integer) and abs(int(end)) <= count for end in ends
    ):
        raise InputError(
            f"{option('rows')} must be a range without a step, within the file's {count:,} rows;"
            f" got {rows}."
        )
    mask = np.zeros(count, dtype=bool)
    mask[rows] = True
    return mask


def _load(path: PathLike) -> NDArray[Any]:
    file = existing_file(path)
    try:
        return np.array(np.lib.format.open_memmap(file, mode="r"))
    except (ValueError, EOFError, SyntaxError) as error:
        raise InputError(
            f"{file} is not a mask saved with numpy.save, or is cut short: {error}"
        ) from None
