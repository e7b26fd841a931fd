"""A population of many linked variables, summed over Sobol points that lie like the detections.

The points are fixed, so ln VT is as smooth as the population, and pdet is known beforehand.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpdet.kernels.arrays import (
    Scalar,
    Values,
    constant,
    is_traced,
    log_or_minus_inf,
    stacked,
    summed_terms,
    tally,
    xp,
)
from jaxpdet.kernels.binary import effective_spin, spins_from_components
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.inputs import ALIGNED_SPINS, COMPONENT_SPINS
from jaxpdet.model.model import Model
from jaxpdet.population.describe.population import EDGE_NAME
from jaxpdet.population.describe.universe import Universe
from jaxpdet.population.integrate import placement, rules, scan
from jaxpdet.population.integrate.blocks import Blocks
from jaxpdet.population.integrate.product import Region
from jaxpdet.population.integrate.rules import Block
from jaxpdet.population.integrate.table import mass_scale, pdet_at
from jaxpdet.population.integrate.windows import Windows

_SET = 4096  # points that are evenly spread by themselves
_SETS = 8


@lru_cache(maxsize=4)
def _sobol(sets: int, size: int, dimensions: int) -> Float[np.ndarray, "dimensions sets size"]:
    from scipy.stats import qmc

    points = qmc.Sobol(dimensions, rng=sets).random_base2(math.ceil(math.log2(sets * size)))
    return np.clip(points[: sets * size].T, 1e-7, 1 - 1e-7).reshape(dimensions, sets, size)


def _dragged(
    x: Values, edges: Sequence[Scalar], low: Scalar, high: Scalar
) -> tuple[Values, Scalar]:
    """`x` and a slope of 1, but with the gradient of points that follow the edges.

    A sum over fixed points is a staircase in a sharp edge, whose own gradient misses the edge.
    """
    moved, slope = x, 1.0
    fixed = constant(list(edges))
    for edge, place in zip(edges, fixed, strict=True):
        if not is_traced(edge):
            continue
        others = stacked([low, high, *fixed])
        others = others.reshape(
            len(others), *(1,) * (np.ndim(place) + 1 - others.ndim), *others.shape[1:]
        )
        before = xp.where(others < place, others, low).max(axis=0)
        after = xp.where(others > place, others, high).min(axis=0)
        end = xp.where(x < place, before, after)
        is_near = (x > before) & (x < after) & (place > low) & (place < high)
        step = xp.where(is_near, (edge - place) / xp.where(is_near, place - end, 1), 0)
        moved, slope = moved + step * (x - end), slope + step
    return moved, slope


def _picked(block: Block, importance: Scalar, u: Floats) -> tuple[dict[str, Values], Values]:
    """A node of a rule for each `u`, drawn by importance, with its weight."""
    weights = block.product
    flat = xp.ravel(weights.T)
    chance = xp.ravel(constant(xp.abs(weights) * importance).T)
    chance = 0.9 * chance / (chance.sum() + 1e-30) + 0.1 / len(chance)
    below = xp.cumsum(chance)
    # A table of even steps, as a search for each point would take longer than all the rest.
    starts = xp.round(below[:-1] / below[-1] * u.size).astype(np.int32)
    index = xp.take(xp.cumsum(tally(starts, None, u.size + 1)), (u * u.size).astype(int))
    nodes = {
        name: xp.take(xp.ravel(xp.broadcast_to(x, weights.shape).T), index)
        for name, x in block.nodes.items()
    }
    return nodes, xp.take(flat / chance, index) * below[-1]


class Points(NamedTuple):
    """VT = e^log_scale times the mean of weights * pdet."""

    binaries: tuple[Values | float, ...]  # as `pdet_at` takes them
    weights: Float[Values, "sets points"]
    log_scale: Scalar

    @classmethod
    def of(
        cls,
        blocks: Blocks,
        windows: Windows,
        reach: placement.Reach,
        universe: Universe,
        region: Region | None,
    ) -> "Points":
        functions = [*blocks.whole, *blocks.rate]
        spins = [
            name
            for f in (*blocks.whole, *blocks.spins)
            for name in f.own
            if name not in ("m1", "q", "z")
        ]
        fineness = max(x for axis, x in windows.box.resolution.items() if axis != "pdet")
        has_part = any(factor.is_part for factor in blocks.masses)
        # A part's nodes lie better than fixed ones, but cost more, as pdet moves with them.
        size = _SET // 2 if has_part else _SET
        u = _sobol(2 * max(2, round(_SETS / 2 * fineness**2)), size, 3 + len(spins)).copy()
        log_scale: Scalar = 0.0

        if has_part:
            functions += [factor for factor in blocks.masses if "z" in factor.variables]
            steady = [factor for factor in blocks.masses if "z" not in factor.variables]
            block = rules.mass_block(steady, windows, np.zeros(1), fineness=2.0)
            point, weights = _picked(block, mass_scale(block.nodes["m1"]) * block.nodes["q"], u[0])
            log_scale, product = block.log_scale, constant(point["m1"] ** 2 * point["q"])
        else:
            functions += blocks.masses
            point, weights, product = _masses(u[0], u[1], windows)
        z, slope = reach.redshift(u[2], product)
        point["z"], stretch = _dragged(z, windows.edges["z"], 0.0, windows.box.z_max)
        weights = weights * slope * stretch

        columns = dict(zip(spins, u[3:], strict=True))
        for factor in blocks.spins:
            if factor.is_part:
                column, *_ = map(columns.pop, factor.own)
                nodes, shares = _picked(block := rules.spin_block(factor, windows), 1.0, column)
                point, weights = point | nodes, weights * shares
                log_scale = log_scale + block.log_scale
            else:
                functions.append(factor)
        for variable, column in columns.items():
            name = EDGE_NAME.get(variable, variable)
            x, slope = placement.spin(column, name, *windows.spin_ranges[name])
            point[variable], stretch = _dragged(x, windows.edges[name], *windows.spin_ranges[name])
            weights = weights * slope * stretch

        distance, volume = universe.at(point["z"])
        weights = weights * volume
        if region:
            weights = weights * region(point["m1"], point["q"], point["z"])
        density, top = scan.scaled(summed_terms(factor.at_nodes(point) for factor in functions))
        return cls((*detector_frame(point), distance), weights * density, log_scale + top)

    def by_set(self, model: Model) -> Float[Values, " sets"]:
        """VT from each set of points alone, up to the factor that `log` restores."""
        return model.observing_time * (self.weights * pdet_at(model, *self.binaries)).mean(axis=1)

    def log(self, amount: Values) -> Values:
        return self.log_scale + log_or_minus_inf(amount)


def scatter(amounts: Float[Values, " sets"]) -> Values:
    """A bound on the error in ln VT. Together the sets do better than independent ones would."""
    relative = constant(amounts / amounts.mean())
    # If the sets have nothing in common, what they have all missed may be any size.
    spread = 2 * xp.std(relative, ddof=1) / math.sqrt(len(amounts))
    return spread / xp.maximum(1 - spread, 0.02) ** 2


def _masses(u_1: Floats, u_2: Floats, windows: Windows) -> tuple[dict[str, Values], Values, Values]:
    """m1 and q, their weight, and m1 m2 where they would lie without the population's limits."""
    box, edges, span = windows.box, windows.edges, xp.log(windows.high / windows.low)
    share, slope = placement.primary_share(u_1, box)
    q_share, height = placement.ratio_share(u_2, share * box.log_span)
    product = box.m_low**2 * np.exp(share * box.log_span * (2 - q_share))

    def log_of(x: Scalar) -> Values:
        return xp.log(xp.maximum(x, 1e-9))

    moved, first = _dragged(share, [log_of(x / windows.low) / span for x in edges["m1"]], 0.0, 1.0)
    length = xp.maximum(moved * span, 1e-7)
    m1 = windows.low * xp.exp(length)
    cuts = [-log_of(q) / length for q in (*edges["q"], *(m2 / m1 for m2 in edges["m2"]))]
    q_share, second = _dragged(q_share, cuts, 0.0, 1.0)
    q = xp.exp(-q_share * length)
    return {"m1": m1, "q": q}, slope * height * first * second * span * m1 * length * q, product


def detector_frame(point: dict[str, Values]) -> tuple[Values | float, ...]:
    """Both detector-frame masses, chi_eff and chi_p."""
    mass, q = point["m1"] * (1 + point["z"]), point["q"]
    spins = point.get("chi_eff", 0.0), point.get("chi_p", 0.0)
    if "a_1" in point:
        a_1, a_2, cos_1, cos_2 = (point[name] for name in COMPONENT_SPINS)
        spins = spins_from_components(1.0, q, a_1, a_2, cos_1, cos_2, xp)
    elif "spin_1z" in point:
        spins = effective_spin(1.0, q, *(point[name] for name in ALIGNED_SPINS)), 0.0
    return mass, mass * q, *spins
