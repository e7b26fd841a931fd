"""The VT of each bin of a grid. pdet is evaluated directly, so faint bins are accurate too."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdet.errors import InputError
from jaxpdet.kernels.quadrature import Floats, gauss_legendre, panel_rule
from jaxpdet.model.inputs import is_traced
from jaxpdet.population import grids
from jaxpdet.population.grids import Box, Masses, Piece, Rule
from jaxpdet.population.integral import Integrand
from jaxpdet.population.integrator import Integrator
from jaxpdet.population.pdet_table import Universe, on_the_spot, tabulate
from jaxpdet.population.population import Population

_NODES = 5  # along each side of a cell
_WIDEST = 0.3  # of a cell, in the logarithm of either mass
_CHUNK = 2048


def binned_vt(integrator: Integrator, given: Mapping[str, Any], **shapes: Any) -> Floats:
    """See `SelectionTerm.binned_vt`. `shapes` are its `masses`, `rate` and `spins`."""
    box = integrator.box
    edges = _checked(box, {name: value for name, value in given.items() if value is not None})
    if "chi_eff" in edges and shapes["spins"] is not None:
        raise InputError("Give either bins of chi_eff or spins, not both.")
    second = "mass_ratio" if "mass_ratio" in edges else "mass_2_source"
    m1, q, weights, cell = _points(box, edges["mass_1_source"], edges[second], second)
    shape = len(edges["mass_1_source"]) - 1, len(edges[second]) - 1

    with on_the_spot():
        if (masses := shapes.pop("masses")) is not None:
            weights = weights * _mass_density(masses, m1, q)
        elif second == "mass_2_source":
            weights = weights * m1
        if "chi_eff" in edges:
            populations = [_chi_eff_bin(*x, shapes["rate"]) for x in _pairs(edges["chi_eff"])]
        else:
            populations = [Population(masses=_flat, **shapes)]
        integrator.check_spins(populations[0].spin_coordinates)
        shells = _pairs(edges.get("redshift", np.array([0, box.z_max])))
        vt = np.array([_at_points(integrator, populations, shell, m1, q) for shell in shells])
    if not (np.isfinite(vt).all() and np.isfinite(weights).all()):
        raise InputError("masses, rate or spins returned NaN or +inf inside a bin.")

    total = np.zeros((math.prod(shape), *vt.shape[:2]))
    np.add.at(total, cell, np.moveaxis(vt * weights, -1, 0))
    norm = np.bincount(cell, weights, len(total))
    rest = [len(edges[name]) - 1 for name in ("redshift", "chi_eff") if name in edges]
    return (total / np.where(norm > 0, norm, 1)[:, None, None]).reshape(*shape, *rest)


def _pairs(edges: Floats) -> list[tuple[float, float]]:
    return list(itertools.pairwise(edges.tolist()))


def _flat(m1: Array, q: Array) -> float:
    return 0.0


def _chi_eff_bin(low: float, high: float, rate: Any) -> Population:
    def uniform(chi_eff: Array) -> Array:
        return jnp.where((chi_eff > low) & (chi_eff < high), -math.log(high - low), -jnp.inf)

    return Population(masses=_flat, rate=rate, spins=uniform, edges={"chi_eff": [low, high]})


def _mass_density(masses: Any, m1: Floats, q: Floats) -> Floats:
    population = Population(masses=masses)
    if any("z" in factor.given for factor in population._factors):
        raise InputError("masses cannot depend on z here: bins of redshift carry any evolution.")
    rows = {"mass_1_source": m1, "mass_2_source": m1 * q, "redshift": np.zeros(())}
    return np.exp(np.asarray(population.log_density(rows)))


def _checked(box: Box, given: Mapping[str, Any]) -> dict[str, Floats]:
    if ("mass_2_source" in given) == ("mass_ratio" in given):
        raise InputError("Give the edges of either mass_2_source or mass_ratio.")
    ranges = {"mass_ratio": (0, 1), "redshift": (0, box.z_max), "chi_eff": (-1, 1)}
    checked = {}
    for name, value in given.items():
        low, high = ranges.get(name, box[:2])
        slack = 1e-6 * (high - low)
        edges = np.zeros(0) if is_traced(value) else np.asarray(value, float)
        rising = edges.ndim == 1 and len(edges) > 1 and np.all(np.diff(edges) > 0)
        if not (rising and low - slack <= edges[0] and edges[-1] <= high + slack):
            raise InputError(
                f"{name} must be two or more fixed, rising bin edges within [{low:g}, {high:g}]; "
                f"got {value!r}."
            )
        checked[name] = np.clip(edges, low, high)
    return checked


def _subdivided(log_edges: Floats, widest: float) -> Floats:
    parts = [np.linspace(a, b, math.ceil((b - a) / widest) + 1)[1:] for a, b in _pairs(log_edges)]
    return np.concatenate([log_edges[:1], *parts])


def _points(box: Box, first: Floats, second: Floats, name: str) -> tuple[Any, Any, Any, Any]:
    """m1, q, weights in both, and the flat index of the bin, where m_low <= m2 <= m1."""
    widest = _WIDEST / max(box.resolution["m1"], box.resolution["q"])
    is_ratio = name == "mass_ratio"
    lowest = box.m_low / box.m_high if is_ratio else box.m_low
    log_second = np.log(np.maximum(second, lowest))
    cuts = _subdivided(log_second, widest)
    # Where a cut meets a side of the triangle, the range of q has a kink.
    kinks = math.log(box.m_low) - cuts if is_ratio else cuts
    log_first = np.log(first)
    bounds = np.union1d(log_first, np.clip(kinks, log_first[0], log_first[-1]))
    bounds = bounds[np.append(True, np.diff(bounds) > 1e-12)]
    log_m1, m1_weights = (x[:, None, None] for x in panel_rule(_subdivided(bounds, widest), _NODES))

    ends = np.clip(cuts[:, None] - (0 if is_ratio else log_m1), math.log(box.m_low) - log_m1, 0)
    nodes, unit_weights = gauss_legendre(_NODES)
    width = np.diff(ends, axis=1)
    m1, q = np.exp(log_m1), np.exp(ends[:, :-1] + width * nodes)
    row = np.searchsorted(log_first, log_m1) - 1
    column = np.searchsorted(log_second, (cuts[1:] + cuts[:-1]) / 2)[:, None] - 1
    weights = m1_weights * m1 * width * unit_weights * q
    inside = np.broadcast_to(width > 1e-12, q.shape)
    columns = np.broadcast_arrays(m1, q, weights, row * (len(second) - 1) + column)
    if not inside.any():
        raise InputError(f"No bin holds a binary with {box.m_low:g} Msun <= m2 <= m1.")
    return columns[0][inside], columns[1][inside], columns[2][inside], columns[3][inside]


def _at_points(
    integrator: Integrator,
    populations: list[Population],
    shell: tuple[float, float],
    m1: Floats,
    q: Floats,
) -> Floats:
    """VT within a shell of redshift, as [population of spins, point]."""
    box, layout = integrator.box, integrator.layout
    counts = grids.node_counts(populations[0]._factors, box)
    nodes, weights = gauss_legendre(counts["z"], *np.log1p(np.array(shell) / box.z_scale))
    z = box.z_scale * np.expm1(nodes)
    redshifts = Rule(z, weights * (z + box.z_scale))
    chunks = []
    for start in range(0, len(m1), _CHUNK):
        take = np.arange(start, start + _CHUNK) % len(m1)  # one shape, so one compilation
        masses = Masses(m1[take], q[take][None], None, None, None, None)
        universe = Universe(integrator.cosmology)
        table = tabulate(integrator.model, layout, redshifts, universe, at=masses[:2])
        chunk = []
        for population in populations:
            edges = grids.edges_of(population, box)
            spins = {
                name: grids.spin_nodes(name, edges, counts, Piece())
                for name in population.spin_coordinates
            }
            integrand = Integrand(population._factors, layout, masses, redshifts, spins, masses.q)
            chunk.append(integrand.at_each_node(table)[0])
        chunks.append(np.array(chunk))
    return np.maximum(np.concatenate(chunks, axis=1)[:, : len(m1)], 0)
