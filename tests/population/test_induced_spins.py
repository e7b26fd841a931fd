import numpy as np
import pytest
from scipy import integrate

from jaxpdet.injections import SpinLaw
from jaxpdet.kernels.quadrature import panel_rule
from jaxpdet.population.reweight import induced_spins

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
    density = induced_spins.density({"chi_eff": nodes}, np.full_like(nodes, q), LAWS[kind])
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
    density = induced_spins.density(
        {"chi_eff": np.array([chi_eff])}, np.array([q]), (SpinLaw(maximum=1.0),) * 2
    )
    assert density[0] == pytest.approx((1 + q) * expected, rel=1e-4)


def drawn(laws, count, seed=1):
    uniform = np.random.default_rng(seed).random((2, 2, count))
    (a_1, cos_1), (a_2, cos_2) = (
        law._from_uniform(*u) for law, u in zip(laws, uniform, strict=True)
    )
    return a_1, a_2, cos_1, cos_2


@pytest.mark.slow
@pytest.mark.parametrize("q", [0.05, 0.6, 1.0])
@pytest.mark.parametrize("kind", ["isotropic", "unlike"])
def test_chi_eff_and_chi_p_match_a_histogram_of_draws(kind, q):
    count, (a_1, a_2, cos_1, cos_2) = 1_000_000, drawn(LAWS[kind], 1_000_000)
    chi_eff = (a_1 * cos_1 + q * a_2 * cos_2) / (1 + q)
    planes = a_1 * np.sqrt(1 - cos_1**2), a_2 * np.sqrt(1 - cos_2**2)
    chi_p = np.maximum(planes[0], (4 * q + 3) / (4 + 3 * q) * q * planes[1])
    edges = np.linspace(-1, 1, 11), np.linspace(0, 1, 6)
    # The density has a ridge at chi_eff = 0, as narrow as chi_p is small.
    fine = np.linspace(-1, 1, 41) ** 3, np.linspace(0, 1, 21) ** 2
    (x, dx), (y, dy) = (panel_rule(np.union1d(*each), 6) for each in zip(edges, fine, strict=True))
    spins = {"chi_eff": np.repeat(x, len(y)), "chi_p": np.tile(y, len(x))}
    density = induced_spins.density(spins, np.full(len(x) * len(y), q), LAWS[kind])
    expected = np.histogram2d(
        *spins.values(), edges, weights=count * np.outer(dx, dy).ravel() * density
    )[0]
    assert expected.sum() == pytest.approx(count, rel=1e-3)
    observed = np.histogram2d(chi_eff, chi_p, edges)[0]
    assert np.all(np.abs(observed - expected) <= 4 * np.sqrt(expected) + 2)


@pytest.mark.parametrize("kind", ["isotropic", "unlike"])
@pytest.mark.parametrize(("chi_eff", "q"), [(0.003, 0.9), (-0.2, 0.1), (0.45, 1.0)])
def test_chi_p_integrates_out_to_the_density_of_chi_eff(kind, chi_eff, q):
    chi_p, widths = panel_rule(np.linspace(0, 1, 201) ** 2, 8)
    spins, q = {"chi_eff": np.full_like(chi_p, chi_eff)}, np.full_like(chi_p, q)
    joint = induced_spins.density(spins | {"chi_p": chi_p}, q, LAWS[kind])
    assert joint @ widths == pytest.approx(induced_spins.density(spins, q, LAWS[kind])[0], rel=2e-4)
