"""Which rows of a population-synthesis table are mergers. docs/synthesis.md has the sources.

Names of columns are simplified here: in lower case, with no spaces or punctuation.
"""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from jaxpdet._support import warn
from jaxpdet.errors import InputError
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.quantities.names import stem
from jaxpdet.quantities.units import converted, unit_of
from jaxpdet.tables.base import Block, Table
from jaxpdet.tables.cells import are_among, are_blank, to_flags, to_numbers
from jaxpdet.tables.columns import Choice

Mask = NDArray[np.bool_]
LONGEST_DELAY = 14_000  # Myr: the age of the universe, rounded up as is usual with SEVN
_SHORT_DELAY = LONGEST_DELAY / 1000  # what the longest would be in Gyr
_WORDS = ("bh", "ns", "black_hole", "neutron_star", "black hole", "neutron star")
_KINDS: dict[str, tuple[str | float, ...]] = {
    "kstar#": (13, 14),
    "stellartype#": (13, 14),
    "s#state": (),
    "s#statef": (),
    "remnanttype#": (4, 5, 6, "ns_ecsn", "ns_ccsn"),
}
_ALL_KINDS = {x.replace("#", i): (*kinds, *_WORDS) for x, kinds in _KINDS.items() for i in "012"}
_DECIDING = {
    *_ALL_KINDS,
    *("mergeshubbletime", "mergesinhubbletimeflag", "coalescencetime", "time", "tphys", "tdelay"),
    *("tinspiral", "state", "statef", "event", "eventf", "evoltype", "binnum", "sep", "porb"),
    *("ecc", "gwtime", "id", "bworldtime", "semimajor", "eccentricity", "tend", "dt"),
}
_EVERY_ROW = "To take every row for a merger, pass --every-row (every_row=True in Python)."


def inspiral_time(m1: Floats, m2: Floats, separation: Floats, eccentricity: Floats) -> Floats:
    """In Myr, from Msun and Rsun: Peters (1964), with the fit of Mandel (2021), good to 3 %."""
    e = eccentricity
    shortening = (1 + 0.27 * e**10 + 0.33 * e**20 + 0.2 * e**1000) * (1 - e * e) ** 3.5
    return 150.1 * separation**4 / (m1 * m2 * (m1 + m2)) * shortening


def separation_of(total_mass: Floats, period: Floats) -> Floats:
    """In Rsun, from Msun and days: Kepler's third law. A negative period stays negative."""
    return 4.2083 * np.cbrt(total_mass * period * abs(period))


class Cells:
    """The columns of a block, by name."""

    def __init__(self, table: Table, block: Block, positions: dict[str, int]) -> None:
        self.table, self.block, self.positions = table, block, positions
        self.unknown = np.zeros(len(block.rows), bool)  # with a gap in a cell that decides

    def __contains__(self, name: str) -> bool:
        return name in self.positions

    def gaps(self, name: str) -> Mask:
        """Blank cells, if their rows are to be kept. They rule no row out."""
        if not self.table.keeps_blank:
            return np.zeros_like(self.unknown)
        self.unknown |= (blank := are_blank(self.block.cells[self.positions[name]]))
        return blank

    def numbers(self, name: str, unit: str | None = None) -> Floats:
        values = to_numbers(self.table, self.block, self.positions[name], blank=True)
        return converted(values, unit, self.table.header[self.positions[name]], self.table.units)

    def flags(self, name: str) -> Mask:
        flags = self.gaps(name).copy()
        flags[~flags] = to_flags(self.table, self.block.part(~flags), self.positions[name])
        return flags

    def among(self, name: str, values: Collection[str | float]) -> Mask:
        return are_among(self.block.cells[self.positions[name]], values)


def deciding_columns(table: Table, choice: Choice) -> dict[str, int]:
    """The position of each column that tells whether a row is a merger."""
    if choice.code is None:
        return {}
    # The pair that is read, or else the code's own.
    masses = {x: at for at, x in choice.others.items()} | choice.positions
    pairs = ([f"mass_{body}{end}" for body in "12"] for end in ("_source", ""))
    pair = next((map(masses.__getitem__, x) for x in pairs if set(x) <= set(masses)), ())
    stems = enumerate(map(stem, table.header))
    return {x: at for at, x in stems if x in _DECIDING} | dict(
        zip(("m1", "m2"), pair, strict=False)
    )


class Mergers:
    """Tells, a block at a time, the rows at which two neutron stars or black holes merge."""

    def __init__(self, table: Table, choice: Choice) -> None:
        self.table, self.code, self.label = table, choice.code, table.label
        self.positions = deciding_columns(table, choice)
        self._rows = self._mergers = self._short_delays = self._other_delays = 0
        self._last: dict[str, float] = {}
        self._is_history = False  # with a row for each stage of a binary
        self._has_stages = False  # of which those of contact are kept
        self._bare_delay = self._doubt = ""

    def __call__(self, block: Block) -> tuple[Mask, Mask]:
        """The rows that may be mergers, and those that have the cells to tell."""
        cells, size = Cells(self.table, block, self.positions), len(block.rows)
        merges = np.ones(size, bool)
        if self.code is None:
            return merges, merges
        for name in _ALL_KINDS.keys() & self.positions:
            merges &= cells.among(name, _ALL_KINDS[name]) | cells.gaps(name)
        with np.errstate(all="ignore"):  # orbits that are broken have NaN or -1
            merges &= getattr(self, f"_{self.code.lower()}")(cells, merges)
        if self._is_history and _ALL_KINDS.keys().isdisjoint(self.positions):
            raise InputError(
                f"{self.label} has several stages of one binary, but not the columns in which"
                f" {self.code} gives the types of the stars, so mergers cannot be told from other"
                f" stages. Keep those columns. {_EVERY_ROW}"
            )
        self._rows, self._mergers = self._rows + size, self._mergers + int(merges.sum())
        return merges, ~cells.unknown

    def warn(self) -> None:
        messages, unit = [self._doubt], ""
        if name := self._bare_delay:
            unit = f" {name!r} is read in Myr; to state a unit, call it {name}_yr, _Myr or _Gyr."
        if self._mergers < self._rows:
            messages.append(
                f"as {self.code} means them, {self._mergers:,} of {self._rows:,} rows are mergers"
                " of neutron stars or black holes. The others never merge, or are other stars or"
                f" stages, and get 0. {_EVERY_ROW}{unit}"
            )
        if unit and self._short_delays > self._other_delays > 0:
            messages.append(f"most delays are under {_SHORT_DELAY:g}, as if in Gyr.{unit}")
        for message in filter(None, messages):
            warn(f"{self.label}: {message}")

    def _change(self, name: str, values: NDArray[np.generic]) -> Floats:
        """Since the row before, which may be in the last block. NaN in the first row."""
        change = np.diff(values.astype(float), prepend=self._last.get(name, np.nan))
        self._last[name] = float(values[-1])
        return change

    def _changes(self, cells: Cells, names: str) -> dict[str, Floats]:
        return {x: self._change(x, cells.numbers(x)) for x in names.split() if x in cells}

    def _repeats(self, cells: Cells, merges: Mask) -> Mask:
        """Rows with the same masses as the one before, which was a merger already."""
        changes = [self._change("merges", merges), *self._changes(cells, "m1 m2").values()]
        return np.all(np.equal(changes, 0), axis=0)

    def _in_time(self, cells: Cells, name: str, age: str = "") -> Mask:
        delay = cells.numbers(name, "Myr")
        if not unit_of(column := self.table.header[self.positions[name]], self.table.units):
            self._bare_delay = column
            self._short_delays += (short := int(((delay > 0) & (delay < _SHORT_DELAY)).sum()))
            self._other_delays += int(((delay > 0) & (delay < LONGEST_DELAY)).sum()) - short
        end = delay + (cells.numbers(age, "Myr") if age in cells else 0)
        return (delay >= 0) & (end < LONGEST_DELAY)

    def _orbit_merges(self, cells: Cells, size: str, shape: str, age: str) -> Mask | bool:
        if size not in cells:
            return True
        values = cells.numbers(size, "d" if size == "porb" else "Rsun")
        if not all(name in cells for name in ("m1", "m2", shape)):
            self._doubt = (
                "every bound orbit is taken for a merger, as its delay needs the eccentricity and"
                " both masses. Keep those columns, or confirm with --every-row (every_row=True)."
            )
            return values > 0
        m1, m2 = cells.numbers("m1", "Msun"), cells.numbers("m2", "Msun")
        separation = separation_of(m1 + m2, values) if size == "porb" else values
        end = inspiral_time(m1, m2, separation, cells.numbers(shape))
        end += cells.numbers(age, "Myr") if age in cells else 0
        return (values > 0) & ((end < LONGEST_DELAY) | np.isnan(m1 + m2))  # for the reader to name

    def _compas(self, cells: Cells, compact: Mask) -> Mask | bool:
        for name in ("mergeshubbletime", "mergesinhubbletimeflag"):
            if name in cells:
                return cells.flags(name)
        if "dt" in cells:
            raise InputError(
                f"{self.label} is COMPAS's detailed output, with a row for each step of one binary."
                " Pass the run's table of double compact objects."
            )
        name = "coalescencetime"
        return self._in_time(cells, name, "time") | cells.gaps(name) if name in cells else True

    def _posydon(self, cells: Cells, compact: Mask) -> Mask | bool:
        for name in ("tinspiral", "tdelay"):
            if name in cells:  # the row may be that of the binary's formation
                return self._in_time(cells, name) | cells.gaps(name)
        states = [cells.among(name, ["contact"]) for name in ("state", "statef") if name in cells]
        if "event" not in cells:
            ends = [cells.among("eventf", ["co_contact"])] if "eventf" in cells else []
            return np.any([*states, *ends], axis=0) if states or ends else True
        if _ALL_KINDS.keys().isdisjoint(self.positions):
            states = []  # they may be of stars in contact
        merges = compact & np.any([*states, cells.among("event", ["co_contact"])], axis=0)
        # A history ends with a copy of its last row.
        return merges & ~(self._repeats(cells, merges) & cells.among("event", ["end"]))

    def _cosmic(self, cells: Cells, compact: Mask) -> Mask | bool:
        size = "sep" if "sep" in cells else "porb"
        merges = compact & self._orbit_merges(cells, size, "ecc", "tphys")
        # Rows with no number may all be of one binary.
        binary = np.nan_to_num(cells.numbers("binnum")) if "binnum" in cells else 0 * compact
        is_same = self._change("binnum", binary) == 0
        changes = self._changes(cells, "evoltype tphys")
        is_next = is_same & np.any([x != 0 for x in changes.values()], axis=0)
        if "evoltype" in cells:
            stage = cells.numbers("evoltype")
            # Joined runs may have one number twice, but not in contact or at an end.
            is_late = np.isin(stage, (3, 6, 10))
            self._has_stages |= bool(
                (is_next & (changes["evoltype"] != 0) & is_late).any()
                or np.isin(binary[stage == 3], binary[stage != 3]).any()  # in any order
            )
            if self._has_stages:  # the row after this one has the remnant's mass
                self._is_history, self._doubt = True, ""
                return stage == 3
            if (is_contact := np.isin(stage, (3, 5, 6))).all():  # no orbit is needed
                self._doubt = ""
            merges = is_contact | (merges & ~np.isin(stage, (10, 11)))
        repeats = self._repeats(cells, merges) & is_same
        self._is_history |= bool((repeats & is_next).any())
        return merges & ~(repeats & self._is_history)

    def _sevn(self, cells: Cells, compact: Mask) -> Mask | bool:
        if "tend" in cells and "remnanttype0" not in cells and "gwtime" not in cells:
            raise InputError(
                f"{self.label} has SEVN's initial conditions: its masses are those of stars at"
                " birth. Pass the run's output file."
            )
        if "gwtime" in cells:
            merges = compact & self._in_time(cells, "gwtime", "bworldtime")
        else:
            merges = compact & self._orbit_merges(cells, "semimajor", "eccentricity", "bworldtime")
        changes = self._changes(cells, "id bworldtime")
        is_next = (changes.get("id", 0) == 0) & (changes.get("bworldtime", 0) > 0)
        self._is_history |= "id" in cells and bool(np.any(is_next))
        return merges & ~(self._repeats(cells, merges) & is_next)
