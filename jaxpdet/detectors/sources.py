"""From the keywords of binaries and their angles to what a simulation takes."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxpdet.detectors.waveforms import Signals
from jaxpdet.errors import InputError
from jaxpdet.kernels.arrays import is_traced
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model import inputs

_TURNS = ("longitude", "polarization", "phase", "azimuth_1", "azimuth_2")
_REQUIRED = (*inputs.ANGLES, "longitude")
_LOWEST_RATIO = 1e-3  # of the waveform model


class Sky(NamedTuple):
    declination: Float[np.ndarray, "rows trials"]
    longitude: Float[np.ndarray, "rows trials"]
    polarization: Float[np.ndarray, "rows trials"]


def isotropic(name: str, uniform: Floats) -> Floats:
    """An angle of an isotropic population, from numbers that are uniform in [0, 1]."""
    if name in _TURNS:
        return math.tau * uniform
    return np.arcsin(2 * uniform - 1) if name == "declination" else 2 * uniform - 1


def spin_vector(magnitude: Floats, cos_tilt: Floats, azimuth: Floats) -> Floats:
    sine = np.sqrt(np.maximum(1 - cos_tilt**2, 0))
    direction = np.stack([sine * np.cos(azimuth), sine * np.sin(azimuth), cos_tilt], axis=-1)
    return np.clip(magnitude, -1 + 1e-9, 1 - 1e-9)[:, None] * direction


def read_sources(
    keywords: Mapping[str, Any], random: np.random.Generator | None, trials: int
) -> tuple[tuple[int, ...], Signals, Sky, Floats]:
    """The shape of the binaries, and their rows. The last is the luminosity distance.

    Angles that are left out are drawn, or without `random` are 0.
    """
    binary = {name: value for name, value in keywords.items() if value is not None}
    angles = {name: binary.pop(name) for name in (*inputs.ANGLES, *_TURNS) if name in binary}
    if random is None and (missing := [name for name in _REQUIRED if name not in angles]):
        raise InputError(f"An SNR depends on the angles. Pass {' and '.join(missing)}.")
    if "chi_p" in binary:
        raise InputError(f"A waveform needs {', '.join(inputs.COMPONENT_SPINS)}, and not chi_p.")
    values, cosmology = inputs.split_keywords(binary, needs_distance=True, needs_chi_p=False)
    given = inputs.as_arrays(values | angles)
    if is_traced(given):
        raise InputError("A simulation cannot be traced. Use the model from fit_network.")
    inputs.check_values({name: x for name, x in given.items() if name not in _TURNS})
    if bad := [name for name in angles if not np.isfinite(given[name]).all()]:
        raise InputError(f"{bad[0]} must be finite.")
    shape = np.broadcast_shapes(*map(np.shape, given.values()))
    rows = {name: np.broadcast_to(np.asarray(x, float), shape).ravel() for name, x in given.items()}
    with jax.enable_x64(True):
        located = inputs.to_detector_frame({name: rows[name] for name in values}, cosmology)
    mass_1, mass_2, distance = map(np.asarray, (*located[0][:2], located[1]))
    if np.isnan(distance).any():
        raise InputError("A comoving_distance lies beyond the horizon. It must be in Mpc.")
    if (np.minimum(mass_1, mass_2) < _LOWEST_RATIO * np.maximum(mass_1, mass_2)).any():
        raise InputError(f"The waveform needs mass ratios of at least {_LOWEST_RATIO}.")

    def angle(name: str, count: int = 1) -> Floats:
        size = len(distance), count
        if name in rows or random is None:
            return np.broadcast_to(np.reshape(rows.get(name, 0.0), (-1, 1)), size)
        return isotropic(name, random.random(size))

    def spin(body: int) -> Floats:
        along = rows.get(f"spin_{body}z", rows.get("chi_eff", 0 * distance))
        cos_tilt = rows.get(f"cos_tilt_{body}", np.ones_like(distance))
        return spin_vector(rows.get(f"a_{body}", along), cos_tilt, angle(f"azimuth_{body}")[:, 0])

    orbit = np.clip(angle("cos_inclination")[:, 0], -1, 1), angle("phase")[:, 0]
    sky = Sky(*(angle(name, trials) for name in Sky._fields))
    return shape, Signals(mass_1, mass_2, spin(1), spin(2), *orbit), sky, distance
