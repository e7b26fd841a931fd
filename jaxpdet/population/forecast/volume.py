"""The volume within which the searches find a binary of given masses and spins."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdet._support import warn
from jaxpdet.errors import InputError, JaxpdetWarning
from jaxpdet.kernels.arrays import Scalar, is_compiling
from jaxpdet.kernels.cosmology import Cosmology
from jaxpdet.kernels.quadrature import gauss_legendre
from jaxpdet.model import inputs
from jaxpdet.model.model import Model, require_model
from jaxpdet.population.integrate import checks

NODES = 128
# The rule is even in ln z above this redshift and in z below it. pdet falls over a fixed span of
# ln z, so one set of nodes serves every mass, and distances are computed once for all binaries.
_KNEE = 3e-3


class Integral(NamedTuple):
    """What the volumes of all binaries have in common."""

    model: Model
    cosmology: Cosmology
    kappa: Scalar
    z_max: Scalar


def default_z_max(model: Model) -> Array:
    # Not the edge of the domain alone: that of several runs is the edge of the least sensitive.
    edge = Cosmology().redshift_at_luminosity_distance(model.domain.luminosity_distance[1])
    return jnp.maximum(edge, model.form.least_z_max)


def _shells(integral: Integral, values: Mapping[str, ArrayLike]) -> tuple[dict[str, Any], Array]:
    """Each binary at each node, along a last axis, and the volume that the node stands for."""
    dtype = jnp.promote_types(jnp.result_type(*values.values(), 1.0), jnp.float32)
    kappa, z_max = (jnp.asarray(x, dtype)[..., None] for x in (integral.kappa, integral.z_max))
    nodes, weights = (jnp.asarray(x, dtype) for x in gauss_legendre(NODES))
    span = jnp.log1p(z_max / _KNEE)
    z = _KNEE * jnp.expm1(span * nodes)
    volumes = weights * span * (z + _KNEE) * integral.cosmology.differential_comoving_volume(z)
    volumes = jnp.where(z_max > 0, volumes * (1 + z) ** (kappa - 1), jnp.nan)
    binary = {name: jnp.asarray(value, dtype)[..., None] for name, value in values.items()}
    return binary | {"redshift": z, "cosmology": integral.cosmology}, volumes


@jax.jit
def volume_kernel(integral: Integral, values: dict[str, ArrayLike]) -> Array:
    binary, volumes = _shells(integral, values)
    return jnp.sum(integral.model.pdet(**binary) * volumes, axis=-1)


@jax.jit
def volume_and_outside_kernel(integral: Integral, values: dict[str, ArrayLike]) -> Array:
    """The volume and, roughly, its part from outside the fitted domain, along a last axis."""
    binary, volumes = _shells(integral, values)
    found = integral.model.pdet(**binary) * volumes
    outside = jnp.where(integral.model.outside_domain(**binary), found, 0)
    return jnp.stack([found.sum(axis=-1), outside.sum(axis=-1)], axis=-1)


def checked_integral(
    model: Model, cosmology: Cosmology, kappa: ArrayLike, z_max: ArrayLike | None
) -> Integral:
    require_model(model)
    limits = inputs.as_arrays(
        {"kappa": kappa, "z_max": default_z_max(model) if z_max is None else z_max}
    )
    for name, expected, low in (("kappa", "finite", -jnp.inf), ("z_max", "positive and finite", 0)):
        value = limits[name]
        if not inputs.is_traced(value):
            with jax.ensure_compile_time_eval():
                if not jnp.all((value > low) & (value < jnp.inf)):
                    raise InputError(f"{name} must be {expected}; got {value}.")
    return Integral(model, cosmology, **limits)


def unchecked_volume(model: Model, **arguments: Any) -> Array:
    """`sensitive_volume` with no warning, for a search that passes through many models."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxpdetWarning)
        return sensitive_volume(model, **arguments)


def sensitive_volume(
    model: Model,
    *,
    mass_1_source: ArrayLike,
    mass_2_source: ArrayLike,
    kappa: ArrayLike = 0.0,
    z_max: ArrayLike | None = None,
    cosmology: Cosmology | None = None,
    **spins: ArrayLike,
) -> Array:
    """The volume within which the searches find a binary of given masses and spins, in Gpc^3.

    It is the integral of pdet (1 + z)^(kappa - 1) over comoving volume, from z = 0 to `z_max`.
    Binaries that merge at R (1 + z)^kappa per Gpc^3 and source-frame year give
    R * volume * `model.observing_time` detections. Arguments broadcast and may be traced; the
    result has their precision. Each binary takes 128 values of pdet: for millions of
    them, use `jaxpdet.predict`, which works in chunks. A call that is not traced warns if over
    5 % of any volume comes from outside the fitted domain.

    Args:
        model: a `Model`, as from `jaxpdet.load`.
        mass_1_source: the source-frame mass of one body, in Msun.
        mass_2_source: that of the other, which may be the heavier.
        kappa: the rate grows as (1 + z)^kappa. With 0 it is constant per comoving volume.
        z_max: by default 3, or the greatest redshift of the model's domain if that is more. It is
            50 for a model that includes a simulated network.
        cosmology: by default that of the LVK injections.
        **spins: as for `Model.pdet`. Without any, the binary does not spin.

    Returns:
        The volume, in the shape that the arguments broadcast to.

    Raises:
        InputError: if a value is impossible, or a distance or a detector-frame mass is given.
    """
    if misplaced := sorted(spins.keys() & {*inputs.DISTANCES, *inputs.DETECTOR_MASSES}):
        raise InputError(
            "A sensitive volume covers every distance at fixed source-frame masses, so it takes no"
            f" {misplaced[0]}. To end the integral sooner, pass z_max."
        )
    binary = {"mass_1_source": mass_1_source, "mass_2_source": mass_2_source, **spins}
    values, cosmology = inputs.split_keywords(
        binary | {"redshift": 0.0, "cosmology": cosmology},
        needs_distance=True,
        needs_chi_p=model.form.needs_chi_p,
    )
    del values["redshift"]
    integral = checked_integral(model, cosmology, kappa, z_max)
    inputs.as_arrays(values | {"kappa": integral.kappa, "z_max": integral.z_max})  # they broadcast
    if inputs.is_traced(integral, values) or is_compiling():
        return volume_kernel(integral, values)
    both = volume_and_outside_kernel(integral, values)
    volume, outside = np.moveaxis(np.asarray(both), -1, 0)
    if not np.isfinite(volume).all():
        inputs.check_values(values)
        raise InputError(
            f"The sensitive volume is undefined. Check kappa, that {cosmology} is possible, and"
            " that masses are in Msun."
        )
    shares = outside / np.where(volume > 0, volume, 1)
    many = np.count_nonzero(shares > checks.MOST_OUTSIDE_DOMAIN)
    of = "the volume" if shares.size == 1 else f"a volume (the worst of {many:,} such)"
    warn(*checks.extrapolation(model, float(shares.max(initial=0)), of))
    return both[..., 0]
