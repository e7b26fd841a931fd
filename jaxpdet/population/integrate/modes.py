"""How a table changes along the modes of the covariance of its fit."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdet.kernels.arrays import Values
from jaxpdet.kernels.binary import Binary
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.coefficients import flatten
from jaxpdet.model.forms.base import Coefficients, Form
from jaxpdet.model.forms.combined import runs_of
from jaxpdet.model.model import Model
from jaxpdet.population.describe.universe import Universe
from jaxpdet.population.integrate.table import (
    Layout,
    eagerly_in_float64,
    table_points,
    to_spin_series,
)

# What each axis may lose of the r.m.s. change. They keep the change of ln VT to about 2 %.
_LOSS = {"z": 0.05, "spins": 0.003, "masses": 0.02, "modes": 0.002}
_TRIALS = 96  # random changes of the model, from which the vectors of the axes are found
_CHUNK = 2**11


def table_change(model: Model, table_of: Callable[[Model], Values], perturbation: Array) -> Values:
    """The first-order change of a table along `Model.perturbed`."""
    zero = jnp.zeros_like(perturbation)
    return jax.jvp(lambda normal: table_of(model._along_modes(normal)), (zero,), (perturbation,))[1]


@partial(jax.jit, static_argnums=0)
def _pdet_slopes(form: Form, c: Coefficients, columns: Array) -> Array:
    def slopes(row: Array) -> Array:
        return flatten(form, jax.grad(form.pdet)(c, Binary(*row[:4]), row[4]))

    return jax.vmap(slopes, in_axes=1)(columns)


def _slopes_by_shell(
    model: Model, layout: Layout, z: Floats, universe: Universe
) -> Iterator[Floats]:
    """Of a table at its nodes in spin, one redshift at a time: (spins, masses, coefficients)."""
    chi_eff, chi_p = (spin[:, None, None] for spin in layout.spins.nodes())
    # Runs of one form share a compilation.
    runs = list(runs_of(model.form, jax.tree.map(np.float32, dict(model.coefficients))))
    for mass_1, mass_2, distance, weights in zip(
        *table_points(model, *layout.nodes(), z, universe), strict=True
    ):
        columns = np.reshape(np.broadcast_arrays(mass_1, mass_2, chi_eff, chi_p, distance), (5, -1))
        size = columns.shape[1]
        padded = np.pad(columns, ((0, 0), (0, -size % _CHUNK)), "edge").astype(np.float32)
        chunks = np.hsplit(padded, padded.shape[1] // _CHUNK)
        with eagerly_in_float64():
            slopes = np.block(
                [[s * np.asarray(_pdet_slopes(f, c, x)) for s, f, c in runs] for x in chunks]
            )
        slopes[np.abs(slopes) < 1e-20] = 0  # products that underflow are slow
        scale = np.asarray(weights, np.float32).reshape(-1, 1)
        yield slopes[:size].reshape(len(chi_eff), len(scale), -1) * scale


def _main_vectors(array: Floats, axis: int, loss: float) -> Floats:
    """As few singular vectors along an axis as lose only this share of the norm, as rows."""
    rows = np.moveaxis(array, axis, 0).reshape(array.shape[axis], -1)
    values, vectors = np.linalg.eigh((rows @ rows.T).astype(float))
    dropped = np.searchsorted(np.cumsum(values), loss**2 * values.sum())
    return vectors.T[dropped:].astype(np.float32)


class Modes(NamedTuple):
    """`table_change` along every mode of a fit's covariance, compressed along every axis."""

    core: Floats
    modes: Floats
    z: Floats
    spins: Floats
    masses: Floats

    @classmethod
    def of(cls, model: Model, layout: Layout, z: Floats, universe: Universe) -> "Modes":
        assert model.uncertainty is not None
        factor, shells = model.uncertainty.factor, partial(_slopes_by_shell, model, layout, z)
        trials = factor @ np.random.default_rng(0).normal(size=(factor.shape[1], _TRIALS))
        changes = np.array([shell @ trials.astype(np.float32) for shell in shells(universe)])

        # Poorly measured corners would otherwise take every vector.
        spread = np.sqrt(np.square(changes.sum(axis=0), dtype=float).sum(axis=-1)) + 1e-30
        by_mass = spread.min(axis=0)
        by_mass += 1e-3 * np.median(by_mass)
        by_spin = np.median(spread / by_mass, axis=1) / (1.05 - layout.spins.nodes()[0] ** 2)
        scale = (1 / np.outer(by_spin, by_mass)[..., None]).astype(np.float32)
        changes *= scale
        by_z = (np.square(changes).sum(axis=(1, 2, 3)) + 1e-30) ** 0.25
        changes /= by_z[:, None, None, None]
        redshifts, spins, masses = (
            _main_vectors(changes, axis, _LOSS[name])
            for axis, name in enumerate(("z", "spins", "masses"))
        )
        reduced = [masses @ np.tensordot(spins, shell * scale, 1) for shell in shells(universe)]
        core = np.tensordot(factor.T, np.tensordot(redshifts / by_z, reduced, 1), (1, 3))
        modes = _main_vectors(core, 0, _LOSS["modes"])
        found = cls(
            core=np.tensordot(modes, core, 1),
            modes=modes,
            z=redshifts * by_z,
            spins=(spins * by_spin) @ to_spin_series(layout.spins).T,
            masses=(masses * by_mass).reshape(-1, layout.ratios, layout.masses),
        )
        return cls(*(part.astype(float) for part in found))
