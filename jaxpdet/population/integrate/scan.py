"""Nodes for a plain function, whose features are found by a scan, inside jit too.

A scan is a row of values at even steps, taken without a gradient. Panels of Gauss nodes are then
placed so that each holds an equal share of the scan's roughness.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpdet.kernels.arrays import Values, constant, contract, xp
from jaxpdet.kernels.derivatives import kept, repeated
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.population.describe.part import Window

_EVEN_SHARE = 0.3  # of the panels, for pdet and for what the scan has missed
_MANY_CUTS = 24
_SMALL_SCAN = 400


class Axis(NamedTuple):
    """A window in a coordinate t from 0 to 1, in which features are expected to be equally wide.

    Attributes:
        window: in t.
        place: takes t to the variable and to its slope in t.
        cells: the steps of the scan.
        panels, order: how many panels there are, and how many nodes each has.
    """

    window: Window
    place: Callable[[Values], tuple[Values, Values]]
    cells: int
    panels: int
    order: int

    def steps(self, denser: int = 1) -> tuple[Values, Values]:
        """The points of the scan, as (cells, *window.shape), and the slope at each."""
        # An odd number, so that one lies on a spin of 0.
        count = math.ceil(self.cells * denser * self.window.fineness) | 1
        t = (np.arange(count) + 0.5) / count
        return constant(self.place(t.reshape(-1, *(1,) * len(self.window.shape))))

    def nodes(self, scan: Float[Values, "lines cells ..."] | None) -> tuple[Values, Values]:
        """Nodes and widths, from ln of the integrand in t along one or more lines."""
        panels = math.ceil(self.panels * self.window.fineness)
        bounds = np.linspace(0, 1, panels + 1) if scan is None else _bounds(scan, panels)
        # Panels are added, and not nodes to each, so that a finer rule has other bounds.
        t, widths = replace(self.window, fineness=1.0).panels(bounds, self.order)
        nodes, slopes = self.place(kept(t))
        return nodes, kept(widths * slopes)

    @property
    def needs_scan(self) -> bool:
        """Many declared edges are a grid of the user's own, which resolves the density."""
        return len(self.window.cuts) < _MANY_CUTS


def _unit(window: Window, to_unit: Callable[[Values], Values]) -> Window:
    return replace(window.mapped(to_unit), low=np.zeros(window.shape), high=1.0, second=None)


def primary_axis(window: Window, lowest: float, highest: float) -> Axis:
    """Even in ln m1 among light and very heavy masses, and nearer to even in m1 between."""
    bend = min(4.0, 0.02 * highest)
    bend = 0.7 * bend / (1 + bend) * min(1.0, math.log(highest / lowest) / 3)
    span = xp.log(window.high / window.low)

    def place(t: Values) -> tuple[Values, Values]:
        mass = window.low * xp.exp(span * t * (1 + bend * (1 - t)))
        return mass, mass * span * (1 + bend * (1 - 2 * t))

    def to_unit(mass: Values) -> Values:
        share = xp.clip(xp.log(xp.maximum(mass, 1e-9) / window.low) / span, 0, 1)
        return 2 * share / (1 + bend + xp.sqrt((1 + bend) ** 2 - 4 * bend * share))

    return Axis(_unit(window, to_unit), place, cells=1023, panels=22, order=6)


def ratio_axis(window: Window) -> Axis:
    """Even in ln q, from the lowest q to 1."""
    span = xp.maximum(-xp.log(window.low), 1e-7)

    def place(t: Values) -> tuple[Values, Values]:
        spans = repeated(span, len(t))
        q = xp.exp(spans * (t - 1))
        return q, q * spans

    unit = _unit(window, lambda q: 1 + xp.log(xp.maximum(q, 1e-9)) / span)
    return Axis(unit, place, cells=47, panels=4, order=6)


def spin_axis(window: Window, cells: int) -> Axis:
    """Crowded at both ends, where a density may be singular, and where aligned tilts are."""
    width = window.high - window.low

    def place(t: Values) -> tuple[Values, Values]:
        share = xp.clip(t * t * (3 - 2 * t), 2e-7, 1 - 2e-7)  # float32 would round on to a pole
        return window.low + width * share, 6 * width * t * (1 - t)

    def to_unit(x: Values) -> Values:
        share = xp.clip((x - window.low) / width, 1e-7, 1 - 1e-7)
        return 0.5 - xp.sin(xp.arcsin(1 - 2 * share) / 3)

    return Axis(_unit(window, to_unit), place, cells, panels=8, order=6)


def scaled(log: Values, axis: int | None = None) -> tuple[Values, Values]:
    """exp of `log` over its greatest value, and ln of that value."""
    top = xp.max(constant(log), axis=axis)
    top = xp.where(top == -np.inf, 0, top)
    return xp.exp(log - top), top


def _bounds(scan: Values, panels: int) -> Values:
    logs = constant(scan).reshape(-1, *scan.shape[2:])
    values = kept(scaled(xp.where(logs < np.inf, logs, -np.inf), axis=0)[0])
    cells = scan.shape[1]
    lines = (values[start : start + cells] for start in range(0, len(values), cells))
    thirds = (xp.abs(x[3:] - x[:-3] + 3 * (x[1:-2] - x[2:-1])) for x in lines)
    # The fourth root gives each feature panels of its own, even if it holds little probability.
    roughness = xp.sqrt(xp.sqrt(sum(thirds))) + 1e-12
    if cells <= _SMALL_SCAN:
        below = contract("ec,c...->e...", _graded_sums(cells), roughness)
    else:
        below = xp.cumsum(_graded(roughness), axis=0)
    even = (np.arange(cells + 1) / cells).reshape(-1, *(1,) * (below.ndim - 1))
    below = kept((1 - _EVEN_SHARE) * below / below[-1] + _EVEN_SHARE * even)
    targets = np.linspace(0, 1, panels + 1).reshape(-1, 1, *even.shape[1:])
    # The ends are sure to be 0 and 1, whatever the rounding.
    targets[0], targets[-1] = -1, 2
    return xp.clip((targets - below[:-1]) / (below[1:] - below[:-1]), 0, 1).sum(axis=1) / cells


def _graded(roughness: Values) -> Values:
    """Spread to the neighbours, so that no wide panel ends inside a feature. Starts with a 0."""
    spread = {0: 1.0, 1: 0.5, 2: 0.3, 4: 0.25, 8: 0.2}
    rest, cells = [(0, 0)] * (roughness.ndim - 1), len(roughness) + 3
    padded = xp.pad(roughness, [(10, 10), *rest], "edge")
    total = sum(
        weight * (padded[8 + step : 8 + step + cells] + padded[9 - step : 9 - step + cells])
        for step, weight in spread.items()
    )
    return xp.pad(total, [(1, 0), *rest])


@cache
def _graded_sums(cells: int) -> Floats:
    return np.cumsum(_graded(np.eye(cells - 3)), axis=0)


def log_total(log_density: Values, widths: Values) -> Values:
    """ln of an integral, with no gradient."""
    values, top = scaled(xp.where(constant(widths) > 0, constant(log_density), -np.inf))
    return top + xp.log((values * constant(widths)).sum())


def gap(one: Values, other: Values) -> Values:
    return xp.where(one == other, 0, xp.abs(one - other))
