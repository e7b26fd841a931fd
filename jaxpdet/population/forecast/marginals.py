"""The merger rate of a population along one variable at a time, before any selection."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxpdet.kernels.arrays import Values, on_device, summed_terms
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.population.describe.population import (
    EDGE_NAME,
    SPIN_RANGES,
    Population,
    subpopulations,
)

_NAMES = {"m1": "mass_1_source", "q": "mass_ratio", "z": "redshift"}
_MASSES, _OTHERS = 400, 101  # places on a grid
# Sobol points, in powers of 2: at each place, in one variable or in more; and for a single number.
_LOG_POINTS, _LOG_POINTS_OF_TOTAL = (11, 14), 16


@dataclass(frozen=True, kw_only=True, eq=False)
class MarginalRates:
    """The merger rate along each variable, before selection, for some draws of a population.

    `PopulationPosterior.rates` makes it, and `jaxpdet.plots.population_bands` draws it.

    Attributes:
        draws: the indices of the draws of the posterior that were used, shape (draws,).
        redshift: the redshift at which the rates in masses and spins hold.
        grids: by name, the values of `mass_1_source` (Msun), `mass_ratio`, `redshift` and the
            population's spins. Each has the shape (values,).
        rates: by the same names, dR / dx there, in Gpc^-3 yr^-1 per unit of x; for the redshift,
            R(z). Each has the shape (draws, values). A spin's is the mean over the cell around
            each value, as it may be singular or narrow.
    """

    draws: NDArray[np.integer]
    redshift: float
    grids: dict[str, Floats] = field(repr=False)
    rates: dict[str, Floats] = field(repr=False)


class _Term(NamedTuple):
    variables: frozenset[str]
    log_density: Callable[[Mapping[str, Values]], Array]


def grids(
    population: Population, mass_range: tuple[float, float], z_max: float
) -> dict[str, Floats]:
    """Where `marginal_rates` gives each variable: m1, q, z, and any spins that all parts have."""
    shared = set.intersection(*(set(x.spin_coordinates) for _, x in subpopulations(population)))
    first = subpopulations(population)[0][1].spin_coordinates
    places = {"m1": np.geomspace(*mass_range, _MASSES)}
    for name in ("q", "z", *(name for name in first if name in shared)):
        ends = {"q": (0, 1), "z": (0, z_max)}.get(name) or SPIN_RANGES[EDGE_NAME.get(name, name)]
        places[name] = np.linspace(ends[0], ends[1], _OTHERS)
    return {_NAMES.get(name, name): grid for name, grid in places.items()}


def marginal_rates(
    population: Population, mass_range: tuple[float, float], z_max: float, redshift: float
) -> dict[str, Array]:
    """dR / dx over R(0) at `redshift`, on `grids`; and along the redshift, R(z) / R(0)."""
    variables = {name: variable for variable, name in _NAMES.items()}
    return {
        name: summed_terms(
            weight * _marginal(part, variables.get(name, name), grid, mass_range, redshift)
            for weight, part in subpopulations(population)
        )
        for name, grid in grids(population, mass_range, z_max).items()
    }


def total_at_zero(population: Population, mass_range: tuple[float, float]) -> Array:
    """The integral over masses and spins at z = 0, which is 1 for a normalised population."""
    return summed_terms(
        weight * _marginal(part, "z", np.zeros(1), mass_range, 0.0)[0]
        for weight, part in subpopulations(population)
    )


def _marginal(
    population: Population, kept: str, grid: Floats, mass_range: tuple[float, float], z: float
) -> Array:
    def limits(at: Mapping[str, Values]) -> Array:
        low, high = population.m_min, population.m_max
        is_inside = at["m1"] * at["q"] >= jnp.maximum(mass_range[0], 0 if low is None else low)
        return jnp.where(is_inside & (at["m1"] <= (np.inf if high is None else high)), 0, -np.inf)

    # Terms that share a variable to be integrated over are integrated together.
    fixed = {"z": np.full((1, 1), z)} | ({kept: grid[:, None]} if kept in _NAMES else {})
    cells = on_device(np.concatenate([grid[:1], (grid[1:] + grid[:-1]) / 2, grid[-1:]])[:, None])
    groups = [[_Term(frozenset({"m1", "q"}), limits)]]
    for factor in population._factors + population._angles:
        term = _Term(frozenset(factor.variables), factor.__call__)
        free = term.variables - fixed.keys()
        linked = [group for group in groups if any(free & other.variables for other in group)]
        groups = [group for group in groups if group not in linked]
        groups.append([term, *(other for group in linked for other in group)])

    rate = jnp.ones(len(grid))
    for group in groups:
        variables = frozenset.union(*(term.variables for term in group))
        free_names = sorted(variables - fixed.keys())
        power = _LOG_POINTS[len(free_names) > 1] if kept in variables else _LOG_POINTS_OF_TOTAL
        # The barrier stops XLA from folding such large constants, which is slow.
        points = jax.lax.optimization_barrier(on_device(_points(len(free_names), power)))
        at: dict[str, Values] = dict(fixed)
        widths = jnp.ones(len(points))
        for name, u in zip(free_names, points.T, strict=True):
            if name == kept:
                at[name] = cells[:-1] + (cells[1:] - cells[:-1]) * u[None]
            elif name == "m1":
                span = math.log(mass_range[1] / mass_range[0])
                at[name] = mass_range[0] * jnp.exp(span * u[None])
                widths = widths * span * at[name][0]
            else:
                low, high = (0, 1) if name == "q" else SPIN_RANGES[EDGE_NAME.get(name, name)]
                at[name], widths = low + (high - low) * u[None], widths * (high - low)
        log_density = sum(term.log_density(at) for term in group)
        rate *= jnp.mean(jnp.exp(log_density) * widths, axis=1)
    return rate


@cache
def _points(dimensions: int, power: int) -> Floats:
    """In one dimension these are the middles of even cells."""
    from scipy.stats import qmc

    if not dimensions:
        return np.zeros((1, 0))
    return qmc.Sobol(dimensions, scramble=False).random_base2(power) + 0.5 ** (power + 1)
