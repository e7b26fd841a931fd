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
    """Nodes and weights that stand for a density. `Part.rule` returns one.

    The integral of the density times a smooth function f is `sum(weights * f(*nodes))`.

    Attributes:
        nodes: a tuple with an array for each variable. For one variable, the shape is
            `(n, *window.shape)`. For two, the first has the shape (n,), and the second (k, n), or
            (k, 1) if its nodes are the same for every node of the first.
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
    """The stretch of one variable that an integral covers. The term gives one to `Part.rule`.

    Its ends and cuts are in the variable's own unit, such as Msun. They may be traced, and may be
    arrays: the window of q differs for each m1.

    Attributes:
        low: the lower end. Whatever lies below it counts for nothing.
        high: the upper end.
        cuts: places where some other function jumps. No panel should straddle one.
        fineness: a factor on the number of nodes. The term changes it to find its error.
        second: for a density of two variables, the function behind `given`. Otherwise None.
    """

    low: Scalar
    high: Scalar
    cuts: tuple[Scalar, ...] = ()
    fineness: float = 1.0
    second: "Callable[[Values], Window] | None" = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape that the ends and the cuts broadcast to: () if each is one number."""
        return np.broadcast_shapes(*map(np.shape, (self.low, self.high, *self.cuts)))

    def given(self, first: Float[Values, " n"]) -> "Window":
        """The window of the second variable, such as q, at nodes of the first, such as m1.

        Args:
            first: those nodes, shape (n,).

        Returns:
            A `Window` whose shape is (n,), or () if it is the same at every node.

        Raises:
            TypeError: if this is the window of a density of one variable.
        """
        if self.second is None:
            raise TypeError("This window is that of a density of one variable.")
        return self.second(first)

    def panels(
        self, bounds: Sequence[Scalar] | Float[Values, "bounds ..."], count: int
    ) -> tuple[Float[Values, "n ..."], Float[Values, "n ..."]]:
        """Gauss-Legendre nodes on panels, which are the stretches between neighbouring bounds.

        Panels are trimmed to the window and split at its cuts.

        Args:
            bounds: rising places, which may be traced. Put one at each kink or jump of a density.
            count: the nodes on each panel, before the window's `fineness` multiplies it.

        Returns:
            The nodes and their widths, each of the shape `(n, *shape)`. The widths times the
            density at the nodes are the `weights` of a `Rule`.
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
        """The same window in another coordinate.

        Args:
            function: takes the variable to that coordinate, as `jnp.log` does. It must rise.
        """
        low, high, *cuts = (function(floats(x)) for x in (self.low, self.high, *self.cuts))
        return replace(self, low=low, high=high, cuts=tuple(cuts))

    def within(self, low: Scalar, high: Scalar) -> Self:
        """The part of this window that lies between two places. It may have no width.

        Args:
            low: the lower place, which may be traced or -inf.
            high: the upper place, which may be traced or +inf.
        """
        start = between(low, self.low, np.inf)
        return replace(
            self, low=start, high=between(between(high, -np.inf, self.high), start, np.inf)
        )

    def beside(self, low: Scalar, high: Scalar) -> Self:
        """A density's whole support and this window's part of it, along a new first axis.

        One call of `panels` then gives both the nodes for the density's norm, at index 0 of that
        axis, and the nodes inside the window, at index -1.

        Args:
            low: the lower end of the support.
            high: the upper end of the support.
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

    Any class with the two methods `__call__` and `rule` is one: it need not inherit from this.
    Called with an array for each variable, it returns ln of the density.

    Give one wherever a `Population` takes a function. It depends on no other variable. Its nodes
    need resolve only the density itself and a smooth pdet: one or two dozen to a feature will do.
    Let them move with the parameters, and the gradient in every edge and width is right too.
    docs/populations.md has an example.

    It may have an attribute `mass_limits`, (lowest, highest) in Msun or None for either: a term
    then refuses a `mass_range` that does not hold them.
    """

    def __call__(self, *variables: Values) -> Values:
        """ln of the density, for `Events`, `InjectionTerm` and mock catalogues."""

    def rule(self, window: Window) -> Rule:
        """Nodes inside a window, with weights that sum to the probability there.

        Args:
            window: the `Window` of the first variable. Its `panels` makes nodes, and its `given`
                is the window of any second variable.

        Returns:
            A `Rule`.
        """
