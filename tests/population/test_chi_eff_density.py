import numpy as np
import pytest
from scipy import integrate

from jaxpdet.injections import SpinLaw
from jaxpdet.kernels.quadrature import panel_rule
from jaxpdet.population.reweight.chi_eff_density import chi_eff_density

LAWS = {
    "isotropic": (SpinLaw(), SpinLaw()),
    "unlike": (SpinLaw(maximum=1.0, falloff=2.0, aligned_fraction=0.3), SpinLaw(maximum=0.4)),
    "axial": (SpinLaw(axial=True, falloff=1.0), SpinLaw(axial=True, maximum=0.5)),
}


@pytest.mark.parametrize("q", [0.05, 0.6, 1.0])
@pytest.mark.parametrize("kind", LAWS)
def test_matches_a_histogram_of_draws(kind, q):
    random, count = np.random.default_rng(1), 400_000
    first, second = (
        np.prod(law._from_uniform(*random.random((2, count))), 0) for law in LAWS[kind]
    )
    edges = np.linspace(-1, 1, 21)
    drawn = np.histogram((first + q * second) / (1 + q), edges)[0]
    nodes, weights = panel_rule(edges, 40)
    density = chi_eff_density(nodes, np.full_like(nodes, q), LAWS[kind])
    expected = count * (weights * density).reshape(20, -1).sum(axis=1)
    assert expected.sum() == pytest.approx(count, rel=2e-5)
    assert np.all(np.abs(drawn - expected) <= 4 * np.sqrt(expected) + 1)


@pytest.mark.parametrize(("chi_eff", "q"), [(0.002, 0.9), (-0.2, 0.3), (0.45, 1.0), (0.9, 0.7)])
def test_matches_adaptive_quadrature(chi_eff, q):
    def along_axis(spin):
        return -np.log(abs(spin)) / 2 if abs(spin) < 1 else 0.0

    total = (1 + q) * chi_eff
    kinks = [x for x in (0, total / q, (total - 1) / q, (total + 1) / q) if abs(x) < 1]
    expected = integrate.quad(
        lambda s: along_axis(s) * along_axis(total - q * s), -1, 1, points=kinks, limit=200
    )[0]
    density = chi_eff_density(np.array([chi_eff]), np.array([q]), (SpinLaw(maximum=1.0),) * 2)
    assert density[0] == pytest.approx((1 + q) * expected, rel=1e-4)
