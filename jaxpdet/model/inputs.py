"""From the keywords that users give to detector-frame masses, spins and luminosity distance."""

from collections.abc import Mapping
from typing import Any, TypedDict

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdet.errors import InputError
from jaxpdet.kernels.arrays import is_traced
from jaxpdet.kernels.binary import Binary, effective_spin, spins_from_components
from jaxpdet.kernels.cosmology import Cosmology


class BinaryKeywords(TypedDict, total=False):
    """The keywords that describe binaries: one pair of masses, one distance, and any spins."""

    mass_1_source: ArrayLike
    mass_2_source: ArrayLike
    mass_1_detector: ArrayLike
    mass_2_detector: ArrayLike
    redshift: ArrayLike
    luminosity_distance: ArrayLike
    comoving_distance: ArrayLike
    chi_eff: ArrayLike
    chi_p: ArrayLike
    spin_1z: ArrayLike
    spin_2z: ArrayLike
    a_1: ArrayLike
    a_2: ArrayLike
    cos_tilt_1: ArrayLike
    cos_tilt_2: ArrayLike
    cosmology: Cosmology


SOURCE_MASSES = ("mass_1_source", "mass_2_source")
DETECTOR_MASSES = ("mass_1_detector", "mass_2_detector")
DISTANCES = ("redshift", "luminosity_distance", "comoving_distance")
ALIGNED_SPINS = ("spin_1z", "spin_2z")
COMPONENT_SPINS = ("a_1", "a_2", "cos_tilt_1", "cos_tilt_2")
ANGLES = ("cos_inclination", "declination")
ANGLES_BY_ANY_NAME = (
    *("inclination", "iota", "theta_jn", "cos_inclination", "cos_iota", "cos_theta_jn"),
    *("declination", "dec", "sin_declination", "sin_dec"),
)

_ONE = 1 + 1e-6  # a spin of 1, after rounding in float32
_RULES: dict[str, tuple[str, Any]] = {
    **dict.fromkeys(
        SOURCE_MASSES + DETECTOR_MASSES, ("positive and finite", lambda x: (x > 0) & (x < np.inf))
    ),
    **dict.fromkeys(DISTANCES, ("finite and not negative", lambda x: (x >= 0) & (x < np.inf))),
    **dict.fromkeys(("chi_p", "a_1", "a_2"), ("in [0, 1]", lambda x: (x >= 0) & (x <= _ONE))),
    **dict.fromkeys(
        ("chi_eff", "cos_tilt_1", "cos_tilt_2", *ALIGNED_SPINS, "cos_inclination"),
        ("in [-1, 1]", lambda x: abs(x) <= _ONE),
    ),
    "declination": ("in radians, in [-pi/2, pi/2]", lambda x: abs(x) <= _ONE * np.pi / 2),
}


def split_keywords(
    binary: Mapping[str, Any], *, needs_distance: bool, needs_chi_p: bool
) -> tuple[dict[str, Any], Cosmology]:
    """`BinaryKeywords` as arrays and a cosmology. Names and shapes are checked, but not values."""
    values = {name: value for name, value in binary.items() if value is not None}
    cosmology = values.pop("cosmology", Cosmology())
    if not isinstance(cosmology, Cosmology):
        raise InputError(
            "cosmology must be a jaxpdet.Cosmology(H0=..., Om0=...); got"
            f" {type(cosmology).__name__}. For any other, pass detector-frame masses and"
            " luminosity_distance."
        )
    check_names(values, needs_distance=needs_distance, needs_chi_p=needs_chi_p)
    return as_arrays(values), cosmology


def check_names(names: Any, *, needs_distance: bool, needs_chi_p: bool) -> None:
    """Refuse a set of keywords that is unknown, incomplete or says one thing twice."""
    given = set(names)
    known = [name for name in _RULES if name not in ANGLES]
    for name in sorted(given - set(known)):
        if name in ANGLES_BY_ANY_NAME:
            raise InputError(
                f"{name} is not taken here. Only pdet and log_pdet of jaxpdet.detectors."
                "oriented(model) take angles, as cos_inclination and declination. For a VT, give a "
                "population a density in them."
            )
        if name in ("mass_1", "mass_2"):
            raise InputError(
                f"Codes disagree on the frame of a bare {name}. Pass {name}_source, or "
                f"{name}_detector for the redshifted mass."
            )
        raise InputError(f"Unknown argument {name!r}. Expected some of: {', '.join(known)}.")
    masses = given & {*SOURCE_MASSES, *DETECTOR_MASSES}
    if masses not in (set(SOURCE_MASSES), set(DETECTOR_MASSES)):
        raise InputError(
            "Expected mass_1_source and mass_2_source, or mass_1_detector and mass_2_detector; "
            f"got {_listed(masses)}."
        )
    distances = given & set(DISTANCES)
    if len(distances) > 1 or (not distances and (needs_distance or masses == set(SOURCE_MASSES))):
        raise InputError(f"Expected one of {', '.join(DISTANCES)}; got {_listed(distances)}.")
    spins = given - masses - distances
    if spins != set(COMPONENT_SPINS) and spins - {"chi_p"} not in (
        set(),
        {"chi_eff"},
        set(ALIGNED_SPINS),
    ):
        raise InputError(
            "Give spins as chi_eff or as spin_1z and spin_2z (either with chi_p), or as all of "
            f"{', '.join(COMPONENT_SPINS)}; got {_listed(spins)}."
        )
    if needs_chi_p and not spins & {"chi_p", "a_1"}:
        raise InputError(
            f"This model depends on precession. Pass chi_p, or {', '.join(COMPONENT_SPINS)}."
        )


def _listed(names: set[str]) -> str:
    return ", ".join(sorted(names)) or "none"


def as_arrays(values: Mapping[str, Any]) -> dict[str, Any]:
    """Lists and columns as arrays that broadcast together. JAX arrays and numbers are kept."""
    arrays = {}
    for name, value in values.items():
        if hasattr(value, "unit"):
            raise InputError(f"{name} carries a unit. Pass plain numbers, in Msun and Mpc.")
        if not isinstance(value, Array | float | int):
            if np.ma.is_masked(value):
                raise InputError(f"{name} has masked entries. Fill or remove them.")
            traced = isinstance(value, list | tuple) and is_traced(value)
            value = jnp.asarray(value) if traced else np.asarray(value)
            if value.dtype.kind not in "fiu":
                raise InputError(f"{name} must hold real numbers; got the type {value.dtype}.")
            if not value.dtype.isnative:
                value = value.astype(value.dtype.newbyteorder("="))
        arrays[name] = value
    shapes = {name: np.shape(value) for name, value in arrays.items()}
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise InputError(
            f"The arguments do not broadcast together; their shapes are {shapes}."
        ) from None
    return arrays


def check_values(values: Mapping[str, Any]) -> None:
    """Name the first value that no binary can have."""
    for name, value in values.items():
        expected, is_valid = _RULES[name]
        array = np.asarray(value)
        bad = ~is_valid(array)
        if bad.any():
            index = np.argwhere(np.atleast_1d(bad))[0]
            place = (
                f" at index {', '.join(map(str, index))} ({bad.sum()} in all)" if array.ndim else ""
            )
            raise InputError(f"{name} must be {expected}; got {array[bad][0]}{place}.")


def are_physical(values: Mapping[str, Array]) -> Array:
    """`check_values` as a mask, for traced code."""
    physical = jnp.asarray(True)
    for name, value in values.items():
        physical &= _RULES[name][1](value)
    return physical


def to_detector_frame(values: Mapping[str, Any], cosmology: Cosmology) -> tuple[Binary, Array]:
    """The binary and its luminosity distance (0 if none is given), in the caller's precision."""
    dtype = jnp.promote_types(jnp.result_type(*values.values(), 1.0), jnp.float32)
    v = {name: jnp.asarray(value, dtype) for name, value in values.items()}
    zero = jnp.zeros((), dtype)

    if "comoving_distance" in v:
        v["redshift"] = cosmology.redshift_at_comoving_distance(v["comoving_distance"])
        distance = (1 + v["redshift"]) * v["comoving_distance"]
    elif "redshift" in v:
        distance = cosmology.luminosity_distance(v["redshift"])
    else:
        distance = v.get("luminosity_distance", zero)

    if "mass_1_source" in v:
        z = (
            v["redshift"]
            if "redshift" in v
            else cosmology.redshift_at_luminosity_distance(distance)
        )
        given = v["mass_1_source"], v["mass_2_source"]
        masses = given[0] * (1 + z), given[1] * (1 + z)
    else:
        masses = given = v["mass_1_detector"], v["mass_2_detector"]

    chi_eff, chi_p = v.get("chi_eff", zero), v.get("chi_p", zero)
    if "a_1" in v:
        chi_eff, chi_p = spins_from_components(*given, *(v[name] for name in COMPONENT_SPINS))
    elif "spin_1z" in v:
        chi_eff = effective_spin(*given, v["spin_1z"], v["spin_2z"])
    return Binary(*masses, chi_eff, chi_p), distance
