"""The integral of one population against a table of pdet."""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdet.population.factors import CONDITIONS, Factor
from jaxpdet.population.grids import Masses, Rule
from jaxpdet.population.interpolation import chebyshev_nodes, contract, interpolate, namespace
from jaxpdet.population.pdet_table import Layout, Modes, mass_scale
from jaxpdet.population.population import log_or_minus_inf
from jaxpdet.population.spin_moments import spin_moments


class Integrand:
    """A population on its nodes. Its integral is linear in the table.

    Whatever depends on neither mass is summed on the table's few nodes in mass, and only the rest
    is interpolated to the population's many.
    """

    def __init__(
        self,
        factors: Sequence[Factor],
        layout: Layout,
        masses: Masses,
        redshifts: Rule,
        spins: Mapping[str, Rule],
        table_q: Any = None,
    ) -> None:
        self._layout, self._masses = layout, masses
        self._nodes = {"m1": masses.m1, "q": masses.q, "z": redshifts.nodes[:, None, None]}
        self._shifts: list[Array] = []

        groups: dict[str, list[Factor]] = {"spins": [], "masses": [], "z": [], "coupled": []}
        for factor in factors:
            names = set(factor.variables)
            kind = "masses" if "z" not in names else "z" if names == {"z"} else "coupled"
            groups["spins" if names - set(CONDITIONS) else kind].append(factor)

        self._rate = jnp.ones(len(redshifts.nodes))
        if groups["z"]:
            self._rate = self._density(groups["z"]).ravel()
        self._mass_density = self._density(groups["masses"]) if groups["masses"] else 1.0
        self._coupling = self._density(groups["coupled"])[:, None] if groups["coupled"] else None

        moments = spin_moments(
            groups["spins"], spins, layout.spins, lambda f, nodes: self._density([f], nodes)
        )
        self._spins_follow_mass = moments.shape[-1] > 1
        self._spins_follow_z = moments.shape[2] > 1
        table_q = layout.nodes()[1] if table_q is None else table_q
        q = masses.q if self._spins_follow_mass else table_q
        if len(moments) == 1:
            self._moments = moments[0].swapaxes(0, 1)
        elif self._spins_follow_mass:
            self._moments = interpolate("nczqm,nqm->zcqm", moments, 2 * q / (1 + q))
        else:
            self._moments = interpolate("ncz,nqm->zcqm", moments[..., 0, 0], 2 * q / (1 + q))

    def _density(self, factors: Sequence[Factor], spins: Mapping[str, Any] | None = None) -> Array:
        """The product of the factors over its largest value, which is kept for `log`."""
        nodes = self._nodes | dict(spins or {})
        names = {name for factor in factors for name in factor.variables}
        values = {name: jnp.asarray(nodes[name], float) for name in names}
        log = reduce(jnp.add, [factor(values) for factor in factors])
        top = jnp.max(jax.lax.stop_gradient(log))
        self._shifts.append(jnp.where(top == -jnp.inf, 0, top))
        return jnp.exp(log - self._shifts[-1])

    def log(self, amount: Array) -> Array:
        """ln VT from what `against` returned."""
        # Where nothing is detectable, interpolation may leave a little less than nothing.
        return reduce(jnp.add, self._shifts, log_or_minus_inf(jnp.where(amount < 0, 0, amount)))

    def against(self, table: Any) -> Array:
        """The integral, up to the factor that `log` restores."""
        if self._coupling is None and not self._spins_follow_z:
            return self._after_rate(contract("z,zcvm->cvm", self._rate, table)[None])
        return self._after_rate(self._rate[:, None, None, None] * table.astype(self._rate.dtype))

    def against_modes(self, modes: Modes, perturbation: Array) -> Array:
        """`against` for the change of the table along the modes."""
        core = contract("p,pabr->abr", perturbation, modes.core)
        if self._coupling is None and not self._spins_follow_z:
            operands = self._rate, modes.z, core, modes.spins, modes.masses
            return self._after_rate(contract("z,az,abr,bc,rvm->cvm", *operands)[None])
        return self.against(contract("az,abr,bc,rvm->zcvm", modes.z, core, *modes[2:]))

    def at_each_node(self, table: Array) -> Array:
        """The integral over redshift and spins alone, from a table on the mass nodes themselves."""
        terms = self._rate[:, None, None, None] * table * self._moments
        terms = terms if self._coupling is None else terms * self._coupling
        scale = jnp.exp(reduce(jnp.add, self._shifts)) * self._mass_density
        return terms.sum(axis=(0, 1)) * scale * self._masses.q * mass_scale(self._masses.m1)

    def _after_rate(self, table: Array) -> Array:
        weights = self._coupling
        if not self._spins_follow_mass:
            table = (table * self._moments).sum(axis=1, keepdims=True)
            table = table.sum(axis=0, keepdims=True) if weights is None else table
        else:
            weights = self._moments if weights is None else weights * self._moments

        masses = self._masses
        table = self._on_mass_nodes(table)
        fine = table[0, 0] if weights is None else (table * weights).sum(axis=(0, 1))
        # One q is the Jacobian of ln q, and the other was divided out of the table.
        measure = masses.depth_weights.reshape(len(masses.q), -1) * masses.q**2
        measure = measure * (masses.m1_weights * mass_scale(masses.m1))
        return jnp.sum(fine * self._mass_density * measure)

    def _on_mass_nodes(self, table: Array) -> Array:
        layout, masses = self._layout, self._masses
        xp = namespace(masses.low)
        span, cut = math.log(layout.m_high / layout.m_low), xp.log(masses.low / layout.m_low)
        if xp is not np or cut != 0:
            # Redrawn on the population's triangle, its nodes in q are at the same depth for all m1.
            length = (span - cut) * chebyshev_nodes(layout.masses)
            table = interpolate("zcvn,nm->zcvm", table, (cut + length) / span)
            depth = chebyshev_nodes(layout.depths)[:, None] * (length / (cut + length))
            table = interpolate("zcnm,nvm->zcvm", table, depth)
        place = namespace(masses.m1).log(masses.m1 / masses.low) / (span - cut)
        table = interpolate("zcvn,nm->zcvm", table, place)
        at_depth = "zcnm,nq->zcqm" if masses.depth.ndim == 1 else "zcnm,nqm->zcqm"
        return interpolate(at_depth, table, masses.depth)
