import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy.interpolate import BSpline
from scipy.optimize import least_squares

from jaxpdet.kernels import binary, sigmoid, smooth
from jaxpdet.kernels.quadrature import gauss_from_moments
from tests.support import REFERENCE


def test_the_antenna_pattern_gives_alpha(float64):
    theta_squared, above = np.loadtxt(REFERENCE / "finn-chernoff.csv", delimiter=",", skiprows=2).T
    log_x = np.log(np.sqrt(theta_squared) / 4 / 0.327)
    misses = jax.jit(lambda p: jax.nn.sigmoid(-sigmoid.exponent(log_x, *p)) - above)
    found = least_squares(misses, [1.5, 0.0, 0.2]).x
    np.testing.assert_allclose(found, [2.047, -0.199, 0.426], atol=1e-3)
    assert round(found[0], 2) == 2.05


@pytest.mark.parametrize(("margin", "falls"), [(0.01, True), (-0.01, False)])
def test_lowest_gamma_is_where_pdet_stops_falling(float64, margin, falls):
    gamma = sigmoid.lowest_gamma(2.05, 0.3) + margin
    assert (
        bool((np.diff(sigmoid.exponent(np.linspace(-3, 3, 2000), 2.05, gamma, 0.3)) > 0).all())
        is falls
    )


def test_spins_follow_their_definitions_in_either_order():
    q, a_1, a_2, tilt_1, tilt_2 = np.random.default_rng(0).random((5, 200)) * [
        [1],
        [1],
        [1],
        [3],
        [3],
    ]
    chi_eff = (a_1 * np.cos(tilt_1) + q * a_2 * np.cos(tilt_2)) / (1 + q)
    chi_p = np.maximum(a_1 * np.sin(tilt_1), q * (4 * q + 3) / (4 + 3 * q) * a_2 * np.sin(tilt_2))
    cos_1, cos_2 = np.cos(tilt_1), np.cos(tilt_2)
    np.testing.assert_allclose(
        binary.spins_from_components(7, 7 * q, a_1, a_2, cos_1, cos_2, np), [chi_eff, chi_p]
    )
    np.testing.assert_allclose(
        binary.spins_from_components(7 * q, 7, a_2, a_1, cos_2, cos_1, np), [chi_eff, chi_p]
    )


@pytest.mark.mostly_compiles
def test_chebyshev_series_and_its_derivative_rule(float64):
    random, t = np.random.default_rng(0), np.linspace(-1, 1, 9)
    coefficients, series = [random.normal(size=n) for n in (7, 1)], jax.jit(smooth.chebyshev_series)
    np.testing.assert_allclose(
        series(coefficients, t), [np.polynomial.chebyshev.chebval(t, own) for own in coefficients]
    )
    check_grads(series, (coefficients, t), order=2, eps=1e-6)


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_a_sum_of_splines_and_its_derivative_rule(float64):
    random, position = np.random.default_rng(0), np.linspace(0.01, 0.99, 8)
    table, factors = random.normal(size=(7, 2, 3)), list(random.normal(size=(2, 8)))
    splines = BSpline(np.arange(-3, 8) / 4, table, 3)(position)
    function = jax.jit(smooth.spline_sum)
    np.testing.assert_allclose(
        function(table, position, factors), np.einsum("nfo,fn->on", splines, factors)
    )
    check_grads(function, (table, position, factors), order=2, modes=["rev"], eps=1e-6)


def test_smooth_floor_stays_above_its_floor(precision):
    values = np.array([-1e4, -1.0, 0.0, 1.0, 1e4], dtype=precision)
    floored = np.asarray(jax.jit(smooth.at_least)(values, 0.0, 0.01))
    assert (floored > 0).all()
    np.testing.assert_allclose(floored, np.maximum(values, 0), atol=0.00501)
    assert jax.jit(jax.grad(smooth.at_least))(0.0, 0.0, 0.01) == pytest.approx(0.5)


def test_gauss_rule_from_the_moments_of_a_uniform_density():
    moments = np.array([(k % 2 == 0) / (k + 1) for k in range(10)])
    nodes, weights = np.polynomial.legendre.leggauss(5)
    np.testing.assert_allclose(gauss_from_moments(moments), [nodes, weights / 2], atol=1e-12)
