"""Searches, thresholds, runs and rows, from Python and from the command line."""

import argparse

import h5py
import numpy as np
import pytest

from jaxpdet.cli.campaign_options import add_campaign_options, read_campaigns
from jaxpdet.errors import InputError, JaxpdetWarning
from jaxpdet.injections.readers import read_injections
from tests.injections import layouts
from tests.injections.layouts import YEARS
from tests.injections.simulated_runs import simulated, vt_of


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The path and the stored rows of each layout."""
    folder = tmp_path_factory.mktemp("releases")
    runs = {run: simulated("o3-bbh", 120_000, n) for n, run in enumerate(["o1", "o2", "o3"], 2)}
    o4a = {"o4a": simulated("o4", 120_000, 5)}
    writers = {
        "endo3": lambda path: layouts.write_endo3(path, runs["o3"]),
        "gwtc3": lambda path: layouts.write_gwtc3(path, runs),
        "o4": lambda path: layouts.write_o4(path, o4a, early=3),
        "cumulative": lambda path: layouts.write_cumulative(path, runs | o4a, polar=True),
        "table": lambda path: layouts.write_found_table(path, runs["o3"]),
    }
    return {name: (folder / name, write(folder / name)) for name, write in writers.items()}


def from_command_line(*words):
    parser = argparse.ArgumentParser()
    add_campaign_options(parser)
    return read_campaigns(parser.parse_args([str(word) for word in words]))


@pytest.mark.parametrize(("layout", "prefix"), [("endo3", ""), ("o4", ""), ("cumulative", "o3_")])
@pytest.mark.parametrize("threshold", [0.25, 1.0, 30.0])
def test_searches_and_far_threshold_choose_the_rows(files, layout, prefix, threshold):
    (path, table), run = files[layout], "o4a" if layout == "o4" else "o3"
    searches = [f"{prefix}gstlal", f"{prefix}mbta"]
    campaign = read_injections(path, run=run, searches=searches, far_threshold=threshold)
    passes = np.minimum(*(table[f"far_{name}"] for name in searches)) < threshold
    passes &= table["time"] >= layouts.WINDOWS[run][0][0]
    np.testing.assert_array_equal(campaign.found["redshift"], table["redshift"][passes])
    assert campaign.provenance["searches"] == searches
    assert campaign.provenance["far_threshold"] == threshold


def test_far_and_ifar_columns_are_never_confused(files, tmp_path):
    path, table = files["endo3"]
    for dropped in ("far_gstlal", "ifar_gstlal"):
        (tmp_path / dropped).write_bytes(path.read_bytes())
        with h5py.File(tmp_path / dropped, "r+") as file:
            del file["injections"][dropped]
        campaign = read_injections(tmp_path / dropped, searches="gstlal")
        assert len(campaign) == np.sum(table["far_gstlal"] < 1)


@pytest.mark.parametrize("layout", ["gwtc3", "cumulative"])
def test_the_snr_threshold_decides_o1_and_o2_alone(files, layout):
    path, table = files[layout]
    campaign = read_injections(path, snr_threshold=12)
    passes = np.where(np.isin(table["run"], ["o1", "o2"]), table["snr"] > 12, table["truth"])
    np.testing.assert_array_equal(campaign.found["redshift"], table["redshift"][passes])
    assert campaign.provenance["snr_threshold"] == 12


def test_a_row_cut_changes_neither_the_number_generated_nor_the_time(files):
    path, table = files["endo3"]
    heavy = table["mass1_source"] > 30
    saved = heavy.copy()
    whole, first, second = (read_injections(path, rows=rows) for rows in (None, heavy, ~heavy))
    assert (first.total_generated, first.observing_time) == (120_000, YEARS["o3"])
    assert len(first) == np.sum(heavy & table["truth"])
    assert vt_of(first) + vt_of(second) == pytest.approx(vt_of(whole))
    np.testing.assert_array_equal(heavy, saved)
    assert len(read_injections(path)) == len(whole)


@pytest.mark.parametrize(
    ("layout", "options", "message"),
    [
        ("gwtc3", {"snr_threshold": 1e3}, "Nothing is found in o1 or o2, whose time.* to o3"),
        ("cumulative", {"snr_threshold": 1e3}, "Nothing is found in o1 or o2.* to o3,o4a"),
        ("cumulative", {"searches": "o3_gstlal"}, "Nothing is found in o4a"),
        ("cumulative", {"snr_threshold": 8.4}, "no O1 or O2 row below an SNR of 8.5"),
        ("gwtc3", {"snr_threshold": 6}, "no O1 or O2 row below an SNR of 8.5"),
        ("cumulative", {"run": "o4a", "searches": "o3_mbta"}, "no search 'o3_mbta' in that run"),
        ("endo3", {"searches": "pycbc"}, "no search 'pycbc'.*pycbc_bbh, pycbc_hyperbank"),
        ("endo3", {"searches": []}, "one name or more"),
        ("endo3", {"far_threshold": 1e-80}, "no found injections"),
        ("endo3", {"far_threshold": 0}, "--far-threshold .* must be positive"),
        ("endo3", {"far_threshold": float("nan")}, "must be positive and finite"),
        ("endo3", {"snr_threshold": 10}, "only O1 and O2 injections are found by SNR"),
        ("gwtc3", {"run": "o1", "far_threshold": 1}, "no search ran on O1 and O2"),
        ("table", {"far_threshold": 0.25}, "no column far or snr"),
        ("o4", {"run": "o4b"}, "cannot give the run o4b.*can be: o4a"),
        ("gwtc3", {"run": "o3a"}, "cannot give the run o3a.*can be: o1, o2, o3"),
        ("o4", {"run": "o5"}, "Unknown run 'o5'"),
        ("table", {"run": "o4a"}, "The table covers o3"),
        ("table", {"run": "o3a"}, "does not say which run each row is from"),
        ("endo3", {"total_generated": 200}, "states 120000 as the number generated"),
        ("table", {"observing_time": 1.0}, "states 0.911"),
        ("endo3", {"rows": np.ones(3, bool)}, "one for each row of the file"),
        ("endo3", {"rows": [0, 1, 2]}, "must be a range, or a mask"),
        ("endo3", {"rows": slice(0, 10**6)}, "within the file's"),
        ("endo3", {"rows": slice(0, None, 2)}, "without a step"),
        ("endo3", {"frame": "detector"}, "--frame .* does not apply"),
        ("endo3", {"draw": "o3-bbh", "draw_samples": "any.csv"}, "the draw is already given"),
    ],
)
def test_unsound_choices_are_refused(files, layout, options, message):
    with pytest.raises(InputError, match=message):
        read_injections(files[layout][0], **options)


def test_a_cumulative_file_that_lost_its_o1_and_o2_rows_is_refused(files, tmp_path):
    (tmp_path / "cut").write_bytes(files["cumulative"][0].read_bytes())
    with h5py.File(tmp_path / "cut", "r+") as file:
        events = file.pop("events")[()]
        file["events"] = events[events["time_geocenter"] > 1.2e9]
    with pytest.raises(InputError, match="Nothing is found in o1 or o2"):
        read_injections(tmp_path / "cut")


def test_a_run_cannot_be_fitted_from_two_files_that_both_hold_it(files, command):
    status, _, errors = command("fit", files["endo3"][0], files["gwtc3"][0], "--run", "o3")
    assert status == 1
    assert "would count twice" in errors


def test_the_command_line_passes_options_on_and_reports_the_count(files, capsys):
    path, table = files["cumulative"]
    words = "--run o2,o3 --searches o3_mbta,o3_cwb --far-threshold 0.5 --snr-threshold 11"
    (campaign,) = from_command_line(path, *words.split())
    count = np.sum(np.minimum(table["far_o3_mbta"], table["far_o3_cwb"]) < 0.5)
    count += np.sum((table["run"] == "o2") & (table["snr"] > 11))
    assert len(campaign) == count
    output, errors = capsys.readouterr()
    assert not output
    assert f"cumulative: {count} found" in errors
    assert "o2, o3 (mixed time); draw law unknown; FAR < 0.5/yr in o3_cwb, o3_mbta" in errors
    from_command_line(files["o4"][0])
    assert "3 more lie outside any run" in capsys.readouterr().err


def test_options_are_given_once_or_for_each_file(files):
    paths = files["table"][0], files["o4"][0]
    campaigns = from_command_line(*paths, "--draw", "o3-bbh", "--draw", "o4", "--rows", "5:25")
    assert [campaign.draw.name for campaign in campaigns] == ["o3-bbh", "o4"]
    assert len(campaigns[0]) == 20
    with pytest.raises(InputError, match="once for each file; got 3 for 2"):
        from_command_line(*paths, *["--draw", "o4"] * 3)
    with pytest.raises(InputError, match="given twice"):
        from_command_line(paths[0], paths[0])


def test_the_real_o3_table_needs_no_options(data):
    (campaign,) = from_command_line(data / "o3-bbh-found.h5")
    assert (len(campaign), campaign.total_generated) == (81_117, 73_957_576)
    assert (campaign.draw.name, campaign.provenance["runs"]) == ("o3-bbh", ["o3"])
    mask = data / "o3-bbh-found-without-cwb.npy"
    (four,) = from_command_line(data / "o3-bbh-found.h5", "--rows", mask)
    assert (len(four), four.total_generated) == (78_864, 73_957_576)
    assert four.provenance["rows"] == mask.name


def test_the_real_table_of_three_runs(data, command):
    path = data / "o1o2o3-bbh-found.h5"
    whole = read_injections(path)
    assert (len(whole), whole.provenance["runs"]) == (40_969, ["o1", "o2", "o3"])
    spans = {"o3": slice(35_465), "o2": slice(35_465, 39_346), "o1": slice(39_346, None)}
    runs = {run: read_injections(path, rows=rows, run=run) for run, rows in spans.items()}
    assert sum(map(vt_of, runs.values())) == pytest.approx(vt_of(whole))

    # Its O3 rows are 45 % of the other table's, so the two agree to 0.4 % (one sigma).
    full = read_injections(data / "o3-bbh-found.h5", rows=data / "o3-bbh-found-without-cwb.npy")
    assert runs["o3"].observing_time == pytest.approx(full.observing_time)
    assert len(runs["o3"]) / runs["o3"].total_generated == pytest.approx(
        len(full) / full.total_generated, rel=0.01
    )
    with pytest.raises(InputError, match="rows are of O3 alone"):
        read_injections(path, rows=spans["o3"])
    with pytest.warns(JaxpdetWarning, match="keep the time of O1, O2 and O3"):
        read_injections(path, rows=spans["o1"])
    status, _, errors = command("fit", path)
    assert status == 1
    assert "40,969 found" in errors
    assert "endo3_bbhpop-LIGO-T2100113-v12.hdf5" in errors


def test_a_warning_points_at_the_line_that_read_the_file(tmp_path):
    (tmp_path / "own.csv").write_text("m1_source,m2_source,z,chi\n35,30,0.5,0.1\n")
    with pytest.warns(JaxpdetWarning, match="Spins are taken as zero") as said:
        read_injections(tmp_path / "own.csv", draw="o3-bbh", total_generated=9, observing_time=1)
    assert [warning.filename for warning in said] == [__file__]
