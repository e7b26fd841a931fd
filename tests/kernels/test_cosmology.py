import jax
import jax.numpy as jnp
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from jax.test_util import check_grads

from jaxpdet import Cosmology
from jaxpdet.kernels.cosmology import host_distances
from jaxpdet.kernels.quadrature import gauss_legendre

Z = np.geomspace(1e-3, 30, 40)


@pytest.mark.parametrize(("H0", "Om0"), [(67.9, 0.3065), (50.0, 0.1), (120.0, 0.9)])
def test_matches_astropy(precision, H0, Om0):
    ours, theirs = Cosmology(H0=H0, Om0=Om0), FlatLambdaCDM(H0=H0, Om0=Om0, Tcmb0=0)
    rtol = 1e-10 if precision == "float64" else 2e-5
    luminosity, comoving = theirs.luminosity_distance(Z).value, theirs.comoving_distance(Z).value
    volume = 4 * np.pi * theirs.differential_comoving_volume(Z).value / 1e9
    np.testing.assert_allclose(ours.luminosity_distance(Z), luminosity, rtol=rtol)
    np.testing.assert_allclose(ours.comoving_distance(Z), comoving, rtol=rtol)
    np.testing.assert_allclose(ours.differential_comoving_volume(Z), volume, rtol=rtol)
    np.testing.assert_allclose(ours.redshift_at_luminosity_distance(luminosity), Z, rtol=rtol)
    np.testing.assert_allclose(ours.redshift_at_comoving_distance(comoving), Z, rtol=rtol)
    np.testing.assert_allclose(host_distances(ours, Z), [luminosity, volume], rtol=1e-10)


def test_reproduces_the_volumes_in_the_o3_release():
    z, weights = gauss_legendre(64, 0, 1.9)
    volume_time = (
        weights * host_distances(Cosmology(), z).differential_comoving_volume * 28749576 / 31557600
    )
    assert volume_time.sum() == pytest.approx(524.1837931943585, rel=1e-5)
    assert (volume_time / (1 + z)).sum() == pytest.approx(242.25575747243002, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "scale"),
    [
        ("luminosity_distance", 1),
        ("redshift_at_luminosity_distance", 4e3),
        ("redshift_at_comoving_distance", 3e3),
    ],
)
@pytest.mark.mostly_compiles
def test_derivatives_match_finite_differences(float64, method, scale):
    def function(value, h, matter):
        return jnp.log(getattr(Cosmology(H0=100 * h, Om0=matter), method)(scale * value))

    check_grads(
        jax.jit(function), (0.8, 0.7, 0.3), order=2, modes=["rev"], eps=1e-5, rtol=1e-6, atol=1e-6
    )


@pytest.mark.slow
def test_slope_is_the_derivative(float64):
    cosmology = Cosmology()
    np.testing.assert_allclose(
        cosmology.luminosity_distance_slope(Z),
        jax.jit(jax.vmap(jax.grad(cosmology.luminosity_distance)))(Z),
        rtol=1e-10,
    )


def test_zero_distance_follows_hubbles_law(precision):
    value, slope = jax.jit(jax.value_and_grad(Cosmology().redshift_at_luminosity_distance))(0.0)
    assert value == 0
    assert slope == pytest.approx(67.9 / 299792.458, rel=1e-5)


def test_nothing_lies_beyond_the_horizon():
    assert np.isnan(Cosmology().redshift_at_comoving_distance(np.array([15e3, 1e5]))).all()


def test_impossible_parameters_are_refused():
    with pytest.raises(ValueError, match="H0 must be positive"):
        Cosmology(H0=-70.0)
    with pytest.raises(ValueError, match="Om0 must be in"):
        Cosmology(Om0=30)
