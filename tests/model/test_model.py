import copy
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.cosmology import FlatLambdaCDM

import jaxpdet
from jaxpdet.errors import InputError
from tests.lowering import assert_stays_on_device
from tests.marks import slow

SOURCE = {"mass_1_source": 35.0, "mass_2_source": 20.0, "redshift": 0.5}
DETECTOR = {"mass_1_detector": 52.5, "mass_2_detector": 30.0}


@pytest.fixture(scope="module")
def model():
    return jaxpdet.load("cbc_pdet-2026-o3")


def test_one_pdet_from_every_frame_and_distance(float64, model):
    reference = FlatLambdaCDM(H0=74, Om0=0.25, Tcmb0=0)
    distances = {
        "redshift": 0.5,
        "luminosity_distance": reference.luminosity_distance(0.5).value,
        "comoving_distance": reference.comoving_distance(0.5).value,
    }
    expected = float(model.pdet(**DETECTOR, luminosity_distance=distances["luminosity_distance"]))
    assert 0.01 < expected < 0.5
    for masses in (DETECTOR, {"mass_1_source": 20.0, "mass_2_source": 35.0}):
        for name, value in distances.items():
            pdet = model.pdet(
                **masses, **{name: value}, cosmology=jaxpdet.Cosmology(H0=74.0, Om0=0.25)
            )
            assert pdet == pytest.approx(expected, rel=1e-9)


def test_one_pdet_from_every_kind_of_spin(float64):
    model, spins = (
        jaxpdet.load("o3-precessing"),
        {
            "chi_eff": (35 * 0.3 - 20 * 0.2) / 55,
            "chi_p": 0.4,
        },
    )
    expected = float(model.pdet(**SOURCE, **spins))
    assert model.pdet(**SOURCE, a_1=0.5, cos_tilt_1=0.6, a_2=0.2, cos_tilt_2=-1.0) == pytest.approx(
        expected
    )
    assert model.pdet(**SOURCE, spin_1z=0.3, spin_2z=-0.2, chi_p=0.4) == pytest.approx(expected)
    assert model.pdet(**SOURCE, **spins | {"chi_p": 0.9}) != pytest.approx(expected, rel=1e-3)
    with pytest.raises(InputError, match="Pass chi_p"):
        model.pdet(**SOURCE)


@pytest.mark.parametrize("name", ["cbc_pdet-2026-o3", *slow("o3", "gwtc5")])
def test_dmid_is_where_pdet_is_half_of_emax(float64, name):
    model = jaxpdet.load(name)
    binary = {
        "mass_1_detector": np.array([3.0, 40, 200, 900]),
        "mass_2_detector": 30.0,
        "chi_eff": 0.2,
    }
    pdet = model.pdet(**binary, luminosity_distance=np.outer([0, 1], model.dmid(**binary)))
    np.testing.assert_allclose(pdet, np.outer([1, 0.5], model.emax(**binary)), rtol=1e-9)


def test_arguments_broadcast_and_are_left_alone(model):
    masses = pd.Series([10, 20, 30])
    pdet = model.pdet(
        mass_1_source=masses, mass_2_source=[[5.0], [8.0]], redshift=np.array([0.1], ">f4")
    )
    assert pdet.shape == (2, 3)
    assert pdet[1, 2] == pytest.approx(
        float(model.pdet(mass_1_source=30, mass_2_source=8, redshift=0.1)), rel=1e-5
    )
    assert masses.tolist() == [10, 20, 30]
    assert model.emax(**DETECTOR, chi_eff=np.zeros(4)).shape == (4,)
    assert model.pdet(**DETECTOR, redshift=np.zeros(0)).shape == (0,)


def test_precision_follows_the_caller(model):
    assert model.pdet(**SOURCE).dtype == np.float32
    with jax.enable_x64(True):
        assert model.pdet(**SOURCE).dtype == np.float64
        assert model.pdet(**SOURCE | {"redshift": np.float32([0.5])}).dtype == np.float32


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mass_1": 3, "mass_2": 2, "redshift": 1}, "mass_1_source, or mass_1_detector"),
        (SOURCE | {"z": 1}, "Unknown argument 'z'"),
        (SOURCE | {"mass_1_detector": 3}, "Expected mass_1_source and mass_2_source, or"),
        (DETECTOR, "Expected one of redshift.*got none"),
        (SOURCE | {"luminosity_distance": 1}, "got luminosity_distance, redshift"),
        (SOURCE | {"a_1": 0.1, "a_2": 0.1}, "Give spins as"),
        (SOURCE | {"chi_eff": 0.1, "spin_1z": 0.1, "spin_2z": 0.1}, "Give spins as"),
        (SOURCE | {"mass_2_source": [1, -2.0]}, "mass_2_source must be positive.*-2.0 at index 1"),
        (SOURCE | {"mass_1_source": np.nan}, "mass_1_source must be positive and finite; got nan"),
        (SOURCE | {"redshift": -0.1}, "redshift must be finite and not negative"),
        (SOURCE | {"chi_eff": 1.2}, r"chi_eff must be in \[-1, 1\]"),
        (SOURCE | {"redshift": "near"}, "must hold real numbers"),
        (SOURCE | {"redshift": np.ma.masked_less([0.1, 0.3], 0.2)}, "masked"),
        (DETECTOR | {"luminosity_distance": 2 * units.Gpc}, "carries a unit"),
        (SOURCE | {"redshift": [1, 2], "chi_eff": [0, 0, 0]}, "do not broadcast"),
        (DETECTOR | {"comoving_distance": 2e4}, "beyond its horizon"),
        (SOURCE | {"cosmology": FlatLambdaCDM(H0=70, Om0=0.3)}, "must be a jaxpdet.Cosmology"),
    ],
)
def test_bad_input_is_named(model, arguments, message):
    with pytest.raises(InputError, match=message):
        model.pdet(**arguments)


def test_traced_bad_input_is_nan_not_a_number_that_looks_right(model):
    pdet = jax.jit(lambda m: model.pdet(mass_1_detector=m, mass_2_detector=m, redshift=0.1))(
        jnp.array([-9.0, 9.0])
    )
    assert np.isnan(pdet).tolist() == [True, False]


def test_is_an_immutable_pytree_with_named_leaves(model):
    leaves, structure = jax.tree.flatten_with_path(model)
    assert [path[0].key for path, _ in leaves] == list(model.coefficients)
    assert structure == jax.tree.structure(copy.deepcopy(model))
    scales = jnp.array([0.5, 1.0, 2.0])
    batch = jax.vmap(lambda s: model.with_coefficients({"D0": s * model.coefficients["D0"]}))(
        scales
    )
    np.testing.assert_allclose(
        jax.jit(jax.vmap(lambda m: m.dmid(**DETECTOR)))(batch),
        scales * model.dmid(**DETECTOR),
        rtol=1e-6,
    )
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.observing_time = 2.0
    with pytest.raises(TypeError):
        model.coefficients["D0"] = 1.0
    with pytest.raises(ValueError, match="read-only"):
        model.coefficients["D0"][...] = 1.0
    with pytest.raises(InputError, match=r"unknown: \['d0'\]"):
        model.with_coefficients({"d0": 1.0})


def test_perturbed_draws_from_the_covariance(float64):
    model = jaxpdet.load("o3-v1")  # a broadband form corrects dmid at second order
    moved = jax.jit(jax.vmap(model.perturbed))(np.eye(len(model.uncertainty.modes)))
    for name, error in model.errors.items():
        changes = np.asarray(moved.coefficients[name]) - model.coefficients[name]
        np.testing.assert_allclose(np.linalg.norm(changes, axis=0), error)


def test_says_what_lies_outside_its_domain():
    rows = [  # m1, m2, z, chi_eff, outside
        (35, 30, 0.5, 0.0, False),
        (2, 2, 0.0, 0.0, False),
        (30, 100, 1.9, 0.0, False),
        (1.4, 1.4, 0.02, 0.0, True),
        (120, 30, 0.3, 0.0, True),
        (90, 3, 0.1, 0.0, True),
        (35, 30, 0.5, -0.99, True),
        (35, 30, 2.5, 0.0, True),
    ]
    mass_1, mass_2, z, chi_eff, expected = np.transpose(rows)
    outside = jaxpdet.load("o3-v1").outside_domain(
        mass_1_source=mass_1, mass_2_source=mass_2, redshift=z, chi_eff=chi_eff
    )
    np.testing.assert_array_equal(outside, expected.astype(bool))


@pytest.mark.parametrize("name", ["cbc_pdet-2026-o3", *slow("gwtc5", "o3-precessing")])
def test_kernels_lower_for_accelerators(name):
    leaves, structure = jax.tree.flatten(jaxpdet.load(name))

    def function(leaves, mass, distance):
        binary = {"mass_1_source": mass, "mass_2_source": mass, "luminosity_distance": distance}
        return structure.unflatten(leaves).log_pdet(**binary, chi_p=0.3).sum()

    gradient = jax.jit(jax.grad(function, argnums=(0, 1, 2)))
    for platform in ("cuda", "tpu"):
        assert_stays_on_device(gradient, platform, leaves, jnp.ones(8), jnp.ones(8))


def test_evaluation_makes_no_hidden_transfer():
    model, mass = jax.device_put(jaxpdet.load("o3")), jnp.full(4, 30.0)
    evaluate = jax.jit(
        lambda model, m: model.pdet(mass_1_source=m, mass_2_source=m, redshift=m / 100)
    )
    with jax.transfer_guard("disallow"):
        result = evaluate(model, mass)
    assert 0 < result[0] < 1
