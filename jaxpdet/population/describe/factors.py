"""A user's function, part or distribution as a log density of named variables."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdet.errors import InputError
from jaxpdet.kernels.arrays import Values, is_compiling, is_traced, on_device
from jaxpdet.model.inputs import ALIGNED_SPINS
from jaxpdet.population.describe import chunks
from jaxpdet.population.describe.distributions import DistributionPart, is_distribution
from jaxpdet.population.describe.finite_slopes import with_finite_slopes, without_slopes

Density: TypeAlias = Callable[..., Any]
"""A function that returns a log density, a `Part`, or a numpyro distribution."""

CONDITIONS = ("m1", "q", "z")
# Argument names that plainly mean one variable, and so cannot stand for another.
_MEANINGS = {
    **dict.fromkeys(["m1", "m_1", "mass_1", "mass_1_source"], "m1"),
    **dict.fromkeys(["m2", "m_2", "mass_2", "mass_2_source"], "m2"),
    **dict.fromkeys(["q", "mass_ratio"], "q"),
    **dict.fromkeys(["z", "redshift"], "z"),
    **{name: name for name in ("mass_1_detector", "mass_2_detector", "chi_eff", "chi_p")},
    **{name: name for name in (*ALIGNED_SPINS, "cos_inclination", "sin_declination")},
    **dict.fromkeys(["inclination", "iota", "theta_jn"], "inclination"),
    **dict.fromkeys(["declination", "dec"], "declination"),
}


class Factor(NamedTuple):
    """One term of a population's log density.

    Attributes:
        label: the keyword that it came from, for messages.
        function: takes `own` by position, then `given` by name.
        own: the variables that it is a density in.
        given: the variables that it is conditional on.
        is_part: whether `function` has a rule of its own.
    """

    label: str
    function: Any  # a Density, and a Part if `is_part`
    own: tuple[str, ...]
    given: tuple[str, ...] = ()
    is_part: bool = False

    @property
    def variables(self) -> tuple[str, ...]:
        return self.own + self.given

    @property
    def atoms(self) -> list[tuple[Values, Values]]:
        """Its point masses, as (weight, place). Its density leaves them out."""
        return self.function.atoms if isinstance(self.function, DistributionPart) else []

    def __call__(self, values: Mapping[str, Values]) -> Array:
        """The log density, with the shape that its variables broadcast to."""
        arrays = {name: on_device(values[name]) for name in self.variables}
        return with_finite_slopes(lambda: self.unguarded(arrays))

    def at_nodes(self, values: Mapping[str, Values], *, has_gradient: bool = True) -> Values:
        """The same, but in NumPy if nothing is traced."""
        nodes = [values[name] for name in self.variables]
        if (
            not (is_traced(nodes) or is_compiling())
            and (known := self._in_chunks(nodes)) is not None
        ):
            return known
        if has_gradient:
            return self(values)
        arrays = {name: on_device(values[name]) for name in self.variables}
        return without_slopes(lambda: self.unguarded(arrays))

    def _in_chunks(self, nodes: list[Values]) -> np.ndarray | None:
        """None if the function closes over something that is traced."""
        (pieces, shape), results = chunks.split(nodes), []
        for piece in pieces:
            arrays = dict(zip(self.variables, map(on_device, piece), strict=True))
            if is_traced(result := self.unguarded(arrays)):
                return None
            results.append(result)
        return chunks.joined(results, shape)

    def unguarded(self, values: Mapping[str, Array]) -> Array:
        shape = np.broadcast_shapes(*(np.shape(values[name]) for name in self.variables))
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


def required_names(function: Density, label: str) -> list[str]:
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


def as_factor(label: str, source: Density, own: tuple[str, ...]) -> Factor:
    """`source` as a density in `own`, conditional on whatever else it asks for."""
    if is_distribution(source):
        return _from_distribution(label, source, own)
    if hasattr(source, "event_shape"):
        _check_event_shape(label, source, own)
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
            hint = "; a density in m2 = q m1 becomes one in q when multiplied by m1"
            raise InputError(
                f"{label} is a density in {', '.join(own)}, in that order, so its argument {name} "
                f"would be given {variable}. Write it in those variables{hint * ('q' in own)}."
            )
    try:
        signature = inspect.signature(source)
        signature.bind(*own, **dict.fromkeys(given))
    except TypeError as error:
        raise InputError(
            f"{label} must take {', '.join(own)} as its first arguments, by position: {error}."
        ) from None
    except ValueError:  # a built-in
        return Factor(label, source, own)
    for item in list(signature.parameters.values())[len(own) :]:
        is_unbound = item.kind is item.POSITIONAL_OR_KEYWORD
        if item.name in allowed and item.name not in given and is_unbound:
            raise InputError(
                f"{label} has a default for {item.name}, so it would not be given {item.name}. "
                "Remove the default to depend on it, or fix it with functools.partial."
            )
    # The nodes in z are those of the table of pdet.
    is_part = _has_own_rule(source) and own != ("z",)
    if is_part and given:
        raise InputError(
            f"{label} has a rule, so it cannot depend on {', '.join(given)}. Give it as a plain "
            "function, or let it be a part of both variables."
        )
    return Factor(label, source, own, given, is_part)


def _has_own_rule(source: Density) -> bool:
    """A rule that a subclass or wrapper has taken over with another density is not its own."""
    if inspect.getattr_static(source, "rule", None) is None or not callable(source.rule):  # type: ignore[attr-defined]
        return False
    owner = next((kind for kind in type(source).__mro__ if "rule" in vars(kind)), object)
    return vars(owner).get("__call__", type(source).__call__) is type(source).__call__


def _check_event_shape(label: str, source: Any, own: tuple[str, ...]) -> None:
    expected, batch = () if len(own) == 1 else (len(own),), getattr(source, "batch_shape", ())
    if batch or tuple(source.event_shape) != expected:
        raise InputError(
            f"{label} needs one distribution of {', '.join(own)}, with the event shape "
            f"{expected}; got the batch shape {batch} and the event shape {source.event_shape}."
        )


def _from_distribution(label: str, distribution: Density, own: tuple[str, ...]) -> Factor:
    _check_event_shape(label, distribution, own)
    part = DistributionPart.of(distribution)
    if part.is_joint and any(type(inner).__name__ == "Delta" for _, inner in part.components):
        raise InputError(f"{label} has a point mass in several variables. Give each its own Delta.")
    return Factor(label, part, own, is_part=part.has_rule)
