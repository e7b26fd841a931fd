"""The names under which codes write each quantity."""

import re
from collections.abc import Sequence
from functools import lru_cache

from jaxpdet.model.inputs import ANGLES_BY_ANY_NAME
from jaxpdet.quantities.units import split_unit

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
    "mass_#_source": "mass(#) s#mass s#massf",  # COMPAS's and POSYDON's stars have no redshift
    "a_#": "spin#magnitude s#spin s#spinf bhspin# xspin# spin# chi#",
    "cos_tilt_#": "costheta# cost#",
    "tilt_#": "spin#polarangle s#spinorbittilt s#spinorbittiltsecondsn s#spinorbittiltatmerger",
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
    "weight": "weights mixtureweight",
}
for _body in "12":
    for _name, _spellings in _BODY_SPELLINGS.items():
        _key = _name.replace("#", _body)
        _SPELLINGS[_key] = f"{_SPELLINGS.get(_key, '')} {_spellings.replace('#', _body)}"

QUANTITIES = tuple(_SPELLINGS)
ANY_MASS = [name for name in QUANTITIES if name.startswith(MASSES)]
_KNOWN = {
    spelling: name
    for name, spellings in _SPELLINGS.items()
    for spelling in (name.replace("_", ""), *spellings.split())
}


def simplified(name: str) -> str:
    """A name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())


def stem(name: str) -> str:
    return simplified(split_unit(name)[0])


@lru_cache(maxsize=4096)
def quantity_of(name: str) -> str | None:
    """What a column of this name holds, if the name is a usual one."""
    if (bare := split_unit(name)[0]) == "Z":  # metallicity, in population synthesis
        return None
    return _KNOWN.get(re.sub(r"[\s_]", "", bare.casefold())) or _KNOWN.get(simplified(bare))


def angles_among(header: Sequence[str]) -> list[str]:
    """The columns that hold an inclination or a declination."""
    known = set(map(simplified, ANGLES_BY_ANY_NAME))
    return [name for name in header if stem(name) in known]
