"""ln VT of one population: the choice of method, and the tables that are kept between calls."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpdet.errors import InputError
from jaxpdet.kernels.arrays import Scalar, Values, is_traced, xp
from jaxpdet.kernels.cosmology import Cosmology
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.forms.base import Form
from jaxpdet.model.model import Model
from jaxpdet.population.describe.population import Population
from jaxpdet.population.describe.universe import Universe
from jaxpdet.population.integrate.blocks import Blocks
from jaxpdet.population.integrate.detector_table import DetectorTable
from jaxpdet.population.integrate.modes import Modes, table_change
from jaxpdet.population.integrate.placement import Reach
from jaxpdet.population.integrate.product import Integrand, Region, is_affordable
from jaxpdet.population.integrate.scattered import Points, scatter
from jaxpdet.population.integrate.table import Layout, tabulate
from jaxpdet.population.integrate.windows import Box, Windows, are_limits_inside


class Request(NamedTuple):
    """What an integral is asked for, besides its population.

    Attributes:
        universe: None for the term's own cosmology.
        perturbation: standard deviations along the modes of the fit.
        exact_modes: whether to take those from the model, and not from their compressed table.
    """

    universe: Universe | None = None
    perturbation: Array | None = None
    exact_modes: bool = False


class Integral(NamedTuple):
    """ln VT, without and with any perturbation, and what the method itself knows of its error."""

    unperturbed: Values
    log_vt: Values
    doubt: Callable[[], Scalar]


Tables = dict[tuple[Form, Layout], Callable[[bytes], Floats]]  # each takes the nodes in z


class Integrator:
    """A model on a box. Its variants share `tables`: most differ only in a population's nodes."""

    def __init__(
        self, model: Model, box: Box, cosmology: Cosmology, tables: Tables | None = None
    ) -> None:
        self.model, self.box, self.cosmology = model, box, cosmology
        self.layout, self._tables = Layout.of(model, box), {} if tables is None else tables
        self._kept_table = self._tables.setdefault(
            (model.form, self.layout), lru_cache(maxsize=8)(self._fixed_table)
        )
        self._kept_modes = lru_cache(maxsize=4)(self._fixed_modes)
        self._variants: dict[tuple[object, ...], Integrator] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.model, self.box, self.cosmology)

    def over(self, box: Box) -> "Integrator":
        """The same model on another box, kept for the next call."""
        key = (*box[:3], *box.resolution.items())
        if key not in self._variants:
            self._variants[key] = Integrator(self.model, box, self.cosmology, self._tables)
        return self._variants[key]

    def with_form(self, form: Form) -> "Integrator":
        """The same coefficients and box with another form, kept likewise."""
        if (form,) not in self._variants:
            self._variants[form,] = Integrator(
                replace(self.model, form=form), self.box, self.cosmology, self._tables
            )
        return self._variants[form,]

    def whole(self, population: Population, blocks: Blocks, request: Request) -> Integral:
        """Of a population that is no mixture. NaN if its traced limits leave the box."""
        self.check_spins(population.spin_coordinates)
        is_valid = are_limits_inside(population, self.box)
        integral = self.integral(blocks, Windows.of(population, self.box), request)
        if is_valid is True:
            return integral
        return integral._replace(log_vt=xp.where(is_valid, integral.log_vt, np.nan))

    @np.errstate(all="ignore")
    def integral(
        self, blocks: Blocks, windows: Windows, request: Request, region: Region | None = None
    ) -> Integral:
        """Of the binaries in `region`, or of all."""
        universe, normal = request.universe or Universe(self.cosmology), request.perturbation
        change = None
        if is_affordable(blocks, windows):
            integrand = Integrand(blocks, windows, self.layout, region)
            amount = self._against_table(integrand, request)
            doubt, log = integrand.doubt, integrand.log
            if normal is not None:
                change = self._against_modes(integrand, request, normal)
        else:
            points = Points.of(blocks, windows, self.reach(), universe, region)
            sets = points.by_set(self.model)
            amount, doubt, log = sets.mean(), partial(scatter, sets), points.log
            if normal is not None:
                change = table_change(self.model, points.by_set, normal).mean()
        value = log(amount)
        moved = value if change is None else value + change / xp.where(amount > 0, amount, 1)
        return Integral(value, moved, doubt)

    def check_spins(self, coordinates: Sequence[str]) -> None:
        if self.model.form.needs_chi_p and tuple(coordinates) == ("chi_eff",):
            raise InputError(
                f"The model {self.model.name} depends on precession, but the population gives only "
                "chi_eff. Give spins=lambda chi_eff, chi_p: ..., or ComponentSpins, or load a "
                "model of aligned spins."
            )

    def reach(self) -> Reach:
        return Reach(self.model, self.box) if is_traced(self.model) else self._kept_reach

    @property
    def _has_fixed_model(self) -> bool:
        return not is_traced(self.model)

    def _is_kept(self, integrand: Integrand, request: Request) -> bool:
        is_fixed = self._has_fixed_model and not is_traced(self.cosmology, integrand.z)
        return is_fixed and request.universe is None

    def _against_table(self, integrand: Integrand, request: Request) -> Values:
        z = integrand.z
        if self._is_kept(integrand, request):
            return integrand.against(self._kept_table(z.tobytes()))
        universe = request.universe or Universe(self.cosmology)
        if integrand.is_separable and self._has_fixed_model and not is_traced(z):
            distance, volume = universe.at(z)
            shells = np.asarray(z), distance, integrand.rate * volume * z
            return integrand.over_masses(self._detector_table.summed(*shells, integrand.moments))
        return integrand.against(self._table_of(z, universe)(self.model))

    def _against_modes(self, integrand: Integrand, request: Request, normal: Array) -> Values:
        if self._is_kept(integrand, request) and not request.exact_modes:
            return integrand.against_modes(self._kept_modes(integrand.z.tobytes()), normal)
        table_of = self._table_of(integrand.z, request.universe)
        return integrand.against(table_change(self.model, table_of, normal))

    def _table_of(self, z: Values, universe: Universe | None) -> Callable[[Model], Values]:
        universe = universe or Universe(self.cosmology)
        return lambda model: tabulate(model, self.layout.spins, *self.layout.nodes(), z, universe)

    def _fixed_table(self, z: bytes) -> Floats:
        table = np.array(self._table_of(np.frombuffer(z), None)(self.model))
        table[np.abs(table) < 1e-30] = 0  # products that underflow are slow
        return table

    def _fixed_modes(self, z: bytes) -> Modes:
        return Modes.of(self.model, self.layout, np.frombuffer(z), Universe(self.cosmology))

    @cached_property
    def _detector_table(self) -> DetectorTable:
        return DetectorTable.of(self.model, self.box, self.layout)

    @cached_property
    def _kept_reach(self) -> Reach:
        return Reach(self.model, self.box)
