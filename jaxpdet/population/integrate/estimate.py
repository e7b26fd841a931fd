"""How far ln VT can be trusted, as numbers: its error, and what it extrapolates or leaves out."""

import math
from collections.abc import Callable
from functools import cached_property
from operator import methodcaller
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpdet.kernels.arrays import (
    Scalar,
    Values,
    constant,
    floats,
    is_traced,
    log_weighted_sum,
    on_device,
    xp,
)
from jaxpdet.kernels.cosmology import Cosmology, host_distances
from jaxpdet.population.describe.factors import Factor
from jaxpdet.population.describe.population import SPIN_RANGES, Population, subpopulations
from jaxpdet.population.describe.universe import Universe
from jaxpdet.population.integrate import product, rules
from jaxpdet.population.integrate.angles import AngleIntegrator
from jaxpdet.population.integrate.blocks import Blocks
from jaxpdet.population.integrate.integrator import Integrator, Request
from jaxpdet.population.integrate.scan import gap
from jaxpdet.population.integrate.table import mass_scale
from jaxpdet.population.integrate.windows import AXES, Box, Windows

# Two finer rules, because at a feature that is not resolved one may agree with the first by chance.
_FINER = (1.23, 1.5)
_ROUNDING = 1e-5
_WIDER = 3.0
_SLOPPY_NORM = 1e-3


class Estimate(NamedTuple):
    """ln VT, and how far it can be trusted. Only `log_vt` has a gradient.

    `SelectionTerm.estimate` returns it. Each field is a scalar. Under jit, a field that is never
    used costs no time.

    Attributes:
        log_vt: ln of VT in Gpc^3 yr.
        error: the numerical error of `log_vt`, estimated on the high side. Where the
            term could not resolve the population it is large, or infinite. It leaves out the
            error of the fit.
        outside_domain: the share of VT from outside `model.domain`, where pdet is extrapolated.
        beyond_range: roughly the VT that `mass_range` cuts off, over that which it keeps.
    """

    log_vt: Float[Array, ""]
    error: Float[Array, ""]
    outside_domain: Float[Array, ""]
    beyond_range: Float[Array, ""]


class _Subpopulation:
    """A population that is no mixture, with its integral."""

    def __init__(
        self, integrator: Integrator, population: Population, blocks: Blocks, request: Request
    ) -> None:
        self.integrator, self.population = integrator, population
        self.blocks, self.windows = blocks, Windows.of(population, integrator.box)
        self.integral = integrator.whole(population, self.blocks, request)
        self.value, self.request = constant(self.integral.unperturbed), Request(request.universe)
        self.is_scattered = not product.is_affordable(self.blocks, self.windows)

    def _on(self, box: Box) -> Values:
        windows = self.windows._replace(box=box)
        return self.integrator.over(box).integral(self.blocks, windows, self.request).log_vt

    def error(self) -> Values:
        error = self.integral.doubt() + _ROUNDING
        factors = self.population._factors
        if not self.is_scattered:
            boxes = [self.windows.box.finer(**dict.fromkeys(AXES, x)) for x in _FINER]
            error = error + 2 * xp.maximum(*(gap(self.value, self._on(box)) for box in boxes))
        elif any(factor.is_part for factor in factors):
            error = error + gap(
                self.value, self._on(self.windows.box.finer(m1=1.1, q=1.1, spins=1.1))
            )
        if self.population.normalised:
            error = error + self._missing()
        if not all(factor.is_part or factor.own == ("z",) for factor in factors):
            error = xp.where(self.value == -np.inf, np.inf, error)  # it may lie between the nodes
        return xp.where(xp.isnan(error) & ~xp.isnan(self.value), np.inf, error)

    def error_along(self, axis: str) -> Scalar:
        """The part of `error` that more nodes along one of `AXES` would remove."""
        if self.is_scattered:
            return self.integral.doubt() if axis == "spins" else 0.0
        finer = [self._on(self.windows.box.finer(**{axis: x})) for x in (_FINER[0], 2.1)]
        return sum(gap(self.value, other) for other in finer)

    def _mass_block(self, blocks: Blocks, windows: Windows) -> rules.Block:
        """p(m1, q) at redshift 0."""
        return rules.mass_block([f for f in blocks.masses if f.own != ("z",)], windows, np.zeros(1))

    def _missing(self) -> Values:
        masses = self._mass_block(self.blocks, self.windows)
        typical = {"m1": np.full(1, math.sqrt(math.prod(self.windows.box[:2])))}
        typical |= {"q": np.full((1, 1), 0.9), "z": np.full((1, 1, 1), 0.1)}
        every = [masses, *product.spin_blocks(self.blocks.spins, self.windows, typical)]
        log_total = sum(block.log_scale + xp.log(block.product.sum()) for block in every)
        # What is missing may lie where binaries are seen best.
        box, scale = self.windows.box, mass_scale(masses.nodes["m1"]) * masses.nodes["q"]
        best = mass_scale(np.geomspace(box.m_low, box.m_high)).max()
        lift = best * masses.product.sum() / (masses.product * scale).sum()
        return abs(log_total) + xp.log1p(lift * xp.maximum(-xp.expm1(log_total) - _SLOPPY_NORM, 0))

    def log_inside_domain(self) -> Values:
        """ln of the VT from where the fit had injections."""
        support = self.integrator.model._support
        universe = self.request.universe or Universe(self.integrator.cosmology)
        grid = np.append(0, np.geomspace(1e-3, 1e3, 500))
        distances = host_distances(Cosmology(), grid).luminosity_distance

        def is_outside(m1: Values, q: Values, z: Values) -> Values:
            distance = constant(universe.at(z)[0])
            stretch = (1 + xp.interp(distance, distances, grid)) if self.is_elsewhere else 1 + z
            return ~support.holds(m1 * (1 + z), m1 * q * (1 + z), distance, stretch)

        box = self.windows.box
        ends = tuple(x for x in support.primary_edges() if box.m_low < x < box.m_high)
        edges = {**self.windows.edges, "m1": self.windows.edges["m1"] + ends}
        windows = self.windows._replace(edges=edges)
        outside = self.integrator.integral(self.blocks, windows, self.request, is_outside).log_vt
        inside = self.value
        if "chi_eff" in self.population.spin_coordinates:
            ranges = SPIN_RANGES | {"chi_eff": support.domain.chi_eff}
            windows = self.windows._replace(spin_ranges=ranges)
            inside = self.integrator.integral(self.blocks, windows, self.request).log_vt
        share = xp.exp(xp.minimum(outside - self.value, 0))
        return xp.where(self.value == -np.inf, -np.inf, inside + xp.log1p(-share))

    @property
    def is_elsewhere(self) -> bool:
        """Whether its source frame may differ from that of the domain."""
        own = self.integrator.cosmology
        return self.request.universe is not None or is_traced(own) or own != Cosmology()

    def log_beyond_range(self) -> Scalar:
        """ln of roughly the VT that lies just beyond `mass_range`."""
        population, box = self.population, self.windows.box
        if population.m_min is not None and population.m_max is not None:
            return -np.inf
        wide = box._replace(m_low=box.m_low / _WIDER, m_high=box.m_high * _WIDER)
        wide = wide._replace(resolution=dict.fromkeys(AXES, 0.7))
        windows, blocks = Windows.of(population, wide), _where_defined(self.blocks)
        edges = dict(windows.edges)
        edges["m1"] += box[:2]
        edges["m2"] += box[:1]
        windows = windows._replace(edges=edges)

        def is_beyond(m1: Values, q: Values, z: Values) -> Values:
            return (m1 > box.m_high) | (m1 * q < box.m_low)

        beyond = (
            self.integrator.over(wide).integral(blocks, windows, self.request, is_beyond).log_vt
        )
        if population.joint is not None:
            return beyond
        # A density that is normalised on the range was meant to stop there.
        inner, outer = (
            self._mass_block(self.blocks, self.windows),
            self._mass_block(blocks, windows),
        )
        kept = inner.product.sum() * xp.exp(inner.log_scale)
        left_out = (outer.product * is_beyond(**outer.nodes, z=kept)).sum() * xp.exp(
            outer.log_scale
        )
        return xp.where(abs(kept - 1) < xp.minimum(left_out / 2, 0.01), -np.inf, beyond)


class _WithAngles(_Subpopulation):
    """Tables by angle are large, so most checks are those of the isotropic population."""

    def __init__(
        self, integrator: Integrator, population: Population, blocks: Blocks, request: Request
    ) -> None:
        self._by_angle = AngleIntegrator(integrator, population)
        super().__init__(self._by_angle, population, blocks, request)
        self._whole_sky = integrator

    @cached_property
    def _isotropic(self) -> _Subpopulation:
        return _Subpopulation(self._whole_sky, self.population, self.blocks, self.request)

    def _gap_to(self, **finer: float) -> Values:
        """How far finer rules move ln VT, beyond what they do to the isotropic population's."""
        box = self.windows.box.finer(**finer)
        by_angle = AngleIntegrator(self._whole_sky.over(box), self.population)
        value = by_angle.integral(self.blocks, self.windows._replace(box=box), self.request).log_vt
        return gap(self._rescaled(self._isotropic._on(box)), value)

    def error(self) -> Values:
        own = self._by_angle.doubt() + 2 * self._gap_to(**dict.fromkeys(AXES, _FINER[0]))
        is_empty = (self.value == -np.inf) & (self._isotropic.value > -np.inf)
        return xp.where(is_empty, np.inf, self._isotropic.error() + own)

    def error_along(self, axis: str) -> Scalar:
        return self._isotropic.error_along(axis) + self._gap_to(**{axis: _FINER[0]})

    def _rescaled(self, log_isotropic: Scalar) -> Values:
        shifted = log_isotropic + self.value - self._isotropic.value
        return xp.where(self.value == -np.inf, -np.inf, shifted)

    def log_inside_domain(self) -> Values:
        return self._rescaled(self._isotropic.log_inside_domain())

    def log_beyond_range(self) -> Scalar:
        return self._rescaled(self._isotropic.log_beyond_range())


def _where_defined(blocks: Blocks) -> Blocks:
    """A function need not be defined beyond the range."""

    def guarded(factor: Factor) -> Factor:
        def function(*own: Array, **given: Array) -> Array:
            log = jnp.asarray(factor.function(*own, **given))
            return jnp.where(log < np.inf, log, -np.inf)

        is_safe = factor.is_part or not {"m1", "q"} & set(factor.variables)
        return factor if is_safe else factor._replace(function=function)

    return Blocks(*(tuple(map(guarded, factors)) for factors in blocks))


def _weighted_blocks(population: Population, box: Box) -> list[tuple[Scalar, Blocks]]:
    """Subpopulations that were typed as one function come apart, if each is then simple."""
    branches, windows = Blocks.branches_of(population), Windows.of(population, box)
    if branches and all(product.is_affordable(blocks, windows) for _, blocks in branches):
        return [(floats(share), blocks) for share, blocks in branches]
    return [(1.0, Blocks.of(population))]


class Assessment:
    """ln VT of any population. Each of its checks is made only when it is asked for."""

    def __init__(self, integrator: Integrator, population: Population, request: Request) -> None:
        self._parts = [
            (
                weight * share,
                (_WithAngles if own._angles else _Subpopulation)(integrator, own, blocks, request),
            )
            for weight, own in subpopulations(population)
            for share, blocks in _weighted_blocks(own, integrator.box)
        ]
        self.populations = [own for _, own in subpopulations(population)]
        self._is_mixture = population.mixture is not None or len(self._parts) > 1
        self.log_vt = on_device(self._sum(lambda part: part.integral.log_vt))
        self._value = constant(self._sum(lambda part: part.value))

    @np.errstate(all="ignore")
    def _sum(self, log_of: Callable[[_Subpopulation], Scalar]) -> Values:
        terms = [(weight, log_of(part)) for weight, part in self._parts]
        return log_weighted_sum(terms) if self._is_mixture else floats(terms[0][1])

    @np.errstate(all="ignore")
    def _mean(self, error_of: Callable[[_Subpopulation], Scalar]) -> Array:
        """An error for the whole, from one for each part of a mixture."""
        errors = {id(part): constant(error_of(part)) for _, part in self._parts}
        if not self._is_mixture:
            return on_device(*errors.values())
        highest = self._sum(lambda part: part.value + xp.minimum(errors[id(part)], 1e4))
        total = constant(gap(highest, self._value))
        for weight, part in self._parts:
            total = xp.where((weight > 0) & (errors[id(part)] == np.inf), np.inf, total)
        return on_device(total)

    @np.errstate(all="ignore")
    def _share(self, log_of: Callable[[_Subpopulation], Scalar], if_empty: float) -> Values:
        share = xp.exp(constant(self._sum(log_of)) - self._value)
        return xp.where(self._value == -np.inf, if_empty, share)

    @property
    def is_scattered(self) -> bool:
        return any(part.is_scattered for _, part in self._parts)

    @property
    def has_angles(self) -> bool:
        return any(isinstance(part, _WithAngles) for _, part in self._parts)

    def error(self) -> Array:
        return self._or_nan(self._mean(methodcaller("error")))

    def errors_by_axis(self) -> dict[str, Array]:
        return {axis: self._mean(methodcaller("error_along", axis)) for axis in AXES}

    def outside_domain(self) -> Array:
        return self._or_nan(xp.clip(1 - self._share(methodcaller("log_inside_domain"), 1.0), 0, 1))

    def beyond_range(self) -> Array:
        return self._or_nan(self._share(methodcaller("log_beyond_range"), 0.0))

    def estimate(self) -> Estimate:
        return Estimate(self.log_vt, self.error(), self.outside_domain(), self.beyond_range())

    def _or_nan(self, value: Values) -> Array:
        return on_device(xp.where(xp.isnan(constant(self.log_vt)), np.nan, value))
