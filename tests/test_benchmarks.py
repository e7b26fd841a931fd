"""The benchmarks run, and check that their results agree. Nothing here looks at a time."""

import importlib

import jax
import numpy as np
import pytest
from scipy import stats

from benchmarks import calibration, gwtc3, gwtc3_model, gwtc4
from benchmarks.gwtc4_by_hand import WholeLikelihood
from benchmarks.scale import fit_usage
from jaxpdet.adapters.numpyro import audit

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "name", ["kernel", "fitting", "selection", "likelihood", "nuts", "scale", "reading"]
)
def test_a_quick_run_gives_its_rows(data, name):
    rows = importlib.import_module(f"benchmarks.{name}").run(quick=True)
    assert rows
    assert not any("nan" in row.result for row in rows)


@pytest.mark.mostly_runs
def test_a_short_gwtc3_analysis_gives_the_result_of_the_lvk(data):
    events = gwtc3_model.read_events(data)
    chains = gwtc3_model.sample(events, gwtc3_model.fitted_term(), warmup=200, draws=600)
    assert len(events) == 69
    assert chains.r_hat < 1.05
    for name in gwtc3_model.LVK:
        assert abs(gwtc3.shift_from_lvk(chains.samples, name)) < 0.5


@pytest.mark.mostly_runs
def test_short_gwtc4_chains_from_dispersed_starts_find_the_real_posterior(data):
    # The median energy of a chain scatters by 1 with 200 draws, and by 2 with 50.
    samples, _, _, energy = gwtc4.sample(gwtc4.fitted_term(), warmup=150, draws=200)
    assert np.ptp(np.median(energy, axis=1)) < 6
    # A short chain may linger in the minor mode whose peak is cut off: see docs/accuracy.md.
    is_cut_off = samples["m1_low"] > samples["mu_1"]
    assert is_cut_off.mean() < 1 / 3
    peaks = np.nanmedian(np.where(is_cut_off, np.nan, samples["mu_1"]), axis=1)
    assert peaks == pytest.approx([9.8] * 4, abs=0.7)
    assert audit(samples).is_clean

    # No chain sits where only the fit finds the likelihood high.
    tables, campaign = gwtc3_model.read_tables(data), gwtc3_model.injections(data)
    by_hand = WholeLikelihood(tables, campaign, gwtc4.M_MAX, gwtc3_model.Z_MAX)
    expected, variance = jax.lax.map(by_hand, {name: samples[name].ravel() for name in gwtc4.NAMES})
    log_likelihood = -energy - stats.norm.logpdf(samples["normal"]).sum(axis=-1)
    pulls = (log_likelihood.ravel() - expected) / np.sqrt(variance)
    assert pulls.max() < 3
    # Injections can miss a narrow peak in mass or tilt, and then overstate ln L by more than
    # their stated error. So single draws have no lower bound, and each chain's median has.
    np.testing.assert_array_less(abs(np.median(pulls.reshape(energy.shape), axis=1)), 1)


def test_the_truth_of_a_simulated_catalogue_lies_within_its_posterior():
    ranks = calibration.ranks(0)
    assert ranks.keys() == {*calibration.PRIORS, "local_rate"}
    assert all(0 < rank < 1 for rank in ranks.values())


def test_the_calibration_fails_posteriors_that_are_too_narrow(tmp_path):
    errors = np.random.default_rng(0).normal(size=(100, 3))
    right, narrow = (
        [dict(zip("abc", row, strict=True)) for row in stats.norm.cdf(errors / width)]
        for width in (1, 0.5)
    )
    calibration.report(right, tmp_path / "right.png")
    with pytest.raises(AssertionError, match="not calibrated"):
        calibration.report(narrow, tmp_path / "narrow.png")


def test_a_million_found_injections_are_fitted_in_under_4_gb():
    usage = fit_usage(16_000_000)
    assert usage.value > 1e6
    assert usage.peak < 4e9
