"""pdet by inclination and declination: any form, with the pattern of a simulated network."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxpdet.kernels.binary import Binary
from jaxpdet.model.forms.base import FORMS, Coefficients, Form
from jaxpdet.model.forms.combined import Combined, Composite, log_add, runs_of
from jaxpdet.model.forms.network import Simulated
from jaxpdet.model.forms.pattern import Curves, Pattern

_CHUNK = 2**12


@dataclass(frozen=True)
class Wrapper(Composite):
    """A form that has the coefficients and the values of another."""

    inner: Form

    @property
    def uses_chi_p(self) -> bool:
        return True  # precession blurs the inclination

    @property
    def members(self) -> list[Form]:
        return [self.inner]

    def start(self) -> dict[str, Any]:
        return self.inner.start()

    def _moved(self, c: Coefficients, change: Coefficients) -> dict[str, Any]:
        return self.inner._moved(c, change)

    def pdet(self, c: Coefficients, binary: Binary, distance: Array) -> Array:
        return self.inner.pdet(c, binary, distance)

    def log_pdet(self, c: Coefficients, binary: Binary, distance: Array) -> Array:
        return self.inner.log_pdet(c, binary, distance)

    def dmid(self, c: Coefficients, binary: Binary) -> Array:
        return self.inner.dmid(c, binary)

    def emax(self, c: Coefficients, binary: Binary) -> Array:
        return self.inner.emax(c, binary)


@dataclass(frozen=True)
class Oriented(Wrapper):
    """The form of one run, and the pattern of its detectors."""

    name = "oriented"
    pattern: Pattern = field(repr=False)

    def settings(self) -> dict[str, Any]:
        mass_range, angles = self.pattern
        inner = {"form": self.inner.name, "settings": self.inner.settings()}
        return inner | {"mass_range": mass_range, "angles": angles}

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        inner = FORMS[settings["form"]].from_settings(settings["settings"])
        return cls(inner, Pattern.checked(settings["mass_range"], settings["angles"]))


def has_angles(form: Form) -> bool:
    if isinstance(form, Combined):
        return all(map(has_angles, form.members))
    return isinstance(form, Simulated | Oriented)


def in_chunks(function: Callable[..., Array], binary: Binary, distance: Array, *more: Any) -> Array:
    """A function of arguments that broadcast, as a traced loop. It may add last axes.

    The loop bounds the memory: by angle, each binary takes hundreds of numbers along the way.
    """
    rows = binary, distance, *more
    if math.prod(np.broadcast_shapes(*map(np.shape, (*binary, distance)))) <= _CHUNK:
        return function(*rows)
    shape = np.broadcast_shapes(*map(np.shape, jax.tree.leaves(rows)))
    size = math.prod(shape)

    def chunks(column: Array) -> Array:  # of one size, so as to compile only one
        flat = jnp.broadcast_to(column, shape).ravel()
        return jnp.pad(flat, (0, -size % _CHUNK), mode="edge").reshape(-1, _CHUNK)

    result = jax.lax.map(jax.checkpoint(lambda row: function(*row)), jax.tree.map(chunks, rows))
    added = result.shape[2:]
    return result.reshape(-1, *added)[:size].reshape(*shape, *added)


def log_pdet_by_angle(
    form: Form,
    c: Coefficients,
    binary: Binary,
    distance: Array,
    cos_inclination: Float[ArrayLike, "*#binaries #i 1"],
    sin_declination: Float[ArrayLike, "*#binaries 1 #d"],
) -> Float[Array, "*binaries i d"]:
    """For a form that `has_angles`."""

    def of_run(row: list[Array]) -> Array:
        mass_range, numbers, log_mean, log_most = row
        curves = Curves.of_pattern(mass_range, numbers, binary)
        log_shares = curves.log_shares(log_mean - log_most, cos_inclination, sin_declination)
        return jnp.minimum(log_mean[..., None, None] + log_shares, log_most[..., None, None])

    shares, rows = [], []
    for share, run, own in runs_of(form, c):
        log_mean, log_most = run.log_pdet(own, binary, distance), jnp.log(run.emax(own, binary))
        pattern = (jnp.asarray(np.array(x), log_mean.dtype) for x in run.pattern)
        rows.append([*pattern, log_mean, log_most])
        shares.append(math.log(share))
    # A loop, so that the pattern is compiled once for all the runs of a catalogue.
    columns = [jnp.stack(jnp.broadcast_arrays(*column)) for column in zip(*rows, strict=True)]
    each = jax.lax.map(of_run, columns) if len(rows) > 1 else [of_run(rows[0])]
    return jnp.minimum(reduce(log_add, map(jnp.add, shares, each)), 0)
