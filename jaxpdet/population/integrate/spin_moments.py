"""A spin density as its Chebyshev moments in chi_eff and chi_p^2, which are all that VT needs."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev as series

from jaxpdet.kernels.arrays import Values, contract, xp
from jaxpdet.kernels.binary import spins_from_components
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.inputs import ALIGNED_SPINS, COMPONENT_SPINS
from jaxpdet.population.integrate.interpolation import (
    cardinal,
    chebyshev,
    chebyshev_nodes,
    leading_vectors,
    powers,
)

Nodes = tuple[dict[str, Values], Values]  # by variable, and their weights


class SpinBasis(NamedTuple):
    """The number of Chebyshev terms in chi_eff and in chi_p^2, and of nodes in a and in tilt."""

    chi_eff: int
    chi_p: int
    component: int

    def nodes(self) -> tuple[Floats, Floats]:
        """chi_eff and chi_p, flattened in the order of the moments."""
        chi_eff, chi_p = np.meshgrid(
            2 * chebyshev_nodes(self.chi_eff) - 1,
            np.sqrt(chebyshev_nodes(self.chi_p)),
            indexing="ij",
        )
        return chi_eff.ravel(), chi_p.ravel()

    def at(self, chi_eff: Floats | float, chi_p: Floats | float) -> Floats:
        """Every term at the given spins, along a new last axis."""
        degrees = [self.chi_eff - 1, self.chi_p - 1]
        return series.chebvander2d(chi_eff, 2 * np.square(chi_p) - 1, degrees)


class Moments(NamedTuple):
    """The moments at Chebyshev nodes in 2 q / (1 + q), by which chi_eff weighs the two bodies.

    An axis on which they do not depend has length 1.
    """

    values: Float[Values, "nodes terms z q m1"]

    def at(self, q: Float[Values, "q m1"]) -> Float[Values, "z terms q m1"]:
        if len(self.values) == 1:
            return xp.swapaxes(self.values[0], 0, 1)
        shares = cardinal(len(self.values), 2 * q / (1 + q))
        if self.values.shape[-2:] == (1, 1):
            return contract("bcz,bqm->zcqm", self.values[..., 0, 0], shares)
        return xp.swapaxes((self.values * shares[:, None, None]).sum(axis=0), 0, 1)


def spin_moments(rules: Sequence[Nodes], basis: SpinBasis) -> Moments:
    """From rules that between them hold each spin once. Weights may end in the axes (z, q, m1)."""
    names = {name for nodes, _ in rules for name in nodes}
    if not names:
        return Moments(basis.at(0.0, 0.0).reshape(1, -1, 1, 1, 1))
    is_polynomial = basis.chi_p == 1 or names == set(ALIGNED_SPINS)

    def functions(name: str, x: Values) -> Values:
        if name == "chi_eff":
            return chebyshev(basis.chi_eff, (x + 1) / 2)
        if name == "chi_p":
            return chebyshev(basis.chi_p, x**2)
        if is_polynomial:
            return powers(basis.chi_eff, x)
        angle = xp.arccos(xp.clip(x, -1 + 1e-7, 1 - 1e-7)) / np.pi
        return cardinal(basis.component, angle if name.startswith("cos") else x)

    def projected(nodes: dict[str, Values], weights: Values) -> Values:
        """With an axis of functions for each spin, in the order of `nodes`."""
        weights = weights if weights.ndim > len(nodes) else weights[..., None, None, None]
        each = [functions(name, x) for name, x in nodes.items()]
        if len(nodes) == 2 and each[1].shape[-1] > 1:
            return contract("jn,lkn,knzqm->jlzqm", *each, weights)
        flat = [x.reshape(x.shape[:2]) for x in each]
        terms, places = "abcd"[: len(nodes)], "stuv"[: len(nodes)]
        inputs = ",".join(map("".join, zip(terms, places, strict=True)))
        return contract(f"{inputs},{places[::-1]}zqm->{terms}zqm", *flat, weights)

    done: dict[int, Values] = {}  # two bodies with one rule share its moments
    for rule in rules:
        if id(rule[1]) not in done:
            done[id(rule[1])] = projected(*rule)
    moments = {tuple(nodes): done[id(weights)] for nodes, weights in rules}

    def pair(first: str, second: str) -> Values:
        if (first, second) in moments:
            return moments[first, second]
        return moments[first,][:, None] * moments[second,]

    if "chi_eff" in names:
        both = pair("chi_eff", "chi_p") if "chi_p" in names else moments["chi_eff",]
        return Moments(both.reshape(1, -1, *both.shape[-3:]))
    if names == set(ALIGNED_SPINS):
        return Moments(contract("bcjk,jkzqm->bczqm", _aligned(basis), pair(*ALIGNED_SPINS)))
    if COMPONENT_SPINS in moments and is_polynomial:
        return Moments(contract("bcjk,jkjkzqm->bczqm", _aligned(basis), moments[COMPONENT_SPINS]))
    if COMPONENT_SPINS in moments:
        subscripts = "bcrs,rjk,sln,jklnzqm->bczqm"
        return Moments(contract(subscripts, *_precessing(basis), moments[COMPONENT_SPINS]))
    magnitudes, tilts = pair(*COMPONENT_SPINS[:2]), pair(*COMPONENT_SPINS[2:])
    if is_polynomial:
        return Moments(contract("bcjk,jkzqm->bczqm", _aligned(basis), magnitudes * tilts))
    core, *maps = _precessing(basis)
    a, tilt = (contract("rjk,jkzqm->rzqm", *x) for x in zip(maps, (magnitudes, tilts), strict=True))
    return Moments(contract("bcrs,rszqm->bczqm", core, a[:, None] * tilt))


@cache
def _aligned(basis: SpinBasis) -> Float[np.ndarray, "nodes terms j k"]:
    """Takes the means of spin_1z^j spin_2z^k to the moments, with chi_p = 0. It is exact."""
    count = basis.chi_eff
    share = chebyshev_nodes(count) / 2  # q / (1 + q)
    monomials = np.zeros((count, count))
    for degree in range(count):
        monomials[degree, : degree + 1] = series.cheb2poly(np.eye(degree + 1)[degree])
    monomials = np.kron(monomials, (-1.0) ** np.arange(basis.chi_p)[:, None])
    core = np.zeros((count, len(monomials), count, count))
    for j in range(count):
        for k in range(count - j):
            binomial = math.comb(j + k, j) * (1 - share) ** j * share**k
            core[:, :, j, k] = np.outer(binomial, monomials[:, j + k])
    return core


@cache
def _precessing(basis: SpinBasis) -> tuple[Floats, Floats, Floats]:
    """chi_p is no polynomial: interpolate in magnitudes and angles, and keep the leading ranks.

    moments[b, c] = core[b, c, r, s] magnitudes[r, j, k] tilts[s, l, n] density[j, k, l, n].
    """
    n, x = basis.component, chebyshev_nodes(basis.component)
    share = chebyshev_nodes(math.ceil(0.6 * basis.chi_eff))[:, None, None, None, None] / 2
    a_1, a_2, cos_1, cos_2 = np.meshgrid(x, x, np.cos(np.pi * x), np.cos(np.pi * x), indexing="ij")
    terms = basis.at(*spins_from_components(1 - share, share, a_1, a_2, cos_1, cos_2, np))
    terms = np.moveaxis(terms, -1, 1).reshape(len(share), -1, n * n, n * n)
    # pdet's own coefficients fall at least this fast, so high degrees may be less accurate.
    degree = np.add.outer(np.arange(basis.chi_eff), np.arange(basis.chi_p)).ravel()
    weighted = terms * 0.25 ** degree[:, None, None]
    a, tilt = (leading_vectors(weighted, axis, 3 * n) for axis in (2, 3))
    return a @ terms @ tilt.T, a.reshape(-1, n, n), tilt.reshape(-1, n, n)
