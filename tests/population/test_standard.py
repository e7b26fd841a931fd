import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from jaxpdet.errors import InputError
from jaxpdet.population import DefaultSpins, GaussianChiEff, PowerLawPeak, PowerLawRate
from tests.population.terms import float64_is_slow, mostly_slow

LVK = PowerLawPeak(
    alpha=3.4,
    beta_q=1.1,
    m_min=5.1,
    m_max=87.0,
    lambda_peak=0.04,
    mu_m=34.0,
    sigma_m=3.6,
    delta_m=4.8,
)
SPINS = DefaultSpins(alpha_chi=1.6, beta_chi=4.1, zeta=0.66, sigma_t=1.2)
CORNERS = [
    {},
    {"alpha": 1.0, "beta_q": -1.0},
    {"alpha": 12.0, "beta_q": 7.0, "m_min": 2.0, "delta_m": 10.0},
    {"alpha": -4.0, "beta_q": -2.0, "m_min": 2.0, "delta_m": 10.0, "m_max": 100.0},
    {"delta_m": 0.0},
    {"lambda_peak": 0.0},
    {"lambda_peak": 1.0, "sigma_m": 0.5},
    {"lambda_peak": 0.5, "mu_m": 8.0, "sigma_m": 0.3, "m_max": 9.0},
    {"edge_width": 1.0, "alpha": 0.0, "m_max": 97.0},
]


def printed_formula(p, mass_1, q):
    """Equations B3 to B7 of arXiv:2111.03634, normalised by adaptive quadrature."""

    def taper(m):
        x = m - p.m_min
        return (
            1.0 if x >= p.delta_m else special.expit(-p.delta_m / x - p.delta_m / (x - p.delta_m))
        )

    def integral(function, high):
        points = [x for x in (p.m_min + p.delta_m, p.m_max, p.mu_m) if p.m_min < x < high]
        return integrate.quad(function, p.m_min, high, points=points, epsabs=0, limit=200)[0]

    power_norm = integral(lambda m: m**-p.alpha, p.m_max)
    peak_norm = np.diff(stats.norm.cdf([p.m_min, 100], p.mu_m, p.sigma_m))[0]
    peak_norm *= np.sqrt(2 * np.pi) * p.sigma_m

    def primary(m):
        edge = special.expit((p.m_max - m) / p.edge_width) if p.edge_width else m <= p.m_max
        peak = np.exp(-0.5 * ((m - p.mu_m) / p.sigma_m) ** 2) / peak_norm
        power = edge * m**-p.alpha / power_norm
        return taper(m) * ((1 - p.lambda_peak) * power + p.lambda_peak * peak)

    def secondary(m):
        return m**p.beta_q * taper(m)

    conditional = [
        m * secondary(r * m) / integral(secondary, m) for m, r in zip(mass_1, q, strict=True)
    ]
    return np.array([primary(m) for m in mass_1]) / integral(primary, 100) * conditional


@float64_is_slow
@pytest.mark.parametrize("changes", mostly_slow(CORNERS, *CORNERS[:-1]), ids=str)
def test_power_law_peak_matches_the_printed_formula(changes, precision):
    masses = dataclasses.replace(LVK, **changes)
    mass_1 = masses.m_min + np.array([0.6, 1.3, 2.5, 3.8, 4.8, 7.0, 9.5, 29.0, 60.0, 93.0])
    q = (masses.m_min + (mass_1 - masses.m_min) * np.linspace(0.95, 0.1, 10)) / mass_1
    expected = printed_formula(masses, mass_1, q)
    np.testing.assert_allclose(np.exp(masses(mass_1, q)), expected, rtol=1e-4, atol=1e-30)


@pytest.mark.slow
def test_power_law_peak_matches_gwpopulation(float64):
    gwpopulation = pytest.importorskip("gwpopulation")
    random = np.random.default_rng(0)
    mass_1, q = random.uniform(8, 100, 300), random.uniform(0.05, 1, 300)
    theirs = gwpopulation.models.mass.SinglePeakSmoothedMassDistribution(
        normalization_shape=(2000, 2000)
    )(
        {"mass_1": mass_1, "mass_ratio": q},
        **{"alpha": 3.4, "beta": 1.1, "mmin": 5.1, "mmax": 87.0, "lam": 0.04},
        **{"mpp": 34.0, "sigpp": 3.6, "delta_m": 4.8},
    )
    np.testing.assert_allclose(np.exp(LVK(mass_1, q)), theirs, rtol=2e-4, atol=1e-200)


@pytest.mark.slow
@pytest.mark.parametrize("changes", CORNERS, ids=str)
@pytest.mark.mostly_compiles
def test_gradients_are_finite_at_every_edge(changes, precision):
    masses = dataclasses.replace(LVK, **changes)
    top = masses.m_min + masses.delta_m
    mass_1 = jnp.array([0.0, 1.0, masses.m_min, masses.m_min + 1e-5, top, 2 * top, 87, 100, 300])
    gradients = _gradients(masses, mass_1[:, None], jnp.array([0.0, 0.01, 0.5, 1.0, 1.5]))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))


_gradients = jax.jit(jax.grad(lambda p, m, q: jnp.exp(p(m, q)).sum(), argnums=(0, 1, 2)))


@pytest.mark.slow
@pytest.mark.parametrize("changes", [CORNERS[0], CORNERS[1], CORNERS[-1]], ids=str)
def test_gradients_match_finite_differences(changes, float64):
    masses = dataclasses.replace(LVK, **changes)
    # 9.9 is the top of the taper.
    mass_1, q = (
        jnp.array([[7.0, 8, 9, 9.9, 19.8, 35, 50, 80, 95]]).T,
        jnp.array([0.2, 0.5, 0.8, 0.9, 1]),
    )
    gradient = _gradients(masses, mass_1, q)[0]
    for name in [item.name for item in dataclasses.fields(masses)][:8]:
        low, high = (
            np.exp(
                dataclasses.replace(masses, **{name: getattr(masses, name) + step})(mass_1, q)
            ).sum()
            for step in (-1e-6, 1e-6)
        )
        assert getattr(gradient, name) == pytest.approx((high - low) / 2e-6, rel=1e-4, abs=1e-9), (
            name
        )


def test_no_density_outside_the_support():
    mass_1, q = np.array([5.0, 10.0, 30.0, 101.0, -30.0]), np.array([1.0, 0.5, 1.1, 0.9, -0.9])
    assert np.all(LVK(np.tile(mass_1, 2), np.tile(q, 2)) == -np.inf)  # in a shape already compiled


_slopes_at_a_spin = jax.jit(jax.grad(lambda p: p(0.1)))


@pytest.mark.parametrize(("mu", "sigma"), [(0.06, 0.12), (0.9, 2.0), (-3.0, 0.2), (3.0, 0.2)])
def test_gaussian_chi_eff(mu, sigma, precision):
    chi_eff = np.array([-1.1, -1.0, -0.3, 0.1, 1.0])
    expected = stats.truncnorm.logpdf(chi_eff, (-1 - mu) / sigma, (1 - mu) / sigma, mu, sigma)
    spins = GaussianChiEff(mu=mu, sigma=sigma)
    np.testing.assert_allclose(spins(chi_eff), expected, rtol=1e-5, atol=1e-5)
    assert np.isfinite(jax.tree.leaves(_slopes_at_a_spin(spins))).all()


def test_power_law_rate_batches():
    rates = jax.vmap(lambda rate: rate(1.0))(PowerLawRate(kappa=jnp.array([0.0, 3.0])))
    np.testing.assert_allclose(np.exp(rates), [1, 8], rtol=1e-6)


@jax.jit
@jax.grad
def _slopes_at_the_ends(spins):
    return spins.magnitudes(0.0) + spins.magnitudes(1.0) + spins.tilts(-1.0, 1.0)


@pytest.mark.parametrize("zeta", [0.0, 0.66, 1.0])
def test_default_spins_match_gwpopulation(zeta, float64):
    gwpopulation = pytest.importorskip("gwpopulation")
    a_1, a_2, *tilts = np.random.default_rng(0).uniform([0, 0, -1, -1], 1, (100, 4)).T
    rows = {"a_1": a_1, "a_2": a_2, "cos_tilt_1": tilts[0], "cos_tilt_2": tilts[1]}
    theirs = gwpopulation.models.spin.iid_spin(
        rows, xi_spin=zeta, sigma_spin=1.2, amax=1, alpha_chi=1.6, beta_chi=4.1
    )
    spins = dataclasses.replace(SPINS, zeta=zeta)
    ours = spins.magnitudes(a_1) + spins.magnitudes(a_2) + spins.tilts(*tilts)
    np.testing.assert_allclose(np.exp(ours), theirs, rtol=1e-6)
    assert np.isfinite(jax.tree.leaves(_slopes_at_the_ends(spins))).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sigma_m": 0.0}, "sigma_m of PowerLawPeak must be positive; got 0.0"),
        ({"lambda_peak": 1.5}, r"lambda_peak .* in \[0, 1\]"),
        ({"alpha": np.nan}, "alpha .* finite"),
        ({"alpha": np.ones(3)}, "one number.*jax.vmap"),
        ({"m_max": 150.0}, "Raise m_limit"),
        ({"m_max": 4.0}, "m_min < m_max"),
    ],
)
def test_impossible_parameters_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        dataclasses.replace(LVK, **changes)(30.0, 0.8)
