"""A user's own campaign in a table: with a declared law, with samples, or with every draw."""

import json
import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
from astropy.cosmology import FlatLambdaCDM

import jaxpdet
from jaxpdet.errors import InputError, JaxpdetWarning
from jaxpdet.fitting.campaigns import expected_found
from jaxpdet.injections.readers import read_injections
from tests.injections.simulated_runs import MODEL, densities, distance, simulated, vt_of

COUNT = 8000
LAW = {
    "mass_1_edges": [10, 60],
    "mass_1_slopes": [-1],
    "mass_2_range": [5, 60],
    "mass_2_slope": 0,
    "z_max": 0.7,
}
STATED = {"total_generated": COUNT, "observing_time": 0.5}


@pytest.fixture(scope="module")
def draws():
    """Every draw, with whether it was found, and its pdet in `probability`."""
    rows = jaxpdet.injections.DrawLaw(**LAW).sample(COUNT, seed=1)
    pdet = np.asarray(jaxpdet.load(MODEL).pdet(**rows), dtype=float)
    is_found = np.random.default_rng(2).random(COUNT) < pdet
    return pd.DataFrame(rows | {"found": is_found, "probability": pdet})


@pytest.fixture
def saved(tmp_path):
    def save(frame, name="table.csv"):
        frame.to_csv(tmp_path / name, index=False)
        return tmp_path / name

    return save


@pytest.fixture
def law(tmp_path):
    (tmp_path / "mine.json").write_text(json.dumps(LAW))
    return tmp_path / "mine.json"


def only_found(draws):
    return draws[draws["found"]].drop(columns="found")


def assert_found(campaign, expected):
    assert len(campaign.found) == 7
    for name, column in campaign.found.items():
        np.testing.assert_allclose(column, expected[name], rtol=1e-7)


def test_a_law_samples_and_every_draw_give_one_expected_count(draws, saved, law):
    found, model = saved(only_found(draws), "found.csv"), jaxpdet.load(MODEL)
    samples = saved(
        pd.DataFrame(jaxpdet.injections.DrawLaw(**LAW).sample(COUNT, seed=3)), "samples.csv"
    )
    exact, noise = draws["probability"].sum(), draws["probability"].std() * np.sqrt(COUNT)
    for campaign, tolerance in [
        (read_injections(saved(draws), **STATED), 1e-4 * exact),
        (read_injections(saved(draws), draw=law, **STATED), 4 * noise),
        (read_injections(found, draw=law, **STATED), 4 * noise),
        (read_injections(found, draw_samples=samples, **STATED), 6 * noise),
    ]:
        assert_found(campaign, only_found(draws))
        assert "fit_instead" not in campaign.provenance
        assert expected_found(model, campaign) == pytest.approx(exact, abs=tolerance)


def test_rows_that_passed_a_cut_never_stand_in_for_the_draw(draws, saved):
    cut = saved(draws[draws["probability"] > 0.01], "cut.csv")
    with pytest.raises(InputError, match="Rows that passed a cut are not samples"):
        read_injections(cut, **STATED)
    with pytest.raises(InputError, match="Rows that passed a cut are not samples"):
        read_injections(saved(only_found(draws)), draw_samples=cut, **STATED)
    with pytest.raises(InputError, match=r"Declare its draw law with --draw.*--draw-samples"):
        jaxpdet.fit(read_injections(saved(only_found(draws)), **STATED))


@pytest.mark.parametrize("kind", ["luminosity_distance", "comoving_distance"])
def test_detector_masses_in_either_order_with_any_distance(draws, saved, law, kind):
    found = only_found(draws)
    stretch, table = 1 + found["redshift"], pd.DataFrame()
    swap = np.arange(len(found)) % 2 == 0
    for new, old, scale in [
        ("m#", "mass_#_source", stretch),
        ("a_#", "a_#", 1),
        ("cos_tilt_#", "cos_tilt_#", 1),
    ]:
        first, second = (found[old.replace("#", body)] * scale for body in "12")
        table[new.replace("#", "1")] = np.where(swap, second, first)
        table[new.replace("#", "2")] = np.where(swap, first, second)
    table[kind] = distance(found["redshift"]) / (stretch.values if kind[0] == "c" else 1)
    with pytest.raises(InputError, match="--frame"):
        read_injections(saved(table), draw=law, **STATED)
    assert_found(read_injections(saved(table), draw=law, frame="detector", **STATED), found)


def test_a_cosmology_is_declared_or_shown_by_the_distances(draws, saved, law):
    table, own = draws[:2000].copy(), jaxpdet.Cosmology(H0=73.0, Om0=0.25)
    stated = STATED | {"total_generated": 2000}
    table["dL"] = FlatLambdaCDM(73, 0.25).luminosity_distance(table["redshift"].values).value
    assert read_injections(saved(table), **stated).cosmology == own
    with pytest.raises(InputError, match="stored luminosity distances differ"):
        read_injections(saved(table), draw=law, **stated)
    campaign = read_injections(saved(table.drop(columns="redshift")), cosmology=own, **stated)
    assert campaign.cosmology == own
    assert_found(campaign, only_found(table))


def test_thresholds_decide_and_a_table_that_may_hold_misses_must_say(draws, saved, law):
    table = draws[:2000].drop(columns="found")
    table = table.assign(
        far=np.where(draws["found"][:2000], 0.1, np.inf), rho=table["probability"] * 30
    )
    path, options = saved(table), {"draw": law, **STATED}
    assert_found(read_injections(path, far_threshold=1, **options), only_found(draws[:2000]))
    by_snr = read_injections(path, snr_threshold=9, columns={"snr": "rho"}, **options)
    assert len(by_snr) == np.sum(table["rho"] > 9)
    assert by_snr.provenance["snr_threshold"] == 9
    assert len(read_injections(path, rows=slice(None), **options)) == 2000
    with pytest.raises(InputError, match="'far', so it may hold missed injections"):
        read_injections(path, **options)
    with pytest.raises(InputError, match=r"far must be zero or more; got -1"):
        read_injections(saved(table.replace(np.inf, -1.0)), far_threshold=1, **options)
    with pytest.raises(InputError, match=r"Every draw would count as found.*found=COLUMN"):
        read_injections(saved(draws.rename(columns={"found": "hit"})), **options)


@pytest.mark.parametrize(("name", "cut", "looser"), [("snr", 6, 5.5), ("far", 1, 2)])
def test_a_threshold_looser_than_the_tables_cut_warns(draws, saved, law, name, cut, looser):
    shares = np.random.default_rng(0).random(2000)
    values = cut * shares ** (-1 / 3 if name == "snr" else 5)
    table, options = draws[:2000].drop(columns="found"), {"draw": law, **STATED}
    path = saved(table.assign(**{name: values}))
    with pytest.warns(JaxpdetWarning, match=rf"Every row passes.* set --{name}-threshold"):
        read_injections(path, **{f"{name}_threshold": looser}, **options)

    rounded = np.ceil(values) if name == "snr" else np.floor(10 * values) / 10
    with warnings.catch_warnings(action="error"):
        for column in (values, rounded):
            path = saved(table.assign(**{name: column}))
            assert len(read_injections(path, **{f"{name}_threshold": cut}, **options)) == 2000


def test_a_stored_density_and_weights_are_used(saved):
    part = simulated("o3-bbh", 120_000, 2)
    table, stated = pd.DataFrame(part.rows), {"total_generated": part.total, "observing_time": 0.5}
    prior = np.prod(densities("o3-bbh", part.rows), axis=0) * table["mass_1_source"]
    in_ratio = table.assign(q=table["mass_2_source"] / table["mass_1_source"], prior=prior)
    for frame in (
        in_ratio.drop(columns="mass_2_source"),
        table.assign(log_draw_density=np.log(prior)),
    ):
        campaign = read_injections(saved(frame.assign(weights=3.0)), **stated)
        assert campaign.draw.name == "o3-bbh"
        assert vt_of(campaign) == pytest.approx(3 * part.vt(0.5))
    with pytest.raises(InputError, match="coordinates of its column prior are unclear"):
        read_injections(saved(table.assign(prior=prior)), **stated)
    angles = table.assign(log_draw_density=0.0, tilt_1=1.0, tilt_2=1.0).drop(
        columns=["cos_tilt_1", "cos_tilt_2"]
    )
    with pytest.raises(InputError, match="a density in the table's own spin columns"):
        read_injections(saved(angles), **stated)


def test_hdf5_states_its_own_number_and_time(draws, tmp_path):
    with h5py.File(tmp_path / "mine.h5", "w") as file:
        file["draws"] = draws.rename(columns={"found": "detected"}).to_records(index=False)
        file.attrs.update(total_generated=COUNT, analysis_time=0.25)
    campaign = read_injections(tmp_path / "mine.h5", run="o4a")
    assert_found(campaign, only_found(draws))
    assert (campaign.total_generated, campaign.observing_time) == (COUNT, 0.25)
    assert (campaign.provenance["runs"], campaign.provenance["time_kind"]) == (["o4a"], "declared")


@pytest.mark.slow
def test_a_spreadsheet_is_fitted_from_the_command_line(draws, tmp_path, law, command):
    table = draws.rename(columns={"found": "Hit", "mass_1_source": "Heavy"})
    table.to_csv(tmp_path / "mine.csv", sep=";", decimal=",", encoding="utf-16")
    words = [
        "fit",
        tmp_path / "mine.csv",
        "--column",
        "found=Hit",
        "--column",
        "mass_1_source=Heavy",
    ]
    status, _, errors = command(*words, "--observing-time", 0.5)
    assert status == 1
    assert "--total-generated" in errors
    words += ["--observing-time", 0.5, "--total-generated", COUNT, "--draw", law]
    status, _, errors = command(*words, "--form", "paper", "--out", tmp_path / "fit.json")
    assert status == 0, errors
    assert f"mine.csv: {draws['found'].sum():,} found of 8,000 in 0.5 yr; draw law mine" in errors
    binary = {"mass_1_source": 30.0, "mass_2_source": 20.0, "redshift": 0.4}
    fitted, true = (float(jaxpdet.load(m).pdet(**binary)) for m in (tmp_path / "fit.json", MODEL))
    assert fitted == pytest.approx(true, rel=0.1)


@pytest.mark.parametrize("name", ["hit", "status", "rho_net"])
def test_a_column_that_may_mark_the_missed_rows_is_named(draws, saved, name):
    marks = {"hit": draws["found"], "status": np.where(draws["found"], "seen", "lost")}
    table = draws.drop(columns="found").assign(**{name: marks.get(name, draws["probability"])})
    path, options = saved(table[:2000]), STATED | {"draw": LAW}
    with pytest.warns(jaxpdet.JaxpdetWarning, match=f"but '{name}' may mark missed"):
        read_injections(path, **options)
    assert len(read_injections(path, rows=slice(0, None), **options)) == 2000


def test_slips_in_the_arguments_are_named(draws, saved):
    path = saved(draws)
    with pytest.raises(InputError, match=r"got DataFrame.*Campaign"):
        read_injections(draws, **STATED)
    with pytest.warns(jaxpdet.JaxpdetWarning, match="in days"):
        read_injections(path, total_generated=COUNT, observing_time=182)
    for change, message in [
        ({"cosmology": "Planck15"}, "cosmology must be a dict with any of H0, Om0"),
        ({"mass_1_slopes": -1}, "mass_1_slopes must be a list"),
        ({"spin_1": {"maximum": 0}}, "both bodies spin, or neither"),
    ]:
        with pytest.raises(InputError, match=message):
            read_injections(path, draw=LAW | change, **STATED)
