"""Weighted pseudo-injections: a model in the form that injection-based codes take.

N points are drawn from a density g. Each is written as a found injection with the draw density
g / pdet, out of N generated, so that the usual sum over injections integrates pdet.
"""

import math
from collections.abc import Mapping
from typing import Any, Literal

import jax
import numpy as np

from jaxpdet._support import PathLike, atomic_write
from jaxpdet.errors import InputError
from jaxpdet.kernels.cosmology import Cosmology, host_distances
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.model import Model

_MAX_COUNT = 20_000_000
_CELLS = (48, 12, 96)  # in ln m1, in the range of m2, and in redshift
_LOG_UNIFORM_SHARE = 0.2  # of secondaries, which serves unequal masses; the rest are uniform
_DEFENSIVE_SHARE = 0.03  # of redshifts ignore pdet, so that no weight is unbounded
_SPIN_DENSITY = 0.25  # magnitudes uniform on [0, 1], tilts isotropic
_LOG_PDET_FLOOR = -55.0  # adds nothing to a sum, and keeps g / pdet finite in float32
_CHUNK = 2**16


def draw_pseudo_injections(
    model: Model,
    *,
    frame: Literal["source", "detector"],
    mass_range: tuple[float, float],
    z_max: float,
    count: int,
    seed: int,
    cosmology: Cosmology | None = None,
) -> dict[str, Any]:
    """Independent points that stand in for the found injections of the model's run.

    Args:
        frame: "source" for gwpopulation, GWInferno and pixelpop, with `prior` a density in
            `mass_1`, `mass_ratio` and `redshift`. "detector" for icarogw and gwax, with `prior` a
            density in the redshifted `mass_1` and `mass_2` and in `luminosity_distance` (Mpc).
        mass_range: both source-frame masses (Msun) lie in it. It must cover every population
            that will be tried, as must `z_max`: what lies outside counts as undetectable.
        count: the number of points.
        cosmology: turns redshift into distance. By default that of the LVK injections.

    Returns:
        NumPy float64 columns of length `count`: those above, `a_1`, `a_2`, `cos_tilt_1` and
        `cos_tilt_2`, which `prior` is also a density in, and `log_prior`. Beside them are the
        numbers `total_generated` and `analysis_time` (years).
    """
    cosmology = cosmology or Cosmology()
    low, high = _checked(frame, mass_range, z_max, count)
    random = np.random.default_rng(seed)
    with jax.enable_x64(True):
        mass_1, mass_2, cell, density = _draw_masses(low, high, count, random)
        edges = z_max * np.linspace(0, 1, _CELLS[2] + 1) ** 3
        z, z_density = _draw_redshifts(
            edges, _redshift_shares(model, low, high, edges, cosmology), cell, random
        )
        spins = {
            **{f"a_{body}": random.uniform(0, 1, count) for body in "12"},
            **{f"cos_tilt_{body}": random.uniform(-1, 1, count) for body in "12"},
        }
        rows = {"mass_1_source": mass_1, "mass_2_source": mass_2, "redshift": z, **spins}
        log_pdet = np.maximum(_log_pdet(model, rows, cosmology), _LOG_PDET_FLOOR)
        density *= z_density * _SPIN_DENSITY
        if frame == "source":
            columns = {"mass_1": mass_1, "mass_ratio": mass_2 / mass_1, "redshift": z}
            density *= mass_1
        else:
            columns = {
                "mass_1": mass_1 * (1 + z),
                "mass_2": mass_2 * (1 + z),
                "luminosity_distance": host_distances(cosmology, z).luminosity_distance,
            }
            density /= (1 + z) ** 2 * np.asarray(cosmology.luminosity_distance_slope(z))
    log_prior = np.log(density) - log_pdet
    return {
        **columns,
        **spins,
        "prior": np.exp(log_prior),
        "log_prior": log_prior,
        "total_generated": int(count),
        "analysis_time": model.observing_time,
    }


def write_pseudo_injections(
    injections: Mapping[str, Any], path: PathLike, *, overwrite: bool = False
) -> None:
    """Write what `draw_pseudo_injections` gave as HDF5, all at once or not at all.

    Each entry becomes a dataset at the root. The attribute `mass_frame` names the frame.
    """
    import h5py

    needed = ("mass_1", "prior", "total_generated", "analysis_time")
    if not isinstance(injections, Mapping) or any(name not in injections for name in needed):
        raise InputError(
            f"Expected the result of draw_pseudo_injections, with {', '.join(needed)}, and then the"
            " path."
        )
    with atomic_write(path, overwrite=overwrite) as scratch, h5py.File(scratch, "w") as file:
        for name, values in injections.items():
            file[name] = np.asarray(values)
        file.attrs["mass_frame"] = "source" if "redshift" in injections else "detector"
        file.attrs["content"] = "jaxpdet pseudo-injections: prior is a draw density over pdet"


def _checked(frame: str, mass_range: Any, z_max: float, count: int) -> tuple[float, float]:
    if frame not in ("source", "detector"):
        raise InputError(
            "frame must be 'source' (gwpopulation, GWInferno, pixelpop) or 'detector' (icarogw,"
            f" gwax); got {frame!r}."
        )
    if np.shape(mass_range) != (2,) or not 0 < mass_range[0] < mass_range[1] < math.inf:
        raise InputError(f"mass_range must be two rising positive masses; got {mass_range}.")
    if not 0 < z_max < math.inf:
        raise InputError(f"z_max must be positive and finite; got {z_max}.")
    if not (isinstance(count, int | np.integer) and 1 <= count <= _MAX_COUNT):
        raise InputError(f"count must be an integer from 1 to {_MAX_COUNT:,}; got {count!r}.")
    return float(mass_range[0]), float(mass_range[1])


def _draw_masses(
    low: float, high: float, count: int, random: np.random.Generator
) -> tuple[Floats, Floats, Any, Floats]:
    """Both masses, the cell of each pair, and the density in (m1, m2)."""
    along, across = 1 - random.random((2, count))  # in (0, 1], so that m2 has a range
    mass_1 = np.minimum(low * (high / low) ** along, high)
    mass_2 = np.where(
        random.random(count) < _LOG_UNIFORM_SHARE,
        low * (mass_1 / low) ** across,
        low + (mass_1 - low) * across,
    ).clip(low, mass_1)
    secondary = (1 - _LOG_UNIFORM_SHARE) / (mass_1 - low) + _LOG_UNIFORM_SHARE / (
        mass_2 * np.log(mass_1 / low)
    )
    places = along, np.log(mass_2 / low) / np.log(mass_1 / low)
    i, j = (np.minimum(x * n, n - 1).astype(int) for x, n in zip(places, _CELLS[:2], strict=True))
    return mass_1, mass_2, i * _CELLS[1] + j, secondary / (mass_1 * math.log(high / low))


def _redshift_shares(
    model: Model, low: float, high: float, edges: Floats, cosmology: Cosmology
) -> Floats:
    """For each mass cell, the share of detections in each redshift cell, if R goes as (1 + z)^2."""
    along, across = ((np.arange(n) + 0.5) / n for n in _CELLS[:2])
    mass_1 = low * (high / low) ** along[:, None, None, None]
    z = (edges[1:] + edges[:-1]) / 2
    pdet = model.pdet(
        mass_1_source=mass_1,
        mass_2_source=low * (mass_1 / low) ** across[:, None, None],
        redshift=z[:, None],
        chi_eff=np.array([-0.3, 0.0, 0.3, 0.7]),
        chi_p=0.4,
        cosmology=cosmology,
    )
    volume = host_distances(cosmology, z).differential_comoving_volume * (1 + z) * np.diff(edges)
    detections = (np.asarray(pdet) @ [0.2, 0.5, 0.25, 0.05] * volume).reshape(-1, len(z)) + 1e-300
    detections /= detections.sum(axis=1, keepdims=True)
    return (1 - _DEFENSIVE_SHARE) * detections + _DEFENSIVE_SHARE / len(z)


def _draw_redshifts(
    edges: Floats, shares: Floats, cell: Any, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """Redshifts, uniform in z^3 within a cell, and their density given the masses."""
    # Each row of shares sums to 1, so one search of the running sum serves every mass cell.
    place = np.searchsorted(np.cumsum(shares), cell + random.random(len(cell)))
    shell = np.clip(place - cell * shares.shape[1], 0, shares.shape[1] - 1)
    widths = np.diff(edges**3)[shell]
    z = np.cbrt(edges[shell + 1] ** 3 - widths * random.random(len(cell))).clip(max=edges[-1])
    return z, shares[cell, shell] * 3 * z**2 / widths


def _log_pdet(model: Model, rows: Mapping[str, Floats], cosmology: Cosmology) -> Floats:
    count, parts = len(rows["redshift"]), []
    for first in range(0, count, _CHUNK):
        # Whole chunks, padded by repetition, so that one compilation serves every count.
        chunk: Any = {k: np.resize(v[first : first + _CHUNK], _CHUNK) for k, v in rows.items()}
        parts.append(np.asarray(model.log_pdet(**chunk, cosmology=cosmology)))
    return np.concatenate(parts)[:count]
