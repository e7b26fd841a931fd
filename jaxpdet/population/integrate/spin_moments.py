"""A spin density as its Chebyshev moments in chi_eff and chi_p^2, which are all that VT needs."""

import math
from collections.abc import Mapping, Sequence
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial import chebyshev as series

from jaxpdet.kernels.arrays import Values, contract, on_device, stacked, summed_terms, total, xp
from jaxpdet.kernels.binary import precessing_spin, spins_from_components
from jaxpdet.kernels.derivatives import kept, times_table
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.inputs import ALIGNED_SPINS, COMPONENT_SPINS
from jaxpdet.population.integrate.interpolation import (
    cardinal,
    chebyshev,
    chebyshev_nodes,
    leading_vectors,
    powers,
)

_IN_PLANE_NODES = 3  # for each node of `SpinBasis.component`


class SpinRule(NamedTuple):
    """A `Rule` with its nodes by variable. The weights may end in the axes (z, q, m1)."""

    nodes: Mapping[str, Values]
    weights: Values
    products: tuple[tuple[Values, Values], ...]


class SpinBasis(NamedTuple):
    """The number of Chebyshev terms in chi_eff and in chi_p^2, and of nodes in a and in tilt."""

    chi_eff: int
    chi_p: int
    component: int

    @property
    def degrees(self) -> Int[np.ndarray, "2 terms"]:
        """In chi_eff and in chi_p^2. Terms of a high degree in both are negligible."""
        return np.array(np.divmod(self.kept, self.chi_p))

    @property
    def kept(self) -> Int[np.ndarray, " terms"]:
        """Which of all the products are terms."""
        aligned, in_plane = np.indices((self.chi_eff, self.chi_p)).reshape(2, -1)
        return np.flatnonzero(aligned + 1.5 * in_plane < self.chi_eff)

    def nodes(self) -> tuple[Floats, Floats]:
        """chi_eff and chi_p, flattened in the order of all the products."""
        chi_eff, chi_p = np.meshgrid(
            2 * chebyshev_nodes(self.chi_eff) - 1,
            np.sqrt(chebyshev_nodes(self.chi_p)),
            indexing="ij",
        )
        return chi_eff.ravel(), chi_p.ravel()

    def at(self, chi_eff: Floats | float, chi_p: Floats | float) -> Floats:
        """Every term at the given spins, along a new last axis."""
        degrees = [self.chi_eff - 1, self.chi_p - 1]
        return series.chebvander2d(chi_eff, 2 * np.square(chi_p) - 1, degrees)[..., self.kept]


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

    def at_rate(self, table: Floats, rate: Float[Values, " z"], q: Floats) -> Float[Values, "q m1"]:
        """`summed`, and over redshift too. It carries no gradient back through the large table."""
        shares = cardinal(len(self.values), (2 * q / (1 + q)).ravel())
        flat = table.reshape(*table.shape[:2], -1)

        @jax.custom_jvp
        def volumes(rate: Values, moments: Values) -> Values:
            return total(
                contract("z,zcx->cx", rate, flat) * contract("bx,bc->cx", shares, moments), 0
            )

        @volumes.defjvp
        def derivative(
            primals: tuple[Values, ...], tangents: tuple[Values, ...]
        ) -> tuple[Values, Values]:
            by_term = contract("z,zcx->cx", primals[0], flat)
            moments = kept(summed_terms(on_device(shares), primals[1][..., None]))
            by_shell = summed_terms(list(map(on_device, flat.swapaxes(0, 1))), moments)
            # Node by node: in the backward pass, one long and thin matrix product is slower.
            moved = summed_terms(
                map(partial(contract, "ca,ax->cx"), tangents[1][..., None], shares[:, None])
            )
            change = total(by_term * moved, 0) + contract("z,zx->x", tangents[0], by_shell)
            return summed_terms(by_term, moments), change

        return volumes(on_device(rate), on_device(self.values[..., 0, 0, 0])).reshape(q.shape)

    def summed(self, table: Float[Values, "z terms q m1"], q: Floats) -> Float[Values, "z q m1"]:
        """A table, summed over the spins, for moments that depend on nothing else."""
        # Flat, as XLA does not vectorise a loop that reshapes.
        flat = xp.swapaxes(table, 0, 1).reshape(table.shape[1], -1)
        at_nodes = times_table(self.values[..., 0, 0, 0], flat)
        shares = np.tile(cardinal(len(self.values), (2 * q / (1 + q)).ravel()), len(table))
        return total(at_nodes * shares, 0).reshape(len(table), *q.shape)


def spin_moments(rules: Sequence[SpinRule], basis: SpinBasis) -> Moments:
    """From rules that between them hold each spin once."""
    by_names = {tuple(rule.nodes): rule for rule in rules}
    names = {name for group in by_names for name in group}
    if not names:
        return Moments(basis.at(0.0, 0.0).reshape(1, -1, 1, 1, 1))
    is_polynomial = basis.chi_p == 1 or names == set(ALIGNED_SPINS)
    if not is_polynomial and "a_1" in names and (bodies := _independent_bodies(by_names)):
        return Moments(
            summed_terms(_of_bodies(*pair, basis) for pair in bodies)[..., None, None, None]
        )

    def functions(name: str, x: Values) -> Values:
        if name == "chi_eff":
            return chebyshev(basis.chi_eff, (x + 1) / 2)
        if name == "chi_p":
            return chebyshev(basis.chi_p, x**2)
        if is_polynomial:
            return powers(basis.chi_eff, x)
        angle = xp.arccos(xp.clip(x, -1 + 1e-7, 1 - 1e-7)) / np.pi
        return cardinal(basis.component, angle if name.startswith("cos") else x)

    def projected(nodes: Mapping[str, Values], weights: Values, products: Sequence) -> Values:
        """With an axis of functions for each spin, in the order of `nodes`."""
        weights = weights if weights.ndim > len(nodes) else weights[..., None, None, None]
        each = [functions(name, x) for name, x in nodes.items()]
        if len(nodes) == 2 and each[1].shape[-1] > 1:
            rows = summed_terms(xp.swapaxes(each[1], 0, 1), weights[..., 0, 0, 0])
            return contract("jn,ln->jl", each[0], rows)[..., None, None, None]
        flat = [x.reshape(x.shape[:2]) for x in each]
        if products:
            first, second = (
                contract("jn,pn->jp", x, stacked(w))
                for x, w in zip(flat, zip(*products, strict=True), strict=True)
            )
            return summed_terms(first.T[:, :, None], second.T[:, None])[..., None, None, None]
        terms, places = "abcd"[: len(nodes)], "stuv"[: len(nodes)]
        inputs = ",".join(map("".join, zip(terms, places, strict=True)))
        return contract(f"{inputs},{places[::-1]}zqm->{terms}zqm", *flat, weights)

    moments = {group: projected(*rule) for group, rule in by_names.items()}

    def pair(first: str, second: str) -> Values:
        if (first, second) in moments:
            return moments[first, second]
        return moments[first,][:, None] * moments[second,]

    if names == {"chi_eff"}:
        aligned, in_plane = basis.degrees
        if basis.chi_p == 1:
            return Moments(moments["chi_eff",][None])
        at_zero = ((-1.0) ** in_plane)[:, None, None, None]  # nothing precesses
        return Moments((moments["chi_eff",][aligned] * at_zero)[None])
    if "chi_eff" in names:
        both = pair("chi_eff", "chi_p")
        return Moments(both.reshape(1, -1, *both.shape[2:])[:, basis.kept])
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


def _binomials(count: int) -> Float[np.ndarray, "nodes degree j k"]:
    """Takes spin_1z^j spin_2z^k to the Chebyshev polynomials of chi_eff. It is exact."""
    share = chebyshev_nodes(2 * count // 3) / 2  # q / (1 + q)
    monomials = np.zeros((count, count))
    for degree in range(count):
        monomials[degree, : degree + 1] = series.cheb2poly(np.eye(degree + 1)[degree])
    core = np.zeros((len(share), count, count, count))
    for j in range(count):
        for k in range(count - j):
            binomial = math.comb(j + k, j) * (1 - share) ** j * share**k
            core[:, :, j, k] = np.outer(binomial, monomials[:, j + k])
    return core


@cache
def _aligned(basis: SpinBasis) -> Float[np.ndarray, "nodes terms j k"]:
    """The same for every term, with chi_p = 0."""
    aligned, in_plane = basis.degrees
    return _binomials(basis.chi_eff)[:, aligned] * ((-1.0) ** in_plane)[:, None, None]


Body = tuple[tuple[Values, Values], ...]  # nodes and weights of its magnitude, and of its tilt


def _independent_bodies(rules: Mapping[tuple[str, ...], SpinRule]) -> list[tuple[Body, Body]]:
    """Component spins as a sum of terms in each of which all four are independent, if they are."""
    if any(rule.weights.ndim > 2 for rule in rules.values()):
        return []

    def terms(first: str, second: str) -> list[list[tuple[Values, Values]]]:
        if (both := rules.get((first, second))) is None:
            return [[(rules[name,].nodes[name], rules[name,].weights) for name in (first, second)]]
        nodes = [x.ravel() for x in both.nodes.values()]
        return [list(zip(nodes, pair, strict=True)) for pair in both.products]

    pairs = product(terms(*COMPONENT_SPINS[:2]), terms(*COMPONENT_SPINS[2:]))
    return [((a[0], tilt[0]), (a[1], tilt[1])) for a, tilt in pairs]


def _of_bodies(first: Body, second: Body, basis: SpinBasis) -> Float[Values, "nodes terms"]:
    """chi_p is the larger of two spins in the plane. Only that kink is interpolated, and finely."""
    larger, binomials = _in_plane(basis)

    def means(magnitude: tuple[Values, Values], tilt: tuple[Values, Values]) -> Values:
        (a, a_weights), (cos, cos_weights) = map(
            partial(_on_fewer_nodes, 48), (magnitude, tilt), (0, -1)
        )
        shares = cardinal(larger.shape[-1], (a[:, None] ** 2 * (1 - cos**2)).ravel())
        along = (powers(basis.chi_eff, a) * a_weights)[..., None] * (
            powers(basis.chi_eff, cos) * cos_weights
        )[:, None]
        return contract("jx,lx->jl", along.reshape(len(along), -1), shares)

    both = contract("bdln,kn->bdlk", larger, means(*second))
    both = contract("bdlk,jl->bdjk", both, means(*first))
    moments = contract("bijk,bdjk->bid", binomials, both)
    return moments.reshape(len(moments), -1)[:, basis.kept]


def _on_fewer_nodes(count: int, rule: tuple[Values, Values], low: float) -> tuple[Values, Values]:
    """A dense rule on [low, 1], moved on to Chebyshev nodes."""
    nodes, weights = rule
    if len(nodes) <= 2 * count:
        return rule
    shares = cardinal(count, (nodes - low) / (1 - low))
    return low + (1 - low) * chebyshev_nodes(count), contract("jn,n->j", shares, weights)


@cache
def _in_plane(basis: SpinBasis) -> tuple[Floats, Floats]:
    """T_d(2 chi_p^2 - 1) at nodes in the squares of both spins in the plane, and `_binomials`."""
    binomials = _binomials(basis.chi_eff)
    share = chebyshev_nodes(len(binomials))[:, None, None] / 2
    spins = np.sqrt(chebyshev_nodes(_IN_PLANE_NODES * basis.component))
    chi_p = precessing_spin(1 - share, share, spins[:, None], spins, np)
    return np.moveaxis(series.chebvander(2 * chi_p**2 - 1, basis.chi_p - 1), -1, 1), binomials


@cache
def _precessing(basis: SpinBasis) -> tuple[Floats, Floats, Floats]:
    """For linked bodies: interpolate in magnitudes and angles, and keep the leading ranks.

    moments[b, c] = core[b, c, r, s] magnitudes[r, j, k] tilts[s, l, n] density[j, k, l, n].
    """
    n, x = basis.component, chebyshev_nodes(basis.component)
    share = chebyshev_nodes(math.ceil(0.5 * basis.chi_eff))[:, None, None, None, None] / 2
    a_1, a_2, cos_1, cos_2 = np.meshgrid(x, x, np.cos(np.pi * x), np.cos(np.pi * x), indexing="ij")
    terms = basis.at(*spins_from_components(1 - share, share, a_1, a_2, cos_1, cos_2, np))
    terms = np.moveaxis(terms, -1, 1).reshape(len(share), -1, n * n, n * n)
    # pdet's own coefficients fall at least this fast, so high degrees may be less accurate.
    degree = basis.degrees.sum(axis=0)
    weighted = terms * 0.35 ** degree[:, None, None]
    a, tilt = (leading_vectors(weighted, axis, 3 * n) for axis in (2, 3))
    return a @ terms @ tilt.T, a.reshape(-1, n, n), tilt.reshape(-1, n, n)
