"""Each kind of population against a brute-force integral and finite differences."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from astropy.cosmology import FlatLambdaCDM, FlatwCDM
from scipy import stats

import jaxpdet
from jaxpdet.population import ComponentSpins, Population, PowerLawPeak, SelectionTerm
from tests.population import brute_force as brute
from tests.population.terms import assert_right, bump, mostly_slow, normal, term_of

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("name", mostly_slow(["o3", "cbc_pdet-2026-o3", "gwtc5"], "o3"))
def test_a_separable_population_whatever_its_arguments_are_called(name):
    def log_vt(p):
        return term_of(name).log_vt(
            masses=lambda m, r: -p[0] * jnp.log(m) + p[1] * jnp.log(r),
            rate=lambda x: p[2] * jnp.log1p(x),
            spins=lambda x: normal(x, p[3], 0.2),
        )

    def density(m1, q, z, chi_eff):
        return -2.5 * np.log(m1) + np.log(q) + 2.7 * np.log1p(z) + normal(chi_eff, 0.1, 0.2)

    model = term_of(name).model
    expected = brute.log_vt(model, density, m1=[2, 10, 100], spins=brute.chi_eff_rule())
    assert_right(log_vt, [2.5, 1.0, 2.7, 0.1], expected)


@pytest.mark.parametrize("width", [1.0, 0.5])
@pytest.mark.parametrize("centre", [6.0, 35.0, 61.3, 93.0])
def test_narrow_peaks(centre, width):
    def masses(m1, q):
        return normal(m1, centre, width) + jnp.log(q)

    expected = brute.log_vt(
        term_of().model,
        lambda m1, q, z, chi_eff: masses(m1, q) + normal(chi_eff, 0.06, 0.03),
        m1=[max(centre - 6 * width, 2), centre + 6 * width],
        spins=brute.chi_eff_rule(-0.12, 0.24),
        counts=(24, 20, 16),
    )
    value = term_of().log_vt(masses=masses, spins=lambda x: normal(x, 0.06, 0.03))
    assert value == pytest.approx(expected, abs=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("taper", [4.8, 1.0])
def test_a_taper_need_not_be_declared(taper):
    masses = PowerLawPeak(
        alpha=3.4, beta_q=1.1, m_min=5.1, m_max=100.0, lambda_peak=0.04, mu_m=34.0, sigma_m=3.6,
        delta_m=taper,
    )  # fmt: skip
    expected = brute.log_vt(
        term_of().model,
        lambda m1, q, z: masses(m1, q),
        m1=[5.1, 5.1 + taper, 20, 50, 100],
        m2=[5.1, 5.1 + taper],
    )
    for keywords in ({"masses": lambda m1, q: masses(m1, q)}, {"masses": masses, "m_min": 5.1}):
        assert term_of().log_vt(**keywords) == pytest.approx(expected, abs=2e-4)


def _power_laws(m1, q, low):
    return -2.3 * jnp.log(m1) + jnp.log(2 * q / (1 - (low / m1) ** 2))


@cache
def _power_laws_reference(low, high):
    return brute.log_vt(
        term_of().model, lambda m1, q, z: _power_laws(m1, q, low), m1=[low, 20, high], m2=[low]
    )


@pytest.mark.slow
@pytest.mark.parametrize("declared", ["limits", "edges", "attribute"])
def test_edges_have_the_gradient_of_the_true_integral(declared):
    def log_vt(p):
        def cut(m1, q):
            return jnp.where((m1 * q > p[0]) & (m1 < p[1]), _power_laws(m1, q, p[0]), -jnp.inf)

        edges = {"m1": p[1], "m2": [p[0]]}
        if declared == "limits":
            return term_of().log_vt(
                masses=lambda m1, q: _power_laws(m1, q, p[0]), m_min=p[0], m_max=p[1]
            )
        if declared == "edges":
            return term_of().log_vt(masses=cut, edges=edges)
        cut.edges = edges
        return term_of().log_vt(masses=cut)

    true = _power_laws_reference
    slopes = assert_right(log_vt, [6.0, 55.0], true(6.0, 55.0))
    expected = [true(6.01, 55.0) - true(5.99, 55.0), true(6.0, 55.01) - true(6.0, 54.99)]
    np.testing.assert_allclose(slopes, np.array(expected) / 0.02, rtol=1e-3)


@pytest.mark.slow
def test_limits_on_the_ends_of_the_range_keep_their_gradient():
    def log_vt(p):
        return term_of().log_vt(masses=lambda m1, q: -2 * jnp.log(m1), m_min=p[0], m_max=p[1])

    slopes = jax.jit(jax.vmap(jax.grad(log_vt)))(np.array([[2.0, 100.0], [2.00001, 99.9999]]))
    np.testing.assert_allclose(slopes[0], slopes[1], rtol=1e-3)
    assert slopes[0, 0] < 0 < slopes[0, 1]


@pytest.mark.slow
def test_edges_in_mass_ratio_redshift_and_spin():
    def log_vt(p):
        return term_of().log_vt(
            masses=lambda m1, q: jnp.where(q > p[0], bump(m1, q), -jnp.inf),
            rate=lambda z: jnp.where(z < p[1], 0.0, -jnp.inf),
            spins=lambda x: jnp.where(x > p[2], -x, -jnp.inf),
            edges={"q": [p[0]], "z": [p[1]], "chi_eff": [p[2]]},
        )

    expected = brute.log_vt(
        term_of().model,
        lambda m1, q, z, chi_eff: bump(m1, q) - chi_eff,
        m1=[4, 35, 70],
        m2=lambda m1: [0.6 * m1],
        z=[0, 0.5],
        spins=brute.chi_eff_rule(0.0),
    )
    assert_right(log_vt, [0.6, 0.5, 0.0], expected)


CORRELATED = {
    "spin with q": lambda k: {
        "masses": bump,
        "spins": lambda x, q: normal(x, k * (0.7 - q), 0.15),
    },
    "spin with m1": lambda k: {
        "masses": bump,
        "spins": lambda x, m1: normal(x, k * jnp.tanh((m1 - 35) / 6), 0.2),
    },
    "spin with z": lambda k: {
        "masses": bump,
        "spins": lambda x, z: normal(x, 0.1, 0.15 + k * z),
    },
    "mass with z": lambda k: {
        "masses": lambda m1, q, z: normal(m1, 30 + 20 * k * z, 6.0) + jnp.log(q),
        "spins": lambda x: normal(x, 0.1, 0.2),
    },
    "rate with m1": lambda k: {
        "masses": bump,
        "rate": lambda z, m1: k * m1 / 5 * jnp.log1p(z),
        "spins": lambda x, z: normal(x, 0.1 * z, 0.2),
    },
    "joint": lambda k: {
        "joint": lambda m1, q, z, chi_eff: (
            normal(m1, 30 + 20 * k * z, 6.0) + normal(chi_eff, k * (1 - q) * z, 0.2)
        ),
    },
}


@cache
def _correlated_grid():
    return brute.grid(term_of().model, m1=[2, 35, 80], spins=brute.chi_eff_rule())


@pytest.mark.slow
@pytest.mark.parametrize("kind", CORRELATED)
def test_correlated_populations(kind):
    population = Population(**CORRELATED[kind](0.4))

    @jax.jit
    def density(m1, q, z, chi_eff):
        rows = {"mass_1_source": m1, "mass_2_source": m1 * q, "redshift": z, "chi_eff": chi_eff}
        return population.log_density(rows)

    expected = _correlated_grid().log_vt(density)
    assert_right(lambda p: term_of().log_vt(**CORRELATED[kind](p[0])), [0.4], expected)


def test_a_mixture_with_its_own_rates_and_spin_coordinates():
    def light(m1, q):
        return normal(m1, 10.0, 1.5)

    def log_vt(p):
        old = Population(masses=light, rate=lambda z: p[2] * jnp.log1p(z))
        new = Population(masses=bump, spins=lambda x: normal(x, 0.3, 0.2))
        return term_of().log_vt(mixture=[(p[0], old), (p[1], new)])

    model = term_of().model
    old = brute.log_vt(model, lambda m1, q, z: light(m1, q) + 4 * np.log1p(z), m1=[2, 10, 19])
    new = brute.log_vt(
        model,
        lambda m1, q, z, chi_eff: bump(m1, q) + normal(chi_eff, 0.3, 0.2),
        m1=[2, 35, 70],
        spins=brute.chi_eff_rule(),
    )
    assert_right(log_vt, [20.0, 1.5, 4.0], np.log(20 * np.exp(old) + 1.5 * np.exp(new)))
    slope = jax.jit(jax.grad(log_vt))(np.array([0.0, 1.5, 4.0]))[0]
    assert slope == pytest.approx(np.exp(old - new) / 1.5, rel=1e-3)


@pytest.mark.slow
def test_numpyro_distributions_bring_their_edges():
    def log_vt(p):
        primary = dist.TruncatedNormal(30.0, 15.0, low=p[0], high=p[1])
        return term_of().log_vt(
            masses=(primary, dist.Uniform(p[2], 1.0)), spins=dist.Uniform(-0.2, p[3])
        )

    expected = brute.log_vt(
        term_of().model,
        lambda m1, q, z, chi_eff: (
            stats.truncnorm(-20 / 15, 20 / 15, 30, 15).logpdf(m1) - np.log(0.6 * 0.7)
        ),
        m1=[10, 50],
        m2=lambda m1: [0.4 * m1],
        spins=brute.chi_eff_rule(-0.2, 0.5),
    )
    assert_right(log_vt, [10.0, 50.0, 0.4, 0.5], expected)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["power law", "scaled"])
def test_numpyro_distributions_whose_own_edges_mislead(kind):
    def log_vt(p):
        scaled = dist.TransformedDistribution(
            dist.Uniform(0.0, 1.0), dist.transforms.AffineTransform(p[0], p[1] - p[0])
        )
        primary = scaled if kind == "scaled" else dist.DoublyTruncatedPowerLaw(-1.0, p[0], p[1])
        return term_of().log_vt(masses=(primary, dist.DoublyTruncatedPowerLaw(p[2], 0.0, 1.0)))

    def density(m1, q, z):
        return np.log(2 * q / (30 if kind == "scaled" else m1 * np.log(4)))

    assert_right(log_vt, [10.0, 40.0, 1.0], brute.log_vt(term_of().model, density, m1=[10, 40]))


def test_numpyro_distributions_of_two_variables_and_of_each_body():
    masses = dist.Uniform(jnp.array([20.0, 0.5]), jnp.array([60.0, 1.0])).to_event(1)
    spins = ComponentSpins(magnitudes=dist.Uniform(0.0, 1e-3))
    expected = brute.log_vt(
        term_of().model, lambda m1, q, z: -np.log(20), m1=[20, 60], m2=lambda m1: [m1 / 2]
    )
    assert term_of().log_vt(masses=masses, spins=spins) == pytest.approx(expected, abs=2e-4)


def _bump_reference(**keywords):
    return brute.log_vt(term_of().model, lambda m1, q, z: bump(m1, q), m1=[2, 35, 70], **keywords)


@pytest.mark.slow
@pytest.mark.parametrize("hubble", [30.0, 140.0])
def test_a_sampled_cosmology(hubble):
    expected = _bump_reference(cosmology=FlatLambdaCDM(H0=hubble, Om0=0.2))

    def log_vt(p):
        return term_of().log_vt(masses=bump, cosmology=jaxpdet.Cosmology(H0=p[0], Om0=p[1]))

    assert_right(log_vt, [hubble, 0.2], expected)
    cosmology = jaxpdet.Cosmology(H0=hubble, Om0=0.2)
    fixed = SelectionTerm(
        term_of().model, mass_range=(2, 100), z_max=1.9, cosmology=cosmology, check=False
    )
    assert fixed.log_vt(masses=bump) == pytest.approx(expected, abs=1e-3)


def test_modified_propagation_keeps_the_volume():
    def log_vt(p):
        cosmology = jaxpdet.Cosmology()
        return term_of().log_vt(
            masses=bump,
            cosmology=cosmology,
            luminosity_distance=lambda z: cosmology.luminosity_distance(z) * (1 + z) ** p[0],
        )

    assert_right(log_vt, [0.8], _bump_reference(stretch=lambda z: (1 + z) ** 0.8))


def test_an_expansion_history_of_ones_own():
    other = FlatwCDM(H0=75, Om0=0.25, w0=-0.6)
    value = term_of().log_vt(
        masses=bump,
        luminosity_distance=lambda z: other.luminosity_distance(np.asarray(z)).value,
        differential_comoving_volume=lambda z: (
            4e-9 * np.pi * other.differential_comoving_volume(np.asarray(z)).value
        ),
    )
    assert value == pytest.approx(_bump_reference(cosmology=other), abs=1e-3)


@pytest.mark.slow
def test_a_wide_range_of_masses():
    term = SelectionTerm(jaxpdet.load("gwtc5"), mass_range=(1.0, 500.0), z_max=3.0, check=False)
    for centre, width in ((1.6, 0.12), (30.0, 3.0), (300.0, 30.0)):

        def masses(m1, q, centre=centre, width=width):
            return normal(m1, centre, width) + jnp.log(q)

        expected = brute.log_vt(
            term.model,
            lambda m1, q, z, masses=masses: masses(m1, q),
            m1=[centre - 5 * width, centre + 5 * width],
            m2=lambda m1: [1.0, max(m1 / 10, 1.0)],
            z=[0, 0.05, 0.3, 3.0],
        )
        assert term.log_vt(masses=masses) == pytest.approx(expected, abs=1e-3)
