"""The density of chi_eff that a law of component spins implies, on the host in float64."""

from collections.abc import Callable

import numpy as np

from jaxpdet.injections.draws import Columns, SpinLaw
from jaxpdet.kernels.quadrature import Floats, gauss_legendre

_CHUNK = 4096
_DEPTH = 36.0  # e-folds of |spin_z| that the table spans


def _along_axis(law: SpinLaw) -> Callable[[Floats], Floats]:
    """The density of spin_z. Unless spins are axial it rises as -ln |spin_z| at 0."""
    if law.axial:
        return lambda spin: law.magnitude_density(spin) / 2
    depth = (
        _DEPTH * np.linspace(-1, 1, 4001) ** 3
    )  # ln(maximum / |spin_z|), with the sign of spin_z
    nodes, weights = gauss_legendre(96)
    reach = np.abs(depth)[:, None]
    cos_tilt = np.sign(depth)[:, None] * np.exp(-reach * (1 - nodes))
    magnitudes = law.magnitude_density(law.maximum * np.exp(-reach * nodes))
    table = (reach * magnitudes * law.tilt_density(cos_tilt)) @ weights

    def density(spin: Floats) -> Floats:
        size = np.clip(np.abs(spin) / law.maximum, 1e-300, 1)
        return np.interp(np.copysign(np.log(size), spin), depth, table)

    return density


def chi_eff_density(chi_eff: Floats, q: Floats, laws: tuple[SpinLaw, SpinLaw]) -> Floats:
    """p(chi_eff given q) for columns of both, when each body draws its spin from its law."""
    first, second = map(_along_axis, laws)
    u, weights = gauss_legendre(24)
    # Nodes crowd towards the ends of each panel, where the logarithms are.
    nodes, weights = u**3 * (10 - 15 * u + 6 * u**2), weights * 30 * (u * (1 - u)) ** 2
    density = np.empty(len(q))
    for start in range(0, len(q), _CHUNK):
        rows = slice(start, start + _CHUNK)
        ratio = q[rows, None, None]
        total = (1 + ratio) * chi_eff[rows, None, None]  # spin_1z + q spin_2z
        low = np.maximum((total - laws[0].maximum) / ratio, -laws[1].maximum)
        high = np.maximum(np.minimum((total + laws[0].maximum) / ratio, laws[1].maximum), low)
        edges = np.concatenate([low, 0 * total, total / ratio, high], axis=1)
        edges = np.sort(np.clip(edges, low, high), axis=1)
        spans = np.diff(edges, axis=1)
        spin_2z = edges[:, :-1] + spans * nodes
        terms = spans * weights * second(spin_2z) * first(total - ratio * spin_2z)
        density[rows] = (1 + q[rows]) * terms.sum(axis=(1, 2))
    return density


def component_density(rows: Columns, laws: tuple[SpinLaw, SpinLaw]) -> Floats:
    """The density of the spin columns themselves: magnitudes and tilts, or spin_1z and spin_2z."""
    density = np.ones(())
    for body, law in enumerate(laws, start=1):
        if "a_1" in rows:
            tilt = law.tilt_density(rows[f"cos_tilt_{body}"])
            density = density * law.magnitude_density(rows[f"a_{body}"]) * tilt
        else:
            density = density * _along_axis(law)(rows[f"spin_{body}z"])
    return density
