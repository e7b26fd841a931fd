"""The likelihood of all the counts and VTs of a fit, with the covariance of shared injections.

It is a quasi-likelihood: least squares, with a covariance that follows the model and not the
data. For cells that do not overlap and have no floor, its optimum is that of a Poisson likelihood.
"""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from jaxpdet.fitting.cell_tables import CountTable, VolumeTable
from jaxpdet.fitting.scoring import Local, Unknowns
from jaxpdet.injections.cells import Mask
from jaxpdet.kernels.quadrature import Floats

# What other cells leave of a count's variance is at least this share: the covariance is inexact.
_LEAST_SHARE = 0.02


def inverse_root(covariance: Floats, variance: Floats) -> Floats:
    """W with W covariance W^T = 1, where no combination is surer than `_LEAST_SHARE` allows."""
    scale = np.sqrt(variance)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return (vectors / np.sqrt(np.maximum(values, _LEAST_SHARE))).T / scale


class Linearised(NamedTuple):
    """Every cell, used or not. `whiten` makes the used rows independent, with unit variance."""

    mean: Floats
    slopes: Floats
    variance: Floats
    whiten: Callable[[Floats], Floats]


class CellTerm:
    """Its cells are those of the VTs, and then those of the counts."""

    def __init__(
        self, unknowns: Unknowns, volumes: Sequence[VolumeTable], counts: Sequence[CountTable]
    ) -> None:
        self.unknowns, self.volumes, self.counts = unknowns, volumes, counts
        self.tables: list[CountTable | VolumeTable] = [*volumes, *counts]
        self.observed = np.concatenate([table.observed for table in self.tables])
        self.used: Mask = np.concatenate([table.used for table in self.tables])
        self._first_count = sum(len(table.cells) for table in volumes)

    def by_table(self, values: Floats) -> list[Floats]:
        return np.split(values, np.cumsum([len(table.cells) for table in self.tables])[:-1])

    def without(self, held_out: Mask) -> Self:
        """Less some cells, and any counts that overlap a count among them."""
        dropped = self.by_table(held_out)
        for index, table in enumerate(self.counts, len(self.volumes)):
            dropped[index] = table.cells.overlaps(table.cells[dropped[index]]).sum(axis=1) > 0
        term = copy.copy(self)
        term.used = self.used & ~np.concatenate(dropped)
        return term

    def mean(self, position: Floats) -> Floats:
        return np.concatenate([table.mean(self.unknowns, position) for table in self.tables])

    def linearised(self, position: Floats) -> Linearised:
        from scipy.linalg import block_diag

        parts, noises = zip(*(t.around(self.unknowns, position) for t in self.tables), strict=True)
        of_volumes = np.concatenate([[], *noises[: len(self.volumes)]])
        of_counts = block_diag(np.empty((0, 0)), *noises[len(self.volumes) :])
        shared, model = np.zeros((len(of_counts), len(of_volumes))), self.unknowns.model(position)
        if shared.size:
            shared = np.block(
                [[v.shared_with(c, model) for v in self.volumes] for c in self.counts]
            )
        first, second = map(np.flatnonzero, np.split(self.used, [self._first_count]))

        # The VTs are independent. Each count is judged given the VTs that share its injections.
        sigma = np.sqrt(of_volumes[first])
        through = shared[np.ix_(second, first)] / sigma
        own = of_counts[np.ix_(second, second)]
        root = inverse_root(own - through @ through.T, np.diag(own))

        def whiten(rows: Floats) -> Floats:
            volumes = (rows[first].T / sigma).T
            counts = root @ (rows[self._first_count + second] - through @ volumes)
            return np.concatenate([volumes, counts])

        mean, slopes = map(np.concatenate, zip(*parts, strict=True))
        return Linearised(mean, slopes, np.append(of_volumes, np.diag(of_counts)), whiten)

    def around(self, position: Floats) -> Local:
        mean, slopes, _, whiten = self.linearised(position)

        def loss(at: Floats) -> float:
            return float(np.sum(whiten(self.mean(at) - self.observed) ** 2)) / 2

        misses, white = whiten(mean - self.observed), whiten(slopes)
        return Local(loss, misses @ misses / 2, misses @ white, white.T @ white)

    def gradient_variance(self, position: Floats) -> Floats:
        return self.around(position).information
