"""The GWTC-4.0 default population, over its whole prior."""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from scipy import stats

import jaxpdet
from benchmarks import prior
from benchmarks.gwtc4_by_hand import MASSES, MEDIAN, SPINS
from jaxpdet.errors import InputError
from jaxpdet.population import BrokenPowerLawTwoPeaks, GaussianSpins, MadauDickinson
from tests.population import gwtc4
from tests.population.terms import float64_is_slow, mostly_slow
from tests.support import gwpopulation_backend

CORNERS = [
    {},
    {"mu_t": 0.295, "sigma_t": 0.021, "zeta": 0.95},
    {"sigma_1": 0.01, "sigma_2": 0.01, "sigma_chi": 0.005, "delta_m1": 0.01, "delta_m2": 0.01},
    {"lambda_0": 0.0, "lambda_1": 1.0, "mu_1": 5.0, "sigma_1": 0.2, "zeta": 0.0},
    {"alpha_1": 1.0, "alpha_2": -4.0, "beta_q": -1.0, "kappa": 10.0, "m_break": 7.0},
]


@cache
def term_of(name="o3"):
    return jaxpdet.SelectionTerm(jaxpdet.load(name), **gwtc4.BOX, check=False)


@float64_is_slow
@pytest.mark.parametrize("changes", CORNERS, ids=str)
def test_the_mass_density_is_the_printed_formula(changes, precision):
    p = MEDIAN | changes
    m1, first = gwtc4.primary_nodes(p)
    m2, second = gwtc4.secondary_nodes(p, m1)
    # The weights of the reference are the density times the widths of its panels.
    widths = gwtc4.primary_nodes(p, only_widths=True)[:, None]
    widths = widths * gwtc4.secondary_nodes(p, m1, only_widths=True) / m1[:, None]
    masses = BrokenPowerLawTwoPeaks(**{name: p[name] for name in MASSES})
    # Rows of one length compile once.
    logs = masses(np.resize(m1, (512, 1)), np.resize(m2 / m1[:, None], (512, m2.shape[1])))
    weights = np.exp(logs)[: len(m1)] * widths
    assert np.abs(weights - first[:, None] * second).sum() < 3e-4


def test_the_spin_density_is_the_printed_formula(precision):
    a, cos_1, cos_2 = np.random.default_rng(0).uniform([0, -1, -1], 1, (50, 3)).T
    spins = GaussianSpins(**SPINS)
    magnitude = stats.truncnorm(-0.085 / 0.33, 0.915 / 0.33, 0.085, 0.33)
    tilt = stats.truncnorm(-1.43 / 1.2, 0.57 / 1.2, 0.43, 1.2)
    expected = magnitude.pdf(a) * (0.65 * tilt.pdf(cos_1) * tilt.pdf(cos_2) + 0.35 / 4)
    np.testing.assert_allclose(
        np.exp(spins.magnitudes(a) + spins.tilts(cos_1, cos_2)), expected, 1e-5
    )


def test_madau_dickinson_is_that_of_gwpopulation():
    from gwpopulation.models.redshift import MadauDickinsonRedshift

    z, shape = np.linspace(0, 5, 11), {"gamma": 2.7, "kappa": 5.6, "z_peak": 1.9}
    with gwpopulation_backend("numpy"):
        expected = MadauDickinsonRedshift(z_max=5).psi_of_z(z, **shape)
        np.testing.assert_allclose(np.exp(MadauDickinson(**shape)(z)), expected, rtol=1e-12)


@pytest.mark.parametrize("name", mostly_slow(["o3", "o3-precessing"], "o3"))
def test_corners_of_the_prior(name):
    draws = [MEDIAN | changes for changes in CORNERS]
    columns = {key: jnp.array([p[key] for p in draws]) for key in MEDIAN}
    ours = jax.jit(jax.vmap(lambda p: term_of(name).log_vt(gwtc4.from_parts(p))))(columns)
    # At the last corner, the usual number of Sobol points leaves the reference a noise of 1e-3.
    expected = [gwtc4.log_vt(term_of(name).model, p, power=19) for p in draws]
    np.testing.assert_allclose(ours, expected, atol=2e-3)


@pytest.mark.slow
def test_a_weight_of_zero_and_a_taper_of_no_width_have_their_gradients(float64):
    log_vt = jax.jit(jax.value_and_grad(lambda p: term_of().log_vt(gwtc4.from_parts(p))))
    for changes in ({"lambda_0": 0.0}, {"lambda_1": 0.0}, {"zeta": 0.0}, {"delta_m2": 0.0}):
        ((name, _),), p = changes.items(), MEDIAN | changes
        (value, slopes), (moved, _) = log_vt(p), log_vt(p | {name: 1e-7})
        assert np.isfinite(list(slopes.values())).all()
        assert float(slopes[name]) == pytest.approx(float(moved - value) / 1e-7, rel=2e-2), name


@pytest.mark.slow
def test_a_primary_taper_of_no_width_has_its_gradient(precision):
    step = jax.jit(
        jax.value_and_grad(lambda x: term_of().log_vt(gwtc4.from_parts(MEDIAN | {"delta_m1": x})))
    )
    (value, slope), (moved, _) = step(0.0), step(0.05)
    assert slope == pytest.approx(float(moved - value) / 0.05, rel=3e-2)


@pytest.mark.parametrize(("hubble", "kappa"), [(20.0, 10.0), (67.9, 3.2), (200.0, -5.0)])
def test_any_cosmology(hubble, kappa):
    p = MEDIAN | {"kappa": kappa, "sigma_1": 0.05}
    value = term_of().log_vt(gwtc4.from_parts(p), cosmology=jaxpdet.Cosmology(H0=hubble, Om0=0.2))
    expected = gwtc4.log_vt(term_of().model, p, FlatLambdaCDM(H0=hubble, Om0=0.2))
    assert value == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, {"m2_low": 7.0}, {"m_high": 80.0}])
def test_limits_cut_the_part_as_they_cut_its_density(changes, float64):
    masses = BrokenPowerLawTwoPeaks(**MASSES | changes)
    edges = {"m1": [masses.m1_low, masses.m_high, 36.0], "m2": [masses.m2_low]}
    # Just above m2_low the secondary is a spike at q = 1, which a function needs more nodes for.
    finer = replace(term_of(), resolution={"m1": 3, "q": 3})
    for limits in ({}, {"m_min": 8.0, "m_max": 34.0}):
        typed = finer.log_vt(masses=lambda m1, q: masses(m1, q), edges=edges, **limits)
        assert term_of().log_vt(masses=masses, **limits) == pytest.approx(float(typed), abs=2e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lambda_0": 0.6, "lambda_1": 0.6}, "sum to at most 1"),
        ({"sigma_2": -1.0}, "sigma_2 of BrokenPowerLawTwoPeaks must be positive"),
        ({"m2_low": 1.0}, "within mass_range"),
        ({"zeta": 1.2}, r"zeta of GaussianSpins must be in \[0, 1\]"),
    ],
)
def test_impossible_parameters_are_named_or_give_nan(changes, message):
    with pytest.raises(InputError, match=message):
        term_of().log_vt(gwtc4.from_parts(MEDIAN | changes))
    assert np.isnan(jax.jit(lambda x: term_of().log_vt(gwtc4.from_parts(MEDIAN | x)))(changes))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["o3", "o3-precessing"])
@pytest.mark.mostly_runs
def test_200_draws_from_our_parts(name):
    for result in prior.parts(name):
        assert len(result.difference) == 200
        assert np.abs(result.difference).max() < 2e-3
        assert result.gradient_error < 1e-2


@pytest.mark.slow
@pytest.mark.mostly_runs
def test_200_draws_typed_as_plain_functions():
    result, at_median = prior.typed()
    is_off = np.abs(result.difference) > 5e-3
    assert is_off.mean() <= 1 / 20
    assert np.all(result.error[is_off] > np.abs(result.difference[is_off]))
    assert at_median < 2e-3
