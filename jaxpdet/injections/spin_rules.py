"""Gauss rules for chi_eff and chi_p under a draw law, at each mass ratio."""

from functools import cache
from math import comb

import numpy as np

from jaxpdet.injections.draws import DrawLaw, SpinLaw
from jaxpdet.kernels.binary import spins_from_components
from jaxpdet.kernels.quadrature import Floats, gauss_from_moments, gauss_legendre

CHI_P_NODES = 3
_MAX_CHI_EFF_NODES = 8
_MASS_RATIO_DEGREE = 14
_SOBOL_POWER = 17


def _aligned_moments(law: SpinLaw, count: int) -> Floats:
    powers = np.arange(count)[:, None]
    a, a_weights = gauss_legendre(32, 0, law.maximum)
    cos_tilt, tilt_weights = gauss_legendre(count + 2, -1, 1)
    tilt_weights = tilt_weights * law.tilt_density(cos_tilt)
    if law.axial:
        cos_tilt, tilt_weights = np.array([-1.0, 1.0]), np.array([0.5, 0.5])
    return (a**powers @ (a_weights * law.magnitude_density(a))) * (cos_tilt**powers @ tilt_weights)


def chi_eff_rule(law: DrawLaw, mass_ratio: Floats, count: int) -> tuple[Floats, Floats]:
    """Nodes and weights, each (mass ratios, nodes), from the exact moments of chi_eff."""
    if not law._spin_columns:
        return np.zeros((len(mass_ratio), 1)), np.ones((len(mass_ratio), 1))
    orders = 2 * min(count, _MAX_CHI_EFF_NODES)
    first, second = _aligned_moments(law.spin_1, orders), _aligned_moments(law.spin_2, orders)
    moments = [
        sum(comb(n, k) * first[n - k] * second[k] * mass_ratio**k for k in range(n + 1))
        / (1 + mass_ratio) ** n
        for n in range(orders)
    ]
    return gauss_from_moments(np.stack(moments, axis=-1))


@cache
def _joint_moment_series(law: DrawLaw) -> Floats:
    """Chebyshev series in 2q - 1 of the mean of chi_eff^i chi_p^j, which has no closed form."""
    from scipy.stats import qmc

    spins = law._spins_from_uniform(qmc.Sobol(4, rng=0).random_base2(_SOBOL_POWER).T)
    points = np.polynomial.chebyshev.chebpts1(_MASS_RATIO_DEGREE + 1)
    moments = []
    for point in points:
        chi_eff, chi_p = spins_from_components(1.0, (point + 1) / 2, **spins, xp=np)
        moments.append(_powers(chi_eff, _MAX_CHI_EFF_NODES).T @ _powers(chi_p, 2 * CHI_P_NODES))
    means = np.reshape(moments, (len(points), -1)) / 2**_SOBOL_POWER
    series = np.polynomial.chebyshev.chebfit(points, means, _MASS_RATIO_DEGREE)
    return series.reshape(len(points), _MAX_CHI_EFF_NODES, -1)


def _powers(values: Floats, count: int) -> Floats:
    return np.polynomial.polynomial.polyvander(values, count - 1)


def chi_p_rule(law: DrawLaw, mass_ratio: Floats, chi_eff: Floats) -> tuple[Floats, Floats]:
    """chi_p nodes (mass ratios, nodes), and the share of each chi_eff node's weight that they get.

    The shares (mass ratios, chi_eff nodes, chi_p nodes) reproduce the joint moments, and so
    the correlation of the two spins. A few are slightly negative.
    """
    moments = np.moveaxis(
        np.polynomial.chebyshev.chebval(2 * mass_ratio - 1, _joint_moment_series(law)), -1, 0
    )
    chi_p, _ = gauss_from_moments(moments[:, 0])
    count = chi_eff.shape[-1]
    weights = np.linalg.solve(_powers(chi_eff, count).mT, moments[:, :count, :CHI_P_NODES])
    weights = np.linalg.solve(_powers(chi_p, CHI_P_NODES).mT, weights.mT).mT
    return chi_p, weights / weights.sum(axis=-1, keepdims=True)
