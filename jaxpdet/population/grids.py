"""The nodes on which a population is evaluated. They move with its edges.

Arrays are laid out as (spins..., z, q, m1), so that they broadcast by themselves.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from jaxpdet.kernels.quadrature import Floats, gauss_legendre
from jaxpdet.population.factors import Factor
from jaxpdet.population.interpolation import contract, namespace
from jaxpdet.population.population import EDGE_NAME, Population, checked_edges

AXES = ("m1", "q", "z", "spins", "pdet")

_PANEL = 8  # nodes in a panel of m1, chi_eff or chi_p
_MASS_STEP = 3.3  # Msun a panel: resolves a peak with a standard deviation of 0.5 Msun
_STEADY_BELOW = 100.0  # Msun; above it, panels widen in proportion to the mass
_LOG_MASS_STEP = 0.3
_SPIN_NODES = {"chi_eff": 96, "chi_p": 48, "a": 32, "cos_tilt": 32}
_SPIN_RANGE = {"chi_eff": (-1, 1), "chi_p": (0, 1), "a": (0, 1), "cos_tilt": (-1, 1)}
# A function of many variables at once gets thinner grids, down to the fewest nodes below.
_MOST_POINTS = 3e6
_MOST_SPIN_POINTS = 24**4
_FEWEST = {"m1": 40, "q": 12, "spins": 6}


class Rule(NamedTuple):
    nodes: Any
    weights: Any


class Piece(NamedTuple):
    """The stretch [start, start + width] of every panel of one variable, as fractions of the panel.

    The pieces of a finer rule have the shapes of the usual one, so they need no new compilation.
    """

    axis: str = ""
    start: Any = 0.0
    width: Any = 1.0

    def unit_rule(self, axis: str, count: int) -> Rule:
        nodes, weights = gauss_legendre(count)
        if axis != self.axis:
            return Rule(nodes, weights)
        return Rule(self.start + self.width * nodes, self.width * weights)


class Box(NamedTuple):
    """What a term integrates over, and how finely. Masses are source-frame, in Msun."""

    m_low: float
    m_high: float
    z_max: float
    resolution: Mapping[str, float]

    @property
    def log_span(self) -> float:
        return math.log(self.m_high / self.m_low)

    @property
    def z_scale(self) -> float:
        """About the redshift out to which the lightest binaries are seen."""
        return min(0.025 * self.m_low ** (5 / 6), 0.3)


class Masses(NamedTuple):
    """Nodes in the triangle low <= m2 <= m1 <= high.

    Attributes:
        m1: shape (m1,).
        q: shape (q, m1).
        depth: ln q / ln(low / m1), in [0, 1]; of shape (q,) if it is the same at every m1.
        m1_weights: for m1, times the length ln(m1 / low) of the range of ln q.
        depth_weights: shaped like `depth`.
        low: the lowest mass.
    """

    m1: Any
    q: Any
    depth: Any
    m1_weights: Any
    depth_weights: Any
    low: Any


def edges_of(population: Population, box: Box) -> dict[str, list[Any]]:
    """The declared edges and those of distributions, but for fixed ones that split nothing."""
    found = [(name, x) for name, places in (population.edges or {}).items() for x in places]
    for factor in population._factors:
        if isinstance(own := getattr(factor.function, "edges", None), Mapping):
            found += [(name, x) for name, places in checked_edges(own).items() for x in places]
        for edge in factor.edges:
            found += zip(factor.own, edge if len(factor.own) > 1 else [edge], strict=True)
    found += [("m1", x) for name, x in found if name == "m2"]  # where that edge meets q = 1
    masses = box.m_low, box.m_high
    ranges = {"m1": masses, "m2": masses, "q": (masses[0] / masses[1], 1), "z": (0, box.z_max)}
    edges: dict[str, list[Any]] = {name: [] for name in ranges | _SPIN_RANGE}
    for variable, place in found:
        name = EDGE_NAME.get(variable, variable)
        low, high = (ranges | _SPIN_RANGE)[name]
        limits = [population.m_min, population.m_max] if name in ("m1", "m2") else []
        if any(_same(place, other) for other in edges[name] + limits):
            continue
        if namespace(place) is not np:
            edges[name].append(place)
        elif low < float(place) < high:
            edges[name].append(float(place))
    return edges


def _same(one: Any, other: Any) -> bool:
    known = other is not None and namespace(one, other) is np
    return float(one) == float(other) if known else one is other


def node_counts(factors: Sequence[Factor], box: Box) -> dict[str, int]:
    """How many nodes each variable gets, before any edge adds its own."""
    full = {
        "m1": _PANEL * _mass_panels(box.m_low, box.m_high)[1][-1],
        "q": max(16, 6.1 * box.log_span),
        "z": max(16, 7.3 * math.log1p(box.z_max / box.z_scale)),
        **_SPIN_NODES,
    }
    counts = dict(full)
    for factor in factors:
        names = _axes(factor)
        spins = [name for name in names if name in _SPIN_NODES]
        for group, most in ((spins, _MOST_SPIN_POINTS), (names, _MOST_POINTS)):
            free = [name for name in group if name != "z"]
            share = most / math.prod(full[name] for name in group)
            for name in free:
                thinned = full[name] * share ** (1 / len(free))
                counts[name] = min(counts[name], max(thinned, _FEWEST.get(name, _FEWEST["spins"])))
    return {
        name: math.ceil(count * box.resolution[name if name in AXES else "spins"] - 1e-9)
        for name, count in counts.items()
    }


@cache
def _mass_panels(low: float, high: float) -> tuple[Floats, Floats]:
    """Masses, and how many panels lie below each."""
    mass = np.geomspace(low, high, 2001)
    middle = np.sqrt(mass[1:] * mass[:-1])
    density = np.hypot(1 / _LOG_MASS_STEP, np.minimum(middle, _STEADY_BELOW) / _MASS_STEP)
    below = np.append(0, np.cumsum(density * np.diff(np.log(mass))))
    return mass, below * max(1, 8 / below[-1])


def _panels(bounds: Any, edges: Sequence[Any], unit: Rule) -> Rule:
    """`unit` on each panel between `bounds`, split at the edges, along the first axis."""
    xp = namespace(bounds, *edges, *unit)
    if edges:
        # An edge beyond the ends splits a panel elsewhere. Clipped, it would put nodes on the end
        # itself, where a density such as p(q | m1) may be infinite.
        low, span = bounds[0], bounds[-1] - bounds[0]
        inside = [
            xp.where(abs(x - low - span / 2) < span * (0.5 - 3e-6), x, low + 0.4142 * span)
            for x in edges
        ]
        rows = xp.broadcast_to(bounds, (len(bounds), *inside[0].shape))
        bounds = xp.sort(xp.concatenate([rows, xp.stack(inside)]), axis=0)
    if bounds.ndim == 1 and namespace(bounds) is not np and namespace(*unit) is np:
        # As a matrix product the nodes are stored. XLA would otherwise work them out again, with
        # index arithmetic that does not vectorise, in every loop over the grid.
        identity = np.eye(len(bounds))
        both = contract("b,knb->kn", bounds, np.array(_panels(identity, [], unit)))
        return Rule(both[0], both[1])
    rest = bounds.shape[1:]
    nodes, weights = (part.reshape(-1, *(1 for _ in rest)) for part in unit)
    width = (bounds[1:] - bounds[:-1])[:, None]
    return Rule(
        (bounds[:-1, None] + width * nodes).reshape(-1, *rest), (width * weights).reshape(-1, *rest)
    )


def mass_nodes(
    box: Box,
    limits: tuple[Any, Any],
    edges: Mapping[str, Sequence[Any]],
    counts: Mapping[str, int],
    piece: Piece,
) -> Masses:
    low, high = limits
    mass, below = _mass_panels(box.m_low, box.m_high)
    bounds = np.interp(np.linspace(0, below[-1], -(-counts["m1"] // _PANEL) + 1), below, mass)
    # Shrinking linearly puts the finest panels next to the lowest mass, where tapers are.
    bounds = low + (high - low) * ((bounds - bounds[0]) / (bounds[-1] - bounds[0]))
    m1, m1_weights = _panels(bounds, edges["m1"], piece.unit_rule("m1", _PANEL))

    xp = namespace(m1, *edges["q"], *edges["m2"], piece.start if piece.axis == "q" else 0)
    length = xp.log(m1 / low)
    divisor = xp.maximum(length, 1e-6)
    cuts = [-xp.log(xp.maximum(x, 1e-9)) / divisor for x in edges["q"]]
    cuts += [xp.log(m1 / xp.maximum(x, 1e-9)) / divisor for x in edges["m2"]]
    ends = np.array([[0.0], [1.0]]) if cuts else np.array([0.0, 1.0])
    count = math.ceil(counts["q"] / math.sqrt(len(cuts) + 1))
    depth, depth_weights = _panels(ends, cuts, piece.unit_rule("q", count))
    q = xp.exp(-depth.reshape(len(depth), -1) * length)
    return Masses(m1, q, depth, m1_weights * length, depth_weights, low)


def redshift_nodes(box: Box, edges: Sequence[Any], count: int, piece: Piece) -> Rule:
    """Even in ln z where binaries fade out, as pdet falls over a fixed factor in distance."""
    scale = box.z_scale
    cuts = [namespace(z).log1p(namespace(z).maximum(z, 0) / scale) for z in edges]
    ends = np.array([0, math.log1p(box.z_max / scale)])
    nodes, weights = _panels(ends, cuts, piece.unit_rule("z", count))
    z = scale * namespace(nodes).expm1(nodes)
    return Rule(z, weights * (z + scale))


def spin_nodes(
    variable: str, edges: Mapping[str, Sequence[Any]], counts: Mapping[str, int], piece: Piece
) -> Rule:
    name = EDGE_NAME.get(variable, variable)
    (low, high), count = _SPIN_RANGE[name], counts[name]
    if name in ("chi_eff", "chi_p"):
        bounds = np.linspace(low, high, -(-count // _PANEL) + 1)
        # Bent a little, so that no round number, the likeliest edge, is already a bound.
        bounds += 0.01 * (bounds - low) * (high - bounds)
        return _panels(bounds, edges[name], piece.unit_rule(variable, _PANEL))
    nodes, weights = piece.unit_rule(variable, count)
    if count >= 20:
        # Crowding the ends tames the powers of a Beta density, and resolves nearly aligned tilts.
        xp = namespace(nodes)
        nodes, weights = xp.sin(np.pi / 2 * nodes) ** 2, weights * np.pi / 2 * xp.sin(np.pi * nodes)
        nodes = xp.clip(nodes, 2e-7, 1 - 2e-7)  # float32 would round them on to a pole
    return _panels(np.array([low, high], float), edges[name], Rule(nodes, weights))


def most_points(population: Population, box: Box) -> int:
    """The size of the largest array that a function of the population is asked for."""
    if population.mixture is not None:
        return max(most_points(part, box) for _, part in population.mixture)
    counts = node_counts(population._factors, box)
    return max(math.prod(counts[name] for name in _axes(f)) for f in population._factors)


def _axes(factor: Factor) -> list[str]:
    names = [EDGE_NAME.get(name, name) for name in factor.variables]
    return [*names, "m1"] if "q" in names and "m1" not in names else names
