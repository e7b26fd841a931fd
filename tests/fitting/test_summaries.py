"""Fits to counts and VTs of simulated campaigns, whose truth is in another form than the fit."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import jaxpdet
from jaxpdet.errors import InputError, JaxpdetWarning
from jaxpdet.fitting import approximate, check_summary, cross_validate, fit_summaries
from jaxpdet.fitting.campaigns import expected_found
from jaxpdet.injections import simulate
from tests.campaigns import LAW, simulated, truth
from tests.summaries import CHIRP_EDGES, Z_EDGES, counts_of, grid, inside, volumes_of


@cache
def prior():
    """O4b's shape, which sees 1.6 times as far as the truth."""
    return replace(jaxpdet.load("o4b"), uncertainty=None)


@cache
def fitted(*kinds, seed=0, independent=False):
    makers = {"counts": counts_of, "volumes": volumes_of}
    data = [
        makers[kind](simulated(seed), independent=independent)
        if kind in makers
        else simulated(seed)
        for kind in kinds
    ]
    return fit_summaries(data, prior=prior())


@cache
def sample():
    return LAW.sample(2**17, seed=99)


def share_found(model, chosen=True):
    return float(np.mean(np.asarray(model.pdet(**sample())) * chosen))


@cache
def nudged(model):
    """pdet of some of the sample: as it is, and then after a small step along each mode."""
    steps = 0.01 * np.eye(len(model.uncertainty.modes))
    some = {name: column[:4000] for name, column in sample().items()}
    return np.array([model.perturbed(x).pdet(**some) for x in (0 * steps[0], *steps)])


def relative_error(model, chosen=True):
    """Of `share_found`, by finite differences along each mode."""
    moved = nudged(model) @ np.broadcast_to(chosen, 2**17)[:4000]
    return np.linalg.norm(np.log(moved[1:] / moved[0])) / 0.01


@pytest.fixture(autouse=True)
def _in_float64(float64):
    pass


def test_a_check_expects_what_simulation_finds():
    campaign = simulated(total=2**21)
    for table in (counts_of(campaign), volumes_of(campaign)):
        check = check_summary(truth(), table)
        assert check.judged.sum() > 20
        assert 0.4 < check.chi_squared < 1.7
        assert np.median(
            (check.observed / check.expected)[check.injections > 300]
        ) == pytest.approx(1, abs=0.008)
        farther = truth().with_coefficients({"D0": 1.03 * truth().coefficients["D0"]})
        assert check_summary(farther, table).chi_squared > 3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["counts", "volumes"])
def test_a_table_alone_gives_the_truth_within_the_error_of_the_fit(kind):
    model = fitted(kind).model
    assert {each.kind for each in model.evidence} == {kind}
    masses = sample()["mass_1_source"]
    for chosen in (True, masses < 25, masses > 60):
        error = relative_error(model, chosen)
        assert error < 0.04
        assert abs(np.log(share_found(model, chosen) / share_found(truth(), chosen))) < 3 * error


@pytest.mark.slow
def test_counts_know_the_total_as_well_as_its_poisson_error():
    poisson = len(simulated()) ** -0.5
    assert relative_error(fitted("counts").model) == pytest.approx(poisson, rel=0.2)


@pytest.mark.slow
def test_tables_of_the_same_injections_add_nothing_to_their_rows():
    alone, with_tables = fitted("rows"), fitted("rows", "counts", "volumes")
    assert not any(check.used.any() for check in with_tables.cells)
    np.testing.assert_allclose(with_tables.model.covariance, alone.model.covariance, atol=1e-8)
    assert expected_found(alone.model, simulated()) == pytest.approx(len(simulated()), rel=2e-3)


@pytest.mark.slow
def test_counts_and_volumes_of_the_same_injections_count_once():
    once = relative_error(fitted("counts").model)
    assert relative_error(fitted("counts", "volumes").model) == pytest.approx(once, rel=0.1)
    assert relative_error(fitted("counts", "volumes", independent=True).model) < 0.88 * once


@pytest.mark.slow
def test_cells_that_overlap_count_once():
    fine, coarse = (grid(chirp_mass_detector=CHIRP_EDGES, redshift=z) for z in (Z_EDGES, [0, 1]))
    both = counts_of(simulated(), {name: np.vstack([fine[name], coarse[name]]) for name in fine})
    model, once = fit_summaries(both, prior=prior()).model, fitted("counts").model
    assert relative_error(model) == pytest.approx(relative_error(once), rel=0.05)


@pytest.mark.slow
def test_an_unknown_number_of_draws_is_fitted():
    near = replace(LAW, z_max=0.5, name="near")
    other = simulate(truth(), draw=near, total_generated=50_000, seed=3)
    counts = counts_of(simulated())
    counts = replace(
        counts,
        found=counts.found + inside(dict(other.found), counts.ranges).sum(axis=1),
        draw={LAW: simulated().total_generated, near: None},
        total_generated=None,
    )
    assert fit_summaries([simulated(), counts], prior=prior()).drawn == {
        "near": pytest.approx(50_000, rel=0.03)
    }


@pytest.mark.slow
def test_where_the_data_end_so_does_the_domain_and_the_error_grows():
    counts = counts_of(simulated(), grid(mass_1_source=[5, 10, 15, 22, 30], redshift=Z_EDGES))
    model, masses = fit_summaries(counts, prior=prior()).model, sample()["mass_1_source"]
    binaries = {"mass_1_source": [20.0, 70.0], "mass_2_source": 15.0, "redshift": 0.2}
    assert model.outside_domain(**binaries).tolist() == [False, True]
    within, beyond = relative_error(model, masses < 30), relative_error(model, masses > 60)
    assert beyond > 5 * within
    assert (
        abs(np.log(share_found(model, masses > 60) / share_found(truth(), masses > 60)))
        < 3 * beyond
    )


@pytest.mark.slow
def test_held_out_cells_scatter_as_stated():
    (check,) = cross_validate(fitted("volumes"), folds=4).cells
    assert (check.sigma > fitted("volumes").cells[0].sigma)[check.injections > 100].all()
    assert 0.6 < check.chi_squared < 1.5


@pytest.mark.slow
def test_the_error_is_the_scatter_between_campaigns():
    models = [fitted("counts", "volumes", seed=seed).model for seed in range(16)]
    misses = np.log([share_found(model) / share_found(truth()) for model in models])
    assert 0.6 < np.sqrt(np.mean(misses**2)) / relative_error(models[0]) < 1.5


@pytest.mark.slow
def test_a_prior_in_another_form_is_approximated():
    model = approximate(truth())
    assert model.form.name == "broadband"
    masses, z = sample()["mass_1_source"], sample()["redshift"]
    for chosen in (True, masses < 20, z < 0.3):
        assert share_found(model, chosen) == pytest.approx(share_found(truth(), chosen), rel=0.015)
    # The heaviest are given little weight, and only they are seen far away. The drift is wider.
    assert share_found(model, z > 0.7) == pytest.approx(share_found(truth(), z > 0.7), rel=0.05)


def test_the_evidence_starts_where_the_cells_do():
    counts = counts_of(simulated(), grid(chirp_mass_detector=[20, 35, 60], redshift=[0.2, 0.5, 1]))
    binaries = {
        "mass_1_source": [25, 6, 30],
        "mass_2_source": [20, 6, 25],
        "redshift": [0.3, 0.3, 0.1],
    }
    result = fit_summaries(counts, prior=prior())
    assert result.model.outside_domain(**binaries).tolist() == [False, True, True]
    with pytest.raises(InputError, match="cross_validate"):
        jaxpdet.fitting.bootstrap(result)


@pytest.mark.slow
def test_a_table_that_cannot_be_fitted_gives_a_warning():
    counts = counts_of(simulated())
    spoilt = replace(
        counts, found=(counts.found * np.tile([1, 1.5, 1, 1.5, 1.5, 1, 1.5, 1], 4)).round()
    )
    with pytest.warns(JaxpdetWarning, match="The fit misses"):
        fit_summaries(spoilt, prior=prior())


def test_mistakes_are_named():
    counts, volumes = counts_of(simulated()), volumes_of(simulated())
    twice = replace(volumes, other_runs=[jaxpdet.load("o3")], provenance={"runs": ["o3"]})
    for data, options, message in [
        ([counts, counts], {}, "may count the same injections"),
        ([volumes, volumes], {}, "Two tables of VTs overlap"),
        ([counts, replace(volumes, observing_time=3)], {}, "must be of one run"),
        (
            [simulated(), replace(counts, draw={LAW: 1e6}, total_generated=None)],
            {},
            "not from the same",
        ),
        ([simulated(), replace(counts, found=counts.found // 2)], {}, "do not include the rows"),
        (twice, {}, "o3 would count twice"),
        (replace(counts, far_threshold=1), {"far_threshold": 2}, "No count is at"),
        (replace(counts, draw="o3-bns"), {}, "No draw of o3-bns can be found"),
        ("counts.csv", {}, "Expected a Campaign, FoundCounts"),
        (counts, {"prior": "o3"}, "prior must be a model"),
        (counts, {"uptime": 83}, "uptime is a share"),
        (counts, {"form": "paper"}, "needs the form broadband"),
    ]:
        with pytest.raises(InputError, match=message):
            fit_summaries(data, **{"prior": prior()} | options)
    with pytest.raises(InputError, match="fit_summaries"):
        jaxpdet.fit(counts)
