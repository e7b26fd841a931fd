"""One form on some campaigns: the objective, its optimum and its curvature. Needs float64."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxpdet.fitting.campaigns import draw_points, fitted_domain, found_points
from jaxpdet.fitting.likelihood import Blocks, Layout, information, log_likelihood
from jaxpdet.fitting.optimiser import Descent, Status, minimise, whitening_matrix
from jaxpdet.fitting.parameters import Parameters
from jaxpdet.injections.campaign import Campaign, DrawSamples
from jaxpdet.injections.nodes import Points, log_pdet_at
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.coefficients import flatten, unflatten
from jaxpdet.model.model import Model

_DIFFERENCE_STEP = 1e-4  # in standard errors


class Data(NamedTuple):
    held: Any
    blocks: Blocks


@dataclass(frozen=True)
class Loss:
    """Minus S, plus the form's weak prior."""

    parameters: Parameters
    mesh: Mesh | None

    def __call__(self, position: Array, data: Data) -> Array:
        form, c = self.parameters.form, self.parameters.coefficients(position, data.held)
        return jnp.sum(form.prior_residuals(c) ** 2) / 2 - log_likelihood(
            form, self.mesh, c, data.blocks
        )


class _Local(NamedTuple):
    """The loss around a point. Matrices are in the optimiser's coordinates."""

    gradient: Any
    information: Any
    prior_information: Any
    coefficients: Any
    jacobian: Any


@partial(jax.jit, static_argnums=0)
def _local(loss: Loss, position: Array, data: Data, for_information: Blocks) -> _Local:
    # One program for all of it, as compiling costs more than running: a caller that wants only a
    # part passes no blocks for the rest.
    form = loss.parameters.form

    def vector_and_prior(at: Array) -> tuple[Array, Array]:
        c = loss.parameters.coefficients(at, data.held)
        return flatten(form, c), form.prior_residuals(c)

    c = loss.parameters.coefficients(position, data.held)
    jacobian, prior = jax.jacfwd(vector_and_prior)(position)
    matrix = jacobian.T @ information(form, loss.mesh, c, for_information) @ jacobian
    return _Local(
        jax.grad(loss)(position, data), matrix, prior.T @ prior, flatten(form, c), jacobian
    )


class Problem:
    """Holds the rows on their devices. Refits with other weights reuse them and the compilation."""

    def __init__(
        self,
        campaigns: list[Campaign],
        parameters: Parameters,
        held: Floats,
        resolution: float,
        mesh: Mesh,
    ) -> None:
        self.campaigns, self.parameters, self.held, self.resolution = (
            campaigns,
            parameters,
            held,
            resolution,
        )
        self.found = found_points(campaigns)
        self._node_parts = [draw_points(c, parameters.form, resolution) for c in campaigns]
        self.nodes = Points.joined(self._node_parts)
        self.layout = Layout(self.found, self.nodes, mesh)
        self.loss = Loss(parameters, mesh if mesh.size > 1 else None)
        self.data = Data(held, self.layout.blocks(self.found.weights, self.nodes.weights))
        self._no_blocks = self.data.blocks._replace(span=self.data.blocks.span * 0)
        self._domain = fitted_domain(campaigns)

    def node_weights(self) -> list[Floats]:
        """Those of each campaign."""
        return [part.weights for part in self._node_parts]

    def _at(
        self, position: Floats, *, gradient: bool = False, information: Blocks | None = None
    ) -> _Local:
        data = self.data if gradient else Data(self.held, self._no_blocks)
        return jax.device_get(_local(self.loss, position, data, information or self._no_blocks))

    def model(self, vector: Floats) -> Model:
        form = self.parameters.form
        time = self.campaigns[0].observing_time
        return Model(
            form=form,
            coefficients=unflatten(form, vector),
            observing_time=time,
            domain=self._domain,
        )

    def vector(self, position: Floats) -> Floats:
        return self._at(position).coefficients

    def fisher(self, position: Floats, exposure: Floats) -> Floats:
        local = self._at(position, information=self.layout.nodes_only(np.abs(exposure)))
        return local.information + local.prior_information

    def solve(
        self, start: Floats, weights: tuple[Floats, Floats] | None = None, **options: Any
    ) -> tuple[Descent, Status]:
        """The optimum, with other weights for the found rows and the nodes if given."""
        data = self.data if weights is None else Data(self.held, self.layout.blocks(*weights))
        exposure = self.nodes.weights if weights is None else weights[1]
        return minimise(self.loss, data, start, lambda at: self.fisher(at, exposure), **options)

    def hessian_whitening(self, position: Floats) -> Floats | None:
        """W with W^T H W = 1 for the Hessian H of the loss, or None if this is no minimum."""
        whitening = whitening_matrix(self.fisher(position, self.nodes.weights))
        # Differences of the compiled gradient cost less than compiling a second derivative.
        points = [position, *(position + _DIFFERENCE_STEP * whitening.T)]
        here, *near = (self._at(point, gradient=True).gradient for point in points)
        hessian = (np.array(near) - here) @ whitening / _DIFFERENCE_STEP
        if not np.isfinite(hessian).all():
            return None
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        return whitening @ (vectors / np.sqrt(values)) @ vectors.T if values[0] > 1e-3 else None

    def covariance_factor(self, position: Floats, whitening: Floats) -> Floats:
        """L with L L^T = H^-1 J H^-1 in the coefficients, where J is the variance of the gradient.

        Unlike H^-1 alone, this holds for weighted rows and for a form that does not quite fit.
        """
        model = self.model(self.vector(position))
        found_weights, node_weights, variance = [], [], np.zeros_like(whitening)
        for index, (campaign, nodes) in enumerate(
            zip(self.campaigns, self._node_parts, strict=True)
        ):
            found_weights.append(campaign.row_weights**2)
            node_weights.append(np.zeros_like(nodes.weights))
            if isinstance(campaign.draw, DrawSamples):  # the nodes are random too
                pdet = np.exp(log_pdet_at(model, nodes.table))
                node_weights[-1] = nodes.weights**2 * pdet
                if campaign.draw.is_found is not None:  # and are the found rows: (found - pdet)^2
                    found_weights[-1] = 1 - 2 * pdet[campaign.draw.is_found]
                    continue
            # The number of draws is fixed, so counts vary less than Poisson counts.
            mean = self._expected_gradient(position, index)
            inverse_count = 1 / campaign.total_generated
            if isinstance(campaign.draw, DrawSamples):
                inverse_count += 1 / len(campaign.draw)
            variance -= np.outer(mean, mean) * inverse_count
        found, exposure = np.concatenate(found_weights), np.concatenate(node_weights)
        blocks = (
            self.layout.blocks(found, exposure) if exposure.any() else self.layout.found_only(found)
        )
        local = self._at(position, information=blocks)
        variance += local.information + local.prior_information
        values, vectors = np.linalg.eigh(whitening.T @ variance @ whitening)
        return local.jacobian @ whitening @ (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T

    def _expected_gradient(self, position: Floats, index: int) -> Floats:
        """The gradient of one campaign's expected count."""
        own = np.concatenate(
            [weights * (k == index) for k, weights in enumerate(self.node_weights())]
        )
        data = Data(self.held, self.layout.nodes_only(own))
        with_prior = np.asarray(_local(self.loss, position, data, self._no_blocks).gradient)
        return with_prior - self._at(position).gradient
