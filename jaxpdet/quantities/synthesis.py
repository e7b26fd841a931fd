"""What COMPAS, POSYDON, COSMIC and SEVN call their tables and columns.

docs/synthesis.md has the sources. Names of columns are simplified here: in lower case, with no
spaces or punctuation.
"""

import re
from collections.abc import Collection, Iterable, Mapping

from jaxpdet._support import warn

# A table is a code's if it has every name of one group. Users rename masses, so each column that
# tells a merger is a sign too. A coalescence_time in lower case is usually a GPS time.
_SIGNS = {
    "COSMIC": ["kstar1", "bhspin1", "evoltype"],
    "POSYDON": ["s1mass", "s1massf", "s1state", "s1statef", "statef", "eventf", "tinspiral"],
    "SEVN": ["mass0 mass1", "remnanttype0", "xspin0", "gwtime", "bworldtime"],
    "COMPAS": [
        *("mergeshubbletime", "mergesinhubbletimeflag", "stellartype1"),
        *("mass(1)", "Coalescence_Time"),
    ],
}
# In the order of preference. The codes' other tables have the masses of other stages.
_KEYS = (
    "BSE_Double_Compact_Objects|DoubleCompactObjects|mergers",
    "transients/[^/]+",
    "oneline",
    "bpp",
)
_COMPAS_KEYS = {"BSE_System_Parameters", "SystemParameters"}
_COMPAS_STAGES = re.compile(
    "(BSE_)?(System_?Parameters|Common_?Envelopes|Supernovae|RLOF|Pulsar_?Evolution|Switch_Log)"
    "|BSE_System_Snapshot_Log|Run_Details"
)
_DIRECTION = re.compile("spin_|tilt_|cos_tilt_|chi_eff")
_POSYDON_TILTS = ("spinorbittiltatmerger", "spinorbittiltsecondsn", "spinorbittilt")


def code_of(names: Collection[str]) -> str | None:
    """`names` are simplified, as they are written, and in lower case."""
    names = set(names) - ({"mass0"} if "mass2" in names else set())
    signs = ((code, group.split()) for code, groups in _SIGNS.items() for group in groups)
    return next((code for code, group in signs if names.issuperset(group)), None)


def usual_keys(keys: Iterable[str]) -> list[str]:
    """Those under which a code keeps its mergers."""
    matches = ([key for key in keys if re.fullmatch(usual, key)] for usual in _KEYS)
    return next(filter(None, matches), [])


def without_stages(keys: Collection[str]) -> list[str]:
    """All but the tables in which COMPAS keeps stars that are not yet a compact binary."""
    return [x for x in keys if _COMPAS_KEYS.isdisjoint(keys) or not _COMPAS_STAGES.fullmatch(x)]


def formed_none(keys: Collection[str], label: str) -> bool:
    """Of a file with no other table of masses. COMPAS writes none if no compact binary formed."""
    if is_empty := not (_COMPAS_KEYS.isdisjoint(keys) or usual_keys(keys)):
        warn(
            f"{label} is from COMPAS and has no table of double compact objects, so it has no"
            " mergers. To read another of its tables, pass --key (key= in Python)."
        )
    return is_empty


def _counted_from_0(
    names: Mapping[str, str | None], mapped: Collection[str], code: str | None
) -> dict[str, str]:
    if code != "SEVN" and not ({"m0", "m1"} <= set(names) and "m2" not in names):
        return {}
    if code != "SEVN" and "mass_ratio" in names.values():
        if not any(name.startswith(("mass_1", "mass_2")) for name in mapped):
            warn(
                "m1 is taken for the first body, and m0 is not used. Confirm with --column"
                " mass_1=m1, or pass --column mass_1=m0 --column mass_2=m1 (columns= in Python)."
            )
        return {}
    changed: dict[str, str] = {}
    for match in filter(None, map(re.compile(r"(\D+)0(\D*)").fullmatch, names)):
        first, second, third = (f"{match[1]}{number}{match[2]}" for number in "012")
        if match[1] == "spin" and code == "SEVN":  # a star's rotation; a black hole's is Xspin
            changed |= {first: "", second: ""}
        elif third not in names:
            changed |= {first: second, second: third}
    return changed


def renamed(
    names: Mapping[str, str | None], mapped: Collection[str], code: str | None
) -> dict[str, str]:
    """The names that mean something else in this table: what they stand for, or "" for nothing.

    Args:
        names: each column, with the quantity that its name usually means.
        mapped: the quantities that the user supplies.
    """
    changed: dict[str, str] = {}
    others = {*mapped, *(x or "" for name, x in names.items() if name not in ("chi1", "chi2"))}
    for body in "12":
        tilts = [name for kind in _POSYDON_TILTS if (name := f"s{body}{kind}") in names]
        changed |= dict.fromkeys(tilts[1:], "")
        # bilby's chi_1 is a signed component along the orbit. Beside a direction it is a magnitude.
        if not any(map(_DIRECTION.match, others)):
            changed[f"chi{body}"] = f"spin_{body}z"
        elif f"a_{body}" in others:
            changed[f"chi{body}"] = ""
    return changed | _counted_from_0(names, mapped, code)
