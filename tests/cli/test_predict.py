"""`jaxpdet predict` and `jaxpdet vt`."""

import io
import json
import uuid

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import jaxpdet
from benchmarks.scale import table_usage

pytestmark = pytest.mark.mostly_compiles

NAME = "cbc_pdet-2026-o3"  # the form that is quickest to compile
MODEL = f"--model={NAME}"
TEXT = """\
name,mass_1_source,mass_2_source,z,weight
007,35.0,30,0.50,2
=1+1,10,12,0.1,0.5
"a, b",650,20,0.2,1
"""


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text(TEXT)
    return path


def test_writes_the_table_back_with_pdet_and_totals(command, table, float64):
    status, out, err = command("predict", table, MODEL)
    assert status == 0
    cells = [line.rpartition(",") for line in out.splitlines()]
    assert [cell[0] for cell in cells] == TEXT.replace("=1", "'=1").splitlines()
    expected = jaxpdet.load(NAME).pdet(
        mass_1_source=[35, 10, 650], mass_2_source=[30, 12, 20], redshift=[0.5, 0.1, 0.2]
    )
    np.testing.assert_allclose([float(cell[2]) for cell in cells[1:]], expected, rtol=1e-12)
    assert "3 rows; 1 outside the fitted domain" in err
    assert f"Weighted total pdet: {expected @ np.array([2, 0.5, 1]):.8g}" in err


def test_says_that_angles_are_not_used(command, table):
    table.write_text("mass_1_source,mass_2_source,z,theta_jn,decay\n35,30,0.5,0.1,3\n")
    status, _, err = command("predict", table, MODEL)
    assert status == 0
    assert "averaged over all angles: 'theta_jn'." in err


def test_no_file_is_lost_or_half_written(command, table, tmp_path):
    out = tmp_path / "out.csv.gz"
    options = MODEL, "--out", out
    assert command("predict", table, *options)[:2] == (0, "")
    before = out.read_bytes()
    assert "already exists" in command("predict", table, *options)[2]
    assert "already has a column 'pdet'" in command("predict", out, MODEL)[2]
    assert "is the table itself" in command("predict", out, *options, "--overwrite")[2]
    table.write_text(TEXT + "x,5,oops,0.1,1\n")
    status, _, err = command("predict", table, *options, "--overwrite")
    assert status == 1
    assert "row 4 (line 5), column 'mass_2_source'" in err
    assert out.read_bytes() == before
    assert len(list(tmp_path.iterdir())) == 2


def test_a_bare_mass_names_the_option_that_sets_its_frame(command, table):
    table.write_text("mass_1 mass_2 dL\n45 30 2000\n")
    status, out, err = command("predict", table, MODEL)
    assert (status, out) == (1, "")
    assert "--frame source" in err
    _, out, _ = command("predict", table, MODEL, "--frame", "detector", "--json")
    expected = jaxpdet.load(NAME).pdet(
        mass_1_detector=45, mass_2_detector=30, luminosity_distance=2000
    )
    assert json.loads(out)["total"] == pytest.approx(float(expected), rel=1e-5)


def test_the_posydon_table(command, data, float64):
    source = pd.read_csv(data / "posydon-bbh.csv.gz")
    words = "predict", data / "posydon-bbh.csv.gz", MODEL, "--redshift=0.3"
    assert "no tilts" in command(*words)[2]
    status, out, _ = command(*words, "--spins=aligned")
    written = pd.read_csv(io.StringIO(out))
    assert (status, len(written)) == (0, 3470)
    expected = jaxpdet.load(NAME).pdet(
        mass_1_source=source["S1_mass"],
        mass_2_source=source["S2_mass"],
        spin_1z=source["S1_spin"],
        spin_2z=source["S2_spin"],
        redshift=0.3,
    )
    np.testing.assert_allclose(written.pop("pdet"), expected, rtol=1e-5)
    pd.testing.assert_frame_equal(written, source)


def test_the_cosmic_store(command, data, float64):
    status, out, err = command("predict", data / "cosmic-bbh.h5", MODEL, "--sensitive-volume")
    assert status == 0
    assert "Multiply it by the time for VT" in err
    source, written = pd.read_hdf(data / "cosmic-bbh.h5", "mergers"), pd.read_csv(io.StringIO(out))
    expected = jaxpdet.sensitive_volume(
        jaxpdet.load(NAME), mass_1_source=source["mass_1"], mass_2_source=source["mass_2"]
    )
    np.testing.assert_allclose(written["sensitive_volume_gpc3"], expected, rtol=1e-10)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_table():
    small, large = table_usage(300_000), table_usage(3_000_000)
    assert large.peak < min(small.peak + 1e8, 1e9)


def test_vt_gives_the_published_volume(command):
    masses = "--mass-1-source", 10, 35, "--mass-2-source", 10, 20
    status, out, _ = command("vt", MODEL, *masses, "--json")
    result = json.loads(out)
    assert status == 0
    for row, volume in zip(result["binaries"], [0.8369, 5.9491], strict=True):
        assert row["volume_gpc3"] == pytest.approx(volume, rel=1e-3)
        assert row["vt_gpc3_yr"] == pytest.approx(volume * result["observing_time_yr"], rel=1e-3)


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        (f"{NAME} --mass-1-source 650 --mass-2-source 30", 0, "100% of the volume is outside"),
        ("o3 --mass-1-source -3 --mass-2-source 30", 1, "mass_1_source must be positive"),
        ("o3 --mass-1-source 3 4 --mass-2-source 3 4 5", 1, "one for each binary"),
        ("o3-precessing --mass-1-source 9 --mass-2-source 9", 1, "Pass --chi-p"),
    ],
)
def test_vt_names_what_is_wrong(command, options, status, message):
    code, _, err = command("vt", "--model", *options.split())
    assert code == status
    assert message in err


def test_decimal_commas_come_out_as_points_and_an_unused_redshift_is_named(command, table):
    table.write_text("name;m1_source;m2_source;z\nA,1;35,6;30,25;0,21\n")
    assert command("predict", table, MODEL)[1].splitlines()[1].startswith('"A,1",35.6,30.25,0.21,')
    err = command("predict", table, MODEL, "--redshift=0.3")[2]
    assert "Not used, as --redshift or --sensitive-volume is given: 'z'" in err
    assert "not h = 0.7" in command("predict", table, MODEL, "--H0=0.7")[2]


MIXED = """\
name,count,late,mass_1_source,mass_2_source,d/Gpc,note
007,1,5,35,30,2.5,"a, b"
012,9007199254740993,6,20,,1.0,é
013,3,6.5,10,12,0.5,
"""


def read_back(path):
    if path.suffix == ".parquet":
        return pq.read_table(path).to_pydict()
    with h5py.File(path) as file:
        return {k: (x.asstr() if x.dtype == object else x)[()].tolist() for k, x in file.items()}


@pytest.mark.parametrize("suffix", [".parquet", ".h5"])
def test_typed_output_loses_nothing(command, table, suffix, monkeypatch, float64):
    monkeypatch.setattr("jaxpdet.tables.reading._BLOCK_ROWS", 2)  # "late" is a float only late
    table.write_text(MIXED)
    out = table.with_suffix(suffix)
    options = MODEL, "--column=luminosity_distance=5", "--keep-blank", "--out", out
    assert command("predict", table, *options)[0] == 0
    written = read_back(out)
    assert written["name"] == ["007", "012", "013"]
    assert written["count"] == [1, 2**53 + 1, 3]
    assert written["late"] == [5, 6, 6.5]
    assert written["note"] == ["a, b", "é", ""]
    expected = jaxpdet.load(NAME).pdet(
        mass_1_source=[35, 10], mass_2_source=[30, 12], luminosity_distance=[2500, 500]
    )
    pdet = np.array(written["pdet"], float)
    np.testing.assert_allclose(pdet, [expected[0], np.nan, expected[1]], rtol=1e-12)


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".h5"])
def test_output_keeps_the_units_of_the_input(command, table, suffix):
    table.write_text("m1_source,m2_source,distance\nMsun,Msun,Gpc\n35,30,2.5\n")
    out = table.with_name(f"out{suffix}")
    assert "'distance' in Gpc" in command("predict", table, MODEL, "--out", out)[2]
    assert jaxpdet.tables.read_table(out)["luminosity_distance"] == [2500]


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".h5"])
def test_no_mergers_give_a_table_with_no_rows(command, table, suffix):
    table.write_text("m1_source,m2_source,z\n")
    out = table.with_name(f"out{suffix}")
    status, printed, _ = command("predict", table, MODEL, "--out", out, "--json")
    assert (status, json.loads(printed)["rows"], json.loads(printed)["total"]) == (0, 0, 0)
    written = pd.read_csv(out).to_dict("list") if suffix == ".csv" else read_back(out)
    assert written == {"m1_source": [], "m2_source": [], "z": [], "pdet": []}


def test_blank_rows_are_kept_on_request_and_counted(command, table):
    table.write_text("m1_source,m2_source,z,weight\n35,30,0.5,2\n35,,0.5,7\nn/a,3,NaN,1\n")
    assert "--keep-blank" in command("predict", table, MODEL)[2]
    _, out, err = command("predict", table, MODEL, "--keep-blank")
    assert out.splitlines()[2:] == ["35,,0.5,7,", "n/a,3,NaN,1,"]
    assert "2 rows have a blank cell" in err
    assert f"Weighted total pdet: {2 * float(out.splitlines()[1].split(',')[-1]):.8g}" in err


def test_numbers_and_booleans_keep_their_types_in_csv(command, tmp_path):
    columns = {"m1_source": [35.0], "m2_source": np.float32([0.1]), "z": [1], "kicked": [True]}
    np.savez(tmp_path / "table.npz", **columns)
    out = command("predict", tmp_path / "table.npz", MODEL)[1]
    assert out.splitlines()[1].startswith("35.0,0.1,1,True,")


def test_a_row_of_only_delimiters_is_kept_on_request(command, table):
    table.write_text("m1_source,m2_source,z\n35,30,0.5\n,,\n\n10,8,0.1\n")
    assert len(command("predict", table, MODEL)[1].splitlines()) == 3
    lines = command("predict", table, MODEL, "--keep-blank")[1].splitlines()
    assert (len(lines), lines[2]) == (4, ",,,")


def test_csv_keeps_the_unit_of_a_delay(command, table):
    table.write_text("S1_mass,S2_mass,z,t_delay\nMsun,Msun,-,yr\n35,30,0.5,5e7\n")
    out = table.with_name("out.csv")
    command("predict", table, MODEL, "--out", out)
    assert jaxpdet.predict(jaxpdet.load(NAME), out) == pytest.approx(pd.read_csv(out).pdet)


def test_text_that_a_number_would_change_stays_text(command, table):
    columns = {"id": ["123456789012345678", ""], "code": ["-001", "2"], "kick": ["None", "None"]}
    pd.DataFrame(columns).assign(m1_source=35, m2_source=30, z=0.5).to_csv(table, index=False)
    command("predict", table, MODEL, "--out", out := table.with_suffix(".parquet"))
    assert columns.items() <= read_back(out).items()


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".h5"])
def test_parquet_s_rarer_columns_and_its_index_pass_through(command, tmp_path, suffix):
    frame = pd.DataFrame({"m1_source": np.float16([35, 10]), "m2_source": 8, "z": 0.5})
    columns = pa.table(frame.set_axis(pd.RangeIndex(7, 13, 3, name="bin_num")))
    ids = [uuid.UUID(int=65), uuid.UUID(int=2**127)]
    columns = columns.append_column("id", pa.array([x.bytes for x in ids], pa.uuid()))
    columns = columns.append_column("raw", pa.array([b"\xff", b"a"]))
    pq.write_table(columns, source := tmp_path / "in.parquet")
    out = tmp_path / f"out{suffix}"
    assert command("predict", source, MODEL, "--out", out)[0] == 0
    written = pd.read_csv(out).to_dict("list") if suffix == ".csv" else read_back(out)
    assert (written["m1_source"], written["bin_num"]) == ([35, 10], [7, 10])
    assert list(map(str, written["id"])) == list(map(str, ids))
    assert written["raw"] == ([b"\xff", b"a"] if suffix == ".parquet" else ["\\xff", "a"])


@pytest.mark.slow
def test_predict_and_vt_take_a_threshold(command, tmp_path, float64):
    model, chosen = jaxpdet.load("o3", far_threshold=0.25), ("o3", "--far-threshold", 0.25)
    binary = {"mass_1_source": 35.0, "mass_2_source": 30.0}
    (tmp_path / "table.csv").write_text("m1_source,m2_source,z\n35,30,0.5\n")
    _, out, _ = command("predict", tmp_path / "table.csv", "--model", *chosen)
    np.testing.assert_allclose(float(out.split(",")[-1]), model.pdet(**binary, redshift=0.5))
    masses = "--mass-1-source", 35, "--mass-2-source", 30
    volume = json.loads(command("vt", *masses, "--json", "--model", *chosen)[1])["binaries"][0]
    np.testing.assert_allclose(volume["volume_gpc3"], jaxpdet.sensitive_volume(model, **binary))
