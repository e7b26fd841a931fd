"""Campaigns that could pass for something that they are not."""

import dataclasses

import h5py
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxpdet
from jaxpdet import fitting
from jaxpdet.errors import InputError
from jaxpdet.injections import SpinLaw, simulate
from jaxpdet.population import InjectionTerm
from tests.campaigns import LAW, all_draws, simulated, truth


def test_ks_passes_the_true_model_on_a_grid_of_masses():
    draws, _, _ = all_draws(0, 40_000)
    draws |= {name: 20 * np.ceil(draws[name] / 20) for name in ("mass_1_source", "mass_2_source")}
    is_found = np.random.default_rng(1).random(40_000) < np.asarray(truth().pdet(**draws))
    campaign = jaxpdet.Campaign.from_all_draws(
        draws, is_found=is_found, total_generated=40_000, observing_time=1.0
    )
    assert min(test.p_value for test in fitting.diagnose(truth(), campaign)) > 1e-3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"z_max": 0.4}, "farther than any found"),
        ({"spin_1": SpinLaw(maximum=0.5)}, "spins end at"),
    ],
)
def test_rescaling_refuses_draws_that_stop_short_of_the_reference(change, message):
    law = dataclasses.replace(LAW, **change)
    campaign = simulate(truth(), draw=law, total_generated=30_000, seed=0)
    with pytest.raises(InputError, match=message):
        fitting.rescale(truth(), dataclasses.replace(campaign, draw=None), reference=LAW)


@pytest.mark.slow
def test_weights_widen_the_errors_of_their_own_mass_bin():
    whole, edges = simulated(), [5, 40, 100]
    keep = (whole.found["mass_1_source"] < 40) | (np.arange(len(whole)) % 9 == 0)
    found = {name: column[keep] for name, column in whole.found.items()}
    weights = np.where(found["mass_1_source"] < 40, 1.0, 9.0)
    thinned = dataclasses.replace(whole, found=found, weights=weights, log_draw_density=None)
    before, after = (fitting.fit_binned(c, bins=edges).dmid_error for c in (whole, thinned))
    np.testing.assert_allclose(np.diag(after / before), [1, 3], rtol=0.2)


def test_a_table_with_a_prior_may_hold_missed_rows(tmp_path):
    draws, _, is_found = all_draws(0, 2000)
    columns = draws | {"prior": np.exp(LAW.log_density(draws)), "far": np.where(is_found, 0.1, 99)}
    columns["mass_ratio"] = columns.pop("mass_2_source") / draws["mass_1_source"]
    with h5py.File(path := tmp_path / "table.h5", "w") as file:
        file.update(columns | {"total_generated": 2000, "analysis_time": 1.0})
    with pytest.raises(InputError, match="may hold missed injections"):
        jaxpdet.read_injections(path)
    assert len(jaxpdet.read_injections(path, far_threshold=1)) == is_found.sum()
    with h5py.File(path, "r+") as file:
        file.move("a_1", "spin1z")
        del file["a_2"], file["cos_tilt_1"], file["cos_tilt_2"]
    with pytest.raises(InputError, match="spin columns spin1z"):
        jaxpdet.read_injections(path, rows=slice(None))


NO_SPINS = dataclasses.replace(LAW, spin_1={"maximum": 0}, spin_2={"maximum": 0})


def test_a_campaign_with_no_spins():
    campaign = simulate(truth(), draw=NO_SPINS, total_generated=100_000, seed=0)
    assert list(campaign.found) == ["mass_1_source", "mass_2_source", "redshift"]
    noise = len(campaign) ** 0.5
    assert fitting.expected_found(truth(), campaign) == pytest.approx(len(campaign), abs=3 * noise)
    zeros = dict(campaign.found, chi_eff=np.zeros(len(campaign)))
    assert dataclasses.replace(campaign, found=zeros).found.keys() == campaign.found.keys()
    with pytest.raises(InputError, match="cannot have drawn"):
        dataclasses.replace(campaign, found=zeros | {"chi_eff": zeros["chi_eff"] + 0.1})
    spinning = dataclasses.replace(campaign, found=zeros, draw=LAW, log_draw_density=None)
    with pytest.warns(jaxpdet.JaxpdetWarning, match="all found spins are 0"):
        fitting.expected_found(truth(), spinning)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["flexible", "broadband"])
def test_a_fit_with_no_spins_gives_the_true_volume(form):
    campaign = simulate(truth(), draw=NO_SPINS, total_generated=300_000, seed=0)
    model = jaxpdet.fit(campaign, form=form).model
    assert min(test.p_value for test in fitting.diagnose(model, campaign)) > 1e-3
    binary = {"mass_1_source": 30.0, "mass_2_source": 20.0, "z_max": LAW.z_max}
    ours, true = (jaxpdet.sensitive_volume(x, **binary) for x in (model, truth()))
    assert ours == pytest.approx(float(true), rel=0.05)

    masses = dist.Uniform(25.0, 35.0), dist.Uniform(0.7, 1.0)
    summed = InjectionTerm(campaign).estimate(masses=masses)
    term = jaxpdet.SelectionTerm(truth(), mass_range=(10.0, 40.0), z_max=LAW.z_max)
    assert abs(summed.log_vt - term.log_vt(masses=masses)) < 3 * summed.log_vt_variance**0.5


@pytest.mark.slow
def test_a_fit_under_the_wrong_spin_law_says_that_it_misses_the_count():
    axial = dataclasses.replace(LAW, spin_1={"axial": True}, spin_2={"axial": True})
    campaign = simulate(truth(), draw=axial, total_generated=300_000, seed=0)
    with pytest.warns(jaxpdet.JaxpdetWarning, match="Check the draw law"):
        jaxpdet.fit(dataclasses.replace(campaign, draw=LAW, log_draw_density=None))


def test_a_model_and_a_result_are_not_taken_for_each_other():
    with pytest.raises(InputError, match="Expected the result of fit"):
        fitting.cross_validate(truth())
    for check in (fitting.diagnose, fitting.score, fitting.expected_found):
        with pytest.raises(InputError, match=r"fit\(...\).model; got a str"):
            check("fit.json", None)
