"""Non-parametric densities on the user's own grid, with a gradient in every node."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxpdet.errors import InputError
from jaxpdet.kernels.arrays import Values, constant, floats, is_traced, on_device, xp
from jaxpdet.kernels.quadrature import Floats, gauss_legendre
from jaxpdet.population.describe.part import Rule, Window


def _checked_grid(grid: ArrayLike, name: str) -> Floats:
    points = np.zeros(0) if is_traced(grid) else np.array(grid, float)
    if not (
        points.ndim == 1
        and len(points) > 1
        and np.isfinite(points).all()
        and np.all(np.diff(points) > 0)
    ):
        raise InputError(
            f"{name} must be two or more fixed, rising numbers; got {grid!r}. Make them with "
            "NumPy, or outside the function that is traced."
        )
    return points


def _checked_values(values: ArrayLike, shape: tuple[int, ...], each: str) -> Values:
    if np.shape(values) != shape:
        raise InputError(
            f"log_density must have the shape {shape}, one value for each {each}; got "
            f"{np.shape(values)}."
        )
    return floats(values)


def _node_count(grid: Floats, fewest: int) -> int:
    """Of each cell: more where cells are wide, as pdet then changes within one."""
    relative = np.diff(grid) / (grid[-1] - grid[0])
    if grid[0] >= 1:  # a mass
        relative = np.maximum(relative, np.diff(np.log(grid)) / 4)
    return max(fewest, math.ceil(1 + 14 * math.sqrt(relative.max())))


def _cells(window: Window, grid: Floats) -> tuple[Values, Values]:
    # `panels` gives at least three to each, which a fine grid does not need.
    return replace(window, fineness=window.fineness * _node_count(grid, 2) / 16).panels(grid, 16)


def _highest(log_density: Values) -> Values:
    top = xp.max(constant(log_density))
    return xp.where(top > -np.inf, top, 0)


def _bin_of(x: Values, edges: Floats) -> Values:
    return xp.clip(xp.searchsorted(edges.copy(), x, side="right") - 1, 0, len(edges) - 2)


@dataclass(frozen=True, kw_only=True, eq=False)
class Interpolated:
    """A density of one variable, whose logarithm is linear between nodes.

    It is zero beyond the first and the last node. It serves for m1 (source frame, Msun), q, the
    rate, or one spin, and ln VT has a gradient in every value. Nothing is normalised for you.
    Call it with an array for ln of the density there.

    Attributes:
        nodes: fixed, rising values of the variable, shape (n,).
        log_density: ln of the density per unit of that variable, shape (n,). It may be traced.

    Raises:
        InputError: if the nodes are traced or do not rise, or if the two shapes differ.
    """

    nodes: Float[ArrayLike, " n"]
    log_density: Float[ArrayLike, " n"]

    def __post_init__(self) -> None:
        nodes = _checked_grid(self.nodes, "nodes")
        vars(self).update(
            nodes=nodes, log_density=_checked_values(self.log_density, nodes.shape, "node")
        )

    @property
    def grid(self) -> Floats:
        """The `nodes`, at which the density bends, as a NumPy array of the shape (n,)."""
        return floats(self.nodes)

    def __call__(self, x: Float[ArrayLike, " *shape"]) -> Float[Array, " *shape"]:
        """ln of the density at `x`, in the shape of `x`."""
        nodes, at = floats(self.nodes), floats(x)
        inside = (at >= nodes[0] - 1e-6 * abs(nodes[0])) & (at <= nodes[-1] + 1e-6 * abs(nodes[-1]))
        return on_device(xp.where(inside, self._inside(at), -np.inf))

    def rule(self, window: Window) -> Rule:
        """Nodes and weights that integrate this density over a window. The term calls it for you.

        Args:
            window: the `Window` of the variable.

        Returns:
            A `Rule` in that variable.
        """
        grid, top = floats(self.nodes), _highest(floats(self.log_density))
        ends = window._ends(grid)[:, None]
        logs, widths = self._inside(ends) - top, ends[1:] - ends[:-1]
        u, shares = (
            x.reshape(-1, *(1,) * len(window.shape))
            for x in gauss_legendre(math.ceil(_node_count(grid, 3) * window.fineness))
        )
        rises = logs[1:] > logs[:-1]
        high, low = xp.where(rises, logs[1:], logs[:-1]), xp.where(rises, logs[:-1], logs[1:])
        # Nodes follow the cube root of the density. That leaves a parabola, at any steepness.
        tilt = xp.maximum(constant(high - low) / 3, 1e-3)
        fall = xp.expm1(-tilt)
        depths = -xp.log1p(u * fall) / tilt
        shares = shares * -fall / (tilt * (1 + u * fall))
        nodes = ends[:-1] + widths * xp.where(rises, 1 - depths, depths)
        weights = widths * shares * xp.exp(high - (high - low) * depths)
        flat = (-1, *window.shape)
        return Rule((nodes.reshape(flat),), weights.reshape(flat), log_scale=top)

    def _inside(self, x: Values) -> Values:
        nodes = floats(self.nodes)
        cell = _bin_of(x, nodes)
        share = xp.clip((x - xp.take(nodes, cell)) / xp.take(np.diff(nodes), cell), 0, 1)
        left, right = (xp.maximum(xp.take(self.log_density, i), -1e30) for i in (cell, cell + 1))
        return left * (1 - share) + right * share


@dataclass(frozen=True, kw_only=True, eq=False)
class Pixels:
    """A density of one or two variables that is constant in each pixel: a histogram.

    It is zero beyond the outer edges. It serves wherever a function of those variables does, and
    ln VT has a gradient in every pixel. Nothing is normalised for you. Call it with an array for
    each variable for ln of the density there.

    Attributes:
        edges: a list with an array for each variable: the fixed, rising edges of its pixels.
            Masses are in the source frame, in Msun.
        log_density: ln of the density per unit of those variables, with one value for each pixel
            and an axis for each variable. It may be traced.
        log_masses: True is for `masses=`. The edges are then those of m1 and m2, in Msun, and the
            density is per unit of ln m1 and ln m2. Pixels count only where m2 <= m1.

    Raises:
        InputError: if the edges are traced or do not rise, or if `log_density` has another shape.
    """

    edges: Sequence[Float[ArrayLike, " pixels+1"]]
    log_density: Float[ArrayLike, " *pixels"]
    log_masses: bool = False

    def __post_init__(self) -> None:
        counts = (2,) if self.log_masses else (1, 2)
        if not isinstance(self.edges, list | tuple) or len(self.edges) not in counts:
            raise InputError(
                f"edges must be a list of {' or '.join(map(str, counts))} arrays, one for each "
                f"variable; got {self.edges!r}."
            )
        edges = [_checked_grid(grid, "Each set of edges") for grid in self.edges]
        if self.log_masses and min(grid[0] for grid in edges) <= 0:
            raise InputError("The edges are masses in Msun, not their logarithms; got one <= 0.")
        shape = tuple(len(grid) - 1 for grid in edges)
        vars(self).update(
            edges=edges, log_density=_checked_values(self.log_density, shape, "pixel")
        )

    @property
    def grid(self) -> Floats:
        """The edges of the first variable, at which the density jumps, as a NumPy array."""
        return floats(self.edges[0])

    @property
    def event_shape(self) -> tuple[int, ...]:
        """As for a numpyro distribution: () for one variable, and (2,) for two."""
        return (2,) * (len(self.edges) - 1)

    def __call__(self, *variables: Float[ArrayLike, " *shape"]) -> Float[Array, " *shape"]:
        """ln of the density. With `log_masses` it is ln p(m1, q), as for any mass model."""
        values = list(map(floats, variables))
        if len(values) != len(self.edges):
            raise InputError(f"These pixels have {len(self.edges)} variables; got {len(values)}.")
        density: Values | float = 0.0
        if self.log_masses:
            values[1] = values[0] * values[1]
            density = xp.where(values[1] <= values[0] * (1 + 1e-6), -xp.log(values[1]), -np.inf)
        for x, grid in zip(values, map(floats, self.edges), strict=True):
            density = xp.where((x >= grid[0]) & (x <= grid[-1]), density, -np.inf)
        return on_device(density + self._inside(values))

    def rule(self, window: Window) -> Rule:
        """Nodes and weights that integrate this density over a window. The term calls it for you.

        Args:
            window: the `Window` of the first variable, whose `given` is that of any second.

        Returns:
            A `Rule` in the same variables.
        """
        grids, top = list(map(floats, self.edges)), _highest(floats(self.log_density))
        if len(grids) == 1:
            nodes, widths = _cells(window, grids[0])
            return Rule((nodes,), widths * xp.exp(self._inside([nodes]) - top), log_scale=top)
        # Where an edge of m2 meets q = 1, the integral over q has a kink.
        bounds = np.union1d(grids[0], np.clip(grids[1], *grids[0][[0, -1]]))
        first, widths = _cells(window, bounds if self.log_masses else grids[0])
        inner = window.given(first)
        second, heights = _cells(
            inner.mapped(lambda q: q * first) if self.log_masses else inner, grids[1]
        )
        second, heights = (x.reshape(len(x), -1) for x in (second, heights))
        weights = widths * heights * xp.exp(self._inside([first, second]) - top)
        if self.log_masses:
            return Rule((first, second / first), weights / (first * second), log_scale=top)
        return Rule((first, second), weights, log_scale=top)

    def _inside(self, values: Sequence[Values]) -> Values:
        index: Values | int = 0
        for x, grid in zip(values, map(floats, self.edges), strict=True):
            index = index * (len(grid) - 1) + _bin_of(x, grid)
        return xp.take(xp.ravel(self.log_density), index)
