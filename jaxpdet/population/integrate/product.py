"""A population whose variables come apart, as weights on the nodes of a table of pdet.

VT is linear in the table, so the same weights serve for its changes along the modes of the fit.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Float

from jaxpdet.kernels.arrays import Scalar, Values, contract, log_or_minus_inf, xp
from jaxpdet.population.describe.factors import Factor
from jaxpdet.population.integrate import rules
from jaxpdet.population.integrate.blocks import Blocks
from jaxpdet.population.integrate.interpolation import cardinal, chebyshev_nodes
from jaxpdet.population.integrate.modes import Modes
from jaxpdet.population.integrate.rules import Block, Point
from jaxpdet.population.integrate.spin_moments import Moments, SpinBasis, spin_moments
from jaxpdet.population.integrate.table import Layout, mass_scale
from jaxpdet.population.integrate.windows import Windows

Region = Callable[[Values, Values, Values], Values]  # of m1, q and z: whether a binary counts

# A spin that moves with other variables: its most and fewest nodes, by the number of spins.
_GRID_NODES = {1: (112, 48), 2: (56, 30), 4: (24, 24)}
_MOST_POINTS = 2e5
_USUAL_NODES = {"m1": 180, "q": 19, "z": 28}


def _grid_nodes(factor: Factor) -> float:
    others = math.prod(_USUAL_NODES[name] for name in factor.given)
    others *= 33 if "q" in factor.given and "m1" not in factor.given else 1
    most, _ = _GRID_NODES[len(factor.own)]
    return min(most, (_MOST_POINTS / others) ** (1 / len(factor.own))) if factor.given else most


def is_affordable(blocks: Blocks, windows: Windows) -> bool:
    """Whether a product of rules resolves the spins, at less cost than scattered points."""
    return not blocks.whole and all(
        _grid_nodes(factor) >= _GRID_NODES[len(factor.own)][1]
        # They are interpolated in q, which a jump would spoil.
        and not ("q" in factor.given and windows.edges["q"])
        for factor in blocks.spins
    )


def spin_blocks(factors: tuple[Factor, ...], windows: Windows, conditions: Point) -> list[Block]:
    blocks: list[Block] = []
    for index, factor in enumerate(factors):
        if index and factor.function is factors[index - 1].function and len(factor.own) == 1:
            # The second body, with the density of the first.
            (nodes,) = blocks[-1].nodes.values()
            blocks.append(blocks[-1]._replace(nodes={factor.own[0]: nodes}))
            continue
        if factor.given or len(factor.own) > 2:
            count = max(int(_grid_nodes(factor)), _GRID_NODES[len(factor.own)][1])
            block = rules.spin_grid(factor, windows, count, conditions)
        else:
            block = rules.spin_block(factor, windows)
        blocks.append(block._replace(weights=(block.product,)))
    return blocks


def moments_of(blocks: list[Block], basis: SpinBasis) -> Moments:
    return spin_moments([(dict(block.nodes), block.weights[0]) for block in blocks], basis)


class TableWeights(NamedTuple):
    """VT = e^log_scale times the sum of rate * masses * moments * table.

    An axis on which a weight does not depend has length 1.
    """

    z: Float[Values, " z"]
    rate: Float[Values, " z"]  # for a table per unit of ln z
    masses: Float[Values, "z terms depth m1"]
    moments: Moments | None  # None if they are in `masses`
    layout: Layout
    log_scale: Scalar
    doubt: Callable[[], Scalar]

    @classmethod
    def of(
        cls, blocks: Blocks, windows: Windows, layout: Layout, region: Region | None
    ) -> "TableWeights":
        redshifts = rules.redshift_block(blocks.rate, windows)
        z = redshifts.nodes["z"]
        follow_m1 = any("m1" in factor.given for factor in blocks.spins)
        masses = rules.mass_block(blocks.masses, windows, z, 2.0 if follow_m1 else 1.0)
        m1, q = masses.nodes["m1"], masses.nodes["q"]
        length = xp.maximum(xp.log(m1 / layout.m_low), 1e-7)

        # Spins are smooth in q, so they are needed only at the table's few depths.
        spin_m1, spin_q = layout.nodes()
        if follow_m1:
            spin_m1, spin_q = m1, xp.exp(-chebyshev_nodes(layout.depths)[:, None] * length)
        conditions = {"z": z[:, None, None], "q": spin_q, "m1": spin_m1}
        spins = spin_blocks(blocks.spins, windows, conditions)
        moments = moments_of(spins, layout.spins)

        each = [*masses.weights, *([region(m1, q, z[:, None, None])] if region else [])]
        by_row = [x for x in each if x.ndim == 1 or x.shape[-2] == 1]
        by_node = math.prod((x for x in each if not any(x is row for row in by_row)), start=q)
        shares = cardinal(layout.depths, xp.minimum(-xp.log(q) / length, 1.0))
        if by_node.ndim == 2:
            weights = (shares * by_node).sum(axis=1)[None]
        else:
            weights = contract("vkn,zkn->zvn", shares, by_node)
        weights = (weights * math.prod(by_row, start=mass_scale(m1)))[:, None]
        if follow_m1:
            weights = weights * moments.at(spin_q)
        shares = cardinal(layout.masses, length / math.log(layout.m_high / layout.m_low))
        weights = contract("zcvn,mn->zcvm", weights, shares)

        every = [redshifts, masses, *spins]
        return cls(
            z,
            redshifts.product / xp.maximum(z, 1e-12),
            weights,
            None if follow_m1 else moments,
            layout,
            sum(block.log_scale for block in every),
            lambda: sum(block.doubt() for block in every),
        )

    @property
    def is_separable(self) -> bool:
        """Whether masses, spins and redshift are all independent."""
        moments = self.moments
        return (
            len(self.masses) == 1 and moments is not None and moments.values.shape[2:] == (1, 1, 1)
        )

    def _with_spins(self) -> Float[Values, "z terms depth m1"]:
        moments = self.moments
        return self.masses if moments is None else self.masses * moments.at(self.layout.nodes()[1])

    def against(self, table: Float[Values, "z terms depth m1"]) -> Values:
        """The integral, up to the factor that `log` restores."""
        weights = self._with_spins()
        if len(weights) == 1:
            return (contract("z,zcvm->cvm", self.rate, table) * weights[0]).sum()
        return contract("z,z", self.rate, (weights * table.view()).sum(axis=(1, 2, 3)))

    def against_modes(self, modes: Modes, perturbation: Float[Values, " modes"]) -> Values:
        """`against` for the change of the table along the modes."""
        core, weights = contract("p,pabr->abr", perturbation, modes.core), self._with_spins()
        if len(weights) == 1:
            operands = self.rate, modes.z, core, modes.spins, modes.masses, weights[0]
            return contract("z,az,abr,bc,rvm,cvm->", *operands)
        return self.against(contract("az,abr,bc,rvm->zcvm", modes.z, core, *modes[2:]))

    def log(self, amount: Values) -> Values:
        """ln VT from what `against` returned."""
        # Where nothing is detectable, interpolation may leave a little less than nothing.
        return self.log_scale + log_or_minus_inf(xp.where(amount < 0, 0, amount))
