import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpdet
from benchmarks.direct import POPULATIONS
from jaxpdet.detectors import oriented
from jaxpdet.errors import InputError
from jaxpdet.kernels.quadrature import panel_rule
from scripts.make_networks import network_of
from tests.marks import slow

BINARY = {"mass_1_source": 35.0, "mass_2_source": 25.0, "redshift": 0.5, "chi_eff": 0.1}
FROZEN = {"mass_1_detector": 60, "mass_2_detector": 25, "chi_eff": 0.2, "chi_p": 0.3}
COSINES, SINES = panel_rule(np.linspace(-1, 1, 21), 4), panel_rule(np.linspace(-1, 1, 11), 4)


def binaries(model, count=40):
    """From near, where all are found, to where one in a thousand is."""
    random = np.random.default_rng(0)
    total, q = np.geomspace(3, 2000, count), random.uniform(0.1, 1, count)
    rows = {"mass_1_detector": total / (1 + q), "mass_2_detector": total * q / (1 + q)}
    rows |= {"chi_eff": random.uniform(-0.5, 0.5, count), "chi_p": random.uniform(0, 0.8, count)}
    return rows | {"luminosity_distance": model.dmid(**rows) * np.exp(random.uniform(-2, 1, count))}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gwtc3", "ce"])
@pytest.mark.mostly_compiles
def test_its_average_is_the_model(precision, name):
    model, rows = oriented(jaxpdet.load(name)), binaries(jaxpdet.load(name))
    expected = jaxpdet.load(name).pdet(**rows)
    np.testing.assert_array_equal(model.pdet(**rows), expected)
    rows = {key: np.asarray(column)[:, None, None] for key, column in rows.items()}
    angles = {"cos_inclination": COSINES[0][:, None], "declination": np.arcsin(SINES[0])}
    both = np.asarray(model.pdet(**rows, **angles))
    assert ((both >= 0) & (both <= 1)).all()
    np.testing.assert_allclose(both @ SINES[1] @ COSINES[1] / 4, expected, rtol=1e-3, atol=1e-6)
    by_inclination = model.pdet(**rows, cos_inclination=angles["cos_inclination"])[..., 0]
    np.testing.assert_allclose(both @ SINES[1] / 2, by_inclination, atol=1e-3)
    by_declination = model.pdet(**rows, declination=angles["declination"])[:, 0]
    np.testing.assert_allclose(COSINES[1] @ both / 2, by_declination, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["o3", "ce"])
@pytest.mark.mostly_compiles
def test_falls_with_distance_and_has_finite_gradients_everywhere(precision, name):
    model = oriented(jaxpdet.load(name))
    point = {
        "mass_1_detector": np.geomspace(1, 3e4, 12)[:, None, None],
        "mass_2_detector": np.geomspace(1, 1e3, 12)[:, None, None],
        "cos_inclination": np.array([0, 0.5, 1])[:, None],
        "declination": np.array([np.pi / 2, 0, -1])[:, None],
        "luminosity_distance": np.append(0, np.geomspace(0.1, 1e7, 200)),
    }

    def total(point):
        log_pdet = model.log_pdet(**point)
        return log_pdet.mean(), jnp.exp(log_pdet)

    gradient, pdet = jax.jit(jax.grad(total, has_aux=True))(point)
    assert np.diff(pdet).max() < 1e-3
    assert all(np.isfinite(x).all() for x in gradient.values())


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_gradients_are_those_of_finite_differences(float64):
    model = oriented(jaxpdet.load("o3"))
    point = BINARY | {"chi_p": 0.3, "cos_inclination": 0.6, "declination": -0.4}
    gradient = jax.jit(jax.grad(lambda m, x: m.pdet(**x), argnums=(0, 1)))(model, point)

    def pdet(model, **steps):
        columns = {name: value + steps.get(name, np.zeros(2)) for name, value in point.items()}
        return np.asarray(model.pdet(**columns))

    for name in point:
        below, above = pdet(model, **{name: np.array([-1e-5, 1e-5])})
        assert gradient[1][name] == pytest.approx((above - below) / 2e-5, rel=1e-4)
    moved = [model.with_coefficients({"D0": model.coefficients["D0"] + x}) for x in (-1e-3, 1e-3)]
    slope = (pdet(moved[1]) - pdet(moved[0]))[0] / 2e-3
    assert gradient[0].coefficients["D0"] == pytest.approx(slope, rel=1e-4)


@pytest.mark.slow
def test_many_binaries_give_what_a_few_do():
    model, z = oriented(jaxpdet.load("o3")), np.linspace(0.01, 1, 5000)
    many = model.pdet(**BINARY | {"redshift": z}, cos_inclination=z)
    few = model.pdet(**BINARY | {"redshift": z[::250]}, cos_inclination=z[::250])
    np.testing.assert_allclose(many[::250], few, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_a_catalogue_has_the_pattern_of_each_run_and_keeps_it(float64, tmp_path):
    point = BINARY | {"cos_inclination": 0.9, "declination": 1.2}
    runs = [oriented(jaxpdet.load(name)) for name in ("o1", "o2", "o3", "o5")]
    model = oriented(jaxpdet.combine([jaxpdet.load("gwtc3"), jaxpdet.load("o5")]))
    expected = sum(run.observing_time * run.pdet(**point) for run in runs) / model.observing_time
    assert model.pdet(**point) == pytest.approx(float(expected))
    model.save(tmp_path / "model.json")
    for again in (
        oriented(jaxpdet.load(tmp_path / "model.json")),
        pickle.loads(pickle.dumps(model)),
    ):
        assert again.form == model.form
        assert again.pdet(**point) == model.pdet(**point)


def test_a_fit_that_names_no_run_needs_to_be_told():
    unknown = dataclasses.replace(jaxpdet.load("o3"), provenance={})
    with pytest.raises(InputError, match="Pass like="):
        oriented(unknown)
    assert oriented(unknown, like="o3").form == oriented(jaxpdet.load("o3")).form
    for like in ("et", jaxpdet.load("et")):
        assert oriented(unknown, like=like).form.pattern == jaxpdet.load("et").form.pattern
    with pytest.raises(InputError, match="Remove like="):
        oriented(jaxpdet.load("o3"), like="o4a")
    with pytest.raises(InputError, match="like must be"):
        oriented(unknown, like=jaxpdet.load("o3"))


@pytest.mark.parametrize(
    ("name", "distance", "expected"),
    [
        ("o5-v1", 4100, (0.499154, 0.371238)),
        *slow(("et-ce-v1", 66000, (0.486430, 0.408406)), ("o3-v1", 1400, (0.407622, 0.285509))),
    ],
)
@pytest.mark.mostly_compiles
def test_the_code_gives_frozen_fits_their_numbers(name, distance, expected):
    model = oriented(jaxpdet.load(name))
    values = [
        model.pdet(**FROZEN, luminosity_distance=distance, **angles)
        for angles in ({}, {"cos_inclination": 0.4, "declination": 0.7})
    ]
    np.testing.assert_allclose(values, expected, rtol=1e-4)


@pytest.mark.mostly_compiles
def test_a_wrong_angle_is_named():
    model = oriented(jaxpdet.load("o5"))
    with pytest.raises(InputError, match=r"declination must be in radians.*got 45"):
        model.pdet(**FROZEN, luminosity_distance=4100, cos_inclination=0.4, declination=45.0)
    with pytest.raises(InputError, match=r"oriented\(model\)"):
        jaxpdet.load("o3").pdet(**BINARY, cos_inclination=1.0)
    with pytest.raises(InputError, match="as cos_inclination and declination"):
        model.pdet(**BINARY, theta_jn=1.0)
    for angle in ("declination", "iota", "Dec [deg]"):
        with pytest.raises(InputError, match="predict averages over all angles"):
            jaxpdet.predict(model, {key: [x] for key, x in (BINARY | {angle: 0.1}).items()})


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_a_wrong_angle_is_nan_under_jit():
    model = oriented(jaxpdet.load("o3"))
    assert jnp.isnan(jax.jit(lambda c: model.pdet(**BINARY, cos_inclination=c))(2.0))


@pytest.mark.slow
@pytest.mark.parametrize("label", ["neutron stars", "heavy"])
def test_volumes_by_angle_are_those_of_direct_simulation(data, float64, label):
    model, network = jaxpdet.load("o5"), network_of("o5-v1", data / "noise")
    for angles in ({"cos_inclination": 0.35}, {"cos_inclination": -1.0, "declination": 1.2}):
        ratio, _ = POPULATIONS[label].oriented_ratio(network, model, **angles)
        assert ratio == pytest.approx(1, abs=0.05)
