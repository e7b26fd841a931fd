"""What every layout of file gives, and the binaries that its columns describe."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxpdet.errors import InputError
from jaxpdet.kernels.cosmology import Cosmology, host_distances
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model import inputs
from jaxpdet.model.inputs import ALIGNED_SPINS, COMPONENT_SPINS, DETECTOR_MASSES, DISTANCES
from jaxpdet.population.reweight.posteriors.bilby_priors import Prior, redshift_of
from jaxpdet.tables.base import listed

# Each mass is m1 times a function of q.
MASS_SHAPES: dict[str, Callable[[Floats], Floats]] = {
    "mass_1": lambda q: 1 + 0 * q,
    "mass_2": lambda q: q,
    "total_mass": lambda q: 1 + q,
    "chirp_mass": lambda q: q**0.6 / (1 + q) ** 0.2,
}
RATIOS: dict[str, Callable[[Floats], Floats]] = {
    "mass_ratio": lambda q: q,
    "symmetric_mass_ratio": lambda q: q / (1 + q) ** 2,
}
_MASS_RECIPES = [
    recipe
    for frame in ("", "_source")
    for recipe in [
        (f"mass_1{frame}", f"mass_2{frame}"),
        *((mass + frame, ratio) for ratio in RATIOS for mass in MASS_SHAPES),
    ]
]
_ALIGNED_RECIPES = [("chi_1", "chi_2"), ALIGNED_SPINS]
_SPIN_RECIPES = [
    ("chi_1", "chi_2", "chi_1_in_plane", "chi_2_in_plane"),
    COMPONENT_SPINS,
    ("a_1", "a_2", "tilt_1", "tilt_2"),
    tuple(f"spin_{body}{axis}" for axis in "zxy" for body in "12"),
    *_ALIGNED_RECIPES,
    ("chi_eff", "chi_p"),
    ("chi_eff",),
]
_DISTANCES = sorted(DISTANCES, key=lambda name: name != "luminosity_distance")
_WEIGHTS = ("weights", "weight")


@dataclass(kw_only=True)
class Stored:
    """One analysis of one event, in an open file.

    Attributes:
        label: what it is, for the user.
        names: its columns, as bilby names them. A mass without `_source` is in the detector frame.
        read: gives some of those.
        priors: by the same names, as far as the file says.
        origins: for "distance", "mass" or "spin", where that prior is from, if not from the file.
        unknown: the titles of a table's other columns.
        hint: for the question that is asked when a prior is missing.
        notes: what else to tell the user.
        cosmology: of the file's redshifts, if it says.
    """

    label: str
    names: Collection[str]
    read: Callable[[Sequence[str]], Mapping[str, Any]]
    priors: dict[str, Prior] = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)
    unknown: Sequence[str] = ()
    hint: str = ""
    notes: Sequence[str] = ()
    cosmology: Cosmology | None = None


def binaries(
    stored: Stored, cosmology: Cosmology, *, has_spins: bool, notes: list[str]
) -> dict[str, Floats]:
    """Detector-frame masses, as the file labels them, the luminosity distance, spins and weights.

    Only the columns that are needed are read. What is assumed is added to `notes`.
    """
    masses, distance = _first(stored, _MASS_RECIPES), _first(stored, [(x,) for x in _DISTANCES])
    if not masses or not distance:
        raise InputError(
            f"It has no {'distance' if masses else 'pair of masses'}. Its columns are"
            f" {listed([*stored.names, *stored.unknown])}."
        )
    spins = _first(stored, _SPIN_RECIPES) if has_spins else ()
    if (
        has_spins
        and not spins
        and (some := {"a_1", "a_2", "chi_1", "chi_2", *ALIGNED_SPINS} & {*stored.names})
    ):
        raise InputError(
            f"It has only some of the spin columns: {listed(sorted(some))}. Expected both"
            " magnitudes with both tilts, or both aligned components. Or leave spins out with"
            ' spins="none".'
        )
    if spins == ("chi_1", "chi_2"):
        if tilts := _first(stored, [("tilt_1",), ("cos_tilt_1",)]):
            raise InputError(
                f"It has chi_1, which bilby takes along the orbit, beside {tilts[0]} and no a_1. If"
                " chi_1 and chi_2 are magnitudes, name them a_1 and a_2; if not, drop the tilts."
            )
        notes.append("chi_1 and chi_2 are taken along the orbit")
    weights = _first(stored, [(name,) for name in _WEIGHTS])
    is_source = masses[0].endswith("_source")
    if is_source and distance == ("luminosity_distance",) and "redshift" in stored.names:
        distance += ("redshift",)
    columns = _numbers(stored, [*masses, *distance, *spins, *weights])
    inputs.check_values({name: columns[name] for name in distance})
    if not (columns[distance[0]] > 0).all():
        raise InputError(f"{distance[0]} must be positive; got 0.")

    rows = {"luminosity_distance": columns[distance[0]]}
    stretch: Floats | float = 1.0
    if len(distance) == 2:
        stretch = 1 + columns["redshift"]
    elif is_source or distance[0] != "luminosity_distance":
        z = redshift_of(cosmology, distance[0], columns[distance[0]])
        rows["luminosity_distance"] = host_distances(cosmology, z).luminosity_distance
        stretch = 1 + z if is_source else 1.0
        notes.append(
            f"its redshifts are taken to be for H0={cosmology.H0:.4g}, Om0={cosmology.Om0:.4g}"
        )
    pair = _mass_pair(masses, columns)
    rows |= {name: mass * stretch for name, mass in zip(DETECTOR_MASSES, pair, strict=True)}
    rows |= _spins(stored, spins, columns)
    inputs.check_values(rows)
    return rows | ({"weight": columns[weights[0]]} if weights else {})


def _first(stored: Stored, recipes: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
    return next((recipe for recipe in recipes if set(recipe) <= set(stored.names)), ())


def _numbers(stored: Stored, names: Sequence[str]) -> dict[str, Floats]:
    columns = {name: np.asarray(column) for name, column in stored.read(names).items()}
    for name, column in columns.items():
        if column.dtype.kind not in "fiu" or column.shape != (columns[names[0]].size,):
            raise InputError(f"{name} is not a column of numbers, one for each sample.")
        if (bad := ~np.isfinite(column)).any():
            raise InputError(
                f"{name} must be finite; got {column[bad][0]} at index {bad.argmax()}"
                f" ({bad.sum()} in all)."
            )
    if not columns[names[0]].size:
        raise InputError("It has no samples.")
    return {name: column.astype(float) for name, column in columns.items()}


def _mass_pair(recipe: tuple[str, ...], columns: Mapping[str, Floats]) -> tuple[Floats, Floats]:
    first, second = (columns[name] for name in recipe)
    if recipe[1] not in RATIOS:
        return first, second
    largest = 1 if recipe[1] == "mass_ratio" else 0.25
    if (bad := ~((second > 0) & (second <= largest * (1 + 1e-6)))).any():
        raise InputError(
            f"{recipe[1]} must be in (0, {largest}]; got {second[bad][0]} at index {bad.argmax()}."
        )
    if recipe[1] != "mass_ratio":
        gap = np.sqrt(np.maximum(1 - 4 * second, 0))
        second = (1 - gap) / (1 + gap)
    mass_1 = first / MASS_SHAPES[recipe[0].removesuffix("_source")](second)
    return mass_1, mass_1 * np.minimum(second, 1)


def _spins(
    stored: Stored, recipe: tuple[str, ...], columns: Mapping[str, Floats]
) -> dict[str, Floats]:
    """Magnitudes and cosines; or aligned components, if no spin leaves the orbital axis."""
    values = [columns[name] for name in recipe]
    if len(recipe) <= 2:
        return dict(
            zip(ALIGNED_SPINS if recipe in _ALIGNED_RECIPES else recipe, values, strict=True)
        )
    if "a_1" in recipe:
        sizes, cosines = values[:2], np.cos(values[2:]) if "tilt_1" in recipe else values[2:]
    else:
        sizes = np.linalg.norm(np.reshape(values, (-1, 2, len(values[0]))), axis=0)
        cosines = np.divide(values[:2], sizes, out=np.ones_like(sizes), where=sizes > 0)
    if np.any(np.abs(sizes) * (1 - np.square(cosines)) > 1e-9):
        return dict(zip(COMPONENT_SPINS, [*sizes, *cosines], strict=True))
    if signed := _first(stored, _ALIGNED_RECIPES):
        return _spins(stored, signed, _numbers(stored, signed))
    return dict(zip(ALIGNED_SPINS, np.multiply(sizes, cosines), strict=True))
