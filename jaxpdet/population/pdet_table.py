"""pdet times the surveyed volume, on a small Chebyshev grid in masses and spins.

A table has the axes (z, spin term, depth, ln m1), where depth = ln q / ln(m_low / m1). It holds
the nodes of the redshift integral itself, and is divided by `q * mass_scale(m1)`.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdet.kernels.binary import Binary
from jaxpdet.kernels.cosmology import Cosmology, host_distances
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.forms.base import Form
from jaxpdet.model.model import Model
from jaxpdet.population.grids import Box, Rule
from jaxpdet.population.interpolation import chebyshev_nodes, contract, namespace, to_coefficients
from jaxpdet.population.spin_moments import SpinBasis, leading_vectors

_MODE_RANKS = {"z": 16, "spins": 7, "masses": 80}  # they keep the change of ln VT to about 1 %
_MOST_CHI_EFF_TERMS = 17  # powers beyond this lose too many digits in float32


class Universe(NamedTuple):
    """A cosmology, either of whose functions of redshift a user may replace."""

    cosmology: Cosmology
    luminosity_distance: Callable[[Array], Any] | None = None
    differential_comoving_volume: Callable[[Array], Any] | None = None

    def at(self, z: Any) -> tuple[Any, Any]:
        """The luminosity distance in Mpc, and dVc/dz / (1 + z) in Gpc^3."""
        distance: Any
        volume: Any
        if namespace(z, *jax.tree.leaves(self.cosmology)) is np:
            distance, volume = host_distances(self.cosmology, z)
        else:
            distance = self.cosmology.luminosity_distance(z)
            volume = self.cosmology.differential_comoving_volume(z)
        if self.luminosity_distance is not None:
            distance = jnp.asarray(self.luminosity_distance(jnp.asarray(z)))
        if self.differential_comoving_volume is not None:
            volume = jnp.asarray(self.differential_comoving_volume(jnp.asarray(z)))
        return distance, volume / (1 + z)


class Layout(NamedTuple):
    m_low: float
    m_high: float
    masses: int
    depths: int
    spins: SpinBasis

    @classmethod
    def of(cls, model: Model, box: Box) -> "Layout":
        fineness = box.resolution["pdet"]
        gently = fineness**0.6  # pdet is far smoother in spin than in mass
        spins = SpinBasis(
            chi_eff=min(max(3, math.ceil(10 * gently)), _MOST_CHI_EFF_TERMS),
            chi_p=max(2, math.ceil(3 * gently)) if model.form.uses_chi_p else 1,
            component=min(math.ceil(13 * gently), 18),
        )
        masses = math.ceil(max(12, 6.6 * box.log_span) * fineness)
        depths = math.ceil(max(8, 3.8 * box.log_span) * fineness)
        return cls(box.m_low, box.m_high, masses, depths, spins)

    def nodes(self) -> tuple[Floats, Floats]:
        """m1 with the shape (masses,), and q with the shape (depths, masses)."""
        length = math.log(self.m_high / self.m_low) * chebyshev_nodes(self.masses)
        return self.m_low * np.exp(length), np.exp(-np.outer(chebyshev_nodes(self.depths), length))


def mass_scale(m1: Any) -> Any:
    """Roughly how VT grows with mass. Dividing it out keeps the interpolation error relative."""
    squared = (m1 / 50) ** 2
    return squared * namespace(m1).sqrt(m1) / (1 + squared) / (1 + squared / 16)


@contextmanager
def on_the_spot() -> Iterator[None]:
    """Compute now and in float64, even while the caller is being traced."""
    with jax.core.eval_context(), jax.enable_x64(True):
        yield


@partial(jax.jit, static_argnums=(0, 1))
def _tabulate(
    form: Form, layout: Layout, coefficients: Any, shells: tuple[Array, Array, Array], at: Any
) -> Array:
    (m1, q), (z, distance, volume) = at or layout.nodes(), shells
    chi_eff, chi_p = (jnp.asarray(spin)[:, None, None] for spin in layout.spins.nodes())
    stretch, distance, volume = (x[:, None, None, None] for x in (1 + z, distance, volume))
    c = {name: jnp.asarray(value, float) for name, value in coefficients.items()}
    pdet = form.pdet(c, Binary(stretch * m1, stretch * (m1 * q), chi_eff, chi_p), distance)
    pdet = jnp.broadcast_to(pdet, (len(z), len(chi_eff), *q.shape))
    series = np.kron(to_coefficients(layout.spins.chi_eff), to_coefficients(layout.spins.chi_p))
    return contract("cn,znvm->zcvm", series, pdet) * (volume / (q * mass_scale(m1)))


def tabulate(
    model: Model, layout: Layout, redshifts: Rule, universe: Universe, at: Any = None
) -> Array:
    """The table in Gpc^3 yr, or its like `at` other (m1, q). All but the layout may be traced."""
    distance, volume = universe.at(redshifts.nodes)
    volume = model.observing_time * volume * redshifts.weights
    coefficients = dict(model.coefficients)
    return _tabulate(model.form, layout, coefficients, (redshifts.nodes, distance, volume), at)


def table_change(model: Model, table_of: Callable[[Model], Array], perturbation: Array) -> Array:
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
    def of(cls, model: Model, table_of: Callable[[Model], Array], count: int) -> "Modes":
        def along(normal: Array) -> Array:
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
