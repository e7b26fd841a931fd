"""pdet times the surveyed volume, on a small Chebyshev grid in masses and spins.

A table has the axes (z, spin term, ratio, ln m1). The ratio axis is ln q / ln(m_low / m1), the
share of its range that ln q has fallen: 0 for equal masses, and 1 for the lightest secondary. A
table holds the nodes of the redshift integral itself, and is divided by `q * mass_scale(m1)`.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpdet.errors import InputError
from jaxpdet.kernels.arrays import Values, contract, is_traced, on_device, xp
from jaxpdet.kernels.binary import Binary
from jaxpdet.kernels.derivatives import reciprocal
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.forms.base import Coefficients, Form
from jaxpdet.model.model import Model
from jaxpdet.population.describe import chunks
from jaxpdet.population.describe.universe import Universe
from jaxpdet.population.integrate.interpolation import chebyshev_nodes, to_coefficients
from jaxpdet.population.integrate.spin_moments import SpinBasis
from jaxpdet.population.integrate.windows import Box

_MOST_CHI_EFF_TERMS = 17  # powers beyond this lose too many digits in float32
_SLAB = 2**19
_MOST_BYTES_BY_ANGLE = 2e9  # making a table takes about three times its size


class TooManyAnglesError(InputError):
    """A table at every node of the angles would not fit in memory."""


class Layout(NamedTuple):
    m_low: float
    m_high: float
    masses: int
    ratios: int
    spins: SpinBasis

    @classmethod
    def of(cls, model: Model, box: Box) -> "Layout":
        fineness = box.resolution["pdet"]
        gently = fineness**0.6  # pdet is far smoother in spin than in mass
        spins = SpinBasis(
            chi_eff=min(max(3, math.ceil(12 * gently)), _MOST_CHI_EFF_TERMS),
            chi_p=max(2, math.ceil(5 * gently)) if model.form.uses_chi_p else 1,
            component=min(math.ceil(13 * gently), 17),
        )
        masses = math.ceil(max(12, 8.2 * box.log_span) * fineness * box.sharpness**0.25)
        # An even number, which XLA can share between two threads without giving up vectors.
        ratios = 2 * math.ceil(max(4, 1.7 * box.log_span) * fineness)
        return cls(box.m_low, box.m_high, masses, ratios, spins)

    def nodes(self) -> tuple[Floats, Floats]:
        """m1 with the shape (masses,), and q with the shape (ratios, masses)."""
        length = math.log(self.m_high / self.m_low) * chebyshev_nodes(self.masses)
        return self.m_low * np.exp(length), np.exp(-np.outer(chebyshev_nodes(self.ratios), length))


def mass_scale(m1: Float[Values, " *shape"]) -> Float[Values, " *shape"]:
    """Roughly how VT grows with mass. Dividing it out keeps the interpolation error relative."""
    squared = (m1 * (1 / 50)) ** 2
    return squared * xp.sqrt(m1) * reciprocal((1 + squared) * (1 + squared * (1 / 16)))


@contextmanager
def eagerly_in_float64() -> Iterator[None]:
    """Compute now and in float64, even while the caller is being traced."""
    with jax.core.eval_context(), jax.enable_x64(True):
        yield


@partial(jax.jit, static_argnums=0)
def _pdet(form: Form, coefficients: Coefficients, binary: Binary, distance: Array) -> Array:
    c = {name: jnp.asarray(value, float) for name, value in coefficients.items()}
    shape = jnp.broadcast_shapes(*map(jnp.shape, (*binary, distance)))
    return form.pdet(c, binary, distance) * jnp.ones(shape)


def pdet_at(model: Model, *columns: Values | float) -> Values:
    """pdet of both detector-frame masses, chi_eff, chi_p and dL. In NumPy if nothing is traced.

    Axes that a form adds, as for several angles, come first, here and in every table.
    """

    def evaluate(*values: Values | float) -> Array:
        *binary, distance = map(on_device, values)
        return _pdet(model.form, dict(model.coefficients), Binary(*binary), distance)

    if is_traced(model, columns):
        return evaluate(*columns)
    pieces, shape = chunks.split(columns)  # so that a form is compiled once for all tables
    with eagerly_in_float64():
        return chunks.joined([evaluate(*piece) for piece in pieces], shape)


def _empty(shape: tuple[int, ...]) -> Floats:
    angles, needed = shape[:-4], 8 * math.prod(shape)
    if angles and needed > _MOST_BYTES_BY_ANGLE:
        raise TooManyAnglesError(
            f"To sample a density in an angle, pdet is tabulated at {math.prod(angles)} angles, "
            f"which would take {needed / 1e9:.1f} GB here. Narrow mass_range, lower z_max or the "
            "resolution, or give a density in only one angle."
        )
    return np.empty(shape)


def to_spin_series(spins: SpinBasis) -> Float[np.ndarray, "terms nodes"]:
    return np.kron(to_coefficients(spins.chi_eff), to_coefficients(spins.chi_p))[spins.kept]


def spin_series(
    model: Model, spins: SpinBasis, mass_1: Values, mass_2: Values, distance: Values
) -> Float[Values, "a terms b c"]:
    """The Chebyshev coefficients of pdet in spin. Arguments broadcast to (a, 1, b, c)."""
    chi_eff, chi_p = (spin[:, None, None] for spin in spins.nodes())
    series = to_spin_series(spins)

    def of(mass_1: Values, mass_2: Values, distance: Values) -> Values:
        pdet = pdet_at(model, mass_1, mass_2, chi_eff, chi_p, distance)
        flat = contract("cn,znvm->zcvm", series, pdet.reshape(-1, *pdet.shape[-3:]))
        return flat.reshape(*pdet.shape[:-3], *flat.shape[1:])

    if is_traced(model, mass_1, mass_2, distance):
        return of(mass_1, mass_2, distance)
    # In slabs, since the arguments of a whole table take several times its memory.
    columns = np.broadcast_arrays(mass_1, mass_2, distance)
    count, step = len(columns[0]), max(_SLAB // (len(chi_eff) * columns[0][0].size), 1)
    for start in range(0, count, step):
        part = of(*(column[start : start + step] for column in columns))
        if not start:
            result = _empty((*part.shape[:-4], count, *part.shape[-3:]))
        result[..., start : start + step, :, :, :] = part
    return result


def tabulate(
    model: Model,
    spins: SpinBasis,
    m1: Float[Values, " m1"],
    q: Float[Values, "q m1"],
    z: Float[Values, " z"],
    universe: Universe,
) -> Float[Values, "z terms q m1"]:
    """The table in Gpc^3 yr per unit of ln z. All but `spins` may be traced."""
    *columns, weights = table_points(model, m1, q, z, universe)
    return spin_series(model, spins, *columns) * weights


def table_points(
    model: Model, m1: Values, q: Values, z: Values, universe: Universe
) -> tuple[Values, Values, Values, Values]:
    """Both detector-frame masses and dL at the nodes of a table, and the factor on pdet there."""
    stretch, distance, volume, z = (x[:, None, None, None] for x in (1 + z, *universe.at(z), z))
    weights = model.observing_time * volume * z / (q * mass_scale(m1))
    return stretch * m1, stretch * (m1 * q), distance, weights
