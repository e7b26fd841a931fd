import dataclasses

import numpy as np
import pytest

import jaxpdet
from jaxpdet.errors import InputError
from jaxpdet.fitting import expected_found
from jaxpdet.injections import DrawSamples, draw_law, reweighted
from tests.campaigns import LAW, all_draws, real, simulated, truth


def test_a_simulation_finds_the_expected_number_and_repeats():
    expected = expected_found(truth(), simulated())
    assert len(simulated()) == pytest.approx(expected, abs=4 * np.sqrt(expected))
    first, second = (
        jaxpdet.injections.simulate(truth(), draw=LAW, total_generated=5000, seed=3)
        for _ in range(2)
    )
    assert len(first) == pytest.approx(expected * 5000 / 2**18, rel=0.2)
    np.testing.assert_array_equal(first.found["a_1"], second.found["a_1"])


def changed(name, value):
    found = {key: column.copy() for key, column in simulated().found.items()}
    found[name][7] = value
    return {"found": found}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda: changed("mass_2_source", -1), "mass_2_source must be positive.*index 7"),
        (lambda: changed("mass_1_source", np.nan), "mass_1_source must be positive.*nan"),
        (lambda: changed("mass_2_source", 500), "must be the heavier"),
        (lambda: changed("redshift", 1.5), "cannot have drawn 1 of"),
        (
            lambda: {"found": {k: v[:0] for k, v in simulated().found.items()}},
            "no found injections",
        ),
        (lambda: {"found": {"mass_1_source": [9.0], "redshift": [0.1]}}, "mass_2_source"),
        (lambda: {"total_generated": 10}, "counts every draw"),
        (lambda: {"observing_time": 28749576}, "in years"),
        (
            lambda: {"weights": -np.ones(len(simulated()))},
            "weights must be finite and not negative",
        ),
        (lambda: {"weights": np.ones(3)}, "weights must be a column of"),
        (
            lambda: {"draw": dataclasses.replace(LAW, z_power=0)},
            "disagrees with the stored density",
        ),
        (lambda: {"cosmology": jaxpdet.Cosmology(H0=70.0)}, "but its draw law has"),
    ],
)
def test_bad_campaigns_are_named(change, message):
    with pytest.raises(InputError, match=message):
        dataclasses.replace(simulated(), **change())


def test_the_misprinted_slope_is_caught(data):
    with pytest.raises(InputError, match="disagrees with the stored density"):
        dataclasses.replace(
            real(), draw=dataclasses.replace(draw_law("o3-bbh"), mass_1_slopes=(-2.53,))
        )


def test_rows_after_a_cut_cannot_stand_for_the_draw():
    draws, pdet, is_found = all_draws(0, 20_000)
    kept = is_found | (pdet > 0.05)
    stored = {name: column[kept] for name, column in draws.items()}
    with pytest.raises(InputError, match="passed a cut are not samples"):
        jaxpdet.Campaign.from_all_draws(
            stored, is_found=is_found[kept], total_generated=20_000, observing_time=1.0
        )
    found = {name: column[is_found] for name, column in draws.items()}
    with pytest.raises(InputError, match="passed a cut are not samples"):
        jaxpdet.Campaign(
            found=found, draw=DrawSamples(stored), total_generated=20_000, observing_time=1.0
        )


def test_reweighting_to_another_law_gives_its_count():
    narrower = dataclasses.replace(LAW, mass_1_edges=(6, 80), mass_1_slopes=(-1.5,), z_power=0)
    campaign = reweighted(dataclasses.replace(simulated(), draw=None), to=narrower)
    assert campaign.weights.sum() == pytest.approx(
        expected_found(truth(), campaign), abs=4 * np.linalg.norm(campaign.weights)
    )
    with pytest.raises(InputError, match="do not span the law o3-bbh"):
        reweighted(simulated(), to="o3-bbh")
