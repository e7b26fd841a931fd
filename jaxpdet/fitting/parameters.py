"""The free coefficients of a fit, as unbounded numbers that an optimiser can move."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpdet.errors import InputError
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.coefficients import flat_names, flatten, unflatten
from jaxpdet.model.forms.base import Bound, FittableForm


@dataclass(frozen=True)
class Parameters:
    """Which entries of a form's flat coefficient vector are free."""

    form: FittableForm
    free: tuple[int, ...]

    def _bounded(self) -> list[tuple[str, int, Bound]]:
        """Free coefficients with bounds, those that depend on others last."""
        names = [flat_names(self.form)[index] for index in self.free]
        bounded = [
            (name, names.index(name), bound)
            for name, bound in self.form.bounds().items()
            if name in names
        ]
        return sorted(bounded, key=lambda entry: callable(entry[2][0]))

    def coefficients(self, position: Any, held: Any) -> dict[str, Any]:
        """All coefficients: `held`, a flat vector, with the free ones taken from `position`."""
        c = unflatten(self.form, jnp.asarray(held).at[np.array(self.free)].set(position))
        for name, _, (low, high) in self._bounded():
            floor = low(c) if callable(low) else low
            c[name] = floor + (
                jnp.exp(c[name]) if high is None else (high - floor) * jax.nn.sigmoid(c[name])
            )
        return c

    def position(self, vector: Floats) -> Floats:
        """The inverse of `coefficients`."""
        c, position = unflatten(self.form, vector), vector[list(self.free)]
        for name, index, (low, high) in self._bounded():
            floor = float(low(c)) if callable(low) else low
            if not floor < c[name] < (np.inf if high is None else high):
                raise InputError(
                    f"{name} must start above {floor:.4g} and below {high or np.inf}; got"
                    f" {c[name]}."
                )
            position[index] = np.log((c[name] - floor) / (1 if high is None else high - c[name]))
        return position


def _entries(form: FittableForm, name: str) -> list[int]:
    """Where a coefficient, a whole series or one term like `mass[3]` lies in the flat vector."""
    found = [k for k, flat in enumerate(flat_names(form)) if name in (flat, flat.partition("[")[0])]
    if not found:
        raise InputError(
            f"The {form.name} form has no coefficient {name!r}. It has: {', '.join(form.start())}."
        )
    return found


def choose_parameters(
    form: FittableForm, *, start: Mapping[str, Any], fixed: Mapping[str, Any], free: Collection[str]
) -> tuple[Parameters, Floats]:
    """The free entries, and the flat vector of starting and held values."""
    free = [free] if isinstance(free, str) else free
    vector = flatten(form, form.start(), np).astype(float)
    for name, value in [*start.items(), *fixed.items()]:
        entries = _entries(form, name)
        if np.shape(value) not in ((), (len(entries),)) or not np.isfinite(value).all():
            raise InputError(f"{name} takes {len(entries)} finite number(s); got {value!r}.")
        # One number for a series means that constant, not that value for every term.
        constant = np.ndim(value) == 0 and len(entries) > 1
        vector[entries] = np.eye(len(entries))[0] * value if constant else value
    held = {k for name in fixed for k in _entries(form, name)}
    freed = {k for name in free for k in _entries(form, name)}
    if held & freed:
        raise InputError(f"{flat_names(form)[min(held & freed)]} cannot be both fixed and free.")
    held |= {k for name in form.held for k in _entries(form, name)} - freed
    for name, (low, high) in form.bounds().items():
        if name in fixed and not callable(low) and not low < fixed[name] <= (high or np.inf):
            raise InputError(
                f"{name} must lie above {low} and up to {high or np.inf}; got {fixed[name]}."
            )
    if len(held) == len(vector):
        raise InputError("Every coefficient is fixed, so there is nothing to fit.")
    return Parameters(form, tuple(k for k in range(len(vector)) if k not in held)), vector
