"""Several runs as one form: the mean of their pdet, weighted by observing time."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxpdet.kernels.binary import Binary
from jaxpdet.kernels.smooth import log_logistic
from jaxpdet.model.forms.base import FORMS, Coefficients, Form


class Run(NamedTuple):
    label: str
    form: Form
    share: float


def log_add(first: Array, second: Array) -> Array:
    """`logaddexp`, whose own gradient is lost to rounding in the far tail, where both are -1e15."""
    gap = first - second
    return jnp.where(gap > 0, first, second) - log_logistic(jnp.where(gap > 0, -gap, gap))


@partial(jax.jit, static_argnums=(0, 1))
def _of_run(form: Form, quantity: str, *arguments: Any) -> Array:
    """Jitted, so that runs of one form are traced once."""
    return getattr(form, quantity)(*arguments)


class Composite(Form):
    """A form that is made of others, and needs whatever any of them does."""

    @property
    @abstractmethod
    def members(self) -> list[Form]: ...

    @property
    def uses_chi_p(self) -> bool:
        return any(form.uses_chi_p for form in self.members)

    @property
    def needs_chi_p(self) -> bool:
        return any(form.needs_chi_p for form in self.members)

    @property
    def sharpness(self) -> float:
        return max(form.sharpness for form in self.members)

    @property
    def least_z_max(self) -> float:
        return max(form.least_z_max for form in self.members)


@dataclass(frozen=True)
class Combined(Composite):
    """Coefficients are those of the runs, named `<run>/<coefficient>`."""

    name = "combined"
    runs: tuple[Run, ...]

    @property
    def members(self) -> list[Form]:
        return [run.form for run in self.runs]

    def start(self) -> dict[str, Any]:
        return {
            f"{run.label}/{name}": value
            for run in self.runs
            for name, value in run.form.start().items()
        }

    def _parts(self, c: Coefficients) -> Iterator[tuple[float, Form, Coefficients]]:
        for label, form, share in self.runs:
            yield share, form, {name: c[f"{label}/{name}"] for name in form.start()}

    def _moved(self, c: Coefficients, change: Coefficients) -> dict[str, Any]:
        runs = zip(self.runs, self._parts(c), self._parts(change), strict=True)
        return {
            f"{run.label}/{name}": value
            for run, (*_, own), (*_, step) in runs
            for name, value in run.form._moved(own, step).items()
        }

    def pdet(self, c: Coefficients, binary: Binary, distance: Array) -> Array:
        terms = [
            share * _of_run(form, "pdet", own, binary, distance)
            for share, form, own in self._parts(c)
        ]
        return jnp.minimum(reduce(jnp.add, terms), 1)

    def log_pdet(self, c: Coefficients, binary: Binary, distance: Array) -> Array:
        terms = [
            math.log(share) + _of_run(form, "log_pdet", own, binary, distance)
            for share, form, own in self._parts(c)
        ]
        return jnp.minimum(reduce(log_add, terms), 0)

    def emax(self, c: Coefficients, binary: Binary) -> Array:
        return reduce(
            jnp.add,
            [share * _of_run(form, "emax", own, binary) for share, form, own in self._parts(c)],
        )

    def dmid(self, c: Coefficients, binary: Binary) -> Array:
        """Where the mean pdet is half the mean emax. That lies between the dmid of the runs."""
        each = [jnp.log(_of_run(form, "dmid", own, binary)) for _, form, own in self._parts(c)]
        half = self.emax(c, binary) / 2

        def surplus(log_distance: Array) -> Array:
            return self.pdet(c, binary, jnp.exp(log_distance)) - half

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            too_near = surplus(middle) > 0
            return jnp.where(too_near, middle, ends[0]), jnp.where(too_near, ends[1], middle)

        ends = reduce(jnp.minimum, each), reduce(jnp.maximum, each)
        root = jax.lax.stop_gradient(jax.lax.fori_loop(0, 30, halve, ends)[0])
        # One Newton step polishes the root and carries its gradient.
        value, slope = jax.jvp(surplus, (root,), (jnp.ones_like(root),))
        return jnp.exp(root - value / jax.lax.stop_gradient(jnp.minimum(slope, -1e-12)))

    def settings(self) -> dict[str, Any]:
        return {
            "runs": [
                {"label": label, "share": share, "form": form.name, "settings": form.settings()}
                for label, form, share in self.runs
            ]
        }

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        return cls(
            tuple(
                Run(
                    run["label"],
                    FORMS[run["form"]].from_settings(run["settings"]),
                    float(run["share"]),
                )
                for run in settings["runs"]
            )
        )


def runs_of(
    form: Form, c: Coefficients, share: float = 1.0
) -> Iterator[tuple[float, Any, Coefficients]]:
    """Each run's share of the time, its form and its coefficients, however they are nested."""
    if isinstance(form, Combined):
        for own_share, own_form, own in form._parts(c):
            yield from runs_of(own_form, own, share * own_share)
    else:
        yield share, form, c
