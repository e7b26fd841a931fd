"""Fisher scoring under a Gaussian prior, for fits whose data leave much to it. Needs float64."""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self

import jax
import numpy as np
from jax.sharding import Mesh

from jaxpdet.errors import ConvergenceError
from jaxpdet.fitting.likelihood import Blocks, Layout, information, log_likelihood_and_gradient
from jaxpdet.injections.cells import Mask
from jaxpdet.injections.nodes import Points
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.coefficients import flatten, unflatten
from jaxpdet.model.forms.broadband import Broadband
from jaxpdet.model.model import Model
from jaxpdet.model.records import Uncertainty

TOLERANCE = 0.02  # in standard errors
MAX_STEPS = 100
_FREE_WIDTH = 3.0  # of ln D0, and of ln of an unknown number of draws
_LONGEST_STEP = 0.5  # in ln D0
_MAX_HALVINGS = 20
_LEAST_MODE_SHARE = 0.003  # of the variance of any one combination of coefficients


class Unknowns:
    """What a fit solves for. Under the prior, each entry of a position is a standard normal.

    First come the modes of earlier fits, then each coefficient's drift from the prior model, and
    then any nuisances.
    """

    def __init__(
        self, centre: Model, drift: float, others: Sequence[Model] = (), nuisances: int = 0
    ) -> None:
        assert isinstance(centre.form, Broadband)
        known = [model.uncertainty for model in (centre, *others) if model.uncertainty]
        self.modes = tuple(dict.fromkeys(mode for each in known for mode in each.modes))
        self.form = centre.form
        self._template = dataclasses.replace(centre, uncertainty=None)
        self._centre = flatten(centre.form, centre.coefficients, np)
        widths = drift * flatten(centre.form, centre.form.prior_widths(), np)
        widths[0] = _FREE_WIDTH
        shared = np.zeros((len(widths), len(self.modes)))
        if centre.uncertainty:
            shared = centre.uncertainty.along(self.modes)
            shared[0] /= self._centre[0]
        # Its first row is that of ln D0.
        self.loadings = np.hstack([shared, np.diag(widths), np.zeros((len(widths), nuisances))])
        self.size = self.loadings.shape[1]
        self.nuisances = _FREE_WIDTH * np.eye(self.size)[self.size - nuisances :]

    def vector(self, position: Floats) -> Floats:
        """The flat coefficients."""
        change = self.loadings @ position
        return np.append(self._centre[0] * np.exp(change[0]), self._centre[1:] + change[1:])

    def model(self, position: Floats) -> Model:
        return self._template.with_coefficients(unflatten(self.form, self.vector(position)))

    def jacobian(self, position: Floats) -> Floats:
        """Of the flat coefficients."""
        scale = self._centre[0] * np.exp(self.loadings[0] @ position)
        return np.vstack([scale * self.loadings[:1], self.loadings[1:]])


class Local(NamedTuple):
    """Minus a log-likelihood around a position. `loss` keeps the noise as it is there."""

    loss: Callable[[Floats], float]
    value: float
    gradient: Floats
    information: Floats


class Term(Protocol):
    def around(self, position: Floats) -> Local: ...

    def gradient_variance(self, position: Floats) -> Floats: ...


class RowTerm:
    """The Poisson likelihood of found rows."""

    def __init__(self, unknowns: Unknowns, found: Points, nodes: Points, mesh: Mesh) -> None:
        self.unknowns, self.found, self.nodes = unknowns, found, nodes
        self._layout = Layout(found, nodes, mesh)
        self._weigh(found.weights, nodes.weights)

    def thinned(self, kept: Mask, share: float) -> Self:
        """With some of the rows, each of which had the probability `share` to be kept."""
        term = copy.copy(self)
        term._weigh(self.found.weights * kept, self.nodes.weights * share)
        return term

    def _weigh(self, found: Floats, exposure: Floats) -> None:
        # Weighted rows stand against the prior as their effective number does.
        scale = found.sum() / (found @ found)
        self._weights = scale * found
        self._blocks = self._layout.blocks(self._weights, scale * exposure)

    def _summed(self, kernel: Callable[..., Any], position: Floats, blocks: Blocks) -> Any:
        form, vector = self.unknowns.form, self.unknowns.vector(position)
        return jax.device_get(kernel(form, self._layout.shared_by, vector, blocks))

    def around(self, position: Floats) -> Local:
        def loss(at: Floats) -> float:
            return -self._summed(log_likelihood_and_gradient, at, self._blocks)[0]

        score, slopes = self._summed(log_likelihood_and_gradient, position, self._blocks)
        # Half from the found rows and half from the expected ones: far from the optimum, either
        # alone can vanish.
        matrix = self._summed_outer(position, self._blocks) / 2
        return Local(loss, -score, -slopes @ self.unknowns.jacobian(position), matrix)

    def gradient_variance(self, position: Floats) -> Floats:
        return self._summed_outer(position, self._layout.found_only(self._weights**2))

    def _summed_outer(self, position: Floats, blocks: Blocks) -> Floats:
        jacobian = self.unknowns.jacobian(position)
        return jacobian.T @ self._summed(information, position, blocks) @ jacobian


class Solution(NamedTuple):
    position: Floats
    inverse_hessian: Floats
    steps: int


def solve(
    unknowns: Unknowns,
    terms: Sequence[Term],
    start: Floats,
    *,
    max_steps: int = MAX_STEPS,
    tolerance: float = TOLERANCE,
    report: Callable[[float], None] = lambda distance: None,
) -> Solution:
    position, distance = start, np.inf
    for steps in range(max_steps + 1):
        locals_ = [term.around(position) for term in terms]
        gradient = position + sum(local.gradient for local in locals_)
        hessian = np.eye(unknowns.size) + sum(local.information for local in locals_)
        if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
            break
        step = -np.linalg.solve(hessian, gradient)
        report(distance := float(np.sqrt(-step @ gradient)))
        if distance < tolerance:
            return Solution(position + step, np.linalg.inv(hessian), steps)
        step /= max(abs(unknowns.loadings[0] @ step) / _LONGEST_STEP, 1)
        position = _downhill(locals_, position, step, float(step @ gradient))
    raise ConvergenceError(
        f"The fit was still {distance:.2g} standard errors from its optimum after {steps} steps."
        " Check the numbers of draws, the times and the units, or choose a nearer prior."
    )


def _downhill(locals_: Sequence[Local], position: Floats, step: Floats, slope: float) -> Floats:
    def total(at: Floats) -> float:
        return at @ at / 2 + sum(local.loss(at) for local in locals_)

    here = position @ position / 2 + sum(local.value for local in locals_)
    with np.errstate(all="ignore"):
        for _ in range(_MAX_HALVINGS):
            if total(position + step) < here + 0.2 * slope:
                break
            step, slope = step / 2, slope / 2
    return position + step


def error_factor(unknowns: Unknowns, terms: Sequence[Term], solution: Solution) -> Floats:
    """The error of the position: a column for each shared mode, then the fit's own modes.

    It is the sandwich H^-1 J H^-1, where J is the variance of the gradient, prior included.
    """
    shared, inverse = len(unknowns.modes), solution.inverse_hessian
    variance = np.diag(np.arange(unknowns.size) >= shared).astype(float)
    variance += sum(term.gradient_variance(solution.position) for term in terms)
    return np.hstack([inverse[:, :shared], inverse @ square_root(variance)])


def square_root(covariance: Floats) -> Floats:
    """Columns, from the largest to the smallest, whose outer products add up to the matrix."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1]


def coefficient_uncertainty(unknowns: Unknowns, position: Floats, factor: Floats) -> Uncertainty:
    """From `error_factor`, with no more modes of its own than there are free coefficients.

    Shared modes that hardly matter join the fit's own, which keeps their variance.
    """
    free = unknowns.loadings.any(axis=1)
    factor = (unknowns.jacobian(position) @ factor)[free]
    scale = np.linalg.norm(factor, axis=1, keepdims=True)
    factor, shared = factor / scale, len(unknowns.modes)
    shares = np.sum(factor * np.linalg.solve(factor @ factor.T, factor), axis=0)
    kept = np.flatnonzero(shares[:shared] > _LEAST_MODE_SHARE)
    rest = np.delete(factor, kept, axis=1)
    whole = np.zeros((np.size(free), len(kept) + len(factor)))
    whole[free] = scale * np.hstack([factor[:, kept], square_root(rest @ rest.T)])
    own = Uncertainty.independent(whole[:, len(kept) :])
    return Uncertainty(tuple(unknowns.modes[k] for k in kept) + own.modes, whole)
