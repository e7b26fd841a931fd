"""The integral of a population that has a density in inclination or declination.

VT is linear in that density. So pdet is tabulated at a few angles, and a density only weights the
tables, however narrow it is.
"""

import dataclasses
import math
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpdet.errors import InputError
from jaxpdet.kernels.arrays import Scalar, Values, contract, is_traced, xp
from jaxpdet.kernels.binary import Binary
from jaxpdet.model.forms.base import Coefficients
from jaxpdet.model.forms.oriented import Wrapper, has_angles, in_chunks, log_pdet_by_angle
from jaxpdet.model.forms.pattern import AVERAGE_NODES, half_rule
from jaxpdet.model.model import Model
from jaxpdet.model.records import Uncertainty
from jaxpdet.population.describe.population import ANGLE_NAMES, Population
from jaxpdet.population.integrate import rules
from jaxpdet.population.integrate.detector_table import DetectorTable
from jaxpdet.population.integrate.integrator import Integrator, Request
from jaxpdet.population.integrate.placement import Reach
from jaxpdet.population.integrate.product import Integrand
from jaxpdet.population.integrate.table import TooManyAnglesError
from jaxpdet.population.integrate.windows import Windows

_NODES = 8, 4
_WEIGHTS = "angle_weights"


@dataclass(frozen=True)
class _AtNodes(Wrapper):
    """pdet at every pair of nodes, along a new first axis. An angle with no nodes is averaged."""

    counts: tuple[int, int]

    def pdet(self, c: Coefficients, binary: Binary, distance: Array) -> Array:
        return jnp.moveaxis(in_chunks(partial(self._at_nodes, c), binary, distance), -1, 0)

    def _at_nodes(self, c: Coefficients, binary: Binary, distance: Array) -> Array:
        pairs = zip(self.counts, AVERAGE_NODES, strict=True)
        cosines, sines = (half_rule(count or default) for count, default in pairs)
        logs = log_pdet_by_angle(self.inner, c, binary, distance, cosines[0][:, None], sines[0])
        pdet = jnp.exp(logs)
        if not self.counts[0]:
            pdet = (pdet * cosines[1][:, None]).sum(axis=-2, keepdims=True)
        if not self.counts[1]:
            pdet = (pdet * sines[1]).sum(axis=-1, keepdims=True)
        return pdet.reshape(*pdet.shape[:-2], -1)


@dataclass(frozen=True)
class _Weighted(_AtNodes):
    """Their weighted sum, for the integrals that keep no table."""

    def start(self) -> dict[str, Any]:
        return super().start() | {_WEIGHTS: np.zeros(math.prod(max(n, 1) for n in self.counts))}

    def pdet(self, c: Coefficients, binary: Binary, distance: Array) -> Array:
        def weighted(binary: Binary, distance: Array) -> Array:
            return jnp.dot(self._at_nodes(c, binary, distance), c[_WEIGHTS], precision="highest")

        return in_chunks(weighted, binary, distance)


def _node_weights(block: rules.Block, count: int) -> Float[Values, " count"]:
    """Each node's share of the density, by interpolation in the square of the variable."""
    (places,), squares = block.nodes.values(), half_rule(count)[0] ** 2
    gaps = squares[:, None] - squares + np.eye(count)
    factors = xp.where(
        np.eye(count, dtype=bool), 1.0, (places[:, None, None] ** 2 - squares) / gaps
    )
    shares = math.prod((factors[..., k] for k in range(1, count)), start=factors[..., 0])
    return contract("n,nk->k", block.product, shares) * xp.exp(block.log_scale)


def _with_weights(model: Model, counts: tuple[int, int], weights: Values) -> Model:
    uncertainty = model.uncertainty
    if uncertainty is not None:
        factor = np.pad(uncertainty.factor, ((0, len(weights)), (0, 0)))
        uncertainty = Uncertainty(uncertainty.modes, factor)
    if not is_traced(weights) and not np.isfinite(weights).all():
        raise InputError("The density of an angle returned NaN or +inf between -1 and 1.")
    coefficients = {**model.coefficients, _WEIGHTS: weights}
    form = _Weighted(model.form, counts)
    return dataclasses.replace(model, form=form, coefficients=coefficients, uncertainty=uncertainty)


class AngleIntegrator(Integrator):
    """An integrator as one population's angles see it. The tables stay with `whole_sky`."""

    def __init__(self, whole_sky: Integrator, population: Population) -> None:
        model, box = whole_sky.model, whole_sky.box
        if not has_angles(model.form):
            raise InputError(
                f"The population has a density in an angle, but {model.name} is an average over "
                "them. Build the term on jaxpdet.detectors.oriented(model)."
            )
        windows = Windows.of(population, box)
        self._blocks = {f.own[0]: rules.spin_block(f, windows) for f in population._angles}
        counts, weights = [], np.ones(1)
        for name, nodes in zip(ANGLE_NAMES, _NODES, strict=True):
            counts.append(math.ceil(nodes * box.resolution["spins"]) * (name in self._blocks))
            if counts[-1]:
                weights = (weights[:, None] * _node_weights(self._blocks[name], counts[-1])).ravel()
        pair = counts[0], counts[1]
        super().__init__(_with_weights(model, pair, weights), box, whole_sky.cosmology)
        self._whole_sky, self._weights = whole_sky, weights
        self._nodes = whole_sky.with_form(_AtNodes(model.form, pair))
        self._kept_table = self._blended_table  # type: ignore[assignment]

    def doubt(self) -> Scalar:
        return sum(block.doubt() for block in self._blocks.values())

    def reach(self) -> Reach:
        return self._whole_sky.reach()

    @property
    def _has_fixed_model(self) -> bool:
        return self._whole_sky._has_fixed_model

    def _blended_table(self, z: bytes) -> Values:
        with self._unless_too_large():
            return contract("k,kzcvm->zcvm", self._weights, self._nodes._kept_table(z))
        return self._fixed_table(z)

    @cached_property
    def _detector_table(self) -> DetectorTable:
        with self._unless_too_large():
            table = self._nodes._detector_table
            return table._replace(series=contract("k,kycmd->ycmd", self._weights, table.series))
        return DetectorTable.of(self.model, self.box, self.layout)

    def _unless_too_large(self) -> AbstractContextManager[None]:
        """Weights that are not traced can be applied first, to a table that serves only them."""
        return nullcontext() if is_traced(self._weights) else suppress(TooManyAnglesError)

    def _against_modes(self, integrand: Integrand, request: Request, normal: Array) -> Values:
        return super()._against_modes(integrand, request._replace(exact_modes=True), normal)
