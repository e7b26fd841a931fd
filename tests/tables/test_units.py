"""A stated unit is applied, wherever the file states it. astropy writes its own formats here."""

import gzip
import json
import sys

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table

import jaxpdet
from jaxpdet.errors import InputError, JaxpdetWarning, MissingExtraError
from jaxpdet.quantities import units
from jaxpdet.tables import read_table

MODEL = jaxpdet.load("cbc_pdet-2026-o3")
CELLS = {"m1_source": [41.0, 12.0], "m2_source": [27.0, 9.0], "distance": [1.5, 0.25]}
UNITS = {"m1_source": "Msun", "m2_source": "solMass", "distance": "Gpc"}
TRUTH = {"mass_1_source": [41, 12], "mass_2_source": [27, 9], "luminosity_distance": [1500, 250]}
RECORDS = pd.DataFrame(CELLS).to_records(index=False)
NAMES, ROWS = "m1_source,m2_source,distance\n", "41,27,1.5\n12,9,0.25\n"


def read(table, **options):
    return {name: column.tolist() for name, column in read_table(table, **options).items()}


def astropy_table():
    return Table(CELLS | {"name": ["a b", "c"]}, units=UNITS, meta={"SEED": 3})


def hdf5(of_file=(), of_distance=(), of_records=None):
    def write(path):
        with h5py.File(path, "w") as file:
            file.update(CELLS if of_records is None else {"events": RECORDS})
            file.attrs.update(of_file)
            file.get("distance", file.get("events")).attrs.update(of_records or of_distance)

    return write


def frame_with_units():
    frame = pd.DataFrame(CELLS)
    frame.attrs["units"] = UNITS
    return frame


def packed_fits(path):
    astropy_table().write(path, format="fits")
    path.write_bytes(gzip.compress(path.read_bytes()))


def arrow_table():
    fields = [pa.field(name, "float64", metadata={"unit": unit}) for name, unit in UNITS.items()]
    return pa.table(CELLS, pa.schema(fields))


def above_a_group(path):
    with h5py.File(path, "w") as file:
        file.attrs["distance_unit"] = "Gpc"
        for name, cells in CELLS.items():
            file[f"run/events/{name.replace('distance', 'dL')}"] = cells


def pandas_store(**attributes):
    def write(path):
        pd.DataFrame(CELLS).to_hdf(path, key="events")
        with pd.HDFStore(path) as store:
            for name, value in attributes.items():
                store.get_storer("events").attrs[name] = value

    return write


def text(content):
    return lambda path: path.write_text(content)


WRITERS = {
    "FITS": lambda path: astropy_table().write(path, format="fits"),
    "FITS in gzip": packed_fits,
    "ECSV": lambda path: astropy_table().write(path, format="ascii.ecsv"),
    "ECSV with commas": lambda p: QTable(astropy_table()).write(
        p, format="ascii.ecsv", delimiter=","
    ),
    "astropy's HDF5": lambda p: astropy_table().write(
        str(p), format="hdf5", path="t", serialize_meta=True
    ),
    "astropy's Parquet": lambda path: astropy_table().write(path, format="parquet"),
    "pandas' Parquet": lambda path: frame_with_units().to_parquet(path),
    "Arrow's fields": lambda path: pq.write_table(arrow_table(), path),
    "above a group, for all distances": above_a_group,
    "a dict in a pandas store": pandas_store(units=UNITS),
    "text in a pandas store": pandas_store(luminosity_distance_unit="Gpc"),
    "unit": hdf5(of_distance={"unit": "Gpc"}),
    "Units in bytes": hdf5(of_distance={"Units": np.bytes_("Gpc")}),
    "named for the column": hdf5(of_file={"distance_unit": "Gpc"}),
    "JSON": hdf5(of_file={"units": json.dumps(UNITS)}),
    "one for each field": hdf5(of_records={"units": list(UNITS.values())}),
    "a row": text(NAMES + "Msun,Msun,Gpc\n" + ROWS),
    "a row with gaps": text(NAMES + ",,Gpc\n" + ROWS),
    "a row in brackets": text((NAMES + "[M_sun],[M☉],[Gpc]\n" + ROWS).replace(",", " ")),
    "a commented row": text(("# " + NAMES + "# Msun,Msun,Gpc\n" + ROWS).replace(",", " ")),
    "a row above": text("FLOAT,FLOAT,FLOAT\nMsol,Msol,Gpc\n" + NAMES + ROWS),
}


@pytest.mark.parametrize("how", WRITERS)
def test_a_stated_unit_is_applied(tmp_path, how):
    WRITERS[how](tmp_path / "table")
    assert read(tmp_path / "table") == TRUTH


def test_units_in_memory_and_in_the_mapping():
    quantities = {name: cells * u.Unit(UNITS[name]) for name, cells in CELLS.items()}
    for table in (
        astropy_table(),
        QTable(astropy_table()),
        quantities,
        frame_with_units(),
        arrow_table(),
    ):
        assert read(table) == TRUTH
    assert read(pa.table(CELLS), columns={"luminosity_distance_Gpc": "distance"}) == TRUTH


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        *[
            ("m1_source", unit)
            for unit in ("kg", "g", "1e3 solMass", "jupiterMass", "dex(solMass)")
        ],
        *[("distance", unit) for unit in ("pc", "kpc", "cm", "m", "km", "lyr", "100 Mpc")],
    ],
)
def test_any_unit_of_the_right_kind(tmp_path, name, unit):
    table = astropy_table()
    table[name] = table[name].quantity.to(unit)
    table.write(tmp_path / "table.ecsv")
    for quantity, values in read(tmp_path / "table.ecsv").items():
        assert values == pytest.approx(TRUTH[quantity], rel=1e-12)


def test_the_listed_sizes_are_astropy_s():
    for unit in ("kg", "g", "pc", "cm", "deg", "yr", "Gyr", "Hz", "AU", "Rsun", "d"):
        ours, size = units.usual(unit)
        assert size == pytest.approx(u.Unit(unit).to(ours), rel=1e-12)


def test_a_row_of_units_that_names_none(tmp_path):
    (tmp_path / "t").write_text(NAMES + "-,-,\n41,27,1500\n12,9,250\n")
    assert read(tmp_path / "t") == TRUTH


def test_tilts_in_degrees():
    spins = {"a_1": [0.5] * 2, "a_2": [0.5] * 2, "tilt_1": [2, -60] * u.deg, "tilt_2 [deg]": [0, 0]}
    assert read(TRUTH | spins)["cos_tilt_1"] == pytest.approx([np.cos(np.radians(2)), 0.5])
    frame = pd.DataFrame(TRUTH).assign(a_1=0.5, a_2=0.5, tilt_1=[2, 3], tilt_2=[0, 1])
    named = frame.rename(columns={"tilt_1": "tilt_1 [°]"})
    frame.attrs["tilt_unit"] = "deg"
    for table in (frame, named):
        assert read(table)["cos_tilt_1"] == pytest.approx(np.cos(np.radians([2, 3])))


def test_the_unit_of_one_column_is_not_that_of_another():
    table = {"m1_source": [3], "m2_source": [2], "distance": [2] * u.Gpc, "dc": [1462.0]}
    assert read(table, columns={"comoving_distance": "dc"})["comoving_distance"] == [1462]
    with pytest.raises(InputError, match="'distance' of the table is not a column"):
        read(CELLS | {"distance": [1 * u.Gpc, 2 * u.Mpc]})


@pytest.mark.parametrize("unit", ["s", "Mpc/h", "Msun"])
def test_a_unit_of_another_kind_is_refused(tmp_path, unit):
    hdf5(of_distance={"unit": unit})(tmp_path / "table")
    with pytest.raises(InputError, match="cannot be converted to Mpc"):
        read(tmp_path / "table")


def test_a_unit_that_is_unclear_is_pointed_out(tmp_path):
    hdf5(of_distance={"unit": "billions of parsecs"})(tmp_path / "table")
    with pytest.warns(JaxpdetWarning, match="not understood, and is read in Mpc"):
        read(tmp_path / "table")
    hdf5(of_distance={"unit": "[Gpc]"})(tmp_path / "table")
    with pytest.warns(JaxpdetWarning, match="logarithm"):
        assert read(tmp_path / "table") == TRUTH
    with pytest.warns(JaxpdetWarning, match="is read in Gpc, not Mpc"):
        read({"m1_source": [3], "m2_source": [2], "distance_Mpc": [2] * u.Gpc})


@pytest.mark.parametrize(
    "options",
    [
        {"format": "fits"},
        {"format": "ascii.ecsv"},
        {"format": "parquet"},
        {"format": "hdf5", "path": "t", "serialize_meta": True},
    ],
)
def test_a_masked_cell_is_not_read_as_what_lies_under_the_mask(tmp_path, options):
    table = astropy_table()
    table["distance"] = MaskedColumn(table["distance"], mask=[False, True])
    table.write(path := str(tmp_path / "table"), **options)
    with pytest.raises(InputError, match=r"row 2 .*'distance'"):
        read(path)
    assert np.isnan(jaxpdet.predict(MODEL, path, keep_blank=True)).tolist() == [0, 1]


def test_without_astropy_only_fits_needs_the_extra(tmp_path, monkeypatch):
    for how in ("FITS", "ECSV", "astropy's HDF5"):
        WRITERS[how](tmp_path / how)
    for module in ("astropy", "astropy.units", "astropy.io.fits", "astropy.table"):
        monkeypatch.setitem(sys.modules, module, None)
    assert read(tmp_path / "ECSV") == read(tmp_path / "astropy's HDF5") == TRUTH
    with pytest.raises(MissingExtraError, match="'astropy' extra"):
        read(tmp_path / "FITS")


def test_a_fits_file_of_several_tables(tmp_path):
    parts = [fits.PrimaryHDU(), *(fits.table_to_hdu(astropy_table()[:n]) for n in (1, 2))]
    parts[2].name = "MERGERS"
    fits.HDUList(parts).writeto(path := tmp_path / "table.fits")
    with pytest.raises(InputError, match="several tables: '1', 'MERGERS'"):
        read(path)
    assert read(path, key="MERGERS") == TRUTH


@pytest.mark.parametrize("kind", ["ipac", "tdat"])
@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
def test_formats_that_are_not_read_are_named(tmp_path, kind):
    if kind == "tdat":  # astropy writes it from 7.1
        (tmp_path / "t").write_text("<HEADER>\nfield[m1] = float8\n<DATA>\n41|27|1.5|\n<END>\n")
    else:
        astropy_table().write(tmp_path / "t", format="ascii.ipac")
    with pytest.raises(InputError, match="format, which astropy can convert"):
        read(tmp_path / "t")


def test_numpy_s_files(tmp_path):
    records = pd.DataFrame(TRUTH).to_records(index=False)
    np.savez(tmp_path / "columns.npz", **TRUTH, total=5, history=np.array([{}, {}]))
    np.savez_compressed(tmp_path / "records.npz", records, seeds=[1, 2, 3])
    np.save(tmp_path / "records.npy", records)
    for path in tmp_path.iterdir():
        assert read(path) == TRUTH


def test_parquet_of_any_types(tmp_path):
    columns = {name: pa.array(cells, "int16") for name, cells in TRUTH.items()}
    columns["mass_2_source"] = pa.array(["27", "9"], pa.large_string()).dictionary_encode()
    pq.write_table(pa.table(columns | {"path": [[1], [2, 3]]}), tmp_path / "t", row_group_size=1)
    assert read(tmp_path / "t") == TRUTH


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
@pytest.mark.parametrize("kind", ["fits", "parquet", "npz"])
def test_a_truncated_file_is_named_so(tmp_path, kind):
    table, path = Table(np.repeat(RECORDS, 500)), tmp_path / f"table.{kind}"
    np.savez(path, **table.columns) if kind == "npz" else table.write(path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match="truncated"):
        read(path)
