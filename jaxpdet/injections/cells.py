"""Cells in masses and redshift, and weighted points that stand for a draw law inside each."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from jaxpdet.errors import InputError
from jaxpdet.injections.draws import Columns, DrawLaw
from jaxpdet.injections.nodes import REDSHIFT_SCALE, Points, with_spins
from jaxpdet.kernels.binary import chirp_mass
from jaxpdet.kernels.quadrature import Floats, gauss_legendre, panel_rule

AXES = ("mass_1_source", "mass_2_source", "chirp_mass_detector", "redshift")
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]
_ROUNDING = 1e-6  # cells that touch do not overlap, even if their edges were printed differently


@dataclass(frozen=True, eq=False)
class Cells:
    """Boxes. `edges` has the axes (cell, one of `AXES`, low or high). Body 1 is the heavier."""

    edges: Floats

    @classmethod
    def of(cls, ranges: Mapping[str, Any], count: int) -> Self:
        """From a (low, high) for each cell, or one for all. An axis left out has no limits."""
        if unknown := [name for name in ranges if name not in AXES]:
            raise InputError(f"Cells have ranges in {', '.join(AXES)}; got {unknown[0]!r}.")
        edges = np.empty((count, len(AXES), 2))
        for axis, name in enumerate(AXES):
            given = np.asarray(ranges.get(name, (0, np.inf)), dtype=float)
            if given.shape not in ((2,), (count, 2)):
                raise InputError(
                    f"{name} must hold a (low, high) for each of the {count} cells; got the shape"
                    f" {given.shape}."
                )
            edges[:, axis] = given
        if (bad := ~((edges[..., 0] >= 0) & (edges[..., 0] < edges[..., 1]))).any():
            cell, axis = np.argwhere(bad)[0]
            raise InputError(
                f"Expected 0 <= low < high in {AXES[axis]}; the cell at index {cell} has"
                f" {edges[cell, axis].tolist()}."
            )
        edges.flags.writeable = False
        return cls(edges)

    @property
    def ranges(self) -> dict[str, Floats]:
        return {name: self.edges[:, axis] for axis, name in enumerate(AXES)}

    def __len__(self) -> int:
        return len(self.edges)

    def __getitem__(self, chosen: Any) -> "Cells":
        return Cells(self.edges[chosen])

    def describe(self, index: int) -> str:
        limits = zip(AXES, self.edges[index], strict=True)
        named = [f"{k} {low:g} to {high:g}" for k, (low, high) in limits if low or high < np.inf]
        return f"the cell at index {index} ({', '.join(named) or 'everything'})"

    def holds(self, index: int, coordinates: Floats) -> Mask:
        """Which columns of `coordinates`, whose rows are `AXES`, lie in one cell."""
        low, high = self.edges[index].T[..., None]
        return np.asarray(((coordinates >= low) & (coordinates < high)).all(axis=0))

    def tally(self, rows: Columns, weights: Floats) -> Floats:
        """The sum of `weights`, whose last axis is that of the rows, in each cell."""
        points = coordinates(*(rows[name] for name in (*AXES[:2], "redshift")))
        order = np.argsort(points[0])
        points, weights = points[:, order], weights[..., order]
        spans = itertools.starmap(slice, np.searchsorted(points[0], self.edges[:, 0]))
        sums = [weights[..., s] @ self.holds(k, points[:, s]) for k, s in enumerate(spans)]
        return np.stack(sums, axis=-1)

    def overlaps(self, others: "Cells") -> Mask:
        """Whether the boxes meet: a row for each of these cells, a column for each other one."""
        meet = np.ones((len(self), len(others)), dtype=bool)
        for own, other in zip(self.ranges.values(), others.ranges.values(), strict=True):
            low = np.maximum.outer(own[:, 0], other[:, 0])
            meet &= low * (1 + _ROUNDING) < np.minimum.outer(own[:, 1], other[:, 1])
        return meet

    def shared(self, first: Indices, second: Indices) -> "Cells":
        """What each pair of cells that overlap has in common."""
        pairs = self.edges[first], self.edges[second]
        return Cells(np.stack([np.maximum(*pairs)[..., 0], np.minimum(*pairs)[..., 1]], axis=-1))


def coordinates(mass_1: Floats, mass_2: Floats, z: Floats) -> Floats:
    """A row for each of `AXES`, from source-frame masses."""
    return np.array([mass_1, mass_2, chirp_mass(mass_1, mass_2) * (1 + z), z])


@dataclass(frozen=True, eq=False)
class CellNodes:
    """Points, sorted by cell, whose weights sum to the share of a law's draws in each cell."""

    points: Points
    cell: Indices
    redshift: Floats

    @property
    def coordinates(self) -> Floats:
        mass_1, mass_2 = self.points.table[:2] / (1 + self.redshift)
        return coordinates(mass_1, mass_2, self.redshift)


def cell_nodes(
    cells: Cells, law: DrawLaw, *, resolution: float = 1.0, with_chi_p: bool = False
) -> CellNodes:
    """Gauss rules that follow the edges of each cell. `resolution` scales the node counts."""
    parts, breaks = [np.empty((5, 0))], law._mass_1_kinks
    if not law.joint and breaks[0] == law.mass_2_range[0]:  # p(m2) has a pole at the lightest m1
        graded = breaks[0] * np.array([1.003, 1.02, 1.08, 1.3])
        breaks = np.union1d(breaks, np.minimum(graded, breaks[-1]))
    for index, (primary, secondary, chirp, z) in enumerate(cells.edges):
        secondary, z = np.clip(secondary, *law.mass_2_range), np.minimum(z, law.z_max)
        for segment in itertools.pairwise(breaks):
            own = np.clip(primary, *segment)
            if own[0] < own[1] and secondary[0] < min(secondary[1], own[1]) and z[0] < z[1]:
                nodes = _box_nodes(own, secondary, chirp, z, resolution)
                parts.append(np.vstack([nodes, np.full(nodes.shape[1], index)]))
    mass_1, mass_2, z, weights, cell = np.hstack(parts)
    weights = weights * mass_1 * law.mass_1_density(mass_1) * law.redshift_density(z)
    weights *= mass_2 * law.mass_2_density(mass_2, mass_1)
    if not len(z):
        return CellNodes(Points(np.empty((5, 0)), weights), cell.astype(int), z)
    columns = (column[:, None] for column in (mass_1, mass_2, z, weights))
    points = with_spins(law, *columns, count=3 + round(resolution), with_chi_p=with_chi_p)
    spins = len(points.weights) // len(z)
    return CellNodes(points, np.repeat(cell.astype(int), spins), np.repeat(z, spins))


def _box_nodes(
    primary: Floats, secondary: Floats, chirp: Floats, redshift: Floats, resolution: float
) -> Floats:
    """Rows of m1, m2, z and weights in ln m1, ln m2 and z.

    At a given mass ratio and redshift, every limit is a limit on m1. So that axis comes last.
    """

    def count(least: float, per_unit: float, span: Any) -> Any:
        return np.ceil(resolution * (least + per_unit * span)).astype(int)

    def limits(log_q: Floats) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """The ends of m1 and of z that the box allows, and the chirp mass over m1."""
        q = np.exp(log_q)
        low, high = (
            np.maximum(primary[0], secondary[0] / q),
            np.minimum(primary[1], secondary[1] / q),
        )
        factor = chirp_mass(1.0, q)
        nearest = np.maximum(redshift[0], chirp[0] / (high * factor) - 1)
        return low, high, nearest, np.minimum(redshift[1], chirp[1] / (low * factor) - 1), factor

    corners = np.minimum(np.log(np.divide.outer(secondary, primary)), 0).ravel()
    # A limit on the chirp mass cuts the box aslant, which leaves kinks between the nodes.
    is_cut = bool(chirp[0] > 0 or chirp[1] < np.inf)
    if is_cut:
        scan = np.linspace(corners.min(), corners.max(), 1025)
        _, _, nearest, farthest, _ = limits(scan)
        if not len(is_open := np.flatnonzero(nearest < farthest)):
            return np.empty((4, 0))
        corners = np.clip(corners, *scan[np.clip([is_open[0] - 1, is_open[-1] + 1], 0, 1024)])
    edges = np.unique(corners.round(7))
    if len(edges) < 2:
        return np.empty((4, 0))
    log_q, weights = panel_rule(edges, count(1.2 + 4 * is_cut, 3 + 4 * is_cut, np.diff(edges)))
    low, high, nearest, farthest, factor = (column[:, None] for column in limits(log_q))

    # Redshifts crowd to where each binary fades, as in `law_nodes`.
    typical = np.clip(np.sqrt(low * high) * factor, chirp[0] / (1 + redshift[1]), chirp[1])
    reach = REDSHIFT_SCALE * typical ** (5 / 6)
    span = np.log((reach + np.maximum(farthest, nearest)) / (reach + nearest))
    unit, unit_weights = gauss_legendre(int(count(2 + 6 * is_cut, 5, span.max())))
    z = (reach + nearest) * np.exp(span * unit) - reach
    weights = weights[:, None] * unit_weights * span * (reach + z)

    low = np.maximum(low, chirp[0] / (factor * (1 + z)))
    span = np.log(np.maximum(np.minimum(high, chirp[1] / (factor * (1 + z))) / low, 1))
    unit, unit_weights = gauss_legendre(int(count(1.2, 4, span.max())))
    mass_1 = low[..., None] * np.exp(span[..., None] * unit)
    columns = mass_1, mass_1 * np.exp(log_q)[:, None, None], z[..., None]
    nodes = np.reshape(
        np.broadcast_arrays(*columns, (weights * span)[..., None] * unit_weights), (4, -1)
    )
    return nodes[:, nodes[3] > 0]
