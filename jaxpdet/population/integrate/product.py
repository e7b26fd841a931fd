"""The integral of a population whose variables come apart, against a table of pdet.

VT is linear in the table, so the same sum serves for its changes along the modes of the fit.
"""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxpdet.kernels.arrays import (
    Scalar,
    Values,
    between,
    constant,
    contract,
    is_traced,
    log_or_minus_inf,
    total,
    xp,
)
from jaxpdet.kernels.derivatives import kept, repeated, table_times
from jaxpdet.model.inputs import ALIGNED_SPINS, COMPONENT_SPINS
from jaxpdet.population.describe.factors import Factor
from jaxpdet.population.integrate import rules
from jaxpdet.population.integrate.blocks import Blocks
from jaxpdet.population.integrate.interpolation import (
    cardinal,
    chebyshev_nodes,
    interpolate,
    to_coefficients,
    weighted_sum,
)
from jaxpdet.population.integrate.modes import Modes
from jaxpdet.population.integrate.rules import Block, Point
from jaxpdet.population.integrate.spin_moments import Moments, SpinBasis, SpinRule, spin_moments
from jaxpdet.population.integrate.table import Layout, mass_scale
from jaxpdet.population.integrate.windows import Windows

Region = Callable[[Values, Values, Values], Values]  # of m1, q and z: whether a binary counts

# A spin that moves with other variables: its most and fewest nodes, by the number of spins.
_GRID_NODES = {1: (112, 48), 2: (56, 30), 4: (24, 24)}
_MOST_POINTS = 2e5
_USUAL_NODES = {"m1": 180, "q": 17, "z": 24}


def _grid_nodes(factor: Factor) -> float:
    others = math.prod(_USUAL_NODES[name] for name in factor.given)
    others *= 33 if "q" in factor.given and "m1" not in factor.given else 1
    most, _ = _GRID_NODES[len(factor.own)]
    return min(most, (_MOST_POINTS / others) ** (1 / len(factor.own))) if factor.given else most


def is_affordable(blocks: Blocks, windows: Windows) -> bool:
    """Whether a product of rules resolves the spins, at less cost than scattered points."""
    # For chi_eff alone even the whole product is within reach, where accuracy is asked for.
    is_asked = windows.box.resolution["spins"] >= 2
    return not blocks.whole and all(
        (
            _grid_nodes(factor) >= _GRID_NODES[len(factor.own)][1]
            or (is_asked and factor.own == ("chi_eff",))
        )
        # They are interpolated in q, which a jump would spoil.
        and not ("q" in factor.given and windows.edges["q"])
        and not ({"m1", "q"} <= set(factor.given) and windows.edges["m2"])
        for factor in blocks.spins
    )


def _is_other_body(factor: Factor, before: Factor) -> bool:
    """Whether it is the same density in the same spin, of the second body."""
    pairs = COMPONENT_SPINS[:2], COMPONENT_SPINS[2:], ALIGNED_SPINS
    return factor.function is before.function and before.own + factor.own in pairs


def spin_blocks(factors: tuple[Factor, ...], windows: Windows, conditions: Point) -> list[Block]:
    blocks: list[Block] = []
    for index, factor in enumerate(factors):
        if index and _is_other_body(factor, factors[index - 1]):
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
    return spin_moments([SpinRule(b.nodes, b.weights[0], b.products) for b in blocks], basis)


class Integrand:
    """A population on its nodes.

    Whatever is smooth in the masses is summed on the table's few nodes, and only that sum is
    interpolated to the population's many. An axis on which nothing depends has length 1.
    """

    def __init__(
        self, blocks: Blocks, windows: Windows, layout: Layout, region: Region | None
    ) -> None:
        self._layout, (table_m1, table_q) = layout, layout.nodes()
        redshifts = rules.redshift_block(blocks.rate, windows)
        self.z = z = redshifts.nodes["z"]
        self.rate = redshifts.product / xp.maximum(z, 1e-12)  # for a table per unit of ln z
        self._spins_follow_m1 = any("m1" in factor.given for factor in blocks.spins)

        self._on_table: Values | None = None
        if region is None and rules.are_independent(blocks.masses, windows):
            masses, ratios = rules.independent_blocks(
                blocks.masses, windows, z, table_m1, is_dense=not self._spins_follow_m1
            )
            q = ratios.nodes["q"].reshape(-1, len(table_m1))
            shares = cardinal(layout.ratios, np.log(q[:, -1]) / np.log(layout.m_low / table_m1[-1]))
            heights = math.prod(ratios.weights, start=q.ravel())
            self._on_table = table_times(shares, heights.reshape(q.shape))
            self._blocks = [redshifts, masses, ratios]
        else:
            masses = rules.mass_block(blocks.masses, windows, z, 1 + self._spins_follow_m1)
            self._blocks = [redshifts, masses]
        m1, weights = masses.nodes["m1"], list(masses.weights)
        length = xp.maximum(xp.log(m1 * (1 / layout.m_low)), 1e-7)
        self._m1_share = length * (1 / math.log(layout.m_high / layout.m_low))
        if "q" in masses.nodes:
            q = masses.nodes["q"]
            lengths = repeated(length, len(q))
            self._q_share = kept(between(-xp.log(q), -np.inf, lengths) / lengths)
            weights += [q, region(m1, q, z[:, None, None])] if region else [q]
        self._by_row = math.prod(filter(_is_by_row, weights), start=mass_scale(m1))
        self._by_node = math.prod((x for x in weights if not _is_by_row(x)), start=np.ones((1, 1)))

        # Spins are smooth in q, so they are needed only at the table's few ratios.
        rows: Values = table_m1
        self._spin_q = table_q
        if self._spins_follow_m1:
            rows, self._spin_q = m1, xp.exp(-chebyshev_nodes(layout.ratios)[:, None] * length)
        conditions = {"z": z[:, None, None], "q": self._spin_q, "m1": rows}
        self._blocks += (spins := spin_blocks(blocks.spins, windows, conditions))
        self.moments = moments_of(spins, layout.spins)
        self._masses_evolve = self._by_row.ndim == 3 or self._by_node.ndim == 3
        self._evolves = self._masses_evolve or self.moments.values.shape[2] > 1

    @property
    def is_separable(self) -> bool:
        """Whether masses, spins and redshift are all independent."""
        return not self._evolves and self.moments.values.shape[3:] == (1, 1)

    def doubt(self) -> Scalar:
        return sum(block.doubt() for block in self._blocks) + self._roughness_in_q()

    def _roughness_in_q(self) -> Scalar:
        """Of spins that depend on q: the last terms of their series, over the first.

        Each m1 has other nodes in q, so some of them meet a ridge that most would miss.
        """
        moments, count = constant(self.moments.values), self._layout.ratios
        if moments.shape[3] == 1:
            return 0.0
        aligned, in_plane = self._layout.spins.degrees
        # VT goes about as 1 + chi_eff. The factor below allows for models where it is steeper.
        volumes = moments[:, (aligned <= 1) & (in_plane == 0)].sum(axis=(0, 1))
        terms = xp.abs(contract("kq,zqm->kzm", to_coefficients(count), volumes)).sum(axis=(1, 2))
        return 1.5 * terms[-2:].sum() / (terms[0] + 1e-30)

    def against(self, table: Float[Values, "z terms ratio m1"]) -> Values:
        """The integral, up to the factor that `log` restores."""
        if self._evolves:
            return self._after_rate(table.view(), self.rate)
        if self.is_separable and not is_traced(table, self.moments.values):
            volumes = self.moments.summed(table, self._layout.nodes()[1])
            return self.over_masses(contract("z,zvm->vm", self.rate, volumes))
        if self.is_separable and len(self.moments.values) == 1:
            weights = self.rate[:, None] * self.moments.values.ravel()
            return self.over_masses(contract("zc,zcvm->vm", weights, table))
        if self.is_separable and is_traced(self.rate) and not is_traced(table):
            return self.over_masses(
                self.moments.at_rate(np.asarray(table), self.rate, self._layout.nodes()[1])
            )
        return self._after_rate(contract("z,zcvm->cvm", self.rate, table)[None], np.ones(1))

    def against_modes(self, modes: Modes, perturbation: Float[Values, " modes"]) -> Values:
        """`against` for the change of the table along the modes."""
        core = contract("k,kabr->abr", contract("kp,p->k", modes.modes, perturbation), modes.core)
        operands = modes.z, core, modes.spins, modes.masses
        if self._evolves:
            return self.against(contract("az,abr,bc,rvm->zcvm", *operands))
        summed = contract("z,az,abr,bc,rvm->cvm", self.rate, *operands)
        return self._after_rate(summed[None], np.ones(1))

    def _after_rate(self, table: Float[Values, "z terms ratio m1"], rate: Values) -> Values:
        if self.moments.values.shape[2:] == (1, 1, 1) and not self._spins_follow_m1:
            return self._after_spins(self.moments.summed(table, self._layout.nodes()[1]), rate)
        moments = self.moments.at(self._spin_q)
        if self._spins_follow_m1:
            table = table if self._on_table is None else table * self._on_table
            return self._over_masses(total(interpolate(table, self._m1_share) * moments, 1), rate)
        if moments.shape[2:] == (1, 1) and len(table) > 1 and not self._masses_evolve:
            weights = moments[..., 0, 0] * rate[:, None]
            return self.over_masses(contract("zc,zcvm->vm", weights, table))
        return self._after_spins(total(table * moments, 1), rate)

    def over_masses(self, volumes: Float[Values, "ratio m1"]) -> Values:
        """The same, from a table that is summed over redshift and spins already."""
        return self._after_spins(volumes[None], np.ones(1))

    def _after_spins(self, volumes: Float[Values, "z ratio m1"], rate: Values) -> Values:
        if self._on_table is not None:
            volumes = total(volumes * self._on_table, 1)[:, None]
        return self._over_masses(interpolate(volumes, self._m1_share), rate)

    def _over_masses(self, volumes: Float[Values, "z ratio rows"], rate: Values) -> Values:
        volumes = volumes * (rate[:, None, None] * self._by_row)
        if self._on_table is not None:
            return total(volumes.ravel(), 0)
        volumes = total(volumes, 0) if self._by_node.ndim == 2 else volumes
        return weighted_sum(volumes, self._q_share, self._by_node)

    def log(self, amount: Values) -> Values:
        """ln VT from what `against` returned."""
        # Where nothing is detectable, interpolation may leave a little less than nothing.
        log_scale = sum(block.log_scale for block in self._blocks)
        return log_scale + log_or_minus_inf(xp.where(amount < 0, 0, amount))


def _is_by_row(weights: Values) -> bool:
    return weights.ndim == 1 or weights.shape[-2] == 1
