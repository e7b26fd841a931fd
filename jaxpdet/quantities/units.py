"""Units as files state them. astropy, if it is installed, reads those that are not listed here."""

import json
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from jaxpdet import _hdf5
from jaxpdet._support import warn
from jaxpdet.errors import InputError
from jaxpdet.kernels.quadrature import Floats

_MPC_METRES, _SUN_KG, _YEAR = 3.0856775814913673e22, 1.988409870698051e30, 31_557_600  # IAU 2015
# For each unit that we compute in: the spellings of others, and their sizes.
_SIZES: dict[str, dict[str, float]] = {
    "Msun": {"msun msol modot solmass solarmass solarmasses": 1, "kg": 1 / _SUN_KG}
    | {"g": 1e-3 / _SUN_KG},
    "Mpc": {"pc parsec": 1e-6, "kpc": 1e-3, "mpc megaparsec": 1, "gpc gigaparsec": 1e3}
    | {"cm": 1e-2 / _MPC_METRES, "m": 1 / _MPC_METRES, "km": 1e3 / _MPC_METRES}
    | {"rsun rsol solrad": 6.957e8 / _MPC_METRES, "au": 149_597_870_700 / _MPC_METRES},
    "rad": {"rad radian radians": 1, "deg degree degrees °": 0.017453292519943295},
    "Myr": {"yr year years": 1e-6, "myr": 1, "gyr": 1e3, "d day days": 1e-6 / 365.25},
    "1/yr": {"1/yr /yr yr-1 1/year peryear": 1, "hz 1/s s-1": _YEAR},
    "1/Hz": {"1/hz hz-1 strain2/hz": 1},
    "Hz(-1/2)": {"1/sqrthz strain/sqrthz 1/√hz 1/hz1/2 hz-1/2 hz-0.5": 1},
    "": {"dimensionless unitless none n/a 1 - --": 1},
}
_USUAL = {
    spelling: (ours, size)
    for ours, sizes in _SIZES.items()
    for spellings, size in sizes.items()
    for spelling in spellings.split()
}
_OURS = {
    "Msun": "(mass_[12]|chirp_mass|total_mass)(_source|_detector)?(_low|_high)?",
    "Mpc": "(luminosity|comoving)_distance",
    "rad": "tilt_[12]",
    "1/yr": "far(_threshold)?",
    "Gpc3 yr": "vt|sigma",
    "": "redshift(_low|_high)?|mass_ratio|(a|cos_tilt|spin)_[12][xyz]?|chi_(eff|p)",
}
_IN_NAME = re.compile(
    r"[\s_/\[(]+(m_?(?:sun|sol|☉|⊙)|solmass|[kmg]?pc(?:\s*/\s*h)?|rad(?:ians)?|deg(?:rees)?|kg|[ck]m"
    r"|(?<=[\[(])(?:[gm]|[mg]?lyr|-)|[mg]yr|hz|dimensionless|°|au|r_?(?:sun|sol)|solrad)[\])]?$",
    re.IGNORECASE,
)
# Only after the name of a time: far_yr is a rate.
_AFTER_TIME = re.compile(
    r"(?:(?<=time|phys|porb)|(?<=delay)|(?<=spiral|period))[\s_/\[(]+(yr|years?|d|days?)[\])]?$",
    re.IGNORECASE,
)
# What an attribute such as distance_unit may call all the columns of one kind.
_FAMILIES = {"Msun": "mass masses", "Mpc": "distance distances", "rad": "tilt tilts angle angles"}


def usual(unit: str) -> tuple[str, float] | None:
    """Our unit of the same kind, and the size of this one in it."""
    bare = re.sub(r"[\s_\[\](){}$\\^*]", "", re.sub("[☉⊙]", "sun", unit))
    return _USUAL["msun" if bare == "M" else "-"] if bare in ("", "M") else _USUAL.get(bare.lower())


def split_unit(name: str) -> tuple[str, str]:
    """A column's name, and the unit at its end or ""."""
    match = _IN_NAME.search(name := name.strip()) or _AFTER_TIME.search(name)
    return (name[: match.start()], match[1]) if match else (name, "")


def our_unit(quantity: str) -> str | None:
    """None for one that is taken as it comes."""
    return next((unit for unit, names in _OURS.items() if re.fullmatch(names, quantity)), None)


def unit_of(name: str, stated: Mapping[str, str]) -> str:
    """That which the file states, or else the column's name, or else ""."""
    units = stated.get(name, ""), split_unit(name)[1]
    return next((unit for unit in units if usual(unit) != ("", 1)), "")


def converted(values: Floats, ours: str | None, name: str, stated: Mapping[str, str]) -> Floats:
    """The column `name`, in our unit."""
    if ours is None or not (unit := unit_of(name, stated)):
        return values
    column = f"The column {name!r}"
    kind, size = usual(unit) or (None, 1)
    if (named := split_unit(name)[1]) and usual(named) != usual(unit):
        warn(f"{column} is read in {unit}, not {named}.")
    our_kind, our_size = usual(ours) or (ours, 1)
    if kind == our_kind:
        if re.fullmatch(r"\[.*\]", unit) and values.size and np.all(values < 6):
            warn(
                f"{column} is read in {unit[1:-1]}, but VizieR writes {unit} for a logarithm."
                " If that is meant, convert the values; if not, take the brackets out."
            )
        return values * (size / our_size)
    try:
        from astropy import units

        parsed = units.Unit(unit)
    except (ImportError, ValueError):
        if kind is None:
            warn(
                f"{column} has the unit {unit!r}, which is not understood, and is read in"
                f" {ours or 'no unit'}. With the 'astropy' extra, any unit of astropy is applied."
            )
            return values
    else:
        if parsed.is_equivalent(ours) or getattr(parsed, "physical_unit", None) == ours:
            return parsed.to(ours, values)
    raise InputError(
        f"{column} has the unit {unit!r}, which cannot be converted to {ours or 'a pure number'}."
        " Correct the unit or the values (take out any h), or map another column."
    )


def astropy_units(lines: Iterable[str]) -> dict[str, str]:
    """From the YAML in which astropy describes the columns of ECSV, HDF5 and Parquet files."""
    import yaml

    try:
        columns = yaml.load("\n".join(lines), yaml.BaseLoader)["datatype"]  # builds only strings
        return {column["name"]: column["unit"] for column in columns if "unit" in column}
    except (yaml.YAMLError, KeyError, TypeError):
        return {}


def by_column(units: Any, names: Sequence[str] = ()) -> dict[str, str]:
    """From a mapping, one in JSON, or a unit for each of `names`. Anything else gives none."""
    if not isinstance(units, Mapping):
        texts = [x.decode() if isinstance(x, bytes) else str(x) for x in np.ravel(units)]
        units = dict(zip(names, texts, strict=True)) if len(names) == len(texts) else {}
        with suppress(ValueError, TypeError, IndexError):
            units = {**json.loads(texts[0])}
    return {str(name): str(unit) for name, unit in units.items() if unit is not None}


def in_attributes(attributes: Mapping[Any, Any] | None, names: Sequence[str]) -> dict[str, str]:
    """From attributes of a table or of one column: unit, units, or such as distance_unit."""
    units: dict[str, str] = {}
    for key in attributes or {}:
        text = key.decode() if isinstance(key, bytes) else str(key)
        if match := re.fullmatch(r"(?:(.+)[_. ])?units?|units?[_. ](.+)", text, re.IGNORECASE):
            name = match[1] or match[2]
            units |= by_column((attributes or {})[key], [name] if name else names)
    return units


def of_hdf5(node: Any, names: Sequence[str], decode: Callable[[Any], Any]) -> dict[str, str]:
    """From the attributes of a table, and of the groups above it. `decode` reads each value."""
    above = {} if node.name == "/" else of_hdf5(node.parent, (), decode)
    stated = {key: decode(x) for key, x in _hdf5.attributes(node, "unit").items()}
    return above | in_attributes(stated, names)


def of_arrow(schema: Any) -> dict[str, str]:
    """From the metadata of an Arrow or Parquet table, and of its columns."""
    about = schema.metadata or {}
    units = astropy_units([about.get(b"table_meta_yaml", b"").decode()]) | in_attributes(about, ())
    units |= in_attributes(json.loads(about.get(b"PANDAS_ATTRS", "{}")), ())
    for column in schema:
        units |= in_attributes(column.metadata, [column.name])
    return units


def of_families(
    stated: Mapping[str, str], header: Sequence[str], quantities: Mapping[int, str]
) -> dict[str, str]:
    """For columns with none of their own, the unit that is stated for their quantity or kind."""
    general = {name.lower(): unit for name, unit in stated.items() if name not in header}
    return {
        header[at]: general[name]
        for at, quantity in quantities.items()
        for name in (*_FAMILIES.get(our_unit(quantity) or "", "").split(), quantity)
        if name in general and not unit_of(header[at], stated)
    }


def are_units(cells: Sequence[str]) -> bool:
    """Whether a row gives units. It takes two that we know to vouch for one that we do not."""
    kinds = [(usual(cell) or [None])[0] for cell in cells]
    return sum(map(bool, kinds)) > (None in kinds)
