"""How a table changes along the modes of the covariance of its fit."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdet.kernels.arrays import Values
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.model import Model
from jaxpdet.population.integrate.interpolation import leading_vectors
from jaxpdet.population.integrate.table import on_the_spot

_MODE_RANKS = {"z": 16, "spins": 7, "masses": 80}  # they keep the change of ln VT to about 1 %


def table_change(model: Model, table_of: Callable[[Model], Values], perturbation: Array) -> Values:
    """The first-order change of a table along `Model.perturbed`."""
    zero = jnp.zeros_like(perturbation)
    return jax.jvp(lambda normal: table_of(model.perturbed(normal)), (zero,), (perturbation,))[1]


class Modes(NamedTuple):
    """`table_change` along every mode of a fit's covariance, compressed along the other axes."""

    core: Floats
    z: Floats
    spins: Floats
    masses: Floats

    @classmethod
    def of(cls, model: Model, table_of: Callable[[Model], Values], count: int) -> "Modes":
        def along(normal: Array) -> Values:
            return table_change(model, table_of, normal).astype(jnp.float32)

        with on_the_spot():
            changes = np.array(jax.lax.map(along, jnp.eye(count)))
        shape = changes.shape[3:]
        changes = changes.reshape(*changes.shape[:3], -1)
        # Poorly measured corners would otherwise take every rank.
        size = np.sqrt(np.square(changes.sum(axis=1)[:, 0]).sum(axis=0))
        size += 1e-3 * np.median(size) + 1e-30
        changes /= size
        ranks = _MODE_RANKS | ({"spins": 16} if model.form.uses_chi_p else {})
        vectors = {}
        for axis, name in ((2, "spins"), (1, "z"), (3, "masses")):
            vectors[name] = leading_vectors(changes, axis, ranks[name])
            reduced = np.tensordot(vectors[name].astype(np.float32), changes, (1, axis))
            changes = np.moveaxis(reduced, 0, axis)
        masses = (vectors["masses"] * size).reshape(-1, *shape)
        return cls(changes.astype(float), vectors["z"], vectors["spins"], masses)
