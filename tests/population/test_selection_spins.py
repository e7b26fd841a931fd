"""Component spins and chi_p against a brute-force integral and finite differences."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxpdet.population import ComponentSpins, DefaultSpins
from tests.population import brute_force as brute
from tests.population.terms import assert_right, normal, term_of

pytestmark = pytest.mark.usefixtures("float64")


def _heavy(m1, q):
    return normal(m1, 55.0, 8.0) + jnp.log(q)


@cache
def _component_grid(name):
    spins = brute.component_rule()
    return brute.grid(term_of(name).model, m1=[22, 88], spins=spins, counts=(12, 6, 9))


def _component_reference(name, log_spins):
    return _component_grid(name).log_vt(lambda m1, q, z, **_: _heavy(m1, q), log_spins)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["o3", "o3-precessing"])
def test_the_default_component_spins(name):
    def log_vt(p):
        spins = DefaultSpins(alpha_chi=p[0], beta_chi=p[1], zeta=p[2], sigma_t=p[3])
        return term_of(name).log_vt(masses=_heavy, spins=spins)

    def log_spins(m1, q, z, a_1, a_2, cos_tilt_1, cos_tilt_2):
        aligned = stats.truncnorm(-2 / 0.8, 0, 1, 0.8).pdf([cos_tilt_1, cos_tilt_2]).prod(axis=0)
        return stats.beta(2, 3).logpdf([a_1, a_2]).sum(axis=0) + np.log(0.3 / 4 + 0.7 * aligned)

    expected = _component_reference(name, log_spins)
    assert_right(log_vt, [2.0, 3.0, 0.7, 0.8], expected)


def test_one_function_may_serve_magnitudes_and_tilts():
    def flat(x):
        return 0.0

    def log_vt(tilts):
        return term_of().log_vt(masses=_heavy, spins=ComponentSpins(magnitudes=flat, tilts=tilts))

    # Isotropic tilts have a density of 1/2 each.
    assert log_vt(flat) == pytest.approx(float(log_vt(None)) + np.log(4), abs=1e-5)


def _lopsided(a_1, a_2, k):
    """Normalised, and different for the two bodies."""
    return jnp.log((k + 1) * a_1**k * 2 * (1 - a_2))


def _leaning(cos_tilt, k):
    return jnp.log((1 + k * cos_tilt) / 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["o3", "o3-precessing"])
@pytest.mark.parametrize("given", ["all four", "m1", "z"])
def test_correlated_component_spins(name, given):
    def lean(m1, z):
        return {"all four": 0.8, "m1": m1 / 100, "z": z / 2}[given]

    def log_spins(m1, q, z, a_1, a_2, cos_tilt_1, cos_tilt_2, k=2.0):
        tilts = _leaning(cos_tilt_1, lean(m1, z)) + _leaning(cos_tilt_2, lean(m1, z))
        return _lopsided(a_1, a_2, k) + tilts

    def log_vt(p):
        def together(a_1, a_2, cos_tilt_1, cos_tilt_2):
            return log_spins(0, 0, 0, a_1, a_2, cos_tilt_1, cos_tilt_2, p[0])

        tilts = {"m1": lambda c, m1: _leaning(c, m1 / 100), "z": lambda c, z: _leaning(c, z / 2)}
        apart = ComponentSpins(
            magnitudes=lambda a1, a2: _lopsided(a1, a2, p[0]), tilts=tilts.get(given)
        )
        return term_of(name).log_vt(masses=_heavy, spins=apart if given in tilts else together)

    assert_right(log_vt, [2.0], _component_reference(name, log_spins))


@pytest.mark.slow
def test_one_joint_density_of_all_seven_variables():
    def log_spins(m1, q, z, a_1, a_2, cos_tilt_1, cos_tilt_2):
        tilts = _leaning(cos_tilt_1, z / 2) + _leaning(cos_tilt_2, q - 0.5)
        return _lopsided(a_1, a_2, 2.0) + tilts

    def joint(m1, q, z, a_1, a_2, cos_tilt_1, cos_tilt_2):
        return _heavy(m1, q) + log_spins(m1, q, z, a_1, a_2, cos_tilt_1, cos_tilt_2)

    value = jax.jit(lambda: term_of().log_vt(joint=joint))()
    assert value == pytest.approx(_component_reference("o3", log_spins), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["o3", "o3-precessing"])
def test_chi_eff_and_chi_p(name):
    def spins(chi_eff, chi_p, k=0.5):
        return normal(chi_eff, 0.1, 0.25) + normal(chi_p, k + 0.3 * chi_eff, 0.2)

    expected = brute.log_vt(
        term_of(name).model,
        lambda m1, q, z, **s: _heavy(m1, q) + spins(**s),
        m1=[15, 55, 95],
        spins=brute.chi_eff_chi_p_rule(),
        counts=(10, 10, 10),
    )

    def log_vt(p):
        return term_of(name).log_vt(masses=_heavy, spins=lambda x, chi_p: spins(x, chi_p, p[0]))

    assert_right(log_vt, [0.5], expected)
