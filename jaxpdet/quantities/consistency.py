"""Whether the columns of a table agree with each other, and are plausible in their units."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from jaxpdet._support import warn
from jaxpdet.errors import InputError
from jaxpdet.kernels.binary import chirp_mass, effective_spin, spins_from_components
from jaxpdet.kernels.cosmology import Cosmology, host_distances
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.inputs import ALIGNED_SPINS, COMPONENT_SPINS, DISTANCES
from jaxpdet.quantities.units import unit_of

Values = Mapping[str, Floats]
# Two values agree within 2 %, which covers Planck's cosmologies, plus what rounding may leave.
_TOLERANCE, _ROUNDING_OF_MASS, _ROUNDING_OF_REDSHIFT, _ROUNDING = 0.02, 0.1, 0.005, 0.015
# Columns that are checked, but never used.
TOTAL_MASSES = {
    name + frame[1:]: f"total_mass{frame}"
    for name in ("totalmass", "mtot", "mtotal")
    for frame in ("", "_source", "_detector")
}
_REDSHIFTS = np.geomspace(1e-9, 1e3, 400)
_STATE_UNIT = "State its unit in its name, or with --column {name}_{unit}={column!r}."
# The nearest merger seen was at 40 Mpc, and the first stars formed at 300 Gpc.
_KINDS = {"distance": ".*_distance", "mass": "mass_[12].*", "redshift": "redshift"}
_PLAUSIBLE = {
    "distance": (30, 3e5, " Mpc", "Is it in Gpc, or in kpc? " + _STATE_UNIT),
    "mass": (0.05, 1e5, " Msun", "Is it in kg, g or seconds? " + _STATE_UNIT),
    "redshift": (0, 100, "", "Is it a distance?"),
    "z": (0.0201, 100, "", "Is it a metallicity? If not, confirm with --column redshift=z."),
}


# Not the Gpc of a volume or a rate.
_OTHER_LENGTH = re.compile(
    r"(?<![a-z])[gk]pc(?![a-z]|[\s^*{($]*[-\N{MINUS SIGN}]?3|[³⁻])", re.IGNORECASE
)


class Audit:
    """Takes a table a block at a time, and then warns of what it saw.

    Args:
        label: how messages name the table.
        columns: the column that each quantity is read from.
        units: those that the file states, by column.
        remarks: the file's title, comments or attributes.
        mapped: the quantities whose columns the user chose.
        spins_are_stated: the user said what the spins are.
        cosmology: in which distances are compared. By default the LVK's.
    """

    def __init__(
        self,
        label: str,
        columns: Mapping[str, str],
        units: Mapping[str, str],
        remarks: str,
        mapped: Collection[str],
        spins_are_stated: bool,
        cosmology: Cosmology | None,
    ) -> None:
        self.label, self.columns, self.cosmology = label, columns, cosmology or Cosmology()
        unsure = [name for name, column in columns.items() if not unit_of(column, units)]
        self.assumed = {
            name: kind
            for name in unsure
            for kind, names in _KINDS.items()
            if re.fullmatch(names, name)
        }
        if columns.get("redshift") == "z" and "redshift" not in mapped:
            self.assumed["redshift"] = "z"
        self.bare_spins = [
            name
            for name in {*ALIGNED_SPINS} & {*unsure} - {*mapped}
            if not spins_are_stated and re.fullmatch(r"chi.?[12]", columns[name].lower())
        ]
        self.guesses_bodies = any(
            x in columns and x not in mapped for x in ("a_1", "spin_1z", "spin_1x")
        )
        self.exchanged = 0
        self.rows, self.first, self.has_spin, self.has_negative = 0, "", False, False
        self.implausible: Counter[str] = Counter()
        self.disagreeing: Counter[str] = Counter()
        for name in self.assumed.keys() & DISTANCES[1:]:
            if unit := _OTHER_LENGTH.search(remarks):
                warn(
                    f"{columns[name]!r} is read in Mpc, though the top of {label} mentions"
                    f" {unit[0]}. Give the unit in the column's name: call it"
                    f" {columns[name]}_{unit[0]}, or {columns[name]}_Mpc to confirm."
                )

    @cached_property
    def _log_distances(self) -> dict[str, Floats]:
        luminosity = host_distances(self.cosmology, _REDSHIFTS).luminosity_distance
        distances = _REDSHIFTS, luminosity, luminosity / (1 + _REDSHIFTS)
        return dict(zip(DISTANCES, np.log(distances), strict=True))

    def _as(self, wanted: str, given: str, values: Floats) -> Floats:
        """One measure of distance from another."""
        if wanted == given:
            return values
        logs = self._log_distances
        return np.exp(np.interp(np.log(values), logs[given], logs[wanted]))

    def _expected(self, name: str, read: Values, pool: Values) -> Iterator[Floats]:
        """Each value of `name` that would agree with what is read."""
        frame, m1, m2 = _masses(read)
        distance = next((each for each in DISTANCES if each in read), None)
        stem, _, end = name.rpartition("_")
        if name in DISTANCES:
            yield from [self._as(name, distance, read[distance])] if distance else []
        elif name == "mass_ratio":
            yield from (m2 / m1, m1 / m2)
        elif "mass" in name:
            kind = stem if end in ("source", "detector") else name
            if name in ("mass_1", "mass_2"):
                return  # beside masses in a frame, a bare one may be that at birth
            # Another pair may be sorted.
            known = {"mass_1": [m1, m2], "mass_2": [m2, m1], "total_mass": [m1 + m2]}
            masses = known.get(kind) or [chirp_mass(m1, m2)]
            if end == frame or (distance and kind == name):
                yield from masses
            if distance and end != frame:
                stretch = 1 + self._as("redshift", distance, read[distance])
                yield from (x * stretch if frame == "source" else x / stretch for x in masses)
        elif name in read:
            yield read[name]
        elif name.startswith("tilt") and f"cos_{name}" in read:
            yield from (angle := np.arccos(read[f"cos_{name}"].clip(-1, 1)), -angle)
        elif name == "chi_p" and "cos_tilt_1" in read:
            spins = {each: read[each] for each in COMPONENT_SPINS}
            yield spins_from_components(m1, m2, **spins, xp=np)[1]
        elif aligned := _aligned_spins(read):
            if name == "chi_eff":
                yield effective_spin(m1, m2, *aligned)
            elif name in ALIGNED_SPINS:
                yield aligned[ALIGNED_SPINS.index(name)]
        elif "chi_eff" in read and name == "spin_1z" and "spin_2z" in pool:
            yield (read["chi_eff"] * (m1 + m2) - m2 * pool["spin_2z"]) / m1

    def add(
        self, read: Values, others: Mapping[tuple[str, str], Floats], rows: NDArray[np.intp]
    ) -> None:
        """`others` are the columns that are not used, by their name and their quantity."""
        pool = {name: values for (_, name), values in others.items()}
        with np.errstate(all="ignore"):
            for (column, name), values in others.items():
                expected = list(self._expected(name, read, pool))
                slack = _ROUNDING
                if name in DISTANCES:  # compared as redshifts
                    slack = _ROUNDING_OF_REDSHIFT
                    sides = [self._as("redshift", name, x) for x in (values, *expected)]
                    self._refuse_gpc(column, name, values, read)
                else:
                    sides = [values, *expected]
                    slack = _ROUNDING_OF_MASS if "mass" in name and "ratio" not in name else slack
                far = [abs(sides[0] - x) > _TOLERANCE * abs(x) + slack for x in sides[1:]]
                if far and (bad := np.all(far, axis=0)).any():
                    self.disagreeing[column] += int(bad.sum())
                    at = int(bad.argmax())
                    self.first = self.first or (
                        f"row {rows[at] + 1} has {column} = {values[at]:.6g}, where they give"
                        f" {expected[0][at]:.6g}"
                    )
            self.exchanged += _count_exchanged(read, pool) if self.guesses_bodies else 0
        self.rows += len(rows)
        self.has_negative |= any((read[name] < 0).any() for name in self.bare_spins)
        self.has_spin |= any(read[name].any() for name in self.bare_spins)
        for name, kind in self.assumed.items():
            low, high = _PLAUSIBLE[kind][:2]
            values = next(x for each, x in read.items() if each.startswith(name))
            self.implausible[name] += int(((values < low) | (values > high)).sum())

    def _refuse_gpc(self, column: str, name: str, values: Floats, read: Values) -> None:
        for used in self.assumed.keys() & DISTANCES[1:]:
            ratio = self._as(used, name, values) / read[used]
            if name == "redshift" and 2 * np.sum((ratio > 700) & (ratio < 1400)) > len(ratio):
                advice = _STATE_UNIT.format(name=used, unit="Gpc", column=self.columns[used])
                raise InputError(
                    f"{self.label}: beside {column!r}, {self.columns[used]!r} must be in Gpc, but"
                    f" is taken to be in Mpc. {advice}"
                )

    def warn(self) -> None:
        messages = []
        if self.has_spin and not self.has_negative:
            messages.append(
                f"{self.label}: chi_1 and chi_2 are read as components along the orbit, as bilby"
                " means them, but none is negative. Confirm with --spins aligned; if they are"
                " magnitudes, give their tilts or pass --spins isotropic (spins= in Python)."
            )
        if self.exchanged:
            messages.append(
                f"{self.label}: in {self.exchanged:,} of {self.rows:,} rows, other columns have the"
                " same masses in the other order, so a spin may go to the wrong body. The result is"
                f" that of {', '.join(self.columns.values())}, in this order. Map the masses and"
                " the spins that belong together with --column (columns= in Python)."
            )
        for name, count in self.implausible.items():
            low, high, unit, advice = _PLAUSIBLE[self.assumed[name]]
            if 2 * count > self.rows:
                messages.append(
                    f"{self.label}: {self.columns[name]!r} is read as {name}, but {count:,} of"
                    f" {self.rows:,} rows are not between {low:.2g} and {high:g}{unit}. "
                    + advice.format(name=name, unit="UNIT", column=self.columns[name])
                )
        if self.disagreeing:
            counts = ", ".join(f"{name!r} in {count:,}" for name, count in self.disagreeing.items())
            messages.append(
                f"{self.label}: columns that are not used disagree with those that are ({counts} of"
                f" {self.rows:,} rows). For one, {self.first}. Check the units, the frames and the"
                f" cosmology. The result is that of {', '.join(self.columns.values())}; to use"
                " others, map them with --column (columns= in Python)."
            )
        for message in messages:
            warn(message)


def _masses(read: Values) -> tuple[str, Floats, Floats]:
    frame = "source" if "mass_1_source" in read else "detector"
    return frame, read[f"mass_1_{frame}"], read[f"mass_2_{frame}"]


def _count_exchanged(read: Values, pool: Values) -> int:
    """Rows in which another pair of columns has the inverse of the mass ratio that is read."""
    _, m1, m2 = _masses(read)
    exchanged = np.zeros(len(m1), bool)
    for end in ("", "_source", "_detector"):
        if f"mass_1{end}" in pool and f"mass_2{end}" in pool:
            ratio = pool[f"mass_1{end}"] / pool[f"mass_2{end}"]
            is_inverse, is_same = (abs(ratio * x - 1) < _TOLERANCE for x in (m1 / m2, m2 / m1))
            exchanged |= is_inverse & ~is_same
    return int(exchanged.sum())


def _aligned_spins(read: Values) -> list[Floats]:
    if "cos_tilt_1" in read:
        return [read[f"a_{body}"] * read[f"cos_tilt_{body}"] for body in "12"]
    return [read[name] for name in ("spin_1z", "spin_2z") if name in read]
