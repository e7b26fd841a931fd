"""The recommended fits of the runs against the real rows, counts and VTs."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from astropy.cosmology import Planck15
from scipy.stats import qmc

import jaxpdet
from benchmarks import real_runs, runs
from jaxpdet.fitting import cross_validate, rescale_to_count
from tests.marks import slow

pytestmark = pytest.mark.usefixtures("data")


@pytest.mark.slow
@pytest.mark.parametrize("run", ["o4a", "o4b"])
def test_o4_gives_the_real_counts(run):
    model = jaxpdet.load(run)
    check = runs.against_counts(model, run)
    assert check.judged.all()
    assert check.chi_squared < 1.5
    assert "No O4 injection row was seen" in model.provenance["method"]
    # By Monte Carlo, without the fit's cells. The counts leave out the monthly weights.
    assert real_runs.count_ratio(model, run) == pytest.approx(runs.O4[run][2], abs=0.015)


@pytest.mark.parametrize("run", ["o4b", *slow("o3", "o4a")])
def test_counts_at_other_thresholds(run):
    ratios = runs.threshold_ratios(runs.against_counts(jaxpdet.load(run), run))
    np.testing.assert_allclose(ratios, 1, atol=0.02)


@pytest.mark.slow
def test_gwtc4_gives_the_real_volumes():
    check = runs.against_volumes(jaxpdet.load("gwtc4"))
    assert runs.chi_squared(check, runs.below_100(check)) < 1.5
    np.testing.assert_allclose(runs.redshift_ratios(check), 1, atol=0.04)


@pytest.mark.slow
def test_so_does_plain_monte_carlo_which_shares_no_code_with_the_fit(data):
    table = pd.read_csv(data / "gwtc4-binned-vt.csv").query("m1_hi < 90")
    model, span = jaxpdet.load("gwtc4"), np.log(table.m1_hi.max() / 5)
    u = qmc.Sobol(7, rng=0).random_base2(18).T
    binary = {f"mass_{k + 1}_source": 5 * np.exp(span * u[k]) for k in (0, 1)}
    binary |= {"a_1": 0.99 * u[2], "a_2": 0.99 * u[3]}
    binary |= {"cos_tilt_1": 2 * u[4] - 1, "cos_tilt_2": 2 * u[5] - 1}
    for (low, high), shell in table.groupby(["z_lo", "z_hi"]):
        z, grid = low + (high - low) * u[6], np.linspace(low, high, 200)
        volume = 4 * np.pi * Planck15.differential_comoving_volume(grid).value / 1e9 / (1 + grid)
        mean = np.mean(np.asarray(model.pdet(**binary, redshift=z)) * np.interp(z, grid, volume))
        vt = model.observing_time * mean * (high - low) * span**2 / 2
        assert vt == pytest.approx(shell.vt.sum(), rel=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("run", ["o1", "o2"])
def test_o1_and_o2_follow_their_injections_in_every_range(run):
    misses = runs.early_misses(jaxpdet.load(run), run)
    assert len(misses) == 13
    assert misses.max() < 2
    assert np.mean(misses**2) < 1


@pytest.mark.slow
def test_o3_has_the_shape_of_the_neutron_star_counts_and_sees_near_binaries():
    model = jaxpdet.load("o3")
    assert runs.neutron_star_shape(runs.against_counts(model, "o3")) < 1.5
    assert runs.near_ratio(model) == pytest.approx(1, abs=2 / np.sqrt(1228))


@pytest.mark.slow
def test_o3_predicts_held_out_rows_better_than_its_first_fit():
    validation = cross_validate(runs.RUNS.o3, folds=5, seed=0)
    assert validation.score > -214145.1
    assert min(p for name, p in validation.p_values.items() if name != "chi_p") > 0.05
    (counts,) = validation.cells
    assert runs.chi_squared(counts, counts.summary.ranges["mass_2_source"][:, 1] <= 2.5) < 1.5


@pytest.mark.parametrize(
    ("name", "outside"),
    [
        ("gwtc3", [False, False, False, False, True]),
        *slow(
            ("o2", [True, True, False, True, True]),
            ("o3", [False, False, False, False, True]),
            ("o4b", [False, False, False, False, True]),
            ("gwtc5", [False, False, False, False, True]),
        ),
    ],
)
def test_the_domain_is_where_the_data_are(name, outside):
    binaries = {
        "mass_1_source": [1.4, 8.0, 35.0, 150.0, 0.5],
        "mass_2_source": [1.3, 1.4, 30.0, 100.0, 0.5],
        "redshift": [0.02, 0.04, 0.3, 0.3, 0.01],
    }
    for cosmology in (None, jaxpdet.Cosmology()):  # only the second inverts the distance
        assert (
            jaxpdet.load(name).outside_domain(**binaries, cosmology=cosmology).tolist() == outside
        )


def test_each_kind_of_data_has_its_own_range_of_spin():
    binaries = {
        "mass_1_source": [[1.4], [35.0]],
        "mass_2_source": [[1.3], [30.0]],
        "redshift": 0.02,
    }
    outside = jaxpdet.load("o3").outside_domain(**binaries, chi_eff=[0.3, 0.7, -0.99])
    assert outside.tolist() == [[False, True, True], [False, False, True]]


@pytest.mark.slow
def test_a_catalogue_is_outside_where_its_vt_is_that_of_runs_without_data():
    heavy = {"mass_1_source": 250.0, "mass_2_source": 220.0, "redshift": 0.3}
    o3, gwtc3 = (jaxpdet.load(name) for name in ("o3", "gwtc3"))
    share = o3.pdet(**heavy) * o3.observing_time / gwtc3.pdet(**heavy) / gwtc3.observing_time
    assert share < 0.6
    outside = [jaxpdet.load(name).outside_domain(**heavy) for name in ("o3", "gwtc3", "gwtc5")]
    assert outside == [False, True, False]


def test_a_rescaled_model_keeps_the_gaps_in_its_evidence():
    count = {"found": 9e4, "total_generated": 7.4e7, "draw": "o3-bbh", "observing_time": 0.9}
    model = rescale_to_count(replace(jaxpdet.load("o3"), uncertainty=None), **count)
    assert model.outside_domain(mass_1_source=150.0, mass_2_source=5.0, redshift=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["o3", "gwtc3"])
def test_draws_of_a_fit_scatter_about_it_as_the_covariance_says(name):
    model, masses = jaxpdet.load(name), np.array([1.5, 10.0, 35.0, 80.0])

    def log_volume(normal):
        binary = {"mass_1_source": masses, "mass_2_source": 0.8 * masses}
        return jnp.log(jaxpdet.sensitive_volume(model.perturbed(normal), **binary))

    count = len(model.uncertainty.modes)
    normals = np.random.default_rng(0).normal(size=(150, count))
    draws = jax.jit(jax.vmap(log_volume))(np.vstack([np.zeros(count), normals, -normals]))
    draws = np.asarray(draws)
    odd, even = (draws[1:151] - draws[151:]) / 2, (draws[1:151] + draws[151:]) / 2 - draws[0]
    assert (np.sqrt(np.mean(even**2, axis=0)) < 0.35 * odd.std(axis=0)).all()


@jax.jit
def volume_error(model, mass):
    def log_volume(normal):
        binary = {"mass_1_source": mass, "mass_2_source": 0.8 * mass}
        return jnp.log(jaxpdet.sensitive_volume(model.perturbed(normal), **binary))

    return jnp.linalg.norm(jax.grad(log_volume)(np.zeros(len(model.uncertainty.modes))))


@pytest.mark.mostly_compiles
@pytest.mark.slow
def test_the_error_is_small_with_rows_larger_with_counts_and_largest_with_neither():
    o2, o3, strict = jaxpdet.load("o2"), jaxpdet.load("o3"), jaxpdet.load("o3", far_threshold=0.01)
    assert 2 * volume_error(o3, 30.0) < volume_error(o3, 150.0) < volume_error(o3, 900.0) / 2
    assert 2 * volume_error(o2, 30.0) < min(volume_error(o2, 1.2), volume_error(o2, 200.0))
    # Only light binaries were counted at that threshold.
    assert volume_error(strict, 80.0) > 1.5 * volume_error(o3, 80.0)
