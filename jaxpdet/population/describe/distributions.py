"""A numpyro distribution as a part. numpyro is not imported: its classes are known by name."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdet.errors import InputError
from jaxpdet.kernels.arrays import (
    Scalar,
    Values,
    between,
    constant,
    floats,
    log_weighted_sum,
    on_device,
    xp,
)
from jaxpdet.population.describe import shapes
from jaxpdet.population.describe.part import Rule, Window

Distribution: TypeAlias = Any  # of numpyro, which is not imported
Transform: TypeAlias = Any

_NODES = 32
_FAR = 1e6  # stands for an infinite end, whose gradient would be NaN
_ROUNDING = 1e-6
_NEEDLE = 0.03  # a standard deviation over its mean
_MONOTONE = ("AffineTransform", "ExpTransform", "PowerTransform", "SigmoidTransform")
_LOCATION_SCALE = ("Cauchy", "Gumbel", "Laplace", "Logistic", "SoftLaplace", "StudentT")


def is_distribution(value: object) -> bool:
    return hasattr(value, "log_prob") and hasattr(value, "support")


def _kind(distribution: Distribution) -> str:
    return type(distribution).__name__


class Component(NamedTuple):
    """One term of a mixture, or a batch of like ones."""

    shares: Values  # shape (batch,)
    distribution: Distribution


def _components(distribution: Distribution, shares: Scalar = 1.0) -> list[Component]:
    kind = _kind(distribution)
    if kind == "MixtureGeneral":
        probabilities = floats(distribution.mixing_distribution.probs)
        return [
            component
            for index, inner in enumerate(distribution.component_distributions)
            for component in _components(inner, shares * probabilities[..., index])
        ]
    if kind == "MixtureSameFamily" and not distribution.batch_shape:
        probabilities = floats(distribution.mixing_distribution.probs)
        return _components(distribution.component_distribution, shares * probabilities)
    if kind == "ExpandedDistribution":
        return _components(distribution.base_dist, shares)
    return [Component(xp.atleast_1d(floats(shares)), distribution)]


@dataclass(frozen=True)
class DistributionPart:
    """The density of one distribution of one or two variables, mixtures included."""

    components: tuple[Component, ...]
    is_joint: bool

    @classmethod
    def of(cls, distribution: Distribution) -> "DistributionPart":
        return cls(tuple(_components(distribution)), bool(distribution.event_shape))

    @property
    def has_rule(self) -> bool:
        return not self.is_joint or all(
            component.event_shape == (2,) and _kind(component) in _JOINT_RULES
            for _, component in self.components
        )

    @property
    def atoms(self) -> list[tuple[Values, Values]]:
        """The point masses of a distribution of one variable, as (weight, place)."""
        return [
            pair
            for shares, point in self.components
            if _kind(point) == "Delta"
            for pair in zip(
                *xp.broadcast_arrays(shares * xp.exp(floats(point.log_density)), floats(point.v)),
                strict=True,
            )
        ]

    @property
    def edges(self) -> list[Values]:
        """The ends of the support: numbers, or for several variables a number for each."""
        return [
            x
            for _, component in self.components
            for end in _support(component)
            if end is not None
            for x in (floats(end) + np.zeros(component.event_shape)).reshape(
                -1, *component.event_shape
            )
        ]

    @property
    def landmarks(self) -> list[Values]:
        """Where a distribution of one variable may change abruptly, however narrow it is."""
        places = self.edges + [place for _, place in self.atoms]
        for _, component in self.components:
            source: Distribution = getattr(component, "base_dist", component)
            if _kind(source) == "Normal":
                places += list(xp.ravel(floats(source.loc)))
        return places

    def __call__(self, *variables: Values) -> Array:
        """ln of the density of all but the point masses."""
        values = [on_device(x) for x in variables]
        point = jnp.stack(jnp.broadcast_arrays(*values), axis=-1) if self.is_joint else values[0]
        point = jnp.expand_dims(point, -2 if self.is_joint else -1)
        terms = []
        for shares, component in self.components:
            if _kind(component) != "Delta":
                logs = _log_density(component, point)
                logs = jnp.broadcast_to(logs, (*logs.shape[:-1], len(shares)))
                terms += [(share, logs[..., index]) for index, share in enumerate(shares)]
        if not terms:
            return jnp.full(jnp.broadcast_shapes(*map(jnp.shape, values)), -np.inf)
        return log_weighted_sum(terms)

    def rule(self, window: Window) -> Rule:
        if self.is_joint:
            return self._joint_rule(window)
        pieces = []
        for shares, component in self.components:
            (places,), weights, *_ = _rule(component, _with_axis(window))
            both = xp.broadcast_arrays(places, weights * shares)
            pieces.append([xp.moveaxis(x, -1, 0).reshape(-1, *x.shape[1:-1]) for x in both])
        nodes, weights = map(xp.concatenate, zip(*pieces, strict=True))
        return Rule((nodes,), weights)

    def _joint_rule(self, window: Window) -> Rule:
        pieces = []
        for shares, component in self.components:
            (first, second), weights, *_ = _JOINT_RULES[_kind(component)](component, window)
            second, weights = xp.broadcast_arrays(second, weights * shares)
            first = xp.broadcast_to(first, weights.shape[1:])
            pieces.append((first.ravel(), *(x.reshape(len(x), -1) for x in (second, weights))))
        rows = max(len(weights) for *_, weights in pieces)

        def padded(index: int, mode: str) -> Values:
            arrays = [piece[index] for piece in pieces]
            return xp.hstack([xp.pad(x, ((0, rows - len(x)), (0, 0)), mode) for x in arrays])

        first = xp.concatenate([piece[0] for piece in pieces])
        return Rule((first, padded(1, "edge")), padded(2, "constant"))


def _with_axis(window: Window) -> Window:
    """With a last axis for a batch of components."""
    return window.mapped(lambda x: x[..., None])


def _support(distribution: Distribution) -> tuple[Values | None, Values | None]:
    support = getattr(distribution.support, "base_constraint", distribution.support)
    low, high = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    if not distribution.event_shape and (steps := _monotone_steps(distribution)):
        # numpyro loses the ends of a bounded distribution that was transformed.
        inner = _support(distribution.base_dist)
        if inner[0] is not None and inner[1] is not None:
            ends = [reduce(lambda x, step: step(x), steps, x) for x in inner]
            return xp.minimum(*ends), xp.maximum(*ends)
    return low, high


def _monotone_steps(distribution: Distribution) -> list[Transform]:
    """The transforms that make it from its `base_dist`, if they are all of a known kind."""
    steps = getattr(distribution, "transforms", [])
    is_unchanged = type(distribution).log_prob.__module__.startswith("numpyro")
    return steps if is_unchanged and all(_kind(step) in _MONOTONE for step in steps) else []


def _finite_support(distribution: Distribution) -> tuple[Values, Values]:
    low, high = _support(distribution)
    return floats(-_FAR if low is None else low), floats(_FAR if high is None else high)


def _log_density(distribution: Distribution, x: Array) -> Array:
    # Outside its support, log_prob may be finite or NaN.
    if distribution.event_shape:
        inside = distribution.support(x)
        safe = jnp.where(inside[..., None], x, distribution.support.feasible_like(x))
        return jnp.where(inside, distribution.log_prob(safe), -np.inf)
    low, high = _finite_support(distribution)
    inside = (x >= low) & (x <= high) & distribution.support(x)
    safe = jnp.where(
        inside, x, constant(low + xp.minimum((high - low) / 2, _FAR + 1 - xp.abs(low)))
    )
    if _kind(distribution) == "DoublyTruncatedPowerLaw":
        # numpyro's own (0.22) has wrong gradients in both of its edges.
        slope = floats(distribution.alpha)
        density = slope * jnp.log(safe / high) - shapes.log_power_law_norm(slope, low, high)
    else:
        density = distribution.log_prob(safe)
    return jnp.where(inside, density, -np.inf)


def _rule(distribution: Distribution, window: Window) -> Rule:
    """Of a distribution of one variable, whose batch broadcasts with the window."""
    kind, base = _kind(distribution), getattr(distribution, "base_dist", None)
    if getattr(distribution.support, "is_discrete", False):
        raise InputError(f"{kind} is discrete. Give each of its values as a Delta, in a mixture.")
    if kind == "Delta":
        return _point(window, floats(distribution.v), xp.exp(floats(distribution.log_density)))
    low, high = _finite_support(distribution)
    if kind == "Normal":
        return _normal(window, distribution.loc, distribution.scale)
    if kind == "HalfNormal":
        return shapes.truncated_gaussian(window, 0.0, distribution.scale, low, high, _NODES)
    if kind.endswith("TruncatedDistribution") and _kind(base) == "Normal":
        mean, width = floats(base.loc), floats(base.scale)  # type: ignore[union-attr]
        return shapes.truncated_gaussian(window, mean, width, low, high, _NODES)
    if kind == "Uniform":
        # In shares of its width, which a narrow one would lose to rounding.
        nodes, widths = window.mapped(lambda x: (x - low) / (high - low)).panels([0.0, 1.0], _NODES)
        return Rule((low + (high - low) * nodes,), widths)
    if kind == "DoublyTruncatedPowerLaw":
        return shapes.power_law(window, distribution.alpha, low, high, _NODES)
    if kind == "Kumaraswamy":
        power = floats(distribution.concentration1)
        beta = partial(shapes.beta, alpha=1.0, beta=distribution.concentration0, count=2 * _NODES)
        return _powered(beta, 1 / power, window.within(0.0, 1.0))
    if kind in ("Beta", "BetaProportion"):
        exponents = distribution.concentration1, distribution.concentration0
        return shapes.beta(window, *exponents, 3 * _NODES // 2)
    if steps := _monotone_steps(distribution):
        return _transformed(base, steps, window)
    if kind in _LOCATION_SCALE:
        standard = copy.copy(distribution)
        standard.loc, standard.scale = 0.0, 1.0
        return _scaled(partial(_about_the_mean, standard), distribution, window)
    return _about_the_mean(distribution, window)


def _point(window: Window, place: Values, weight: Values) -> Rule:
    slack = _ROUNDING * xp.abs(place)
    inside = (place >= window.low - slack) & (place <= window.high + slack)
    return Rule((between(place, window.low, window.high)[None],), (inside * weight)[None])


def _normal(window: Window, mean: Scalar, width: Scalar) -> Rule:
    peak = shapes.Gaussian.of(floats(mean), width, window.low, window.high)
    nodes, weights = peak.panels(window, _NODES)
    height = xp.exp(-(peak.offset**2) / 2) / math.sqrt(2 * math.pi)
    return Rule((peak.centre + peak.width * nodes,), weights * height)


def _transformed(base: Distribution, steps: list[Transform], window: Window) -> Rule:
    if not steps:
        return _rule(base, window)
    inner, kind = partial(_transformed, base, steps[:-1]), _kind(steps[-1])
    if kind == "AffineTransform":
        return _scaled(inner, steps[-1], window)
    if kind == "PowerTransform":
        return _powered(inner, floats(steps[-1].exponent), window)
    if kind == "ExpTransform":
        return _through(inner, xp.exp, _log, window)
    return _through(inner, lambda x: 1 / (1 + xp.exp(-x)), lambda x: _log(x) - _log(1 - x), window)


def _log(x: Values) -> Values:
    return xp.log(xp.maximum(x, 1e-18))


def _through(
    rule_of: Callable[[Window], Rule],
    function: Callable[[Values], Values],
    inverse: Callable[[Values], Values],
    window: Window,
) -> Rule:
    """The rule of a rising or falling `function` of another variable."""
    moved = window.mapped(inverse)
    ends = moved.low, moved.high
    (nodes,), weights, *_ = rule_of(replace(moved, low=xp.minimum(*ends), high=xp.maximum(*ends)))
    return Rule((function(nodes),), weights)


def _powered(rule_of: Callable[[Window], Rule], power: Values, window: Window) -> Rule:
    def raised(x: Values, power: Values) -> Values:
        return xp.exp(xp.minimum(power * _log(x), 40))

    return _through(
        rule_of,
        lambda x: raised(x, power),
        lambda x: xp.where((x > 0) | (power < 0), raised(x, 1 / power), 0),
        window,
    )


def _scaled(rule_of: Callable[[Window], Rule], affine: Distribution, window: Window) -> Rule:
    """The rule of `affine.loc` + `affine.scale` times another variable."""
    shift, scale = floats(affine.loc), floats(affine.scale)
    return _through(rule_of, lambda x: shift + scale * x, lambda x: (x - shift) / scale, window)


def _about_the_mean(distribution: Distribution, window: Window) -> Rule:
    """For any other: panels that widen away from its bulk, and crowd at its centre and ends."""
    inside = window.within(*_finite_support(distribution))
    mean, deviation = _moments(distribution)
    has_moments = xp.isfinite(constant(mean + deviation))
    source = getattr(distribution, "base_dist", distribution)
    guess = floats(getattr(source, "loc", inside.low)), floats(getattr(source, "scale", 0.1))
    centre, width = (
        xp.where(has_moments, x, fallback)
        for x, fallback in zip((mean, deviation), guess, strict=True)
    )
    stretched = inside.mapped(lambda x: xp.arcsinh((x - centre) / width))
    start, end = stretched.low, stretched.high
    has_kink = _kind(distribution).startswith("AsymmetricLaplace")
    kink = xp.arcsinh((floats(distribution.loc) - centre) / width) if has_kink else 0 * start
    middle = between(kink, start, end)
    grading = np.array([0, 1e-5, 1e-3, 0.02, 0.15, 0.4, 0.65, 0.85, 0.97, 1])
    bounds = [start + (middle - start) * x for x in grading[:-1]]
    bounds += [end + (middle - end) * x for x in grading[::-1]]
    steps, widths = stretched.panels(bounds, 6)
    nodes = centre + width * xp.sinh(steps)
    log_density = _log_density(distribution, on_device(nodes))
    density = xp.exp(floats(jnp.where(log_density == np.inf, -np.inf, log_density)))
    # The formula of a narrow one loses its digits, but then only its mean and variance matter.
    whole = window.mapped(lambda x: (x - centre) / width)
    is_whole = (whole.low < -8) & (whole.high > 8)
    is_needle = has_moments & (width < xp.where(is_whole, _NEEDLE, 1e-4) * xp.abs(centre))
    standard, sizes = whole.panels(np.linspace(-6, 6, len(bounds)), 6)
    gaussian = sizes * xp.exp(-(standard**2) / 2) / math.sqrt(2 * math.pi)
    return Rule(
        (xp.where(is_needle, centre + width * standard, nodes),),
        xp.where(is_needle, gaussian, widths * width * xp.cosh(steps) * density),
    )


def _moments(distribution: Distribution) -> tuple[Values, Values]:
    try:
        return floats(distribution.mean), xp.sqrt(floats(distribution.variance))
    except NotImplementedError:
        return floats(np.nan), floats(np.nan)


def _independent(distribution: Distribution, window: Window) -> Rule:
    """Each variable's rule is worked out for both sets of parameters, and one is kept."""

    def along(index: int, inside: Window) -> tuple[Values, Values]:
        ((_, base),) = _components(distribution.base_dist)
        (nodes,), weights, *_ = _rule(base, _with_axis(inside))
        shape = (*np.broadcast_shapes(nodes.shape, weights.shape)[:-1], 2)
        nodes, weights = (xp.broadcast_to(x, shape)[..., index] for x in (nodes, weights))
        return nodes, weights

    first, weights = along(0, _with_axis(window))
    second, shares = along(1, _second_window(window, first))
    return Rule((first, second), weights * shares)


def _multivariate_normal(distribution: Distribution, window: Window) -> Rule:
    mean, factor = floats(distribution.loc), floats(distribution.scale_tril)
    (first,), weights, *_ = _normal(_with_axis(window), mean[..., 0], factor[..., 0, 0])
    centre = mean[..., 1] + factor[..., 1, 0] * (first - mean[..., 0]) / factor[..., 0, 0]
    (second,), shares, *_ = _normal(_second_window(window, first), centre, factor[..., 1, 1])
    return Rule((first, second), weights * shares)


def _second_window(window: Window, first: Values) -> Window:
    return window.given(first).mapped(lambda x: xp.broadcast_to(x, first.shape))


_JOINT_RULES = {"Independent": _independent, "MultivariateNormal": _multivariate_normal}
