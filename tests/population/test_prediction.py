"""Sensitive volumes, and `predict`."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxpdet
from jaxpdet.errors import InputError
from tests.population import brute_force as brute
from tests.support import REFERENCE

MODEL = jaxpdet.load("o3")
TABLE = {"mass_1_source": np.array([10.0, 30, 50]), "mass_2_source": np.array([12.0, 20, 45])}


@pytest.mark.slow
def test_the_sensitive_volumes_of_cbc_pdet_are_reproduced(precision):
    reference = pd.read_csv(REFERENCE / "sensitive-volumes.csv")
    assert len(reference) == 12
    for name, rows in reference.groupby("model"):
        columns = rows.drop(columns=["model", "volume_gpc3"])
        volumes = jaxpdet.sensitive_volume(jaxpdet.load(name), **columns, z_max=3.1)
        np.testing.assert_allclose(volumes, rows["volume_gpc3"], rtol=1e-3)


@jax.jit
@jax.vmap
@jax.value_and_grad
def _volumes_and_slopes(first, second):
    return jaxpdet.sensitive_volume(MODEL, mass_1_source=first, mass_2_source=second, kappa=2)


@pytest.mark.slow
@pytest.mark.parametrize("mass", [1.4, 30.0, 300.0])
def test_a_volume_and_its_gradient_match_a_plain_sum(float64, mass):
    z, weights = brute.rule([0, 0.03, 0.1, 0.3, 1, 3.0], 40)
    shells = 4e-9 * np.pi * brute.LVK.differential_comoving_volume(z).value * weights * (1 + z)

    def plain(m):
        return shells @ MODEL.pdet(mass_1_source=m, mass_2_source=mass, redshift=z)

    values, slopes = _volumes_and_slopes(np.array([1.5 * mass]), np.array([mass]))
    expected = (plain(1.501 * mass) - plain(1.499 * mass)) / (0.002 * mass)
    np.testing.assert_allclose([values[0], slopes[0]], [plain(1.5 * mass), expected], rtol=1e-4)


@pytest.mark.slow
def test_pdet_of_each_row_and_over_redshift(float64):
    z = np.array([0.1, 0.4, 0.9])
    rows = jaxpdet.predict(MODEL, pd.DataFrame(TABLE | {"z": z}))
    np.testing.assert_allclose(rows, MODEL.pdet(**TABLE, redshift=z), rtol=1e-12)
    grid = jaxpdet.predict(MODEL, TABLE, redshift=z[:2])
    assert grid.shape == (3, 2)
    np.testing.assert_allclose(grid.T, MODEL.pdet(**TABLE, redshift=z[:2, None]), rtol=1e-12)
    volumes = jaxpdet.predict(MODEL, TABLE, quantity="sensitive_volume", kappa=1.0)
    np.testing.assert_allclose(volumes, jaxpdet.sensitive_volume(MODEL, **TABLE, kappa=1), 1e-12)


def test_extrapolation_is_warned_of():
    with pytest.warns(jaxpdet.JaxpdetWarning, match="outside the fitted domain of o3"):
        jaxpdet.predict(MODEL, TABLE | {"mass_1_source": [610, 630, 650]}, redshift=0.2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "--redshift, or ask for --sensitive-volume"),
        ({"redshift": -1.0}, "redshift must be finite and not negative"),
        ({"redshift": 0.1, "kappa": 2.0}, "do not change pdet"),
        ({"quantity": "vt"}, "quantity must be"),
        ({"quantity": "sensitive_volume", "z_max": 0.0}, "z_max must be positive"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        jaxpdet.predict(MODEL, TABLE, **arguments)
