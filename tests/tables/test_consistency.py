"""Columns that say one thing twice are compared, and odd values are pointed out."""

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM, Planck15, Planck18

import jaxpdet
from jaxpdet.errors import InputError, JaxpdetWarning
from jaxpdet.tables import read_table

M1, M2, Z = np.array([41.0, 9.0, 20.0]), np.array([27.0, 12.0, 5.0]), np.array([0.6, 0.3, 1.2])
A, TILT = np.array([0.5, 0.9, 0.7]), np.array([0.3, 2.5, 1.0])
USED = {"mass_1_source": M1, "mass_2_source": M2, "redshift": Z}
TILTED = {"a_1": A, "a_2": A / 2, "cos_tilt_1": np.cos(TILT), "cos_tilt_2": np.ones(3)}
CHIRP = (M1 * M2) ** 0.6 / (M1 + M2) ** 0.2
AGAIN = {
    "dL": Planck18.luminosity_distance(Z).value,
    "comoving_distance": Planck15.comoving_distance(Z).value,
    "z": Z,
    "q": np.minimum(M1, M2) / np.maximum(M1, M2),
    "m1_det": M1 * (1 + Z),
    "chirp_mass_source": CHIRP,
    "chirp_mass": CHIRP * (1 + Z),
    "total_mass_source": M1 + M2,
    "chi_eff": (M1 * A * np.cos(TILT) + M2 * A / 2) / (M1 + M2),
    "spin_1z": A * np.cos(TILT),
    "tilt_1": TILT,
    "chi_p": A * np.sin(TILT) * [1, 0.75 * (4 * 0.75 + 3) / (4 + 3 * 0.75), 1],
}


def test_columns_that_agree_pass_in_silence_even_when_rounded():
    table = USED | TILTED | AGAIN
    assert read_table(table).keys() == (USED | TILTED).keys()
    read_table({name: column.round(2) for name, column in table.items()})


@pytest.mark.parametrize("name", AGAIN)
def test_one_row_that_disagrees_is_named(name, monkeypatch):
    monkeypatch.setattr("jaxpdet.tables.reading._BLOCK_ROWS", 2)
    with pytest.warns(JaxpdetWarning, match=f"'{name}' in 1 of 3 rows.* row 3 has {name}"):
        read_table(USED | TILTED | AGAIN | {name: AGAIN[name] * [1, 1, 0.85]})


def test_a_sorted_pair_agrees_but_leaves_the_spins_in_doubt():
    pair = {"m1_det": np.maximum(M1, M2) * (1 + Z), "m2_det": np.minimum(M1, M2) * (1 + Z)}
    read_table(USED | pair | {"chi_eff": A})
    with pytest.warns(JaxpdetWarning, match="in 1 of 3 rows.*wrong body"):
        read_table(USED | pair | TILTED)
    read_table(USED | pair | TILTED, columns={"a_1": "a_1", "a_2": "a_2"})
    read_table(USED | TILTED | {"mass_1": [70, 40, 50], "mass_2": [60, 20, 30]})  # at birth


def test_metallicity_with_a_unit_is_no_redshift():
    with pytest.raises(InputError, match="metallicity"):
        read_table({"m1_source": M1, "m2_source": M2, "Z [-]": Z})


def test_distances_are_compared_in_the_cosmology_that_is_asked_for():
    table = USED | {"dL": FlatLambdaCDM(74, 0.3).luminosity_distance(Z).value}
    model = jaxpdet.load("cbc_pdet-2026-o3")
    with pytest.warns(JaxpdetWarning, match="cosmology"):
        jaxpdet.predict(model, table)
    jaxpdet.predict(model, table, cosmology=jaxpdet.Cosmology(H0=74, Om0=0.3))


def test_gpc_beside_a_redshift_is_refused_only_where_the_distance_is_used():
    gpc = {"dL": AGAIN["dL"] / 1000}
    with pytest.warns(JaxpdetWarning, match="'dL' in 3 of 3"):
        read_table(USED | gpc)
    table = {"m1_det": M1, "m2_det": M2, "redshift": Z} | gpc
    with pytest.raises(InputError, match=r"must be in Gpc.*luminosity_distance_Gpc='dL'"):
        read_table(table)
    read = read_table(table, columns={"luminosity_distance_Gpc": "dL"})
    assert read["luminosity_distance"] == pytest.approx(AGAIN["dL"])


@pytest.mark.parametrize(
    ("change", "message", "confirmed"),
    [
        ({"dL": AGAIN["dL"] / 1e3}, "in Gpc, or in kpc", {"luminosity_distance_Mpc": "dL"}),
        ({"dL": AGAIN["dL"] * 1e3}, "in Gpc, or in kpc", {"luminosity_distance_kpc": "dL"}),
        ({"redshift": Z, "m1_src": M1 * 2e30}, "in kg", {"mass_1_source_kg": "m1_src"}),
        ({"z": [0.0142, 0.002, 0.0002]}, "a metallicity", {"redshift": "z"}),
    ],
)
def test_implausible_values_are_pointed_out_until_confirmed(change, message, confirmed):
    table = {"m1_src": M1, "m2_src": M2} | change
    with pytest.warns(JaxpdetWarning, match=message):
        read_table(table)
    read_table(table, columns=confirmed)


def test_a_few_near_binaries_and_a_column_of_notes_are_no_cause():
    read_table({"m1_src": M1, "m2_src": M2, "dL": [5, 400, 900], "q": ["high", "", "low"]})


def test_chi_1_is_a_signed_component_unless_a_tilt_is_beside_it():
    signed = {"chi_1": [-0.4, 0.5, 0], "chi_2": A}
    assert read_table(USED | signed)["spin_1z"].tolist() == signed["chi_1"]
    tilts = {name: TILTED[name] for name in ("cos_tilt_1", "cos_tilt_2")}
    assert read_table(USED | {"chi_1": A, "chi_2": A} | tilts)["a_1"].tolist() == A.tolist()
    with pytest.warns(JaxpdetWarning, match="none is negative"):
        read_table(USED | {"chi_1": A, "chi_2": A})
    read_table(USED | {"chi_1": A, "chi_2": A}, spins="aligned")
