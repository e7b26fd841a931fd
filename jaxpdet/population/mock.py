"""Forward modelling: how many of a population are detected, and which."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdet.errors import ConvergenceError, InputError
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.inputs import is_traced
from jaxpdet.population.pdet_table import Universe
from jaxpdet.population.population import Population, as_population
from jaxpdet.population.selection import SelectionTerm, TermKeywords

_CHUNK, _BINS, _ROUNDS = 2**15, 48, 8
# Enough that the largest weight met so far is a fair stand-in for the largest there is.
_FEWEST_CHUNKS = 4
_LOWEST_EFFICIENCY = 1e-5


def expected_count(
    term: SelectionTerm,
    population: Population | None = None,
    *,
    local_rate: ArrayLike,
    **keywords: Unpack[TermKeywords],
) -> Array:
    """The mean number of detections in the model's observing time: R(0) VT.

    `local_rate` is R(z = 0) in Gpc^-3 yr^-1, and may be an array. The other arguments are those of
    `SelectionTerm.log_vt`.
    """
    if not is_traced(local_rate) and not np.all(
        np.isfinite(local_rate) & (np.asarray(local_rate) >= 0)
    ):
        raise InputError(f"local_rate must be finite and not negative; got {local_rate}.")
    return jnp.asarray(local_rate) * jnp.exp(term.log_vt(population, **keywords))


def mock_catalog(
    term: SelectionTerm,
    population: Population | None = None,
    *,
    seed: int,
    local_rate: float | None = None,
    size: int | None = None,
    **keywords: Unpack[TermKeywords],
) -> dict[str, Floats]:
    """Simulated detections: independent draws from the population times pdet.

    Args:
        term: gives the model, the range of masses and redshifts, and the default cosmology.
        population: a `Population`, or its keywords, with any cosmology, as for `log_vt`.
        seed: the same seed gives the same catalogue.
        local_rate: R(z = 0) in Gpc^-3 yr^-1, for a Poisson number of detections in the model's
            observing time.
        size: in place of that, exactly this many.

    Returns:
        Columns of true values, with no measurement error: `mass_1_source` (the heavier),
        `mass_2_source`, `mass_1_detector` and `mass_2_detector` in Msun, `redshift`,
        `luminosity_distance` in Mpc, and the population's spin coordinates.
    """
    if not isinstance(term, SelectionTerm):
        raise InputError(f"Expected a SelectionTerm first; got {type(term).__name__}.")
    if (local_rate is None) == (size is None):
        raise InputError("Give either local_rate, for a Poisson number of detections, or size.")
    if size is not None and not (0 <= size < math.inf and size == int(size)):
        raise InputError(f"size must be a whole number, not negative; got {size}.")
    random = np.random.default_rng(seed)
    # Also where the size is given: the term refuses or warns of what it cannot integrate.
    scale = 1.0 if local_rate is None else local_rate
    mean = float(expected_count(term, population, local_rate=scale, **keywords))
    count = int(random.poisson(mean) if size is None else size)
    if count and mean == 0:
        raise InputError("No binary of this population can be detected: its VT is 0.")
    with jax.enable_x64(True):
        detected, dimensions = _detected_density(term, population, keywords)
        return _rejection_sample(detected, dimensions, count, random)


Density = Callable[[Floats], tuple[dict[str, Array], Array]]


def _detected_density(
    term: SelectionTerm, population: Population | None, keywords: Mapping[str, Any]
) -> tuple[Density, int]:
    """The binaries at points of a unit cube, with the detections' density there; and its axes."""
    rest = dict(keywords)
    cosmology, distance, volume = (rest.pop(name, None) for name in Universe._fields)
    cosmology, binaries = cosmology or term.cosmology, as_population(population, rest)
    (low, high), spin_names = term.mass_range, binaries.spin_coordinates

    def detected(unit: Any) -> tuple[dict[str, Array], Array]:
        length = unit[0] * math.log(high / low)
        mass_1, mass_2 = low * jnp.exp(length), low * jnp.exp(length * unit[1])
        z = term.z_max * unit[2] ** 2
        spins = {
            name: u if name in ("a_1", "a_2", "chi_p") else 2 * u - 1
            for name, u in zip(spin_names, unit[3:], strict=True)
        }
        source = {"mass_1_source": mass_1, "mass_2_source": mass_2, "redshift": z}
        observed = {
            "mass_1_detector": mass_1 * (1 + z),
            "mass_2_detector": mass_2 * (1 + z),
            "luminosity_distance": (distance or cosmology.luminosity_distance)(z),
        }
        pdet = term.model.pdet(**observed, **(spins or {"chi_eff": 0.0, "chi_p": 0.0}))  # type: ignore[arg-type]
        measure = mass_2 * length * unit[2] * (volume or cosmology.differential_comoving_volume)(z)
        density = jnp.exp(binaries.log_density(source | spins)) * pdet * measure / (1 + z)
        return source | observed | spins, density

    return jax.jit(detected), 3 + len(spin_names)


def _rejection_sample(
    density: Density, dimensions: int, count: int, random: np.random.Generator
) -> dict[str, Floats]:
    """Draw from bins that adapt to each axis (Lepage's VEGAS), and reject down to the density."""
    edges = np.tile(np.linspace(0, 1, _BINS + 1), (dimensions, 1))

    def propose() -> tuple[dict[str, Array], Floats, Any]:
        bins = random.integers(_BINS, size=(dimensions, _CHUNK))
        widths = np.take_along_axis(np.diff(edges), bins, axis=1)
        rows, values = density(
            np.take_along_axis(edges, bins, axis=1) + widths * random.random(bins.shape)
        )
        if not np.isfinite(values).all():
            raise InputError(
                "The population's density is NaN or infinite within the term's ranges."
            )
        return rows, np.asarray(values) * widths.prod(axis=0), bins

    for _ in range(_ROUNDS):
        _, weights, bins = propose()
        for axis in range(dimensions if weights.any() else 0):
            share = np.bincount(bins[axis], weights / weights.sum(), _BINS)
            # Smoothed and mixed with a flat law, so that no tail is starved of draws.
            share = np.convolve(share, [0.2, 0.6, 0.2], "same") + 0.15 * np.diff(edges[axis])
            total = np.append(0, np.cumsum(share))
            edges[axis] = np.interp(np.linspace(0, total[-1], _BINS + 1), total, edges[axis])

    # A draw stands while weight / uniform exceeds the largest weight so far.
    kept: dict[str, Floats] = {}
    ceiling, chunks = 0.0, 0
    while chunks < _FEWEST_CHUNKS or len(kept["score"]) < count:
        rows, weights, _ = propose()
        ceiling, chunks = max(ceiling, weights.max()), chunks + 1
        new: dict[str, Any] = {**rows, "score": weights / (1 - random.random(_CHUNK))}
        kept = {name: np.append(kept.get(name, []), column) for name, column in new.items()}
        kept = {name: column[kept["score"] > ceiling] for name, column in kept.items()}
        if len(kept["score"]) + 100 < _LOWEST_EFFICIENCY * chunks * _CHUNK:
            raise ConvergenceError(
                f"Only {len(kept['score'])} of {chunks * _CHUNK:,} trial binaries were kept: the "
                "population is too singular or too tightly correlated to draw from. Widen its "
                "narrowest feature, or narrow the term's mass_range and z_max."
            )
    return {name: column[:count] for name, column in kept.items() if name != "score"}
