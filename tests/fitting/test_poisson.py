"""Fits to simulated campaigns, whose truth is known."""

import dataclasses

import jax
import numpy as np
import optax
import pytest
from scipy import optimize, stats

import jaxpdet
from jaxpdet.errors import ConvergenceError, InputError
from jaxpdet.fitting import diagnose, expected_found, log_likelihood_function, score
from jaxpdet.fitting.likelihood import information, log_likelihood_and_gradient
from jaxpdet.fitting.optimiser import descend_with_optax
from jaxpdet.injections import DrawSamples
from jaxpdet.injections.rows import detector_frame
from jaxpdet.model.forms import Flexible
from tests.campaigns import LAW, all_draws, pulls, simulated, simulated_fit, truth
from tests.lowering import assert_stays_on_device
from tests.printed_formulas import paper_pdet


def assert_calibrated(values):
    """Pulls, (repeats, coefficients), centre on 0 with a spread of 1."""
    repeats = len(values)
    assert np.abs(values.mean(axis=0)).max() < 3.5 / np.sqrt(repeats)
    low, high = np.sqrt(stats.chi2.ppf([0.001, 0.999], repeats) / repeats)
    spread = np.sqrt((values**2).mean(axis=0))
    assert ((low < spread) & (spread < high)).all(), spread


def test_recovers_the_truth_in_float64_and_leaves_the_precision_alone():
    result = simulated_fit()
    assert result.converged
    assert np.abs(pulls(result.model)).max() < 3.5
    assert 0 < result.score - score(truth(), simulated()) < stats.chi2.isf(1e-4, 13) / 2
    assert result.quadrature_error < 0.01 * np.sqrt(result.found)
    assert not jax.config.jax_enable_x64


# Holding the weakly measured emax keeps the others Gaussian at this campaign size.
EMAX = {name: truth().coefficients[name] for name in ("b0", "b1", "b2")}


@pytest.mark.slow
def test_errors_have_the_right_size_over_repeated_simulations():
    assert_calibrated(
        np.array(
            [
                pulls(
                    jaxpdet.fit(simulated.__wrapped__(seed, 2**17), form="paper", fixed=EMAX).model
                )
                for seed in range(40)
            ]
        )
    )


def weighted(seed):
    """Two halves of a run, drawn at rates of 1 : 7."""
    parts = [
        simulated.__wrapped__(2 * seed + k, total) for k, total in enumerate((2**14, 7 * 2**14))
    ]
    return jaxpdet.Campaign(
        found={name: np.hstack([part.found[name] for part in parts]) for name in parts[0].found},
        weights=np.repeat([4, 4 / 7], [len(part) for part in parts]),
        total_generated=2**17,
        observing_time=1.0,
        draw=LAW,
    )


def every_draw_stored(seed):
    draws, _, is_found = all_draws(seed, 60_000)
    return jaxpdet.Campaign.from_all_draws(
        draws, is_found=is_found, total_generated=60_000, observing_time=1.0
    )


def with_samples(seed):
    return dataclasses.replace(
        simulated.__wrapped__(seed, 2**17), draw=DrawSamples(LAW.sample(100_000, seed=1000 + seed))
    )


@pytest.mark.slow
@pytest.mark.parametrize("make", [weighted, every_draw_stored, with_samples])
def test_errors_have_the_right_size_for_other_campaigns(make):
    # The optimum does not depend on the start, and the next test sets out from the usual one.
    options = {"form": "paper", "fixed": EMAX, "start": truth().coefficients}
    assert_calibrated(
        np.array([pulls(jaxpdet.fit(make(seed), **options).model) for seed in range(60)])
    )


@pytest.mark.parametrize("make", [weighted, every_draw_stored, with_samples])
def test_other_campaigns_recover_the_truth(make):
    assert np.abs(pulls(jaxpdet.fit(make(100), form="paper", fixed=EMAX).model)).max() < 3.5


def test_summing_over_rows_after_an_snr_cut_is_biased_and_our_fit_is_not():
    total = 2**18
    draws, pdet, is_found = all_draws(1, total)
    # A binary passes the cut more often than it is found, and every found one has passed.
    passes = is_found | (np.random.default_rng(2).random(total) < pdet**0.7)
    binary, distance = detector_frame(draws, LAW.cosmology)
    columns = np.array([binary.mass_1, binary.mass_2, distance, binary.chi_eff])

    def with_d0(scale):
        return {**truth().coefficients, "D0": scale * truth().coefficients["D0"]}

    def row_sum_loss(scale):
        return (
            paper_pdet(with_d0(scale), *columns[:, passes]).sum()
            - np.log(paper_pdet(with_d0(scale), *columns[:, is_found])).sum()
        )

    found = {name: column[is_found] for name, column in draws.items()}
    campaign = jaxpdet.Campaign(found=found, total_generated=total, observing_time=1.0, draw=LAW)
    biased = truth().with_coefficients(
        with_d0(optimize.minimize_scalar(row_sum_loss, bounds=(0.8, 5)).x)
    )
    assert expected_found(biased, campaign) / len(campaign) > 1.5
    ours = jaxpdet.fit(campaign, form="paper")
    assert ours.expected_found / len(campaign) == pytest.approx(1, abs=0.005)
    assert np.abs(pulls(ours.model)).max() < 3.5


def test_coefficients_can_be_held_and_alpha_freed():
    assert simulated_fit().model.coefficients["alpha"] == 2.05
    assert simulated_fit().model.errors["alpha"] == 0
    model = jaxpdet.fit(simulated(), form="paper", free=["alpha"], fixed={"a21": 1.7e-5}).model
    assert (model.coefficients["a21"], model.errors["a21"]) == (1.7e-5, 0)
    assert model.provenance["held"] == ["a21"]
    assert 0 < abs(model.coefficients["alpha"] - 2.05) < 3.5 * model.errors["alpha"]


@pytest.mark.slow
def test_another_optimiser_reaches_the_same_optimum():
    best = jaxpdet.fit(simulated(), form="paper", fixed=EMAX)
    other = jaxpdet.fit(
        simulated(), form="paper", fixed=EMAX, optimiser=optax.adam(0.5), max_steps=3000
    )
    assert other.steps > best.steps
    np.testing.assert_allclose(pulls(other.model), pulls(best.model), atol=0.01)


def test_failure_raises_unless_the_caller_opts_out(tmp_path):
    with pytest.raises(ConvergenceError, match=r"after 2 steps.*max_steps"):
        jaxpdet.fit(simulated(), form="paper", max_steps=2)
    result = jaxpdet.fit(simulated(), form="paper", max_steps=2, raise_on_failure=False)
    assert (result.status, result.converged, result.covariance) == ("max-steps", False, None)
    result.model.save(tmp_path / "failed.json")
    with pytest.warns(jaxpdet.JaxpdetWarning, match="did not converge"):
        jaxpdet.load(tmp_path / "failed.json")


def test_coefficients_that_the_data_leave_free_are_reported():
    draws, _, is_found = all_draws(0, 60_000)
    spinless = {name: draws[name] for name in ("mass_1_source", "mass_2_source", "redshift")}
    campaign = jaxpdet.Campaign.from_all_draws(
        spinless, is_found=is_found, total_generated=60_000, observing_time=1.0
    )
    with pytest.raises(ConvergenceError, match="do not determine every coefficient"):
        jaxpdet.fit(campaign, form="paper", fixed=EMAX)


@pytest.mark.slow
def test_flexible_form_on_several_campaigns_spans_all_their_masses():
    source = jaxpdet.load("o4a-v1")  # quadratic in the mass ratio, as this form is
    campaigns = [
        jaxpdet.injections.simulate(source, draw=law, total_generated=2**18, seed=seed)
        for seed, law in enumerate(["o3-bns", "o3-nsbh", LAW, "o3-imbh"])
    ]
    result = jaxpdet.fit(campaigns, form=Flexible(mass_terms=12, slope_terms=4, shape_terms=4))
    assert result.model.domain.mass_1_source == (1, 600)
    assert result.model.form.chirp_mass_range[0] < 0.9
    assert result.model.form.chirp_mass_range[1] > 400
    for campaign in campaigns:
        assert expected_found(result.model, campaign) == pytest.approx(
            expected_found(source, campaign), abs=3.5 * np.sqrt(len(campaign))
        )
    p_values = {test.variable: test.p_value for test in diagnose(result.model, campaigns)}
    assert min(p_values.values()) > 1e-3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"form": "spline"}, "Unknown form 'spline'.*flexible"),
        ({"fixed": {"d0": 1}}, "no coefficient 'd0'"),
        ({"fixed": {"alpha": 2}, "free": ["alpha"]}, "both fixed and free"),
        ({"form": "paper", "start": {"delta": -1}}, "delta must start above 0"),
        ({"form": "paper", "fixed": {"delta": -1}}, "delta"),
        ({"fixed": {"mass": [1, 2]}}, "mass takes 16"),
        ({"devices": 2}, "devices must be"),
    ],
)
def test_bad_options_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        jaxpdet.fit(simulated(), **arguments)


def test_unsound_campaigns_are_refused():
    with pytest.raises(InputError, match="draw law, which is not known"):
        jaxpdet.fit(dataclasses.replace(simulated(), draw=None))
    with pytest.raises(InputError, match="would count twice"):
        jaxpdet.fit([simulated(), simulated()])
    with pytest.raises(InputError, match="must share a run"):
        jaxpdet.fit([simulated(), dataclasses.replace(simulated(1, 2**12), observing_time=0.3)])
    with pytest.raises(InputError, match="Expected a Campaign"):
        jaxpdet.fit("injections.h5")


def test_the_traceable_likelihood_is_the_score(float64):
    function, model = log_likelihood_function(simulated(), truth()), truth()
    value, gradient = jax.jit(jax.value_and_grad(function))(model)
    assert value == pytest.approx(score(model, simulated()), abs=0.5)
    up, down = (
        score(model.with_coefficients({"c01": model.coefficients["c01"] + step}), simulated())
        for step in (1e-4, -1e-4)
    )
    assert gradient.coefficients["c01"] == pytest.approx((up - down) / 2e-4, abs=0.5)


def test_the_fit_step_lowers_for_accelerators(float64):
    result = simulated_fit()
    leaves, structure = jax.tree.flatten(jax.device_get(result._problem.data))

    @jax.jit
    def step(leaves, *start):
        data = structure.unflatten(leaves)
        rows = result.model.form, None, data.held, data.blocks
        descent = descend_with_optax(result._problem.loss, optax.lbfgs(), data, *start, 25, 1e-3)
        return *descent, log_likelihood_and_gradient(*rows), information(*rows)

    for platform in ("cuda", "tpu"):
        assert_stays_on_device(step, platform, leaves, result._position, result._whitening)
