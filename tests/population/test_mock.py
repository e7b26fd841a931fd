import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpdet
from jaxpdet.errors import InputError
from jaxpdet.injections import DrawLaw
from jaxpdet.population import (
    ComponentSpins,
    Population,
    SelectionTerm,
    expected_count,
    mock_catalog,
)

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
