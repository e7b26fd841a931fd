"""A user's function or distribution as a log density of named variables."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdet.errors import InputError
from jaxpdet.population.guarded import with_finite_slopes

CONDITIONS = ("m1", "q", "z")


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
    given = tuple(required_names(source, label)[len(own) :])
    allowed = [name for name in CONDITIONS if name not in own]
    if unknown := [name for name in given if name not in allowed]:
        raise InputError(
            f"{label} takes {', '.join(own)} first, and may then ask for "
            f"{', '.join(allowed) or 'nothing else'} by name; it also asks for "
            f"{', '.join(unknown)}. Rename that, or bind it with functools.partial. "
            "help(jaxpdet.Population) lists the signatures."
        )
    try:
        inspect.signature(source).bind(*own, **dict.fromkeys(given))
    except TypeError as error:
        raise InputError(
            f"{label} must take {', '.join(own)} as its first arguments, by position: {error}."
        ) from None
    except ValueError:  # a built-in
        pass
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
        point = jnp.where(inside[..., None] if event_shape else inside, point, safe)
        return jnp.where(inside, distribution.log_prob(point), -jnp.inf)

    return Factor(label, log_density, own, edges=_support_edges(distribution))


def _support_edges(distribution: Any) -> tuple[Any, ...]:
    """The ends of the support, as numbers; for an event of several variables, as pairs."""
    if parts := getattr(distribution, "component_distributions", None):
        return tuple(edge for part in parts for edge in _support_edges(part))
    support = getattr(distribution.support, "base_constraint", distribution.support)
    ends = [getattr(support, n) for n in ("lower_bound", "upper_bound") if hasattr(support, n)]
    if distribution.event_shape:
        size = distribution.event_shape[0]
        return tuple(end if np.ndim(end) else (end,) * size for end in ends)
    return tuple(edge for end in ends for edge in (jnp.ravel(end) if np.ndim(end) else [end]))
