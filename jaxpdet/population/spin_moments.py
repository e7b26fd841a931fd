"""A spin density as its Chebyshev moments in chi_eff and chi_p^2, which are all that VT needs."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from jaxpdet.kernels.binary import spins_from_components
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.population.factors import Factor
from jaxpdet.population.grids import Rule
from jaxpdet.population.interpolation import (
    chebyshev_at_nodes,
    chebyshev_nodes,
    contract,
    namespace,
    polynomials,
)
from jaxpdet.population.population import EDGE_NAME

# Takes a factor and its spin nodes to its density, with the axes (spins..., z, q, m1).
Density = Callable[[Factor, Mapping[str, Any]], Array]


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

    def at(self, chi_eff: Any, chi_p: Any) -> Floats:
        """Every term at the given spins, along a new last axis."""
        degrees = [self.chi_eff - 1, self.chi_p - 1]
        return chebyshev.chebvander2d(chi_eff, 2 * np.square(chi_p) - 1, degrees)


class Kinematics(NamedTuple):
    """moments[b, c] = core[b, c, r, s] magnitudes[r, j, k] tilts[s, l, m] density[j, k, l, m].

    The density is given by its moments in a basis of a_1, a_2 and the two tilts. The index b runs
    over Chebyshev nodes in 2 q / (1 + q). A core with three axes is diagonal in r and s.
    """

    core: Floats
    magnitudes: Floats
    tilts: Floats


def spin_moments(
    factors: Sequence[Factor], rules: Mapping[str, Rule], basis: SpinBasis, density: Density
) -> Array:
    """The moments, with the axes (node in 2 q / (1 + q), moment, z, q, m1).

    An axis on which they do not depend has length 1.
    """
    if not factors:
        return jnp.asarray(basis.at(0.0, 0.0)).reshape(1, -1, 1, 1, 1)

    def evaluated(factor: Factor) -> tuple[list[str], Array]:
        names = [name for name in factor.own if name in rules]
        nodes = {
            name: rules[name].nodes.reshape(-1, *(1,) * (len(names) + 2 - i))
            for i, name in enumerate(names)
        }
        return names, density(factor, nodes)

    names, first = evaluated(factors[0])
    if "chi_eff" not in names:
        return _from_components([(names, first), *map(evaluated, factors[1:])], rules, basis)
    nodes, weights = rules["chi_eff"]
    aligned = polynomials(chebyshev_at_nodes(basis.chi_eff), (nodes + 1) / 2) * weights
    if "chi_p" not in names:
        return contract("ce,ezqm->czqm", aligned, first)[None]
    nodes, weights = rules["chi_p"]
    in_plane = polynomials(chebyshev_at_nodes(basis.chi_p), nodes**2) * weights
    moments = contract("ce,dp,epzqm->cdzqm", aligned, in_plane, first)
    return moments.reshape(1, -1, *first.shape[2:])


def _from_components(
    densities: list[tuple[list[str], Array]], rules: Mapping[str, Rule], basis: SpinBasis
) -> Array:
    kinematics = _aligned(basis.chi_eff) if basis.chi_p == 1 else _precessing(basis)
    maps = {"a": kinematics.magnitudes, "cos_tilt": kinematics.tilts}
    bases = {
        name: [_component_basis(name, rules[f"{name}_{i}"], basis) for i in (1, 2)] for name in maps
    }
    core = "bcr" if kinematics.core.ndim == 3 else "bcrs"

    if len(densities) == 1:
        a, tilt = (contract("rjk,jx,ky->rxy", maps[n], *bases[n]) for n in maps)
        subscripts = f"{core},rxy,{core[-1]}uv,xyuvzqm->bczqm"
        return contract(subscripts, kinematics.core, a, tilt, densities[0][1])

    def reduced(name: str) -> Array:
        parts = [values for names, values in densities if EDGE_NAME[names[0]] == name]
        if len(parts) == 1:
            pair = contract("jx,ky,xyzqm->jkzqm", *bases[name], parts[0])
        else:
            one, two = (
                contract("jx,xzqm->jzqm", *both) for both in zip(bases[name], parts, strict=True)
            )
            pair = one[:, None] * two
        return contract("rjk,jkzqm->rzqm", maps[name], pair)

    a, tilt = reduced("a"), reduced("cos_tilt")
    return contract(f"{core},rzqm,{core[-1]}zqm->bczqm", kinematics.core, a, tilt)


def _component_basis(name: str, rule: Rule, basis: SpinBasis) -> Any:
    """Basis functions times weights, as [function, node]."""
    xp = namespace(*rule)
    if basis.chi_p == 1:
        return xp.stack([rule.nodes**power for power in range(basis.chi_eff)]) * rule.weights
    x = rule.nodes if name == "a" else xp.arccos(xp.clip(rule.nodes, -1 + 1e-7, 1 - 1e-7)) / np.pi
    return polynomials(np.eye(basis.component), x) * rule.weights


@cache
def _aligned(count: int) -> Kinematics:
    """Exact: a power of chi_eff is a binomial sum of powers of a cos(tilt)."""
    share = chebyshev_nodes(count) / 2  # q / (1 + q)
    powers = [(j, k) for j in range(count) for k in range(count - j)]
    monomials = np.zeros((count, count))
    for degree in range(count):
        monomials[degree, : degree + 1] = chebyshev.cheb2poly(np.eye(degree + 1)[degree])
    core, pick = np.zeros((count, count, len(powers))), np.zeros((len(powers), count, count))
    for r, (j, k) in enumerate(powers):
        binomial = math.comb(j + k, j) * (1 - share) ** j * share**k
        core[:, :, r], pick[r, j, k] = np.outer(binomial, monomials[:, j + k]), 1
    return Kinematics(core, pick, pick)


@cache
def _precessing(basis: SpinBasis) -> Kinematics:
    """chi_p is no polynomial: interpolate in magnitudes and angles, and keep the leading ranks."""
    n, x = basis.component, chebyshev_nodes(basis.component)
    share = chebyshev_nodes(math.ceil(0.6 * basis.chi_eff))[:, None, None, None, None] / 2
    a_1, a_2, cos_1, cos_2 = np.meshgrid(x, x, np.cos(np.pi * x), np.cos(np.pi * x), indexing="ij")
    terms = basis.at(*spins_from_components(1 - share, share, a_1, a_2, cos_1, cos_2, np))
    terms = np.moveaxis(terms, -1, 1).reshape(len(share), -1, n * n, n * n)
    # pdet's own coefficients fall at least this fast, so high degrees may be less accurate.
    degree = np.add.outer(np.arange(basis.chi_eff), np.arange(basis.chi_p)).ravel()
    weighted = terms * 0.25 ** degree[:, None, None]
    a, tilt = (leading_vectors(weighted, axis, 3 * n) for axis in (2, 3))
    return Kinematics(a @ terms @ tilt.T, a.reshape(-1, n, n), tilt.reshape(-1, n, n))


def leading_vectors(array: Any, axis: int, count: int) -> Floats:
    """The first singular vectors of an array along one axis, as rows."""
    rows = np.moveaxis(array, axis, 0).reshape(array.shape[axis], -1)
    return np.linalg.eigh((rows @ rows.T).astype(float))[1].T[::-1][:count]
