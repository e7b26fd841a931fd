"""The names under which codes write each quantity."""

import re
from collections.abc import Sequence
from functools import lru_cache

from jaxpdet.model.inputs import ANGLES_BY_ANY_NAME

FRAMES = ("source", "detector")
MASSES = ("mass_1", "mass_2", "chirp_mass")

_MASS_SPELLINGS = {
    "mass_1": "mass1 m1 primarymass",
    "mass_2": "mass2 m2 secondarymass",
    "chirp_mass": "chirpmass mchirp mc",
}
_FRAME_SPELLINGS = {"source": "source src sourceframe", "detector": "detector det detectorframe"}
# "#" stands for the number of the body.
_BODY_SPELLINGS = {
    "mass_#_source": "mass(#) s#mass",  # COMPAS and POSYDON evolve stars, which have no redshift
    "a_#": "spin#magnitude s#spin bhspin# spin# chi#",
    "cos_tilt_#": "costheta# cost#",
    "tilt_#": "spin#polarangle s#spinorbittilt s#spinorbittiltsecondsn",
    "spin_#x": "s#x chi#x",
    "spin_#y": "s#y chi#y",
    "spin_#z": "s#z chi#z",
}
_SPELLINGS = {
    **{
        f"{mass}_{frame}": " ".join(m + f for m in masses.split() for f in frames.split())
        for mass, masses in _MASS_SPELLINGS.items()
        for frame, frames in _FRAME_SPELLINGS.items()
    },
    **_MASS_SPELLINGS,
    "mass_ratio": "q",
    "redshift": "z zmerger zmerge mergerredshift redshiftmerger",
    "luminosity_distance": "dl distance dlum lumdist",
    "comoving_distance": "dc dcom",
    "chi_eff": "xeff effectivespin",
    "chi_p": "",
    "weight": "weights",
}
for _body in "12":
    for _name, _spellings in _BODY_SPELLINGS.items():
        _key = _name.replace("#", _body)
        _SPELLINGS[_key] = f"{_SPELLINGS.get(_key, '')} {_spellings.replace('#', _body)}"

QUANTITIES = tuple(_SPELLINGS)
_KNOWN = {
    spelling: name
    for name, spellings in _SPELLINGS.items()
    for spelling in (name.replace("_", ""), *spellings.split())
}
_UNIT = re.compile(
    r"[\s_/\[(]+(m_?(?:sun|sol|\N{SUN}|\N{CIRCLED DOT OPERATOR})|solmass|[kmg]pc|rad|deg"
    r"|dimensionless)[\])]?$"
)
_SCALES = {"kpc": 1e-3, "gpc": 1e3, "deg": 0.017453292519943295}


def simplified(name: str) -> str:
    """A name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())


def _without_unit(name: str) -> str:
    return _UNIT.sub("", name.strip().casefold())


@lru_cache(maxsize=4096)
def quantity_of(name: str) -> str | None:
    """What a column of this name holds, if the name is a usual one."""
    if name.strip() == "Z":  # metallicity, in population synthesis
        return None
    bare = _without_unit(name)
    return _KNOWN.get(re.sub(r"[\s_]", "", bare)) or _KNOWN.get(simplified(bare))


def scale_of(name: str) -> float:
    """The factor to Mpc or radians, for a column whose name ends in another unit."""
    unit = _UNIT.search(name.strip().casefold())
    return _SCALES.get(unit[1], 1.0) if unit else 1.0


def has_unit(name: str) -> bool:
    return _UNIT.search(name.strip().casefold()) is not None


def angles_among(header: Sequence[str]) -> list[str]:
    """The columns that hold an inclination or a declination."""
    known = set(map(simplified, ANGLES_BY_ANY_NAME))
    return [name for name in header if simplified(_without_unit(name)) in known]


def has_masses(header: list[str]) -> bool:
    return any((quantity_of(name) or "").startswith(MASSES) for name in header)
