"""Choosing, from a header, the columns that describe each binary."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral

from jaxpdet._support import warn
from jaxpdet.errors import InputError
from jaxpdet.kernels.cosmology import Cosmology
from jaxpdet.model.inputs import ALIGNED_SPINS, COMPONENT_SPINS
from jaxpdet.quantities import synthesis
from jaxpdet.quantities.consistency import TOTAL_MASSES, Audit
from jaxpdet.quantities.names import FRAMES, MASSES, QUANTITIES, quantity_of, simplified, stem
from jaxpdet.quantities.units import of_families, split_unit
from jaxpdet.tables.base import Table, listed

Recipe = tuple[str, ...]
SPIN_CHOICES = ("aligned", "zero")
MAGNITUDES = ("a_1", "a_2")

_HOW_TO_MAP = "--column NAME=COLUMN (columns={NAME: COLUMN} in Python)"
_CARTESIAN = tuple(f"spin_{body}{axis}" for body in "12" for axis in "xyz")
_TILTED = [COMPONENT_SPINS, (*MAGNITUDES, "tilt_1", "tilt_2"), _CARTESIAN]
_PROJECTED: list[Recipe] = [("chi_eff",), ALIGNED_SPINS]
_SPINS = [*_TILTED, *((*recipe, "chi_p") for recipe in _PROJECTED), *_PROJECTED, MAGNITUDES]
_SPIN_NAMES = {name for recipe in _SPINS for name in recipe}
SPIN_LIKE = re.compile(r"spin|tilt|(?<![a-z])chi(?!rp)|\N{GREEK SMALL LETTER CHI}", re.IGNORECASE)


@dataclass(frozen=True)
class Choice:
    """The position of each quantity that will be read, and what is assumed of the spins."""

    positions: dict[str, int]
    frame: str
    spins: str | None
    others: dict[int, str]  # the quantity in each column that is known, but not used
    code: str | None  # of population synthesis, that wrote the table
    audit: Callable[[Cosmology | None], Audit]  # starts the checks of the values


def position_of(table: Table, column: str | int) -> int | None:
    """A column by its position from 0, its exact name, or its name in another case or spacing."""
    if isinstance(column, Integral):
        return int(column) if 0 <= int(column) < len(table.header) else None
    text = str(column)
    matches = [i for i, name in enumerate(table.header) if name == text] or [
        i for i, name in enumerate(table.header) if simplified(name) == simplified(text)
    ]
    if len(matches) > 1:
        raise InputError(
            f"{table.label} has {len(matches)} columns named {text!r}, at the positions {matches}."
            f" Choose one by position with {_HOW_TO_MAP}."
        )
    return matches[0] if matches else None


def missing_column(table: Table, column: str | int) -> InputError:
    if column in table.left_out:
        return InputError(f"{column!r} of {table.label} is not a column with one value a row.")
    return InputError(
        f"{table.label} has no column {column!r}. Its {len(table.header)} columns, whose positions"
        f" count from 0, are {listed(table.header)}."
    )


def sole_position(table: Table, quantity: str, options: list[int], advice: str) -> int:
    """Of the one column among `options`, or of the one that has the quantity's own name."""
    exact = [i for i in options if simplified(table.header[i]) == simplified(quantity)]
    if len(exact or options) > 1:
        raise InputError(
            f"{table.label} has several columns that could be {quantity}:"
            f" {listed([table.header[i] for i in options])}, at the positions {options}. {advice}"
        )
    return (exact or options)[0]


class _Header:
    """The columns that could hold each quantity. Those that the user mapped come first."""

    def __init__(self, table: Table, mapped: Mapping[str, int], isotropic: bool) -> None:
        self.table, self.mapped = table, dict(mapped)
        self.code = synthesis.code_of([y for x in table.header for y in (stem(x), x, x.lower())])
        known = [(stem(name), quantity_of(name)) for name in table.header]
        self.renamed = synthesis.renamed(dict(known), [*mapped, *["tilt_1"] * isotropic], self.code)
        self.options: dict[str, list[int]] = {}
        self.bodies: dict[int, str] = {}  # by their own names, of the masses that are mapped
        for position, (name, quantity) in enumerate(known):
            quantity = quantity_of(self.renamed[name]) if name in self.renamed else quantity
            if (quantity := quantity or TOTAL_MASSES.get(name)) and position not in mapped.values():
                self.options.setdefault(quantity, []).append(position)
            elif quantity and quantity.startswith(MASSES[:2]):
                self.bodies[position] = quantity[: len("mass_1")]
        self.options |= {name: [position] for name, position in mapped.items()}

    def best(self, recipes: Sequence[Recipe]) -> Recipe:
        """The first complete recipe among those that use the most mapped columns, or ()."""
        complete = [recipe for recipe in recipes if set(recipe) <= self.options.keys()]
        return max(complete, key=lambda recipe: len(self.mapped.keys() & recipe), default=())

    def names(self, quantities: Sequence[str]) -> str:
        return listed([self.table.header[self.options[name][0]] for name in quantities])

    def lacks(self, what: str, advice: str = "") -> InputError:
        if unusable := [name for name in self.table.left_out if quantity_of(name)]:
            return missing_column(self.table, unusable[0])
        return InputError(
            f"{self.table.label} has no {what}. Its columns are {listed(self.table.header)}."
            f" {advice}Name the columns, or give their positions from 0, with {_HOW_TO_MAP}."
        )


def _mass_recipes(suffix: str) -> list[Recipe]:
    first, second, chirp = (name + suffix for name in MASSES)
    return [(first, second), (first, "mass_ratio"), (chirp, "mass_ratio")]


def _masses(header: _Header, frame: str | None) -> tuple[Recipe, str]:
    named = [recipe for each in FRAMES for recipe in _mass_recipes(f"_{each}")]
    allowed = _mass_recipes(f"_{frame}") if frame else named
    recipe = header.best([*allowed, *_mass_recipes("")])
    if not recipe and (other := header.best(named)):
        raise InputError(
            f"The frame is given as {frame}, but the masses of {header.table.label},"
            f" {header.names(other)}, are in the other. Leave the frame out."
        )
    if not recipe:
        raise header.lacks(
            "masses: expected mass_1_source and mass_2_source, or mass_1_source or"
            " chirp_mass_source with mass_ratio, or the same with _detector"
        )
    if recipe[0] not in MASSES:
        return recipe, recipe[0].rpartition("_")[2]
    if frame is None and header.code in (None, "POSYDON"):
        raise InputError(
            f"Codes disagree on the frame of a bare {header.names(recipe[:1])}, as in"
            f" {header.table.label}. Say which it is with --frame source, or --frame detector for"
            ' redshifted masses (frame="source" in Python).'
        )
    return recipe, frame or "source"


def _distance(header: _Header, frame: str, advice: str) -> Recipe:
    # With redshifted masses, a luminosity distance needs no cosmology.
    order = ["redshift", "luminosity_distance"][:: 1 if frame == "source" else -1]
    recipe = header.best([(name,) for name in (*order, "comoving_distance")])
    if not recipe:
        for name in (x for x in header.table.header if split_unit(x)[0] == "Z"):
            advice += f"'Z' is taken for metallicity; if it is not, pass --column redshift={name}. "
        raise header.lacks("redshift, luminosity_distance or comoving_distance", advice)
    return recipe


def _spins(header: _Header, spins: str | None) -> Recipe:
    if spins == "zero":
        return ()
    table, recipe = header.table, header.best([MAGNITUDES] if spins == "isotropic" else _SPINS)
    if spins == "isotropic" and not recipe:
        raise header.lacks("spin magnitudes to give isotropic tilts: expected a_1 and a_2")
    present = sorted(_SPIN_NAMES & header.options.keys())
    if spins != "isotropic" and recipe in ((), MAGNITUDES) and set(present) != set(recipe):
        raise InputError(
            f"{table.label} has only some of the spin columns: {header.names(present)}. Expected"
            " chi_eff, or both of spin_1z and spin_2z, or both magnitudes with both tilts. Map the"
            f' rest with {_HOW_TO_MAP}, or ignore spins with --spins zero (spins="zero").'
        )
    if spins == "aligned" and not recipe:
        raise header.lacks("spins to align: expected a_1 and a_2")
    if spins == "aligned" and (recipe in _TILTED or "chi_p" in recipe):
        raise InputError(
            f"Spins are given as aligned, but {table.label} says how they are tilted:"
            f" {header.names(recipe)}. Leave the option out."
        )
    names = [x for x in (*table.header, *table.left_out) if header.renamed.get(stem(x)) != ""]
    if not recipe and (unread := list(filter(SPIN_LIKE.search, names))):
        warn(
            f"Spins are taken as zero, though {table.label} has {listed(unread)}. Map them with"
            f' {_HOW_TO_MAP}, or confirm with --spins zero (spins="zero").'
        )
    return recipe


def choose_columns(
    table: Table,
    *,
    columns: Mapping[str, str | int],
    frame: str | None,
    spins: str | None,
    distance: bool = True,
    distance_advice: str = "",
    extras: Sequence[str] = (),
    optional: Sequence[str] = (),
    spin_choices: Sequence[str] = SPIN_CHOICES,
) -> Choice:
    """Masses, spins, a distance if asked for, and those `extras` that exist or must."""
    for option, value, allowed in (("frame", frame, FRAMES), ("spins", spins, spin_choices)):
        if value not in (None, *allowed):
            raise InputError(f"{option} must be one of {listed(allowed)}; got {value!r}.")
    mapped: dict[str, int] = {}
    for name, column in columns.items():
        name, unit = split_unit(name)
        if name not in (*QUANTITIES, *extras):
            known = ", ".join(dict.fromkeys([*QUANTITIES, *extras]))
            raise InputError(f"Cannot map a column to {name!r}. Expected one of: {known}.")
        if (position := position_of(table, column)) is None:
            raise missing_column(table, column)
        mapped[name] = position
        table.units |= {table.header[position]: unit} if unit else {}
    for name in extras:
        if name not in (*mapped, *QUANTITIES) and (at := position_of(table, name)) is not None:
            mapped[name] = at

    header = _Header(table, mapped, spins == "isotropic")
    masses, frame = _masses(header, frame)
    used = [*masses, *(_distance(header, frame, distance_advice) if distance else ())]
    used += _spins(header, spins)
    for name in extras:
        if name in header.options:
            used.append(name)
        elif name not in optional:
            raise InputError(f"{missing_column(table, name)} Name it with {_HOW_TO_MAP}.")
    if unused := [name for name in mapped if name not in used]:
        raise InputError(
            f"{', '.join(unused)} is mapped to a column, but would not be read beside"
            f" {', '.join(used)}. Map the columns that go with it, or leave it out."
        )
    advice = f"Choose one with {_HOW_TO_MAP}."
    positions = {name: sole_position(table, name, header.options[name], advice) for name in used}
    others = {i: x for x, at in header.options.items() for i in at if positions.get(x) != i}
    table.units |= of_families(table.units, table.header, others | {positions[x]: x for x in used})
    names = {name: table.header[at] for name, at in positions.items()}
    audit = partial(Audit, table.label, names, table.units, table.remarks, mapped, bool(spins))
    return Choice(positions, frame, spins, header.bodies | others, header.code, audit)
