"""Weighted points that stand for a draw law, so that an expected count is a sum."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpdet.injections.draws import DrawLaw
from jaxpdet.injections.spin_rules import chi_eff_rule, chi_p_rule
from jaxpdet.kernels.binary import Binary, chirp_mass
from jaxpdet.kernels.cosmology import host_distances
from jaxpdet.kernels.quadrature import Floats, gauss_legendre, panel_rule
from jaxpdet.model.forms.base import Coefficients, Form
from jaxpdet.model.model import Model

# About the redshift of dmid for a chirp mass of 1 Msun. Only the spacing of nodes depends on it.
REDSHIFT_SCALE = 0.03
_CHUNK = 2**15


class Points(NamedTuple):
    """Binaries in NumPy float64. The rows of `table` are the fields of `Binary`, then dL."""

    table: Floats
    weights: Floats

    @classmethod
    def of(cls, binary: Sequence[Any], distance: Any, weights: Any) -> "Points":
        *columns, weights = np.broadcast_arrays(*binary, distance, weights)
        return cls(np.reshape(columns, (5, -1)), weights.ravel())

    @classmethod
    def joined(cls, parts: Sequence["Points"]) -> "Points":
        return cls(
            np.hstack([part.table for part in parts]), np.hstack([part.weights for part in parts])
        )

    @property
    def binary(self) -> Binary:
        return Binary(*self.table[:4])


def table_log_pdet(form: Form, coefficients: Coefficients, table: Any) -> Array:
    return form.log_pdet(coefficients, Binary(*(table[k] for k in range(4))), table[4])


_compiled_log_pdet = partial(jax.jit, static_argnums=0)(table_log_pdet)


def log_pdet_at(model: Model, table: Floats) -> Floats:
    """ln pdet in float64. Chunks of one size make one compilation serve every table."""
    count = table.shape[1]
    result = np.empty(count)
    with jax.enable_x64(True):
        coefficients = jax.device_put(dict(model.coefficients))
        for first in range(0, count, _CHUNK):
            part = table[:, first : first + _CHUNK]
            padded = np.pad(part, ((0, 0), (0, _CHUNK - part.shape[1])), mode="edge")
            result[first : first + _CHUNK] = np.asarray(
                _compiled_log_pdet(model.form, coefficients, padded)
            )[: part.shape[1]]
    return result


def pdet_sum(model: Model, points: Points) -> float:
    return float(points.weights @ np.exp(log_pdet_at(model, points.table)))


def law_nodes(law: DrawLaw, *, resolution: float, with_chi_p: bool) -> Points:
    """A product Gauss rule, with weights that sum to 1. `resolution` scales the node counts."""
    edges = np.log(law._mass_1_kinks)
    counts = np.ceil(resolution * (4 + 3 * np.diff(edges))).astype(int)
    log_mass_1, weights = panel_rule(edges, counts.tolist())
    mass_1 = np.exp(log_mass_1)[:, None]
    weights = weights[:, None] * mass_1 * law.mass_1_density(mass_1)

    # A logarithmic rule for the secondary: detection follows the chirp mass.
    low, high = law.mass_2_range[0], law._heaviest_secondary(mass_1)
    widest = math.log(high.max() / low)
    unit, unit_weights = gauss_legendre(math.ceil(resolution * (3 + widest)))
    mass_2 = low * (high / low) ** unit
    weights = (
        weights * unit_weights * np.log(high / low) * mass_2 * law.mass_2_density(mass_2, mass_1)
    )
    mass_1, mass_2, weights = (
        a.reshape(-1, 1) for a in np.broadcast_arrays(mass_1, mass_2, weights)
    )

    # Redshifts crowd to where each binary fades: linear up to its reach, logarithmic beyond.
    reach = REDSHIFT_SCALE * chirp_mass(mass_1, mass_2) ** (5 / 6)
    span = np.log1p(law.z_max / reach)
    unit, unit_weights = gauss_legendre(math.ceil(24 * math.sqrt(resolution)))
    z = reach * np.expm1(span * unit)
    weights = weights * unit_weights * span * (reach + z) * law.redshift_density(z)

    count = 3 + int(math.log2(2 * max(resolution, 1)) / 1.5 + 0.5)
    return with_spins(law, mass_1, mass_2, z, weights, count=count, with_chi_p=with_chi_p)


def with_spins(
    law: DrawLaw,
    mass_1: Floats,
    mass_2: Floats,
    z: Floats,
    weights: Floats,
    *,
    count: int,
    with_chi_p: bool,
) -> Points:
    """Every point at `count` nodes in chi_eff. Masses are columns, with a row of z and weights."""
    mass_ratio, which = np.unique((mass_2 / mass_1)[:, 0].round(12), return_inverse=True)
    chi_eff, spin_weights = chi_eff_rule(law, mass_ratio, count)
    chi_p, shares = np.zeros((len(mass_ratio), 1)), np.ones((1, 1, 1))
    if with_chi_p and "a_1" in law._spin_columns:
        chi_p, shares = chi_p_rule(law, mass_ratio, chi_eff)

    # The axes are masses, redshift, chi_eff and chi_p.
    def lifted(array: Floats) -> Floats:
        return array[:, :, None, None]

    return Points.of(
        (
            lifted(mass_1 * (1 + z)),
            lifted(mass_2 * (1 + z)),
            chi_eff[which, None, :, None],
            chi_p[which, None, None, :],
        ),
        lifted(host_distances(law.cosmology, z).luminosity_distance),
        lifted(weights) * (spin_weights[:, :, None] * shares)[which, None],
    )
