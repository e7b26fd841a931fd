"""The dependence on the FAR threshold, on simulated injections with FARs."""

from dataclasses import replace
from functools import cache

import h5py
import jax
import numpy as np
import pandas as pd
import pytest

import jaxpdet
from jaxpdet.errors import InputError
from jaxpdet.fitting import fit_summaries
from jaxpdet.injections import FoundCounts
from tests.campaigns import LAW, truth
from tests.injections import layouts, simulated_runs
from tests.summaries import CHIRP_EDGES, chirp_mass, grid, inside, pdet_at_far, with_fars


def read(folder, loosest=100, **options):
    table = pd.DataFrame(with_fars())
    table[table.far < loosest].to_csv(folder / "rows.csv", index=False)
    details = {"draw": LAW, "total_generated": len(table), "observing_time": 1.0}
    return jaxpdet.read_injections(folder / "rows.csv", **details | {"far_threshold": 1} | options)


@cache
def sample():
    return LAW.sample(2**16, seed=5)


def assert_follows_the_truth(model, thresholds, tolerance):
    """The growth of the count from the model's own threshold, for light and for heavy binaries."""
    rows, own = sample(), model.far_dependence.far_threshold
    halves = np.array([chirp_mass(rows) < 25, chirp_mass(rows) > 50], dtype=float)
    for far in thresholds:
        ours = halves @ model.at_far_threshold(far).pdet(**rows) / (halves @ model.pdet(**rows))
        true = halves @ pdet_at_far(rows, far) / (halves @ pdet_at_far(rows, own))
        np.testing.assert_allclose(ours, true, rtol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["flexible", "broadband"])
def test_a_fit_to_rows_with_fars_follows_the_threshold(tmp_path, form):
    model = jaxpdet.fit(read(tmp_path), form=form).model
    model.save(tmp_path / "fit.json")
    assert jaxpdet.load(tmp_path / "fit.json").far_dependence == model.far_dependence
    assert model.far_dependence.limits == (0.01, 10)
    assert_follows_the_truth(model, [0.01, 0.25, 10], 0.02)


def test_a_file_that_was_cut_says_nothing_of_looser_thresholds(tmp_path):
    model = jaxpdet.fit(read(tmp_path, loosest=2, far_threshold=2), form="paper").model
    assert model.far_dependence.limits == (0.01, 2)
    with pytest.raises(InputError, match="to 2 per year; got 3"):
        model.at_far_threshold(3)


@pytest.mark.slow
def test_counts_at_several_thresholds_give_the_dependence_too():
    rows, cells, thresholds = with_fars(), grid(chirp_mass_detector=CHIRP_EDGES), [0.01, 1, 10]
    counts = FoundCounts(
        ranges={name: np.tile(edges, (3, 1)) for name, edges in cells.items()},
        found=np.ravel([(inside(rows, cells) & (rows["far"] < t)).sum(1) for t in thresholds]),
        far_threshold=np.repeat(thresholds, 8),
        draw=LAW,
        total_generated=len(rows["far"]),
        observing_time=truth().observing_time,
    )
    prior = replace(jaxpdet.load("o3"), uncertainty=None, far_dependence=None)
    assert_follows_the_truth(fit_summaries(counts, prior=prior).model, [0.01, 0.25, 10], 0.025)
    with pytest.raises(InputError, match="not an inverse FAR"):
        fit_summaries(replace(counts, far_threshold=1 / counts.far_threshold), prior=prior)


def test_a_fit_at_a_threshold_with_few_cells_gives_a_warning():
    cells = grid(chirp_mass_detector=CHIRP_EDGES)
    counts = FoundCounts(
        ranges={name: np.vstack([edges, edges[3]]) for name, edges in cells.items()},
        found=[*[900] * 8, 800],
        far_threshold=[*[1] * 8, 0.25],
        draw=LAW,
        total_generated=1e5,
        observing_time=1,
    )
    with pytest.raises(jaxpdet.JaxpdetWarning, match=r"Only 1 counts .* 8 are at 1\."):
        fit_summaries(counts, prior=jaxpdet.load("o3"), far_threshold=0.25)


def test_a_forecast_stays_as_it_is_and_traced_code_is_refused():
    both = jaxpdet.combine([jaxpdet.load("o4b"), jaxpdet.load("o5")])
    moved = both.at_far_threshold(jax.numpy.array(0.25)).coefficients
    assert moved["o4b-v2/D0"] < both.coefficients["o4b-v2/D0"]
    for name, value in jaxpdet.load("o5").coefficients.items():
        np.testing.assert_array_equal(moved[f"o5-v1/{name}"], value)
    with pytest.raises(InputError, match="before jit"):
        jax.jit(lambda model: model.at_far_threshold(0.25))(jaxpdet.load("o3"))


def test_a_release_keeps_the_lowest_far_of_found_rows_and_near_misses(tmp_path):
    path = tmp_path / "release.hdf5"
    layouts.write_endo3(path, simulated_runs.simulated("o3-bbh", 120_000, 2))
    with h5py.File(path, "r+") as file:
        stored = file["injections"]
        far = np.minimum(stored["far_gstlal"], stored["far_mbta"])
        campaign = jaxpdet.read_injections(path, searches=["gstlal", "mbta"])
        np.testing.assert_allclose(campaign.candidates.far, far[far < 10])
        np.testing.assert_array_equal(
            campaign.candidates.rows["redshift"], stored["redshift"][far < 10]
        )
        stored["mass1_source"][np.argmax((far > 1) & (far < 10))] = np.nan
    damaged = jaxpdet.read_injections(path, searches=["gstlal", "mbta"])
    assert len(damaged) == len(damaged.candidates.far) == len(campaign) == np.sum(far < 1)


def test_the_threshold_can_be_changed_again_and_again(float64):
    model = jaxpdet.load("gwtc5")
    direct = jaxpdet.load("gwtc5", far_threshold=0.25)
    again = model.at_far_threshold(5).at_far_threshold(0.25)
    assert direct.name == again.name == "gwtc5-v2-far0.25"
    np.testing.assert_allclose(
        *(np.hstack(jax.tree.leaves(m)) for m in (direct, again)), atol=1e-12
    )
    assert jaxpdet.load("gwtc5", far_threshold=1) is model


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_a_catalogue_moves_its_runs_with_a_far_and_no_others(float64):
    binary = {"mass_1_source": [1.4, 35.0], "mass_2_source": [1.4, 30.0], "redshift": [0.03, 0.4]}
    runs = [jaxpdet.load("o1"), jaxpdet.load("o2"), jaxpdet.load("o3", far_threshold=0.05)]
    moved, joined = jaxpdet.load("gwtc3", far_threshold=0.05), jaxpdet.combine(runs)
    np.testing.assert_allclose(moved.pdet(**binary), joined.pdet(**binary))
    np.testing.assert_allclose(moved.covariance, joined.covariance, atol=1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*outside the domain")
@pytest.mark.parametrize("name", ["o3", "o4a", "o4b", "gwtc4"])
def test_a_looser_threshold_finds_more_of_every_binary(name):
    masses = np.geomspace(1, 300, 20)
    binary = {"mass_1_source": masses, "mass_2_source": np.maximum(masses * [[1], [0.3]], 1)}
    # With only the coefficients changed, the thresholds share a compilation.
    moved = (jaxpdet.load(name, far_threshold=far) for far in np.geomspace(0.01, 10, 7))
    models = (jaxpdet.load(name).with_coefficients(model.coefficients) for model in moved)
    volumes = [jaxpdet.sensitive_volume(model, **binary) for model in models]
    assert (np.diff(volumes, axis=0) > 0).all()


@pytest.mark.parametrize(
    ("name", "far", "message"),
    [
        *(
            ("gwtc4", far, "from 0.01 to 10 per year")
            for far in (0.009, 11, 0, -1, np.nan, "1", True)
        ),
        *((name, 0.25, "no dependence on the FAR") for name in ("o1", "o3-v1", "gwtc4-v1", "o5")),
    ],
)
def test_a_threshold_that_the_data_do_not_cover_is_refused(name, far, message):
    with pytest.raises(InputError, match=message):
        jaxpdet.load(name, far_threshold=far)
