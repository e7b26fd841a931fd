"""Surfaces fitted to the share of simulated trials that are found, by the optimiser of `fit`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.linalg import block_diag

from jaxpdet.errors import ConvergenceError
from jaxpdet.fitting.optimiser import descend, minimise
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.kernels.smooth import log_logistic
from jaxpdet.model.forms.surfaces import Surface

_CHUNK, _INFORMATION_ROWS = 2048, 16_384
_MAX_STEPS = 400
# In standard errors, over a thousand coefficients: the optimum itself is about 30 from the truth.
_TOLERANCE = 5.0
# The prior: how far a coefficient strays, bends over a tenth of the mass range, and differs from
# the slope at the next knot. The constant of a surface is far freer.
_SIZE, _BEND, _STEP, _FREER = 1.0, 0.15, 0.5, 10.0


@dataclass(frozen=True)
class Regression:
    """`function(coefficients, rows, mass_range)`, with the coefficients as one flat vector.

    Every array of `rows` has the binaries along its first axis. So has the result.
    """

    surfaces: tuple[tuple[str, Surface], ...]
    function: Callable[[Mapping[str, Array], Any, tuple[float, float]], Array]
    mass_range: tuple[float, float]

    def named(self, vector: Any) -> dict[str, Any]:
        ends = np.cumsum([surface.size for _, surface in self.surfaces])
        pairs = zip(self.surfaces, ends, strict=True)
        return {name: vector[end - surface.size : end] for (name, surface), end in pairs}

    @partial(jax.jit, static_argnums=0)
    def values(self, vector: Array | Floats, rows: Any) -> Array:
        return self.function(self.named(vector), rows, self.mass_range)

    def prior(self) -> Floats:
        """Its inverse covariance."""
        return block_diag(*(_precision(name, surface) for name, surface in self.surfaces))

    def least_squares(self, rows: Any, targets: Float[np.ndarray, " rows"], error: float) -> Floats:
        """For a function that is linear in the coefficients."""
        prior = self.prior()
        zero, weights = np.zeros(len(prior)), np.ones(len(targets)) / error
        residuals = (targets - np.asarray(self.values(zero, rows))) / error
        information, gradient = self._normal_equations(zero, rows, weights, residuals)
        return np.linalg.solve(information + prior, gradient)

    def binomial(
        self, start: Floats, rows: Any, found: Floats, trials: Floats, report: Callable[[], object]
    ) -> Floats:
        """The coefficients for which the share `found` of the weighted `trials` is likeliest."""
        prior, signs = self.prior(), np.random.default_rng(0).choice([-1, 1], found.shape)

        def information(vector: Floats) -> Floats:
            # With random signs, one gradient for each binary stands for those of all its cells.
            half = np.abs(self.values(vector, rows)) / 2
            weights = signs * np.sqrt(trials) * np.exp(-half) / (1 + np.exp(-2 * half))
            return self._normal_equations(vector, rows, weights, np.zeros(len(found)))[0] + prior

        data = jax.device_put((rows, found, trials))

        def loss_and_gradient(vector: Floats) -> tuple[float, Floats]:
            value, gradient = jax.device_get(_binomial_loss_and_gradient(self, vector, *data))
            pull = prior @ vector
            return value + vector @ pull / 2, gradient + pull

        descent, status = minimise(
            partial(descend, loss_and_gradient),
            start,
            information,
            max_steps=_MAX_STEPS,
            tolerance=_TOLERANCE,
            report=lambda _: report(),
        )
        if status != "converged":
            raise ConvergenceError(
                f"The fit to the simulation ended as {status!r} after {descent.steps} steps. Check "
                "the noise curves and the lowest frequency, or try another seed."
            )
        return np.asarray(descent.position)

    def _normal_equations(
        self, vector: Floats, rows: Any, weights: Floats, residuals: Floats
    ) -> tuple[Floats, Floats]:
        """From the first binaries: any run of Sobol points is evenly spread."""
        count = min(len(weights), _INFORMATION_ROWS)
        information, gradient = np.zeros((len(vector), len(vector))), np.zeros(len(vector))
        for part in (slice(first, first + _CHUNK) for first in range(0, count, _CHUNK)):
            some = jax.tree.map(lambda x, part=part: x[part], (rows, weights))
            slopes = np.asarray(_slopes(self, vector, *some))
            information += slopes.T @ slopes
            gradient += slopes.T @ residuals[part]
        return information * (len(weights) / count), gradient * (len(weights) / count)


@partial(jax.jit, static_argnums=0)
@partial(jax.value_and_grad, argnums=1)
def _binomial_loss_and_gradient(
    regression: Regression, vector: Array, rows: Any, found: Array, trials: Array
) -> Array:
    """Minus the log-likelihood, if the function gives the log odds of a miss."""
    exponent = regression.values(vector, rows)
    return -jnp.sum(trials * (log_logistic(exponent) + (1 - found) * exponent))


@partial(jax.jit, static_argnums=0)
def _slopes(
    regression: Regression, vector: Array, rows: Any, weights: Array
) -> Float[Array, "rows coefficients"]:
    def weighted(vector: Array, row: Any, weight: Array) -> Array:
        return jnp.sum(weight * regression.values(vector, row))

    return jax.vmap(jax.grad(weighted), (None, 0, 0))(vector, rows, weights)


def _precision(name: str, surface: Surface) -> Floats:
    splines, outputs = np.eye(surface.splines), np.eye(surface.outputs)
    words = np.diag([_FREER**-2 if word == "1" else 1.0 for word in surface.words.split()])
    bends = np.diff(splines, 2, axis=0) / (_BEND * (10 / (surface.splines - 3)) ** 1.5)
    by_mass = bends.T @ bends + splines / (_SIZE**2 * surface.splines / 10)
    precision = np.kron(by_mass, np.kron(words, outputs))
    if name == "slopes":  # few trials lie at the outer knots
        steps = np.diff(outputs, axis=0) / _STEP
        precision += np.kron(splines, np.kron(words, steps.T @ steps))
    return precision
