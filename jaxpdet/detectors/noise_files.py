"""Noise curves from files."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxpdet._support import PathLike
from jaxpdet.detectors.noise import QUIETEST_AMPLITUDES, NoiseCurve, quietest
from jaxpdet.errors import InputError
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.tables.base import Block, Table, listed
from jaxpdet.tables.cells import number, to_numbers
from jaxpdet.tables.reading import every_block, open_table

KINDS = ("amplitude", "power")
_SAYS = {
    "amplitude": re.compile(r"(?<![a-z])asd|amplitude|sqrt|root|√", re.IGNORECASE),
    "power": re.compile(r"(?<![a-z])psd|power", re.IGNORECASE),
}
_FREQUENCY = re.compile(r"freq.*|f|hz|f[ _(\[].*", re.IGNORECASE)
# These look like an amplitude, and are not one.
_CHARACTERISTIC = re.compile(r"characteristic|(?<![a-z])h_?[cn](?![a-z])", re.IGNORECASE)
_OTHER_UNIT = re.compile(r"(?<![a-z])[km]hz|rad\s*/\s*s|log|omega|ω", re.IGNORECASE)
_MAX_ROWS = 20_000_000


def read_noise(
    path: PathLike,
    *,
    kind: str | None = None,
    column: str | int | None = None,
    key: str | None = None,
) -> NoiseCurve:
    """Read a noise curve from a table of frequency in Hz and strain noise.

    The file may have any separator, a header, comments and a row at 0 Hz, and may be compressed.
    Frequency is the column with such a name, or else the first.

    Args:
        path: of the file.
        kind: "amplitude" (per root Hz) or "power" (per Hz). By default the size of the numbers
            tells, and the header must not say otherwise.
        column: that of the noise, by name or by position from 0, in a file that has several.
        key: the dataset of an HDF5 file that holds several, such as "C01/psds/H1".

    Returns:
        A `NoiseCurve`, which holds an amplitude in either case.

    Raises:
        InputError: if the file cannot be read, or its columns, its kind or its units are in doubt.
    """
    if kind not in (None, *KINDS):
        raise InputError(f"kind must be {listed(KINDS)}; got {kind!r}.")
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"Expected the path of a noise file; got {type(path).__name__}. For arrays, use "
            "NoiseCurve(frequency=..., amplitude=...)."
        )
    with open_table(path, key=key, expected=[column]) as table:
        positions = _columns(table, column)
        frequency, noise = _numbers(table, positions)
        label, names = table.label, [table.header[k] for k in positions]
    frequency_name, name = (f"{x} {table.units.get(x, '')}".strip() for x in names)
    if _OTHER_UNIT.search(frequency_name):
        raise InputError(
            f"{label} has the column {frequency_name!r}. Expected a frequency in Hz: convert it, "
            "and name it frequency."
        )
    if _CHARACTERISTIC.search(name):
        raise InputError(
            f"{label} has the column {name!r}. Expected a spectral density; a characteristic "
            "strain must be divided by the root of the frequency."
        )
    if not noise.any():
        raise InputError(
            f"Every noise value of {label} is 0. Save it with an exponent, and a power in float64."
        )
    if not (np.diff(frequency) > 0).any():
        frequency, noise = frequency[::-1], noise[::-1]
    if (kind or _kind(label, name, frequency, noise)) == "power":
        noise = np.sign(noise) * np.sqrt(np.abs(noise))
    return NoiseCurve(frequency=frequency, amplitude=noise, label=Path(label).name)


def _columns(table: Table, column: str | int | None) -> tuple[int, int]:
    """The positions of the frequency and of the noise."""
    header, block = table.header, next(every_block(table, range(len(table.header))))
    cells = block.cells
    if len(block.rows) == 2 and len(header) >= 10:
        raise InputError(
            f"{table.label} has two long rows. Transpose it: a row for each frequency."
        )
    # A column with no name is an index; one with no numbers is remarks, or follows a last comma.
    named = [k for k, name in enumerate(header) if name and _has_numbers(cells[k])] or [0]
    frequency = next((k for k in named if _FREQUENCY.fullmatch(header[k])), None)
    if frequency is None:
        frequency = named[0]
        if len({_as_frequencies(table, block, k) for k in named} - {None}) > 1:
            raise InputError(
                f"{table.label} has several columns that could be the frequency. Name the right "
                "one frequency in a header, or remove the others."
            )
    others = [k for k in named if k != frequency]
    if not others:
        raise InputError(f"{table.label} needs two columns: frequency in Hz, and noise.")
    chosen = [k for k in others if column in (None, k, str(k), header[k])]
    if len(chosen) != 1:
        choices = ", ".join(f"{k} ({header[k]!r})" for k in others[:12])
        problem = "several columns of noise" if column is None else f"no noise column {column!r}"
        raise InputError(
            f"{table.label} has {problem}. Choose with --noise-column (column= in Python) among "
            f"{choices}."
        )
    return frequency, chosen[0]


def _has_numbers(cells: Any) -> bool:
    return any(number(str(cell)) is not None for cell in cells.to_pylist())


def _as_frequencies(table: Table, block: Block, position: int) -> bytes | None:
    """The numbers of a column, if they rise and are too large to be noise."""
    try:
        values = to_numbers(table, block, position)
    except InputError:
        return None
    return values.tobytes() if values[-1] > 1 and (np.diff(values) > 0).all() else None


def _numbers(table: Table, positions: tuple[int, int]) -> list[Floats]:
    blocks = every_block(table, positions, max_rows=_MAX_ROWS)
    return list(np.hstack([[to_numbers(table, block, k) for k in positions] for block in blocks]))


def _kind(label: str, name: str, frequency: Floats, noise: Floats) -> str:
    best, (low, high) = quietest(frequency, noise), QUIETEST_AMPLITUDES
    if np.isnan(best):
        raise InputError(
            f"{label} has no positive noise between 10 and 500 Hz. Expected frequency in Hz and "
            "then strain noise, and not their logarithms."
        )
    by_size = [kind for power, kind in enumerate(KINDS, 1) if low**power < best < high**power]
    by_name = [kind for kind in KINDS if _SAYS[kind].search(name)][:1]  # sqrt(PSD) is an amplitude
    if by_size and by_name in ([], by_size):
        return by_size[0]
    why = f"its header says {name!r}" if by_size else "strain has about 1e-23 or 1e-46"
    raise InputError(
        f"Is {label} an amplitude or a power spectral density? Its least value is {best:.2g}, but "
        f"{why}. Check its unit, and say which with --noise-kind (kind= in Python)."
    )
