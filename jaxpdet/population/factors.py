"""A user's function or distribution as a log density of named variables."""

import inspect
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdet.errors import InputError
from jaxpdet.kernels.smooth import exprel
from jaxpdet.population.guarded import with_finite_slopes

CONDITIONS = ("m1", "q", "z")
# Argument names that plainly mean one variable, and so cannot stand for another.
_MEANINGS = {
    **dict.fromkeys(["m1", "m_1", "mass_1", "mass_1_source"], "m1"),
    **dict.fromkeys(["m2", "m_2", "mass_2", "mass_2_source"], "m2"),
    **dict.fromkeys(["q", "mass_ratio"], "q"),
    **dict.fromkeys(["z", "redshift"], "z"),
    **{name: name for name in ("mass_1_detector", "mass_2_detector", "chi_eff", "chi_p")},
}


class Factor(NamedTuple):
    """One term of a population's log density.

    Attributes:
        label: the keyword that it came from, for messages.
        function: takes `own` by position, then `given` by name.
        own: the variables that it is a density in.
        given: the variables that it is conditional on.
        edges: where the support of a distribution in one variable ends.
    """

    label: str
    function: Callable[..., Any]
    own: tuple[str, ...]
    given: tuple[str, ...] = ()
    edges: tuple[Any, ...] = ()

    @property
    def variables(self) -> tuple[str, ...]:
        return self.own + self.given

    def __call__(self, values: Mapping[str, Any]) -> Array:
        """The log density, with the shape that its variables broadcast to."""
        shape = np.broadcast_shapes(*(np.shape(values[name]) for name in self.variables))
        return with_finite_slopes(lambda: self._evaluate(values, shape))

    def _evaluate(self, values: Mapping[str, Any], shape: tuple[int, ...]) -> Array:
        result = self.function(
            *(values[name] for name in self.own), **{name: values[name] for name in self.given}
        )
        if result is None or is_distribution(result) or not _fits(np.shape(result), shape):
            got = f"the shape {np.shape(result)}" if np.ndim(result) else type(result).__name__
            raise InputError(
                f"{self.label} must return a log density that broadcasts to {shape}, the shape of "
                f"its arguments; got {got}. Use jax.vmap for several populations at once."
            )
        return jnp.broadcast_to(jnp.asarray(result, float), shape)


def _fits(shape: tuple[int, ...], into: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], into[::-1], strict=False)
    return len(shape) <= len(into) and all(size in (1, full) for size, full in pairs)


def is_distribution(value: Any) -> bool:
    return hasattr(value, "log_prob") and hasattr(value, "support")


def required_names(function: Any, label: str) -> list[str]:
    """The parameters that have no default, in order."""
    if not callable(function):
        raise InputError(
            f"{label} must be a function that returns a log density, or a numpyro distribution; "
            f"got {type(function).__name__}."
        )
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # a built-in
        return []
    return [
        item.name
        for item in parameters
        if item.default is item.empty and item.kind not in (item.VAR_POSITIONAL, item.VAR_KEYWORD)
    ]


def as_factor(label: str, source: Any, own: tuple[str, ...]) -> Factor:
    """`source` as a density in `own`, conditional on whatever else it asks for."""
    if is_distribution(source):
        return _from_distribution(label, source, own)
    names = required_names(source, label)
    given = tuple(names[len(own) :])
    allowed = [name for name in CONDITIONS if name not in own]
    if unknown := [name for name in given if name not in allowed]:
        raise InputError(
            f"{label} takes {', '.join(own)} first, and may then ask for "
            f"{', '.join(allowed) or 'nothing else'} by name; it also asks for "
            f"{', '.join(unknown)}. Rename that, or bind it with functools.partial. "
            "help(jaxpdet.Population) lists the signatures."
        )
    for name, variable in zip(names, own, strict=False):
        if _MEANINGS.get(name, variable) != variable:
            raise InputError(
                f"{label} is a density in {', '.join(own)}, in that order, so its argument {name} "
                f"would be given {variable}. Write it in those variables; a density in m2 = q m1 "
                "becomes one in q when multiplied by m1."
            )
    try:
        signature = inspect.signature(source)
        signature.bind(*own, **dict.fromkeys(given))
    except TypeError as error:
        raise InputError(
            f"{label} must take {', '.join(own)} as its first arguments, by position: {error}."
        ) from None
    except ValueError:  # a built-in
        return Factor(label, source, own, given)
    for item in list(signature.parameters.values())[len(own) :]:
        is_unbound = item.kind is item.POSITIONAL_OR_KEYWORD
        if item.name in allowed and item.name not in given and is_unbound:
            raise InputError(
                f"{label} has a default for {item.name}, so it would not be given {item.name}. "
                "Remove the default to depend on it, or fix it with functools.partial."
            )
    return Factor(label, source, own, given)


def _from_distribution(label: str, distribution: Any, own: tuple[str, ...]) -> Factor:
    event_shape = () if len(own) == 1 else (len(own),)
    if distribution.batch_shape or tuple(distribution.event_shape) != event_shape:
        raise InputError(
            f"{label} needs one distribution of {', '.join(own)}, with the event shape "
            f"{event_shape}; got the batch shape {distribution.batch_shape} and the event shape "
            f"{distribution.event_shape}."
        )

    def log_density(*values: Array) -> Array:
        point = jnp.stack(jnp.broadcast_arrays(*values), axis=-1) if event_shape else values[0]
        # Outside its support, log_prob may be finite or NaN.
        inside = distribution.support(point)
        safe = distribution.support.feasible_like(point)
        if ends := _transformed_ends(distribution):
            inside, safe = (
                (point >= jnp.minimum(*ends)) & (point <= jnp.maximum(*ends)),
                sum(ends) / 2,
            )
        point = jnp.where(inside[..., None] if event_shape else inside, point, safe)
        return jnp.where(inside, _log_prob(distribution, point), -jnp.inf)

    return Factor(label, log_density, own, edges=_support_edges(distribution))


def _log_prob(distribution: Any, x: Array) -> Array:
    if type(distribution).__name__ != "DoublyTruncatedPowerLaw":
        return distribution.log_prob(x)
    # numpyro's own (0.22) has wrong gradients in both of its edges.
    low, high, power = distribution.low, distribution.high, jnp.asarray(distribution.alpha + 1.0)
    span = jnp.log(high / jnp.where(low > 0, low, high / 2))
    norm = jnp.where(low > 0, span * exprel(-power * span), 1 / jnp.where(low > 0, 1, power))
    return (power - 1) * jnp.log(x / high) - jnp.log(high * norm)


def _transformed_ends(distribution: Any) -> tuple[Any, ...]:
    """The ends of a bounded distribution that was shifted or scaled: numpyro loses them."""
    if distribution.event_shape or hasattr(distribution.support, "lower_bound"):
        return ()
    base = getattr(distribution, "base_dist", None)
    if not (hasattr(distribution, "transforms") and len(ends := _support_edges(base)) == 2):
        return ()
    return tuple(reduce(lambda x, step: step(x), distribution.transforms, end) for end in ends)


def _support_edges(distribution: Any) -> tuple[Any, ...]:
    """The ends of the support, as numbers; for an event of several variables, as pairs."""
    if parts := getattr(distribution, "component_distributions", None):
        return tuple(edge for part in parts for edge in _support_edges(part))
    if moved := _transformed_ends(distribution):
        return moved
    support = getattr(distribution.support, "base_constraint", distribution.support)
    ends = [getattr(support, n) for n in ("lower_bound", "upper_bound") if hasattr(support, n)]
    if distribution.event_shape:
        size = distribution.event_shape[0]
        return tuple(end if np.ndim(end) else (end,) * size for end in ends)
    return tuple(edge for end in ends for edge in (jnp.ravel(end) if np.ndim(end) else [end]))
