"""Diagnostics, cross-validation, the bootstrap, binned fits and rescaling, on simulations."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import jaxpdet
from jaxpdet import fitting
from jaxpdet.errors import InputError
from jaxpdet.fitting import diagnostics
from jaxpdet.population.forecast.volume import sensitive_volume
from tests.campaigns import LAW, simulated, simulated_fit, truth


def scaled(model, factor):
    return model.with_coefficients({"D0": factor * model.coefficients["D0"]})


@pytest.mark.slow
def test_ks_passes_the_true_model_and_rejects_a_dmid_5_percent_off():
    campaign = simulated(7, 2**20)
    counts = fitting.diagnose(truth(), campaign)
    assert [item.variable for item in counts] == list(fitting.VARIABLES)
    assert min(item.p_value for item in counts) > 0.01
    for factor in (0.95, 1.05):
        (distance,) = fitting.diagnose(
            scaled(truth(), factor), campaign, variables=["luminosity_distance"]
        )
        assert distance.p_value < 1e-6


def test_ks_in_bins_finds_where_a_model_is_wrong():
    wrong = truth().with_coefficients({"c01": 0.154 - 0.004 * 25, "c11": 0.00166 + 0.004})
    light, _, heavy = fitting.diagnose(
        wrong, simulated(), variables=["chi_eff"], by="total_mass_detector", bins=[0, 40, 150, 500]
    )
    assert light.within == ("total_mass_detector", 0, 40)
    assert light.p_value > 0.01
    assert heavy.p_value < 1e-20


def test_ks_statistic_is_scipys():
    quantiles = np.random.default_rng(0).random(500) ** 1.1
    expected = stats.kstest(quantiles, "uniform")
    assert diagnostics.ks_test(quantiles, np.full(500, 3.0)) == pytest.approx(
        (expected.statistic, expected.pvalue)
    )


def test_the_predicted_side_has_a_negligible_error_of_its_own():
    shapes = []
    for seed in (0, 1):
        found, draws = diagnostics.samples(truth(), [simulated()], seed)
        weights = diagnostics.predicted_weights(truth(), draws.points)
        assert weights.sum() == pytest.approx(
            fitting.expected_found(truth(), simulated()), rel=5e-4
        )
        shapes.append(
            [
                diagnostics.Cumulative(draws.variables[name])(weights, found.variables[name])
                / weights.sum()
                for name in fitting.VARIABLES
            ]
        )
    assert np.abs(np.subtract(*shapes)).max() < 0.15 * 1.358 / np.sqrt(len(simulated()))


def test_held_out_score_pays_about_one_for_each_coefficient():
    validation = fitting.cross_validate(simulated_fit(), folds=10)
    assert 3 < simulated_fit().score - validation.score < 30
    assert min(validation.p_values.values()) > 0.01


def test_bootstrap_varies_the_count_and_compiles_nothing(caplog):
    fitting.bootstrap(simulated_fit(), replicates=2)
    with jax.log_compiles():
        resampled = fitting.bootstrap(simulated_fit(), replicates=60, seed=1)
    assert not caplog.records
    found = len(simulated())
    assert resampled.found.std() == pytest.approx(np.sqrt(found * (1 - found / 2**18)), rel=0.25)
    assert resampled.errors["alpha"] == 0
    assert resampled.errors["c01"] == pytest.approx(simulated_fit().model.errors["c01"], rel=0.25)


def test_binned_fit_recovers_each_bin_with_diagonal_and_empty_ones():
    edges, random = np.geomspace(5, 100, 5), np.random.default_rng(0)
    dmid = 900.0 + 300 * np.add.outer(np.arange(4), np.arange(4))
    emax = np.array([[0.9, 0, 0, 0], [0.8, 0.7, 0, 0], [0.6, 0.9, 0.8, 0], [0.0, 0.5, 0.7, 0.9]])
    draws = LAW.sample(1_000_000, seed=random)
    cell = tuple(
        np.digitize(draws[name], edges[1:-1]) for name in ("mass_1_source", "mass_2_source")
    )
    x = np.asarray(LAW.cosmology.luminosity_distance(draws["redshift"])) / dmid[cell]
    is_found = random.random(len(x)) < emax[cell] * expit(
        -2.05 * np.log(x) + 0.5 * (x - 1) - 0.3 * (x**2 - 1)
    )
    campaign = jaxpdet.Campaign(
        found={k: v[is_found] for k, v in draws.items()},
        total_generated=len(x),
        observing_time=1.0,
        draw=LAW,
    )

    binned = fitting.fit_binned(campaign, bins=4)
    np.testing.assert_array_equal(np.isnan(binned.dmid), emax == 0)
    assert binned.found.sum() == len(campaign)
    assert np.nanmax(np.abs(binned.dmid - dmid) / binned.dmid_error) < 3.5
    assert np.nanmax(np.abs(binned.emax - emax) / binned.emax_error) < 3.5
    assert np.nanmax(binned.dmid_error / dmid) < 0.06
    assert abs(binned.gamma + 0.5) < 3.5 * binned.gamma_error
    assert abs(binned.delta - 0.3) < 3.5 * binned.delta_error


@pytest.mark.parametrize("knows_law", [True, False])
def test_rescaling_finds_another_runs_d0(knows_law):
    campaign = simulated() if knows_law else dataclasses.replace(simulated(), draw=None)
    reference = dataclasses.replace(LAW, mass_1_slopes=(-1.5,))
    model = fitting.rescale(scaled(truth(), 1.6), campaign, reference=reference)
    assert model.coefficients["D0"] == pytest.approx(truth().coefficients["D0"], rel=0.01)


def test_rescaling_to_a_count_a_time_and_a_volume(float64):
    model = fitting.rescale_to_count(
        truth(), found=5000, total_generated=2**18, draw=LAW, observing_time=0.5
    )
    assert fitting.expected_found(model, simulated()) == pytest.approx(5000)
    shorter = fitting.rescale(truth(), simulated(), observing_time=truth().observing_time / 2)
    assert fitting.expected_found(shorter, simulated()) == pytest.approx(2 * len(simulated()))
    masses = {"mass_1_source": 30.0, "mass_2_source": 30.0}
    assert sensitive_volume(
        fitting.rescale_to_volume(truth(), volume=2.0, observing_time=1.0, **masses), **masses
    ) == pytest.approx(2.0)
    with pytest.raises(InputError, match="No D0 within a factor of 1000"):
        fitting.rescale_to_count(
            truth(), found=999, total_generated=1000, draw=LAW, observing_time=1.0
        )
    with pytest.raises(InputError, match="combines several runs"):
        fitting.rescale(jaxpdet.load("gwtc3"), simulated())


def test_a_rescaled_count_is_as_uncertain_as_the_count_it_matched(float64):
    model = fitting.rescale_to_count(
        simulated_fit().model, found=400, total_generated=2**18, draw=LAW, observing_time=1.0
    )
    steps = 1e-3 * np.eye(len(model.uncertainty.modes))
    changes = [
        (fitting.expected_found(model.perturbed(step), simulated()) - 400) / 1e-3 for step in steps
    ]
    assert np.linalg.norm(changes) == pytest.approx(20, rel=0.01)
