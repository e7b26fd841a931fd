"""VT of a population that is known by weighted samples."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdet._support import warn
from jaxpdet.errors import InputError
from jaxpdet.kernels.arrays import log_or_minus_inf, on_device
from jaxpdet.model import inputs
from jaxpdet.model.model import Model
from jaxpdet.population.describe.distributions import is_distribution
from jaxpdet.population.describe.factors import Density, as_factor
from jaxpdet.population.describe.universe import Universe
from jaxpdet.population.integrate import checks, rules
from jaxpdet.population.integrate.integrator import Integrator
from jaxpdet.population.integrate.windows import Windows


def log_vt_from_samples(
    integrator: Integrator,
    samples: Mapping[str, ArrayLike],
    weights: ArrayLike | None,
    rate: Density | None,
    universe: Universe,
    *,
    check: bool,
) -> Array:
    """See `SelectionTerm.log_vt_from_samples`."""
    model, box = integrator.model, integrator.box
    columns, weights = _checked(model, samples, weights)
    if "redshift" in columns:
        z = columns.pop("redshift")[None]
        measure = jnp.where(z <= box.z_max, 1.0, 0.0)
    else:
        box = box._replace(m_low=min(box.m_low, 0.5))  # samples need not keep to mass_range
        shells = rules.redshift_block([], Windows(box.finer(z=1.3), *box[:2], {"z": ()}))
        z, measure = on_device(shells.nodes["z"]), on_device(shells.product)
    if rate is not None:
        factor = None if is_distribution(rate) else as_factor("rate", rate, ("z",))
        if factor is None or factor.given:
            raise InputError("With samples, rate must be a function of redshift alone.")
        measure = measure * jnp.exp(factor({"z": z}))
    distance, volume = universe.at(z)
    slices = z, on_device(distance), measure * volume * model.observing_time

    vt = _sum(model, columns, weights, slices, only_outside=False)
    if not inputs.is_traced(vt):
        checks.require_defined(vt)
        if check and vt > 0:
            outside = _sum(model, columns, weights, slices, only_outside=True)
            warn(*checks.extrapolation(model, float(outside / vt)))
    return on_device(log_or_minus_inf(vt))


@partial(jax.jit, static_argnames="only_outside")
def _sum(
    model: Model,
    columns: dict[str, Array],
    weights: Array,
    shells: tuple[Array, ...],
    only_outside: bool,
) -> Array:
    def add_shell(total: Array, shell: tuple[Array, ...]) -> tuple[Array, None]:
        z, distance, volume = shell
        binary: dict[str, Any] = {"luminosity_distance": distance}
        for name, column in columns.items():
            binary[name.replace("source", "detector")] = (
                column * (1 + z) if name in inputs.SOURCE_MASSES else column
            )
        found = model.pdet(**binary) * volume
        return total + (found * model.outside_domain(**binary) if only_outside else found), None

    # One shell at a time: the memory is that of a column.
    each, _ = jax.lax.scan(jax.checkpoint(add_shell), jnp.zeros_like(weights), shells)
    return jnp.sum(jnp.where(weights < 0, jnp.nan, weights) * each)


def _checked(
    model: Model, samples: Mapping[str, ArrayLike], weights: Any
) -> tuple[dict[str, Array], Array]:
    if not hasattr(samples, "keys"):
        raise InputError(f"samples must be a dict of columns; got {type(samples).__name__}.")
    names = list(samples.keys())
    if wrong := sorted(set(names) & {*inputs.DETECTOR_MASSES, *inputs.DISTANCES} - {"redshift"}):
        raise InputError(
            f"Samples of a population have source-frame masses and perhaps a redshift; got {wrong}."
        )
    inputs.check_names(
        [*names, "redshift"], needs_distance=True, needs_chi_p=model.form.needs_chi_p
    )
    if "redshift" in names and weights is None:
        raise InputError(
            "Samples with a redshift need weights: the population's density over the density that "
            "they were drawn from, over their number. Or leave out the redshift and give rate."
        )
    columns = inputs.as_arrays(
        {name: samples[name] for name in names} | ({} if weights is None else {"weights": weights})
    )
    shape = np.broadcast_shapes(*map(np.shape, columns.values()))
    if len(shape) != 1 or not shape[0]:
        raise InputError(f"Expected columns of one or more samples; got the shape {shape}.")
    weights = columns.pop("weights", 1 / shape[0])
    inputs.check_values({k: v for k, v in columns.items() if not inputs.is_traced(v)})
    if not inputs.is_traced(weights) and not np.all(
        np.isfinite(weights) & (np.array(weights) >= 0)
    ):
        raise InputError("weights must be finite and not negative (they are not logarithms).")

    def column(value: ArrayLike) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, float), shape)

    return {name: column(value) for name, value in columns.items()}, column(weights)
