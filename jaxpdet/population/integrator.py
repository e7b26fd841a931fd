"""ln VT of any population: the choice of nodes, and the tables that are kept between calls."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdet.errors import InputError
from jaxpdet.kernels.cosmology import Cosmology
from jaxpdet.model.model import Model
from jaxpdet.population import grids
from jaxpdet.population.factors import CONDITIONS, Factor
from jaxpdet.population.grids import Box, Masses, Piece, Rule
from jaxpdet.population.integral import Integrand
from jaxpdet.population.interpolation import namespace
from jaxpdet.population.pdet_table import (
    Layout,
    Modes,
    Universe,
    on_the_spot,
    table_change,
    tabulate,
)
from jaxpdet.population.population import Population, log_weighted_sum
from jaxpdet.population.standard import PowerLawPeak

_ROUNDING = 1e-6  # a limit on the end of the range is inside it, in float32 too


class Request(NamedTuple):
    """What one integral is asked for.

    Attributes:
        population: what to integrate.
        universe: None for the term's own cosmology.
        perturbation: standard deviations along the modes of the fit.
        exact_modes: whether to take those from the model, and not from their compressed table.
        piece: which piece of a finer rule to sum.
        alter: changes the factors of each population, as a mask does.
    """

    population: Population
    universe: Universe | None = None
    perturbation: Array | None = None
    exact_modes: bool = False
    piece: Piece = Piece()
    alter: Callable[[Sequence[Factor]], Sequence[Factor]] = tuple


class Integrator:
    def __init__(self, model: Model, box: Box, cosmology: Cosmology) -> None:
        self.model, self.box, self.cosmology = model, box, cosmology
        self.layout = Layout.of(model, box)
        self._is_fixed = namespace(*jax.tree.leaves((model, cosmology))) is np
        self._kept_table = lru_cache(maxsize=24)(self._fixed_table)
        self._kept_modes = lru_cache(maxsize=4)(self._fixed_modes)
        self._variants: dict[Any, Integrator] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.model, self.box, self.cosmology)

    def over(self, box: Box) -> "Integrator":
        """The same model on another box, kept for the next call."""
        key = (*box[:3], *box.resolution.items())
        if key not in self._variants:
            self._variants[key] = Integrator(self.model, box, self.cosmology)
        return self._variants[key]

    def log_vt(self, request: Request) -> Array:
        population, piece = request.population, request.piece
        if population.mixture is not None:
            parts = [
                (w, self.log_vt(request._replace(population=p))) for w, p in population.mixture
            ]
            return log_weighted_sum(parts)
        self.check_spins(population.spin_coordinates)

        edges = grids.edges_of(population, self.box)
        counts = grids.node_counts(population._factors, self.box)
        masses, is_valid = self.mass_nodes(population, piece)
        z_key = tuple(edges["z"]), counts["z"], piece if piece.axis == "z" else Piece()
        redshifts = grids.redshift_nodes(self.box, *z_key)
        spins = {
            name: grids.spin_nodes(name, edges, counts, piece)
            for name in population.spin_coordinates
        }
        factors = request.alter(population._factors)
        integrand = Integrand(factors, self.layout, masses, redshifts, spins)

        is_kept = self._is_fixed and request.universe is None and namespace(*redshifts) is np
        table_of = self._table_of(redshifts, request.universe)
        amount = integrand.against(self._kept_table(*z_key) if is_kept else table_of(self.model))
        # Every piece of a variable that this part of a mixture lacks would hold all of it.
        lacks_axis = piece.axis not in ("", *CONDITIONS, *spins)
        result = integrand.log(amount * piece.width if lacks_axis else amount)
        if request.perturbation is not None:
            if is_kept and not request.exact_modes:
                modes = self._kept_modes(len(request.perturbation), *z_key)
                change = integrand.against_modes(modes, request.perturbation)
            else:
                change = integrand.against(table_change(self.model, table_of, request.perturbation))
            result += change / jnp.where(amount > 0, amount, 1)
        return result if is_valid is True else jnp.where(is_valid, result, jnp.nan)

    def mass_nodes(self, population: Population, piece: Piece) -> tuple[Masses, Any]:
        """The nodes, and whether the population's limits lie in the box."""
        box = self.box
        low, high = _limit(population.m_min, box.m_low), _limit(population.m_max, box.m_high)
        own = population.masses if isinstance(population.masses, PowerLawPeak) else None
        least = _limit(population.m_min, _limit(own and own.m_min, low))
        most = _limit(population.m_max, _limit(own and own.m_max, high))
        above, below = least >= box.m_low * (1 - _ROUNDING), most <= box.m_high * (1 + _ROUNDING)
        ordered = (low < high, low < box.m_high, high > box.m_low)
        if any(test is False for test in (above, below, *ordered)):
            raise InputError(
                f"m_min and m_max must lie within mass_range={box[:2]}; got {least} and "
                f"{most}. Build the term with a range that holds their whole prior."
            )
        edges, counts = grids.edges_of(population, box), grids.node_counts(population._factors, box)
        return grids.mass_nodes(box, (low, high), edges, counts, piece), above & below & ordered[0]

    def check_spins(self, coordinates: Sequence[str]) -> None:
        if self.model.form.uses_chi_p and tuple(coordinates) == ("chi_eff",):
            raise InputError(
                f"The model {self.model.name} depends on precession, but the population gives only "
                "chi_eff. Give spins=lambda chi_eff, chi_p: ..., or ComponentSpins, or load a "
                "model of aligned spins."
            )

    def _table_of(self, redshifts: Rule, universe: Universe | None) -> Callable[[Model], Array]:
        universe = universe or Universe(self.cosmology)
        return partial(tabulate, layout=self.layout, redshifts=redshifts, universe=universe)

    def _fixed_table(self, *z_key: Any) -> Any:
        table_of = self._table_of(grids.redshift_nodes(self.box, *z_key), None)
        with on_the_spot():
            table = np.array(table_of(self.model))
        table[np.abs(table) < 1e-30] = 0  # products that underflow are slow
        return table

    def _fixed_modes(self, count: int, *z_key: Any) -> Modes:
        table_of = self._table_of(grids.redshift_nodes(self.box, *z_key), None)
        return Modes.of(self.model, table_of, count)


def _limit(given: Any, default: float) -> Any:
    return default if given is None else float(given) if namespace(given) is np else given
