"""The VT of each bin of a grid. pdet is evaluated directly, so faint bins are accurate too."""

import itertools
import math
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdet.errors import InputError
from jaxpdet.kernels.arrays import is_traced
from jaxpdet.kernels.quadrature import Floats, gauss_legendre, panel_rule
from jaxpdet.population.describe.factors import Density
from jaxpdet.population.describe.part import Window
from jaxpdet.population.describe.population import Masses, Population, Spins
from jaxpdet.population.describe.universe import Universe
from jaxpdet.population.integrate.blocks import Blocks
from jaxpdet.population.integrate.integrator import Integrator
from jaxpdet.population.integrate.product import moments_of, spin_blocks
from jaxpdet.population.integrate.rules import redshift_count
from jaxpdet.population.integrate.table import eagerly_in_float64, mass_scale, tabulate
from jaxpdet.population.integrate.windows import Box, Windows

_NODES = 5  # along each side of a cell
_WIDEST = 0.3  # of a cell, in the logarithm of either mass
_CHUNK = 512


def binned_vt(
    integrator: Integrator,
    given: Mapping[str, ArrayLike | None],
    *,
    masses: Masses | None,
    rate: Density | None,
    spins: Spins | None,
) -> Floats:
    """See `SelectionTerm.binned_vt`."""
    box = integrator.box
    edges = _checked(box, {name: value for name, value in given.items() if value is not None})
    if "chi_eff" in edges and spins is not None:
        raise InputError("Give either bins of chi_eff or spins, not both.")
    second = "mass_ratio" if "mass_ratio" in edges else "mass_2_source"
    m1, q, weights, cell = _points(box, edges["mass_1_source"], edges[second], second)
    shape = len(edges["mass_1_source"]) - 1, len(edges[second]) - 1

    with eagerly_in_float64():
        if masses is not None:
            weights = weights * _mass_density(masses, m1, q)
        elif second == "mass_2_source":
            weights = weights * m1
        if "chi_eff" in edges:
            populations = [_chi_eff_bin(*x, rate) for x in _pairs(edges["chi_eff"])]
        else:
            populations = [Population(masses=_flat, rate=rate, spins=spins)]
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


def _chi_eff_bin(low: float, high: float, rate: Density | None) -> Population:
    def uniform(chi_eff: Array) -> Array:
        return jnp.where((chi_eff > low) & (chi_eff < high), -math.log(high - low), -jnp.inf)

    return Population(masses=_flat, rate=rate, spins=uniform, edges={"chi_eff": [low, high]})


def _mass_density(masses: Masses, m1: Floats, q: Floats) -> Floats:
    population = Population(masses=masses)
    if any("z" in factor.given for factor in population._factors):
        raise InputError("masses cannot depend on z here: bins of redshift carry any evolution.")
    rows = {"mass_1_source": m1, "mass_2_source": m1 * q, "redshift": np.zeros(())}
    return np.exp(np.asarray(population.log_density(rows)))


def _checked(box: Box, given: Mapping[str, ArrayLike]) -> dict[str, Floats]:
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


def _points(box: Box, first: Floats, second: Floats, name: str) -> tuple[Floats, ...]:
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
    box, spins = integrator.box, integrator.layout.spins
    window = Window(*shell, Windows.of(populations[0], box).edges["z"], box.resolution["z"])
    count = redshift_count(box)
    nodes, widths = window.mapped(lambda z: np.log1p(z / box.z_scale)).panels([0.0, np.inf], count)
    z = box.z_scale * np.expm1(nodes)
    chunks = []
    for start in range(0, len(m1), _CHUNK):
        point = {"m1": m1[start : start + _CHUNK], "q": q[None, start : start + _CHUNK]}
        table = tabulate(
            integrator.model, spins, point["m1"], point["q"], z, Universe(integrator.cosmology)
        )
        table = table * (point["q"] * mass_scale(point["m1"]))
        point["z"] = z[:, None, None]
        chunk = []
        for population in populations:
            blocks = Blocks.of(population)
            parts = spin_blocks(blocks.spins, Windows.of(population, box), point)
            log = sum(f.at_nodes(point) for f in population._factors if f.own == ("z",))
            rate = np.exp(log + sum(part.log_scale for part in parts))
            found = (table * moments_of(parts, spins).at(point["q"])).sum(axis=1) * rate
            chunk.append((widths * (1 + box.z_scale / z)) @ found[:, 0])
        chunks.append(np.array(chunk))
    return np.maximum(np.concatenate(chunks, axis=1), 0)
