import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxpdet
from benchmarks.gwtc4_by_hand import MEDIAN
from jaxpdet.errors import InputError
from jaxpdet.injections import DrawLaw
from jaxpdet.population import (
    ComponentSpins,
    Population,
    SelectionTerm,
    expected_count,
    mock_catalog,
)
from tests.population import gwtc4
from tests.population.terms import term_of

MODEL = jaxpdet.load("o3")
TERM = SelectionTerm(MODEL, mass_range=(5.0, 80.0), z_max=1.0, check=False)
# One population twice: as a law that is drawn from directly, and as a density.
LAW = DrawLaw(
    mass_1_edges=(10, 80),
    mass_1_slopes=(-1,),
    mass_2_range=(5, 80),
    mass_2_slope=1,
    z_max=1.0,
    z_power=2,
    spin_1=jaxpdet.injections.SpinLaw(maximum=1.0),
    spin_2=jaxpdet.injections.SpinLaw(maximum=1.0),
)
POPULATION = Population(
    masses=lambda m1, q: jnp.where(
        m1 > 10, jnp.log(2 * q * m1 / (m1**2 - 25) / np.log(8)), -jnp.inf
    ),
    rate=lambda z: 2 * jnp.log1p(z),
    spins=ComponentSpins(magnitudes=lambda a: 0.0),
    edges={"m1": [10.0]},
)


@pytest.fixture(scope="module")
def campaign():
    return jaxpdet.injections.simulate(MODEL, draw=LAW, total_generated=500_000, seed=1)


def test_a_catalogue_follows_the_found_injections_of_the_same_law(campaign):
    catalog = mock_catalog(TERM, POPULATION, size=10_000, seed=2)
    for name, column in campaign.found.items():
        assert len(catalog[name]) == 10_000
        assert stats.ks_2samp(catalog[name], column).pvalue > 1e-3, name
    assert len(np.unique(catalog["redshift"])) == 10_000


def test_the_expected_count_matches_the_found_fraction(campaign):
    mergers = 20 * LAW._redshift_norm * MODEL.observing_time
    count, slope = jax.jit(
        jax.value_and_grad(lambda r: expected_count(TERM, POPULATION, local_rate=r))
    )(20.0)
    found = len(campaign) / campaign.total_generated
    assert count == pytest.approx(mergers * found, rel=3 / np.sqrt(len(campaign)))
    assert slope == pytest.approx(float(count) / 20)


def narrow(m1, q):
    return -0.5 * ((m1 - 30) / 0.5) ** 2


def test_a_narrow_peak_in_another_cosmology():
    cosmology = jaxpdet.Cosmology(H0=100.0)
    arguments = {"masses": narrow, "cosmology": cosmology, "local_rate": 200.0}
    catalog = mock_catalog(TERM, seed=3, **arguments)
    z, mean = catalog["redshift"], float(expected_count(TERM, **arguments))
    assert abs(len(z) - mean) < 4 * np.sqrt(mean) < mean / 3
    assert stats.kstest(catalog["mass_1_source"], stats.norm(30, 0.5).cdf).pvalue > 1e-3
    np.testing.assert_allclose(
        catalog["luminosity_distance"], cosmology.luminosity_distance(z), 1e-5
    )
    np.testing.assert_allclose(catalog["mass_2_detector"], catalog["mass_2_source"] * (1 + z))
    # The mean redshift of detections is a ratio of two VTs.
    weighted = float(expected_count(TERM, rate=jnp.log, **arguments))
    assert abs(z.mean() - weighted / mean) < 4 * stats.sem(z)


def test_the_seed_fixes_the_catalogue_and_it_may_be_empty():
    first, second = (mock_catalog(TERM, masses=narrow, size=5, seed=4) for _ in range(2))
    np.testing.assert_equal(first, second)
    empty = mock_catalog(TERM, masses=narrow, local_rate=0.0, seed=4)
    assert {name: len(column) for name, column in empty.items()} == dict.fromkeys(first, 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either local_rate"),
        ({"size": 3, "local_rate": 1.0}, "either local_rate"),
        ({"size": 2.5}, "whole number"),
        ({"local_rate": -1.0}, "local_rate must be finite and not negative"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        mock_catalog(TERM, masses=narrow, seed=0, **arguments)


@pytest.mark.slow
def test_catalogues_of_narrow_parts_under_jit_and_vmap():
    term = SelectionTerm(MODEL, **gwtc4.BOX, check=False)
    changes = {"sigma_1": 0.01, "sigma_t": 0.01, "sigma_chi": 0.005, "mu_chi": 0.4}

    def catalogue(key, mean):
        population = gwtc4.from_parts(MEDIAN | changes | {"mu_1": mean})
        return mock_catalog(term, population, seed=key, size=500)

    keys = jax.random.split(jax.random.key(0), 12)
    rows = jax.tree.map(np.ravel, jax.jit(jax.vmap(catalogue))(keys, jnp.full(12, 9.8)))
    assert len(np.unique(rows["redshift"])) > 5990
    p = MEDIAN | changes
    whole = term.log_vt(gwtc4.from_parts(p))
    for limit in (9.7, 9.8, 9.9, 30.0, 60.0):
        share = float(jnp.exp(term.log_vt(gwtc4.from_parts(p, m_max=limit)) - whole))
        below = int((rows["mass_1_source"] < limit).sum())
        assert stats.binomtest(below, 6000, share).pvalue > 1e-3, limit
    aligned = 0.65 * np.exp(term.log_vt(gwtc4.from_parts(p | {"zeta": 1.0})) - whole)
    is_near = (abs(rows["cos_tilt_1"] - 0.43) < 0.04) & (abs(rows["cos_tilt_2"] - 0.43) < 0.04)
    assert stats.binomtest(int(is_near.sum()), 6000, float(aligned)).pvalue > 1e-3


@pytest.mark.slow
def test_spins_with_a_pole_are_drawn_under_jit():
    spins = jaxpdet.population.DefaultSpins(alpha_chi=2.0, beta_chi=0.5, zeta=0.0, sigma_t=1.0)
    masses = dist.Normal(10.0, 1.0), dist.Uniform(0.5, 1.0)
    draw = jax.jit(
        lambda key: mock_catalog(term_of(), masses=masses, spins=spins, size=500, seed=key)
    )
    # Selection hardly depends on the lighter body's spin, if its tilt is isotropic.
    assert stats.kstest(draw(jax.random.key(0))["a_2"], stats.beta(2, 0.5).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_a_poisson_catalogue_under_jit_is_padded():
    def catalogue(seed, rate):
        return mock_catalog(TERM, masses=narrow, seed=seed, local_rate=rate, max_size=64)

    rows = jax.jit(jax.vmap(catalogue, (0, None)))(jnp.arange(40), 10.0)
    mean = float(expected_count(TERM, masses=narrow, local_rate=10.0))
    assert abs(rows["count"].mean() - mean) < 4 * np.sqrt(mean / 40)
    np.testing.assert_equal(
        np.isfinite(rows["redshift"]).sum(axis=1), np.minimum(rows["count"], 64)
    )
    with pytest.raises(InputError, match="give max_size"):
        jax.jit(lambda rate: mock_catalog(TERM, masses=narrow, seed=0, local_rate=rate))(1.0)


@pytest.mark.slow
def test_point_masses_and_mixtures_are_drawn_by_their_share_of_vt():
    shares = dist.Categorical(jnp.array([0.3, 0.7]))
    spins = [dist.Delta(0.0), dist.Normal(0.4, 0.1)]
    either = dist.MixtureGeneral(shares, spins, support=dist.constraints.real)
    heavy = {"masses": (dist.Normal(40.0, 3.0), dist.Delta(1.0))}
    light = Population(masses=(dist.Delta(10.0), dist.Uniform(0.6, 1.0)), spins=spins[1])
    mixture = [(0.1, Population(**heavy, spins=either)), (0.9, light)]
    rows = mock_catalog(TERM, mixture=mixture, size=4000, seed=5)
    whole = TERM.log_vt(mixture=mixture)
    for is_kind, log_vt in (
        (rows["mass_1_source"] == 10, np.log(0.9) + TERM.log_vt(light)),
        (rows["chi_eff"] == 0, np.log(0.03) + TERM.log_vt(**heavy)),
    ):
        assert (
            stats.binomtest(int(is_kind.sum()), 4000, float(np.exp(log_vt - whole))).pvalue > 1e-3
        )
    np.testing.assert_equal(
        rows["mass_1_source"] == rows["mass_2_source"], rows["mass_1_source"] != 10
    )
