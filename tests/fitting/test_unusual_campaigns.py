"""Campaigns that could pass for something that they are not."""

import dataclasses

import h5py
import numpy as np
import pytest

import jaxpdet
from jaxpdet import fitting
from jaxpdet.errors import InputError
from jaxpdet.injections import SpinLaw, simulate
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
