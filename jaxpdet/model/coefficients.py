"""Named coefficients as one flat vector, in the order of their form."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpdet.errors import InputError
from jaxpdet.kernels.arrays import is_traced
from jaxpdet.model.forms.base import Coefficients, Form


class ReadOnly(Mapping[str, Any]):
    """Named values, whose NumPy arrays are handed out as new read-only views.

    JAX remembers the precision in which it first traced an array object, and then fails on that
    object in the other. Fits switch to float64 and back, so JAX must never meet the kept one.
    """

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = dict(values)

    def __getitem__(self, name: str) -> Any:
        value = self._values[name]
        if type(value) is np.ndarray:
            value = value.view()
            value.flags.writeable = False
        return value

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(self._values)


def flat_names(form: Form) -> tuple[str, ...]:
    """`D0` for a number; `mass[0]`, `mass[1]`, ... for a series."""
    names: list[str] = []
    for name, value in form.start().items():
        names += [f"{name}[{k}]" for k in range(len(value))] if np.ndim(value) else [name]
    return tuple(names)


def flatten(form: Form, coefficients: Coefficients, xp: Any = jnp) -> Any:
    return xp.concatenate([xp.ravel(xp.asarray(coefficients[name])) for name in form.start()])


def unflatten(form: Form, vector: Any) -> dict[str, Any]:
    coefficients, first = {}, 0
    for name, value in form.start().items():
        coefficients[name] = vector[first : first + len(value)] if np.ndim(value) else vector[first]
        first += np.size(value)
    return coefficients


def checked(form: Form, coefficients: Coefficients) -> dict[str, Any]:
    """The coefficients of a form, all there and finite, as float64 copies unless traced."""
    start = form.start()
    if set(coefficients) != set(start):
        raise InputError(
            f"The {form.name} form has the coefficients {', '.join(start)}. "
            f"Missing: {sorted(set(start) - set(coefficients))}; "
            f"unknown: {sorted(set(coefficients) - set(start))}."
        )
    result = {}
    for name, neutral in start.items():
        value = coefficients[name]
        if not is_traced(value):
            if np.asarray(value).dtype.kind not in "fiu" or not np.isfinite(value).all():
                raise InputError(f"The coefficient {name} must be a finite number; got {value!r}.")
            value = np.array(value, dtype=float)
            if name.rpartition("/")[2] == "D0" and np.any(value <= 0):
                raise InputError(f"The coefficient {name} must be positive; got {value}.")
        if np.shape(value) != np.shape(neutral):
            raise InputError(
                f"The coefficient {name} must have the shape {np.shape(neutral)}; got"
                f" {np.shape(value)}."
            )
        result[name] = value
    return result
