"""Gradients against finite differences, and safety far outside the data."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpdet
from jaxpdet.model.shipped import FORECASTS, RECOMMENDED, frozen_names, shipped_model
from tests.marks import slow

ONE_OF_EACH_FORM = [
    "cbc_pdet-2026-o3",
    *slow(
        "cbc_pdet-2024-o3-polynomial",
        "cbc_pdet-2024-o3-nospin",
        "cbc_pdet-2026-o3-mixture",
        "o3-precessing-v1",
        "o3-precessing-v2",
        "gwtc4-v1",  # flexible and levelled-mixture, combined
        "o5-v1",
    ),
]
DETECTOR = {
    "mass_1_detector": 190.0,
    "mass_2_detector": 80.0,
    "luminosity_distance": 3000.0,
    "chi_eff": 0.3,
    "chi_p": 0.4,
}
COMPONENTS = {"a_1": 0.6, "a_2": 0.3, "cos_tilt_1": 0.2, "cos_tilt_2": -0.7}
ROWS = 4700  # a twentieth of the corners


def assert_gradient(function, point, gradient_at=None):
    """Reverse mode in both precisions against central differences in float64."""
    gradient_at = gradient_at or jax.jit(jax.grad(function))
    with jax.enable_x64(True):
        leaves, structure = jax.tree.flatten(point)
        flat, ends = np.hstack(leaves), np.cumsum([np.size(leaf) for leaf in leaves])[:-1]

        def unravel(at):
            parts = map(jnp.reshape, jnp.split(at, ends), map(np.shape, leaves))
            return structure.unflatten(parts)

        # In relative changes, so that one tolerance suits coefficients of every size.
        size = np.where(np.abs(flat) > 0, np.abs(flat), 1)
        batched = jax.jit(jax.vmap(lambda at: function(unravel(at))))
        steps = 1e-5 * np.diag(size)
        expected = np.subtract(*(np.asarray(batched(flat + x)) for x in (steps, -steps))) / 2e-5
    for x64, tolerance in ((True, 1e-7), (False, 1e-4)):
        with jax.enable_x64(x64):
            gradient = np.hstack(jax.tree.leaves(gradient_at(point)))
        assert gradient.dtype == (np.float64 if x64 else np.float32)
        np.testing.assert_allclose(gradient * size, expected, rtol=tolerance, atol=tolerance / 10)


def both_quantities(point):
    model, binary = point
    return model.log_pdet(**binary) + 3 * model.pdet(**binary)


@jax.jit
@jax.value_and_grad
def weighted_sum_and_gradient(point, weights):
    """Of `ROWS` binaries, so that two tests share its compilation."""
    return jnp.sum(weights * both_quantities(point))


@pytest.mark.parametrize("name", ONE_OF_EACH_FORM)
def test_gradient_in_every_coefficient_and_input(name):
    def gradient_at(point):
        model, binary = point
        columns = {key: np.full(ROWS, value) for key, value in binary.items()}
        gradient = weighted_sum_and_gradient((model, columns), np.eye(1, ROWS)[0])[1]
        return gradient[0], {key: np.asarray(column)[0] for key, column in gradient[1].items()}

    assert_gradient(both_quantities, (shipped_model(name), DETECTOR), gradient_at)


@pytest.mark.slow
@pytest.mark.parametrize(
    "distance", [{"redshift": 0.4}, {"luminosity_distance": 2e3}, {"comoving_distance": 1.5e3}]
)
@pytest.mark.mostly_compiles
def test_gradient_in_source_masses_components_and_cosmology(distance):
    binary = {
        "mass_1_source": 30.0,
        "mass_2_source": 21.0,
        **distance,
        **COMPONENTS,
        "cosmology": jaxpdet.Cosmology(),
    }
    assert_gradient(lambda point: jaxpdet.load("o3-precessing").log_pdet(**point), binary)


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_gradient_of_a_combined_dmid():
    model = jaxpdet.combine([shipped_model("cbc_pdet-2026-o1"), shipped_model("cbc_pdet-2026-o3")])
    assert_gradient(
        lambda point: jnp.log(model.dmid(**point)),
        {"mass_1_detector": 40.0, "mass_2_detector": 25.0, "chi_eff": 0.1},
    )


def corners():
    """Total masses of 2 to 10,000 Msun, mass ratios from 0.005, every spin, 0 to 1000 Gpc."""
    axes = np.geomspace(2, 1e4, 40), [0.005, 0.03, 0.2, 0.6, 1.0], [-1, -0.5, 0, 0.5, 1.0], [0, 1.0]
    total, ratio, chi_eff, chi_p = np.array(list(itertools.product(*axes))).T[:, :, None]
    distance = np.array([0, *np.geomspace(1e-3, 5e4, 45), 1e6])
    columns = np.broadcast_arrays(
        total / (1 + ratio), total * ratio / (1 + ratio), distance, chi_eff, chi_p
    )
    return dict(zip(DETECTOR, columns, strict=True))


QUICK = ["o3-v2", "o4b-v2", "cbc_pdet-2026-o3"]


@pytest.mark.parametrize("name", QUICK + slow(*(x for x in frozen_names() if x not in QUICK)))
def test_stays_a_probability_that_falls_with_distance(precision, name):
    pdet = np.asarray(shipped_model(name).pdet(**corners()))
    assert ((pdet >= 0) & (pdet <= 1)).all()
    assert np.diff(pdet).max() <= 4 * np.finfo(precision).eps
    if name in RECOMMENDED.values() and name.removesuffix("-v1") not in FORECASTS:
        assert pdet[:, -2].max() < 1e-3  # at 50 Gpc


@pytest.mark.parametrize("name", ONE_OF_EACH_FORM)
def test_gradients_are_finite_at_every_edge(precision, name):
    table = np.reshape(list(corners().values()), (len(DETECTOR), -1, ROWS))
    for columns in table.swapaxes(0, 1):
        point = shipped_model(name), dict(zip(DETECTOR, columns, strict=True))
        results = weighted_sum_and_gradient(point, np.full(ROWS, 1 / table[0].size))
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(results))


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_gradients_are_finite_at_aligned_spins_and_zero_redshift(precision):
    binary = {
        "mass_1_source": 9.0,
        "mass_2_source": 9.0,
        "redshift": 0.0,
        "a_1": 0.0,
        "a_2": 1.0,
        "cos_tilt_1": 1.0,
        "cos_tilt_2": -1.0,
    }
    model = jaxpdet.load("o3-precessing")
    gradient = jax.jit(jax.grad(lambda point: model.log_pdet(**point)))(binary)
    assert np.isfinite(list(gradient.values())).all()


@pytest.mark.slow
@pytest.mark.parametrize("version", ["v1", "v2"])
@pytest.mark.parametrize("name", ["o3", "o3-precessing", "o4a", "o4b"])
def test_dmid_does_not_rise_again_beyond_the_data(float64, name, version):
    model = jaxpdet.load(f"{name}-{version}")
    total = np.geomspace(model.domain.total_mass_detector[1], 1e4, 200)
    ratio, chi_eff, chi_p = np.array(
        list(itertools.product([0.005, 0.1, 0.5, 1], [-1, 0, 1], [0, 1]))
    ).T[:, :, None]
    dmid = model.dmid(
        mass_1_detector=total / (1 + ratio),
        mass_2_detector=total * ratio / (1 + ratio),
        chi_eff=chi_eff,
        chi_p=chi_p,
    )
    is_falling = np.diff(dmid) < 0
    # Large aligned spins put the peak of a broadband form a little beyond the data.
    assert is_falling[:, total[1:] > (1500 if version == "v2" else 0)].all()
    assert (is_falling[:, 1:] >= is_falling[:, :-1]).all()


@pytest.mark.parametrize("name", ["o3", "cbc_pdet-2026-o3", *slow("o3-precessing", "gwtc5")])
def test_float32_is_within_1e_5_of_float64(name):
    model, binary = jaxpdet.load(name), corners()
    with jax.enable_x64(True):
        expected = np.asarray(model.pdet(**binary))
    error = np.abs(model.pdet(**binary) - expected)
    # Far outside its domain, the dmid of a published form shrinks to parsecs.
    assert error[~model.outside_domain(**binary) if "cbc" in name else ...].max() < 1e-5


@pytest.mark.slow
def test_one_model_serves_both_precisions_in_turn():
    model = jaxpdet.load("o3").with_coefficients({})
    count = len(model.uncertainty.modes)
    traced = jax.jit(lambda x: model.perturbed(x * np.ones(count)).pdet(**DETECTOR))
    for x64 in (True, False, True):
        with jax.enable_x64(x64):
            assert float(traced(0.0)) == pytest.approx(float(model.pdet(**DETECTOR)), rel=1e-5)
