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
from jaxpdet.fitting.likelihood import (
    Blocks,
    Layout,
    information,
    log_likelihood,
    log_likelihood_and_gradient,
)
from jaxpdet.fitting.optimiser import (
    Descent,
    Status,
    descend,
    descend_with_optax,
    minimise,
    whitening_matrix,
)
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


class _Expansion(NamedTuple):
    """The flat coefficients and the residuals of their prior, with their slopes in a position."""

    vector: Any
    residuals: Any
    jacobian: Any
    prior_slopes: Any


def _vector_and_residuals(
    parameters: Parameters, position: Array, held: Array
) -> tuple[Array, Array]:
    c = parameters.coefficients(position, held)
    return flatten(parameters.form, c), parameters.form.prior_residuals(c)


@partial(jax.jit, static_argnums=0)
def _expand(parameters: Parameters, position: Array, held: Array) -> _Expansion:
    # Apart from the likelihood, so that holding other coefficients compiles only this again.
    function = partial(_vector_and_residuals, parameters, held=held)
    return _Expansion(*function(position), *jax.jacfwd(function)(position))


@dataclass(frozen=True)
class Loss:
    """Minus S, plus the form's weak prior."""

    parameters: Parameters
    mesh: Mesh | None

    def __call__(self, position: Array, data: Data) -> Array:
        vector, residuals = _vector_and_residuals(self.parameters, position, data.held)
        score = log_likelihood(self.parameters.form, self.mesh, vector, data.blocks)
        return jnp.sum(residuals**2) / 2 - score

    def with_gradient(self, data: Data, position: Floats) -> tuple[float, Floats]:
        """The same in NumPy."""
        at = jax.device_get(_expand(self.parameters, position, data.held))
        score, slopes = jax.device_get(
            log_likelihood_and_gradient(self.parameters.form, self.mesh, at.vector, data.blocks)
        )
        gradient = at.residuals @ at.prior_slopes - slopes @ at.jacobian
        return at.residuals @ at.residuals / 2 - score, gradient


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
        self.campaigns, self.resolution = campaigns, resolution
        self.parameters, self.held = parameters, held
        self.found = found_points(campaigns)
        self.node_parts = [draw_points(c, parameters.form, resolution) for c in campaigns]
        self.nodes = Points.joined(self.node_parts)
        self.layout = Layout(self.found, self.nodes, mesh)
        self.loss = Loss(parameters, self.layout.shared_by)
        self.data = Data(held, self.layout.blocks(self.found.weights, self.nodes.weights))
        self._domain = fitted_domain(campaigns)

    def _at(self, position: Floats) -> _Expansion:
        return jax.device_get(_expand(self.parameters, position, self.held))

    def model(self, position: Floats) -> Model:
        form = self.parameters.form
        return Model(
            form=form,
            coefficients=unflatten(form, self._at(position).vector),
            observing_time=self.campaigns[0].observing_time,
            domain=self._domain,
        )

    def _information(self, position: Floats, blocks: Blocks) -> Floats:
        """That of the blocks and of the prior, in the optimiser's coordinates."""
        at = self._at(position)
        matrix = np.asarray(information(self.parameters.form, self.loss.mesh, at.vector, blocks))
        with np.errstate(all="ignore"):  # the optimiser reports what is not finite
            return at.jacobian.T @ matrix @ at.jacobian + at.prior_slopes.T @ at.prior_slopes

    def solve(
        self,
        start: Floats,
        weights: tuple[Floats, Floats] | None = None,
        optimiser: Any = None,
        **options: Any,
    ) -> tuple[Descent, Status]:
        """The optimum, with other weights for the found rows and the nodes if given."""
        data = self.data if weights is None else Data(self.held, self.layout.blocks(*weights))
        exposure = self.nodes.weights if weights is None else weights[1]
        fisher = partial(self._information, blocks=self.layout.nodes_only(np.abs(exposure)))
        if optimiser is None:
            stage = partial(descend, partial(self.loss.with_gradient, data))
        else:
            stage = partial(descend_with_optax, self.loss, optimiser, data)
        return minimise(stage, start, fisher, **options)

    def hessian_whitening(self, position: Floats) -> Floats | None:
        """W with W^T H W = 1 for the Hessian H of the loss, or None if this is no minimum."""
        nodes = self.layout.nodes_only(np.abs(self.nodes.weights))
        whitening = whitening_matrix(self._information(position, nodes))
        # Differences of the compiled gradient cost less than compiling a second derivative.
        points = [position, *(position + _DIFFERENCE_STEP * whitening.T)]
        here, *near = (self.loss.with_gradient(self.data, point)[1] for point in points)
        hessian = (np.array(near) - here) @ whitening / _DIFFERENCE_STEP
        if not np.isfinite(hessian).all():
            return None
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        return whitening @ (vectors / np.sqrt(values)) @ vectors.T if values[0] > 1e-3 else None

    def covariance_factor(self, position: Floats, whitening: Floats) -> Floats:
        """L with L L^T = H^-1 J H^-1 in the coefficients, where J is the variance of the gradient.

        Unlike H^-1 alone, this holds for weighted rows and for a form that does not quite fit.
        """
        model = self.model(position)
        found_weights, node_weights, variance = [], [], np.zeros_like(whitening)
        for index, (campaign, nodes) in enumerate(
            zip(self.campaigns, self.node_parts, strict=True)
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
        variance += self._information(position, blocks)
        values, vectors = np.linalg.eigh(whitening.T @ variance @ whitening)
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        return self._at(position).jacobian @ whitening @ root

    def _expected_gradient(self, position: Floats, index: int) -> Floats:
        """The gradient of one campaign's expected count."""
        own = np.hstack([part.weights * (k == index) for k, part in enumerate(self.node_parts)])
        at, blocks = self._at(position), self.layout.nodes_only(own)
        form, mesh = self.parameters.form, self.loss.mesh
        _, slopes = log_likelihood_and_gradient(form, mesh, at.vector, blocks)
        return -np.asarray(slopes) @ at.jacobian
