"""The protocol of a part: a density that knows its own shape, and so brings its own nodes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, Protocol, Self

import numpy as np
from jaxtyping import Float

from jaxpdet.kernels.arrays import Scalar, Values, between, floats, is_traced, stacked, xp
from jaxpdet.kernels.quadrature import Floats, gauss_legendre

_FEWEST_NODES = 3
_FEW_BOUNDS = 7
_MOST_INSERTED = 3  # more cuts than this are sorted


class Rule(NamedTuple):
    """Nodes and weights that stand for a density: f integrates to `sum(weights * f(*nodes))`.

    Attributes:
        nodes: an array for each variable. For one, the shape is `(n, *window.shape)`. For two,
            the first has the shape (n,), and the second (k, n), or (k, 1) if no node depends on n.
        weights: they hold the density, and have the shape that the nodes broadcast to.
        products: optional, for two spins whose second has the shape (k, 1). Pairs of weights, of
            the shapes (n,) and (k,), whose outer products sum to `weights`. They are faster, and
            more accurate for a model that depends on precession.
        log_scale: optional, ln of a factor on all weights, where they would otherwise overflow.
    """

    nodes: tuple[Float[Values, "..."], ...]
    weights: Float[Values, "..."]
    products: tuple[tuple[Float[Values, " n"], Float[Values, " k"]], ...] = ()
    log_scale: Scalar = 0.0


@dataclass(frozen=True)
class Window:
    """The stretch of one variable that an integral covers. Its ends may be traced, and be arrays.

    Attributes:
        low, high: the ends. Whatever lies beyond them counts for nothing.
        cuts: places where some other function jumps. No panel should straddle one.
        fineness: a factor on the number of nodes. The term changes it to find its error.
        second: for a density of two variables, takes nodes of the first to the second's window.
    """

    low: Scalar
    high: Scalar
    cuts: tuple[Scalar, ...] = ()
    fineness: float = 1.0
    second: "Callable[[Values], Window] | None" = None

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*map(np.shape, (self.low, self.high, *self.cuts)))

    def given(self, first: Float[Values, " n"]) -> "Window":
        """The window of the second variable, such as q, at these nodes of the first."""
        if self.second is None:
            raise TypeError("This window is that of a density of one variable.")
        return self.second(first)

    def panels(
        self, bounds: Sequence[Scalar] | Float[Values, "bounds ..."], count: int
    ) -> tuple[Float[Values, "n ..."], Float[Values, "n ..."]]:
        """Gauss-Legendre nodes and their widths: `count` on each panel between rising `bounds`.

        Panels are trimmed to the window and split at its cuts, and `count` follows its fineness.
        """
        if len(self.cuts) > _MOST_INSERTED:
            count = math.ceil(count * math.sqrt(len(bounds) / (len(bounds) + len(self.cuts))))
        count = math.ceil(max(count, _FEWEST_NODES) * self.fineness - 1e-9)
        nodes, weights = gauss_legendre(count)
        if isinstance(bounds, Sequence) and len(bounds) + len(self.cuts) <= _FEW_BOUNDS:
            return self._few_panels(bounds, nodes, weights)
        ends = self._ends(stacked(bounds) if isinstance(bounds, Sequence) else bounds)
        nodes, weights = (x.reshape(-1, *(1,) * (ends.ndim - 1)) for x in (nodes, weights))
        start, width, shape = (
            ends[:-1, None],
            (ends[1:] - ends[:-1])[:, None],
            (-1, *ends.shape[1:]),
        )
        return (start + width * nodes).reshape(shape), (width * weights).reshape(shape)

    def _ends(self, bounds: Float[Values, "bounds ..."]) -> Float[Values, "ends ..."]:
        """Rising `bounds`, trimmed to the window, with its cuts among them."""
        rank = max(bounds.ndim - 1, len(self.shape))
        shape = np.broadcast_shapes(bounds.shape[1:], self.shape)
        ends = between(_with_rank(bounds, rank), self.low, self.high)
        ends = xp.broadcast_to(ends, (len(ends), *shape))
        if len(self.cuts) > _MOST_INSERTED:
            cuts = between(_with_rank(stacked(self.cuts), rank), ends[0], ends[-1])
            return xp.sort(xp.concatenate([ends, cuts]), axis=0)
        for cut in self.cuts:
            ends = xp.concatenate([ends[:1], between(cut, ends[:-1], ends[1:]), ends[-1:]])
        return ends

    def _few_panels(
        self, bounds: Sequence[Scalar], nodes: Floats, weights: Floats
    ) -> tuple[Values, Values]:
        # With no array of bounds to slice, this and its gradient compile into far fewer loops.
        ends = [between(floats(x), self.low, self.high) for x in bounds]
        for cut in self.cuts:
            ends = inserted(cut, ends)
        shape = np.broadcast_shapes(self.shape, *map(np.shape, ends))
        places = widths = np.zeros((len(nodes) * (len(ends) - 1), *shape))
        for is_own, (start, end) in zip(np.eye(len(ends) - 1), pairwise(ends), strict=True):
            one, along, size = (
                np.kron(is_own, x).reshape(-1, *(1,) * len(shape))
                for x in (1 + 0 * nodes, nodes, weights)
            )
            places, widths = (
                places + one * start + along * (end - start),
                widths + size * (end - start),
            )
        return places, widths

    def mapped(self, function: Callable[[Values], Values]) -> Self:
        """The same window in another coordinate, which `function` gives. It must rise."""
        low, high, *cuts = (function(floats(x)) for x in (self.low, self.high, *self.cuts))
        return replace(self, low=low, high=high, cuts=tuple(cuts))

    def within(self, low: Scalar, high: Scalar) -> Self:
        """The part of this window that lies between `low` and `high`. It may have no width."""
        start = between(low, self.low, np.inf)
        return replace(
            self, low=start, high=between(between(high, -np.inf, self.high), start, np.inf)
        )

    def beside(self, low: Scalar, high: Scalar) -> Self:
        """[low, high] and this window's part of it, along a new first axis.

        One rule then gives a density's norm, from index 0, and its nodes, from index -1.
        """
        shape = np.broadcast_shapes(self.shape, np.shape(low), np.shape(high))
        covers = (self.low <= low) & (self.high >= high)
        if not is_traced(covers) and np.all(covers):
            return replace(self, low=low + np.zeros((1, *shape)), high=high)
        is_whole = np.array([True, False]).reshape(2, *(1,) * len(shape))
        start = between(xp.where(is_whole, low, self.low), low, high)
        end = between(xp.where(is_whole, high, self.high), start, high)
        return replace(self, low=start, high=end)


def inserted(place: Scalar, bounds: Sequence[Scalar]) -> list[Scalar]:
    """Rising bounds with one more, which is kept between the first and the last."""
    return [bounds[0], *(between(place, *ends) for ends in pairwise(bounds)), bounds[-1]]


def _with_rank(ends: Values, rank: int) -> Values:
    return ends.reshape(len(ends), *(1,) * (rank + 1 - ends.ndim), *ends.shape[1:])


class Part(Protocol):
    """A density of one or two variables that is right at any width, as it places its own nodes.

    Give one wherever a `Population` takes a function. It depends on no other variable. Its nodes
    need resolve only the density itself and a smooth pdet: one or two dozen to a feature will do.
    Let them move with the parameters, and the gradient in every edge and width is right too.

    It may have an attribute `mass_limits`, (lowest, highest) in Msun or None for either: a term
    then refuses a `mass_range` that does not hold them.
    """

    def __call__(self, *variables: Values) -> Values:
        """ln of the density, for `Events`, `InjectionTerm` and mock catalogues."""

    def rule(self, window: Window) -> Rule:
        """Nodes inside the window, with weights that sum to the probability there."""
