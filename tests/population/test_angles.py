"""Populations with a density in inclination or declination, against sums of the oriented pdet."""

import dataclasses
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxpdet
from jaxpdet.detectors import oriented
from jaxpdet.errors import InputError, JaxpdetWarning
from jaxpdet.kernels.quadrature import gauss_legendre
from jaxpdet.population import Events, mock_catalog

MASSES = dist.Uniform(25.0, 30.0), dist.Delta(1.0)
pytestmark = pytest.mark.usefixtures("float64")


@cache
def term():
    return jaxpdet.SelectionTerm(oriented(jaxpdet.load("o3")), mass_range=(20, 35), z_max=1.5)


@cache
def small_term():
    """With a quarter of the table, each of whose entries takes hundreds of angles to work out."""
    return dataclasses.replace(term(), resolution={"pdet": 0.6})


def brute_force(model=None, cosmology=None, **angles):
    """ln VT, where each angle is a pair of nodes and weights."""
    model, cosmology = model or term().model, cosmology or jaxpdet.Cosmology()
    axes = {"mass": gauss_legendre(3, 25, 30), "redshift": gauss_legendre(40, 0, 1.5)} | angles
    nodes, weights = (np.meshgrid(*each, sparse=True) for each in zip(*axes.values(), strict=True))
    rows = dict(zip(axes, nodes, strict=True))
    mass, z = rows.pop("mass"), rows["redshift"]
    found = model.pdet(mass_1_source=mass, mass_2_source=mass, **rows, cosmology=cosmology)
    for weight in (*weights, cosmology.differential_comoving_volume(z) / (1 + z) / 5):
        found = found * weight
    return float(np.log(model.observing_time * found.sum()))


def jet(edge):
    nodes, weights = gauss_legendre(6, edge, 1.0)
    return nodes, weights / (1 - edge)


def test_half_the_isotropic_density_gives_half_the_vt():
    coarse = dataclasses.replace(term(), resolution=0.4, check=False)
    half = coarse.log_vt(masses=MASSES, cos_inclination=lambda c: np.log(0.25))
    assert half == pytest.approx(float(coarse.log_vt(masses=MASSES)) - np.log(2), abs=5e-3)


@pytest.mark.slow
def test_isotropy_changes_nothing():
    estimate = small_term().estimate(masses=MASSES, cos_inclination=lambda c: np.log(0.5))
    assert estimate.log_vt == pytest.approx(float(small_term().log_vt(masses=MASSES)), abs=2e-4)
    assert estimate.error < 2e-3


@pytest.mark.slow
def test_an_error_that_angles_do_not_change_counts_once():
    coarse = dataclasses.replace(term(), resolution={"z": 0.3, "pdet": 0.6})
    isotropic = float(coarse.estimate(masses=MASSES).error)
    error = coarse.estimate(masses=MASSES, cos_inclination=dist.Uniform(-1.0, 1.0)).error
    assert error == pytest.approx(isotropic, rel=0.1)


@pytest.mark.slow
def test_a_coarse_term_states_the_error_of_a_jet_and_warns():
    coarse = dataclasses.replace(term(), resolution=0.4)
    keywords = {"masses": MASSES, "cos_inclination": dist.Uniform(0.9, 1.0)}
    estimate = coarse.estimate(**keywords)
    assert 1e-3 < abs(estimate.log_vt - brute_force(cos_inclination=jet(0.9))) < estimate.error
    with pytest.warns(JaxpdetWarning, match="quadrature error"):
        coarse.log_vt(**keywords)


@pytest.mark.slow
def test_two_jets_as_a_function_are_a_share_of_all_mergers():
    def log_vt(edge):
        return term().log_vt(
            masses=MASSES,
            cos_inclination=lambda c: jnp.where(abs(c) > edge, np.log(0.5), -jnp.inf),
            edges={"cos_inclination": [-edge, edge]},
        )

    below, here, above = (
        brute_force(cos_inclination=gauss_legendre(6, 0.9 + x, 1.0)) for x in (-5e-4, 0, 5e-4)
    )
    value, slope = jax.jit(jax.value_and_grad(log_vt))(0.9)
    assert value == pytest.approx(here, abs=1e-3)
    assert slope == pytest.approx((above - below) / 1e-3, rel=1e-3)


@pytest.mark.slow
def test_a_jet_of_any_width_with_its_gradient():
    @jax.jit
    @jax.value_and_grad
    def log_vt(edge):
        return term().log_vt(masses=MASSES, cos_inclination=dist.Uniform(edge, 1.0))

    for edge in (0.3, 0.9):
        below, here, above = (brute_force(cos_inclination=jet(edge + x)) for x in (-5e-4, 0, 5e-4))
        assert log_vt(edge)[0] == pytest.approx(here, abs=1e-3)
        assert log_vt(edge)[1] == pytest.approx((above - below) / 1e-3, rel=0.01)
    # At the very end of an interpolant, an error of 2e-4 in its value is 3 % of its slope.
    below, (value, slope), above = (log_vt(0.999 + x) for x in (-1e-5, 0, 1e-5))
    assert value == pytest.approx(brute_force(cos_inclination=jet(0.999)), abs=1e-3)
    assert slope == pytest.approx(float(above[0] - below[0]) / 2e-5, rel=1e-4)


@pytest.mark.slow
def test_both_angles_in_a_sampled_cosmology_and_a_mixture():
    def log_vt(H0):
        tilted = jaxpdet.Population(
            masses=MASSES,
            cos_inclination=lambda c: jnp.where(c > 0.8, np.log(5), -jnp.inf),
            edges={"cos_inclination": 0.8},
            sin_declination=lambda s: jnp.log(1.5 * s**2),
        )
        mixture = [(0.4, tilted), (0.6, jaxpdet.Population(masses=MASSES))]
        return small_term().log_vt(mixture=mixture, cosmology=jaxpdet.Cosmology(H0=H0))

    sines, weights = gauss_legendre(10)
    angles = {
        "cos_inclination": jet(0.8),
        "declination": (np.arcsin(sines), 3 * sines**2 * weights),
    }
    parts = [brute_force(cosmology=jaxpdet.Cosmology(H0=80.0), **x) for x in (angles, {})]
    assert jax.jit(log_vt)(80.0) == pytest.approx(np.log(np.exp(parts) @ [0.4, 0.6]), abs=2e-3)


@pytest.mark.slow
def test_tables_too_large_to_keep_by_angle(monkeypatch):
    def log_vt(edge):
        return fresh.log_vt(masses=MASSES, cos_inclination=dist.Uniform(edge, 1.0))

    monkeypatch.setattr("jaxpdet.population.integrate.table._MOST_BYTES_BY_ANGLE", 1e5)
    fresh = dataclasses.replace(small_term(), check=False)
    assert log_vt(0.3) == pytest.approx(brute_force(cos_inclination=jet(0.3)), abs=1e-3)
    with pytest.raises(InputError, match=r"at 8 angles.* GB here\. Narrow mass_range"):
        jax.jit(log_vt)(0.3)


@pytest.mark.slow
def test_the_uncertainty_of_the_fit_passes_through():
    normal = np.random.default_rng(0).normal(size=len(term().model.uncertainty.modes))
    keywords = {"masses": MASSES, "cos_inclination": dist.Uniform(0.9, 1.0)}
    unchecked = dataclasses.replace(small_term(), check=False)
    change = jax.jit(
        lambda x: unchecked.log_vt(**keywords, perturbation=x) - unchecked.log_vt(**keywords)
    )(normal)
    below, above = (
        brute_force(term().model.perturbed(x * normal), cos_inclination=jet(0.9))
        for x in (-0.1, 0.1)  # the term is of first order
    )
    assert change == pytest.approx((above - below) / 0.2, rel=0.03)


@pytest.mark.parametrize("cosmology", [None, jaxpdet.Cosmology()])
def test_events_weigh_their_angles(cosmology):
    sample = {"mass_1_source": [30.0], "mass_ratio": [0.8], "redshift": [0.3], "log_prior": [0.0]}
    plain = {"masses": lambda m1, q: -jnp.log(m1), "cosmology": cosmology}
    base = Events([sample]).log_likelihood(**plain)
    events = Events([sample | {"cos_inclination": [0.9], "declination": [0.5]}])
    isotropic = np.log(1 / 2) + np.log(np.cos(0.5) / 2)
    assert events.log_likelihood(**plain) == pytest.approx(float(base) + isotropic)
    tilted = events.log_likelihood(
        **plain,
        cos_inclination=dist.Uniform(0.8, 1.0),
        sin_declination=lambda s: jnp.log((1 + s) / 2),
    )
    assert tilted == pytest.approx(float(base) + np.log(5 * (1 + np.sin(0.5)) / 2 * np.cos(0.5)))
    with pytest.raises(InputError, match="missing: cos_inclination"):
        Events([sample]).log_likelihood(**plain, cos_inclination=dist.Uniform(0.8, 1.0))


def test_what_cannot_take_angles_says_so():
    keywords = {"masses": MASSES, "cos_inclination": dist.Uniform(0.8, 1.0)}
    plain = jaxpdet.SelectionTerm(jaxpdet.load("o3"), mass_range=(20, 35), z_max=1.5)
    with pytest.raises(InputError, match=r"oriented\(model\)"):
        plain.log_vt(**keywords)
    with pytest.raises(InputError, match="no angles"):
        mock_catalog(term(), **keywords, size=5, seed=0)
    with pytest.raises(InputError, match=r"distribution reaches 1\.57"):
        jaxpdet.Population(masses=MASSES, sin_declination=dist.Uniform(0.0, np.pi / 2))
    with pytest.raises(InputError, match="cannot depend on z"):
        jaxpdet.Population(masses=MASSES, cos_inclination=lambda c, z: c * z)
    with pytest.raises(InputError, match="argument dec would be given sin_declination"):
        jaxpdet.Population(masses=MASSES, sin_declination=lambda dec: jnp.cos(dec))
