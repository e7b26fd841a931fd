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
from jaxpdet.adapters._lvk_layout import write_lvk
from jaxpdet.errors import InputError
from jaxpdet.kernels.cosmology import Cosmology, host_distances
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.batch import batch_pdet
from jaxpdet.model.model import Model
from jaxpdet.population.describe.ranges import checked_mass_range, checked_z_max

__all__ = ["draw_pseudo_injections", "write_pseudo_injections"]

_MAX_COUNT = 20_000_000
# Cells in ln m1, in the range of m2 (finer at its light end) and in redshift (finer nearby).
_ALONG = np.linspace(0, 1, 49)
_ACROSS = np.linspace(0, 1, 17) ** 2
_OUTWARDS = np.linspace(0, 1, 97) ** 3
# These shares are spread evenly over the cells, so that no weight is unbounded.
_EVEN_IN_MASS = 0.25
_EVEN_IN_REDSHIFT = 0.03
_SPIN_DENSITY = 0.25  # magnitudes uniform on [0, 1], tilts isotropic
_LEAST_PDET = math.exp(-55)  # adds nothing to a sum, and keeps g / pdet finite in float32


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
        model: whose pdet the points carry.
        frame: "source" for gwpopulation, its pipe, gwax, GWInferno and pixelpop, with `prior` a
            density in `mass_1`, `mass_ratio` and `redshift`. "detector" for icarogw, with `prior`
            a density in the redshifted `mass_1` and `mass_2` and in `luminosity_distance` (Mpc).
        mass_range: both source-frame masses (Msun) lie in it. It must cover every population
            that will be tried: what lies outside counts as undetectable.
        z_max: the largest redshift, which must cover them too.
        count: the number of points, up to 20 million.
        seed: the same seed gives the same points.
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
        shares = _cell_shares(model, low, high, z_max, cosmology)
        mass_1, mass_2, z, density = _draw(shares, low, high, z_max, count, random)
        spins = {
            **{f"a_{body}": random.uniform(0, 1, count) for body in "12"},
            **{f"cos_tilt_{body}": random.uniform(-1, 1, count) for body in "12"},
        }
        rows: Any = {"mass_1_source": mass_1, "mass_2_source": mass_2, "redshift": z, **spins}
        pdet = np.maximum(batch_pdet(model, **rows, cosmology=cosmology), _LEAST_PDET)
        density *= _SPIN_DENSITY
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
    log_prior = np.log(density / pdet)
    return {
        **columns,
        **spins,
        "prior": np.exp(log_prior),
        "log_prior": log_prior,
        "total_generated": int(count),
        "analysis_time": model.observing_time,
    }


def write_pseudo_injections(
    injections: Mapping[str, Any],
    path: PathLike,
    *,
    overwrite: bool = False,
    layout: Literal["columns", "lvk"] = "columns",
    far_threshold: float | None = None,
) -> None:
    """Write what `draw_pseudo_injections` gave as HDF5, all at once or not at all.

    Args:
        injections: the result of `draw_pseudo_injections`.
        path: of the new file.
        overwrite: whether a file that exists is replaced.
        layout: with "columns" each entry becomes a dataset at the root, and the attribute
            `mass_frame` names the frame. "lvk" is that of the LVK's cumulative releases, for the
            readers of gwpopulation_pipe, gwax and GWInferno; it needs the source frame.
        far_threshold: for "lvk", that of the model, per year; 1 by default. Every row is found
            at this threshold, and none at a stricter one.
    """
    import h5py

    needed = ("mass_1", "prior", "total_generated", "analysis_time")
    if not isinstance(injections, Mapping) or any(name not in injections for name in needed):
        raise InputError(
            f"Expected the result of draw_pseudo_injections, with {', '.join(needed)}, and then the"
            " path."
        )
    if layout not in ("columns", "lvk"):
        raise InputError(f"layout must be 'columns' or 'lvk'; got {layout!r}.")
    if layout == "columns" and far_threshold is not None:
        raise InputError(
            "far_threshold only labels the rows of layout='lvk'. The threshold itself is the"
            " model's: use jaxpdet.load(..., far_threshold=...)."
        )
    with atomic_write(path, overwrite=overwrite) as scratch, h5py.File(scratch, "w") as file:
        if layout == "lvk":
            write_lvk(injections, file, 1.0 if far_threshold is None else far_threshold)
        else:
            for name, values in injections.items():
                file[name] = np.asarray(values)
        file.attrs["mass_frame"] = "source" if "redshift" in injections else "detector"
        file.attrs["content"] = "jaxpdet pseudo-injections: prior is a draw density over pdet"


def _checked(
    frame: str, mass_range: tuple[float, float], z_max: float, count: int
) -> tuple[float, float]:
    if frame not in ("source", "detector"):
        raise InputError(
            "frame must be 'source' (gwpopulation, gwax, GWInferno, pixelpop) or 'detector'"
            f" (icarogw); got {frame!r}."
        )
    checked_z_max(z_max)
    if not (isinstance(count, int | np.integer) and 1 <= count <= _MAX_COUNT):
        raise InputError(f"count must be an integer from 1 to {_MAX_COUNT:,}; got {count!r}.")
    return checked_mass_range(mass_range)


def _cell_shares(
    model: Model, low: float, high: float, z_max: float, cosmology: Cosmology
) -> Floats:
    """The probability of each cell: mostly its share of the detections of a broad population."""
    along, across, outwards = ((e[1:] + e[:-1]) / 2 for e in (_ALONG, _ACROSS, _OUTWARDS))
    mass_1 = low * (high / low) ** along[:, None]
    mass_2, z = low + (mass_1 - low) * across, z_max * outwards
    pdet = model.pdet(
        mass_1_source=mass_1[..., None, None],
        mass_2_source=mass_2[..., None, None],
        redshift=z[:, None],
        chi_eff=np.array([-0.3, 0.0, 0.3, 0.7]),
        chi_p=0.4,
        cosmology=cosmology,
    )
    # That population has p(m1) ~ m1^-2.5, p(m2 given m1) ~ m2 and a rate ~ (1 + z)^2.
    volume = host_distances(cosmology, z).differential_comoving_volume * np.diff(_OUTWARDS)
    detections = np.asarray(pdet) @ [0.2, 0.5, 0.25, 0.05] * volume * (1 + z) + 1e-200
    reach = detections.sum(axis=-1)
    in_mass = reach * mass_1**-1.5 * mass_2 * np.diff(_ACROSS) / (mass_1 + low)
    in_mass = (1 - _EVEN_IN_MASS) * in_mass / in_mass.sum() + _EVEN_IN_MASS / in_mass.size
    in_z = (1 - _EVEN_IN_REDSHIFT) * detections / reach[..., None] + _EVEN_IN_REDSHIFT / len(z)
    return in_mass[..., None] * in_z


def _draw(
    shares: Floats, low: float, high: float, z_max: float, count: int, random: np.random.Generator
) -> tuple[Floats, Floats, Floats, Floats]:
    """Both masses and the redshift, and their density. A cell is even in ln m1, m2 and z^3."""
    cells = np.unravel_index(random.choice(shares.size, count, p=shares.ravel()), shares.shape)
    density, places = shares[cells], []
    for edges, cell in zip((_ALONG, _ACROSS, _OUTWARDS**3), cells, strict=True):
        width = np.diff(edges)[cell]
        places.append(edges[cell + 1] - width * random.random(count))  # never 0, so m2 has a range
        density /= width
    mass_1 = np.minimum(low * (high / low) ** places[0], high)
    mass_2 = np.minimum(low + (mass_1 - low) * places[1], mass_1)
    z = z_max * np.cbrt(places[2])
    density *= 3 * z**2 / (z_max**3 * mass_1 * math.log(high / low) * (mass_1 - low))
    return mass_1, mass_2, z, density
