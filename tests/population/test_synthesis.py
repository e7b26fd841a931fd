"""Tables of population synthesis, read as their codes mean them.

The rows of COMPAS (3.29) and COSMIC (4.3) are from runs of those codes. Those of POSYDON and SEVN
are made up, in the layouts that their sources write.
"""

import io

import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import jaxpdet
from jaxpdet.errors import InputError, JaxpdetWarning
from jaxpdet.population.forecast.mergers import inspiral_time, separation_of

pytestmark = pytest.mark.usefixtures("float64")
MODEL = jaxpdet.load("o3")


def pdet(m1, m2, chi_eff=0.0):
    """Of one binary at a time, which compiles once."""

    def one(m1, m2):
        masses = {"mass_1_source": float(m1), "mass_2_source": float(m2)}
        return float(MODEL.pdet(**masses, redshift=0.2, chi_eff=float(chi_eff)))

    return np.vectorize(one)(m1, m2)


def predict(table, **options):
    return jaxpdet.predict(MODEL, table, redshift=0.2, **options)


def some_merge(table, **options):
    with pytest.warns(JaxpdetWarning, match="rows are mergers"):
        return predict(table, **options)


def frame(text):
    return pd.read_csv(io.StringIO(text), sep=r"\s+")


@pytest.fixture(params=[1, 1000])
def blocks(request, monkeypatch):
    """What a row means may depend on the one before, in another block."""
    monkeypatch.setattr("jaxpdet.tables.reading._BLOCK_ROWS", request.param)


COMPAS = frame("""\
SEED SemiMajorAxis@DCO Eccentricity@DCO Mass(1) Stellar_Type(1) Mass(2) Stellar_Type(2) \
Coalescence_Time Time Merges_Hubble_Time
13 43.9352 0.570677 17.6124 14 12.07 14 4.78526e+13 7.21359 0
43 0.0269423 0 11.1847 14 18.1605 14 28.4217 8.73447 1
34 0.930045 0 17.7438 14 9.06107 14 5.58182e+07 9.48551 0
""")


def write_compas(path, groups):
    with h5py.File(path, "w") as file:
        file["BSE_System_Parameters/Mass@ZAMS(1)"] = [60.0]
        file["BSE_RLOF/Mass(1)"] = file["BSE_RLOF/Mass(2)"] = [50.0]
        for name, column in COMPAS.items() if groups else ():
            unit = "Msol" if "Mass" in name else "Myr" if name.endswith("Time") else "-"
            file.create_dataset(f"{groups}/{name}", data=column).attrs["units"] = np.bytes_(unit)
    return path


def test_compas_in_each_of_its_forms(tmp_path):
    text = tmp_path / "dco.txt"
    kinds = (
        "INT FLOAT FLOAT FLOAT INT FLOAT INT FLOAT FLOAT BOOL\n- AU - Msol - Msol - Myr Myr State\n"
    )
    words = COMPAS.assign(Merges_Hubble_Time=["FALSE", "TRUE", "FALSE"])
    text.write_text(kinds + words.to_string(index=False))
    old = COMPAS.rename(columns=lambda name: name.replace("(", "_").rstrip(")"))
    hdf5 = write_compas(tmp_path / "out.h5", "BSE_Double_Compact_Objects")
    for table in (hdf5, text, old, COMPAS.drop(columns="Merges_Hubble_Time")):
        assert_allclose(some_merge(table), [0, pdet(11.1847, 18.1605), 0])
    assert_allclose(predict(hdf5, every_row=True), pdet(COMPAS["Mass(1)"], COMPAS["Mass(2)"]))


def test_white_dwarfs_are_no_mergers_and_a_run_may_have_none(tmp_path):
    assert not some_merge(COMPAS.assign(**{"Stellar_Type(2)": 11})).any()
    with pytest.warns(JaxpdetWarning, match="no table of double compact objects"):
        result = jaxpdet.predict(MODEL, write_compas(tmp_path / "out.h5", None), redshift=[1, 2])
    assert result.shape == (0, 2)
    with pytest.raises(InputError, match="detailed output"):
        predict(COMPAS.drop(columns=["Merges_Hubble_Time", "Coalescence_Time"]).assign(dT=1))


def test_a_gps_time_of_coalescence_is_no_delay():
    table = {"mass_1_source": [30], "mass_2_source": [20], "coalescence_time": [1.2e9]}
    assert_allclose(predict(table), pdet(30, 20))


BPP = frame("""\
tphys mass_1 mass_2 kstar_1 kstar_2 sep ecc evol_type bin_num
5.3626 31.856 42.25 14 7 433.7 0.0036195 16 22
5.3626 31.856 40.961 14 14 441.5 0.016902 2 22
13700 31.856 40.961 14 14 441.38 0.016901 10 22
7.8274 17.694 21.002 14 7 11.173 0 16 197
7.8274 17.694 20.502 14 14 11.321 0.01309 2 197
198.1 17.694 20.502 14 14 0.00022084 0 3 197
198.1 38.196 0 14 15 0 -1 6 197
13700 38.196 0 14 15 0 -1 10 197
16.8645 8.00961 1.94215 14 13 -1 -1 2 0
""")


def test_cosmic_s_histories_and_binaries_at_formation(tmp_path, blocks):
    formed = BPP[BPP.evol_type == 2]
    for key, table in {"conv": formed, "bpp": BPP, "initC": BPP[:1]}.items():
        table.to_hdf(tmp_path / "dat.h5", key=key, format="table")
    merger = pdet(17.694, 20.502)
    assert_allclose(some_merge(tmp_path / "dat.h5"), merger * (np.arange(9) == 5))
    assert_allclose(some_merge(tmp_path / "dat.h5", key="conv"), [0, merger, 0])
    assert_allclose(predict(BPP.iloc[[5, 5]]), [merger, merger])  # drawn twice for a universe


def test_the_inspiral_time_is_that_of_the_codes_and_of_peters_integral():
    rsun = COMPAS["SemiMajorAxis@DCO"] * 215.032
    ours = inspiral_time(COMPAS["Mass(1)"], COMPAS["Mass(2)"], rsun, COMPAS["Eccentricity@DCO"])
    assert_allclose(ours, COMPAS["Coalescence_Time"], rtol=2e-3)
    for e in (0.3, 0.9, 0.99, 0.999):
        integral = quad(
            lambda x: (
                x ** (29 / 19) * (1 + 121 / 304 * x * x) ** (1181 / 2299) / (1 - x * x) ** 1.5
            ),
            0,
            e,
        )[0]
        scale = (1 - e * e) / e ** (12 / 19) / (1 + 121 / 304 * e * e) ** (870 / 2299)
        ratio = inspiral_time(1, 1, 1, e) / inspiral_time(1, 1, 1, 0)
        assert ratio == pytest.approx(48 / 19 * scale**4 * integral, rel=0.03)


HISTORY = frame("""\
state event S1_state S2_state S1_mass S2_mass S1_spin S2_spin
detached ZAMS H-rich_Core_H_burning H-rich_Core_H_burning 70 50 9.1 7.5
detached nan BH BH 26 13 0.3 0.6
contact CO_contact BH BH 26 13 0.3 0.6
contact END BH BH 26 13 0.3 0.6
contact nan H-rich_Core_H_burning H-rich_Core_H_burning 40 30 9.1 7.5
detached maxtime BH BH 11 9 0.1 0.1
""")
TILTS = {"S1_spin_orbit_tilt_second_SN": -0.2, "S2_spin_orbit_tilt_second_SN": 1.1}
TILTS |= {"S1_spin_orbit_tilt_first_SN": 2.0, "S2_spin_orbit_tilt_first_SN": 2.0}
CHI_EFF = (26 * 0.3 * np.cos(0.2) + 13 * 0.6 * np.cos(1.1)) / 39


def test_posydon_s_history_oneline_and_transients(tmp_path, blocks):
    path, merger = tmp_path / "population.h5", pdet(26, 13, chi_eff=CHI_EFF)
    HISTORY.to_hdf(path, key="history", format="table")
    aligned = pdet(26, 13, chi_eff=0.4)
    assert_allclose(some_merge(path, spins="aligned"), [0, 0, aligned, 0, 0, 0])
    oneline = HISTORY.iloc[[3, 5]].add_suffix("_f").assign(S1_mass_i=70, S2_mass_i=50, **TILTS)
    oneline.to_hdf(path, key="oneline", format="table")
    assert_allclose(some_merge(path), [merger, 0])
    at_merger = {name.replace("second_SN", "at_merger"): tilt for name, tilt in TILTS.items()}
    transients = HISTORY.iloc[[2], 2:].assign(t_inspiral=50, chi_eff=CHI_EFF, **TILTS | at_merger)
    transients.to_hdf(path, key="transients/BBH", format="table")
    pd.DataFrame({"total": [1e-5]}).to_hdf(path, key="transients/BBH/efficiencies")
    assert_allclose(predict(path), [merger])


def test_posydon_1_keeps_binaries_at_formation_with_their_delay():
    table = HISTORY.iloc[[1, 1]].assign(t_delay=[50, 4e5], S1_spin_orbit_tilt=0.2)
    result = some_merge(table.assign(S2_spin_orbit_tilt=-1.1))
    assert_allclose(result, [pdet(26, 13, chi_eff=CHI_EFF), 0])


def test_a_spin_that_posydon_failed_to_find():
    table = HISTORY.iloc[[2]].assign(S1_spin=np.nan, **TILTS)
    with pytest.warns(JaxpdetWarning, match="1 blank spins or tilts are taken as zero"):
        assert_allclose(predict(table), pdet(26, 13, chi_eff=0.2 * np.cos(1.1)))
    assert np.isnan(predict(table, keep_blank=True)).all()


SEVN = """\
#ID name Mass_0 RemnantType_0 Xspin_0 Spin_0 Mass_1 RemnantType_1 Xspin_1 Spin_1 Semimajor \
Eccentricity GWtime BWorldtime
0 7 60 0 nan 0.7 40 0 nan 0.7 90 0 2e4 0
0 7 12 6 0.2 nan 24 6 0.5 nan 9 0 95 6
0 7 12 6 0.2 nan 24 6 0.5 nan 7.6 0 48 53
1 8 10 6 0.1 nan 1.4 5 nan nan 2 0 15 12
2 9 30 6 0.1 nan 20 6 0.1 nan nan nan nan 5
3 4 30 6 0.1 nan 20 6 0.1 nan 900 0 3e9 5
"""


@pytest.mark.filterwarnings("ignore:.*1 blank spins")  # the neutron star's
def test_sevn_counts_stars_from_0(tmp_path, blocks):
    (path := tmp_path / "output_0.dat").write_text(SEVN)
    expected = [0, pdet(12, 24, chi_eff=0.4), 0, pdet(10, 1.4, chi_eff=1 / 11.4), 0, 0]
    for table in (path, frame(SEVN[1:]).drop(columns="GWtime")):
        assert_allclose(some_merge(table, spins="aligned"), expected)
    assert_allclose(predict({"Mass_0": [12], "Mass_1": [24], "Spin_0": [0.9]}), pdet(12, 24))
    with pytest.raises(InputError, match="initial conditions"):
        predict({"Mass_0": [60], "Mass_1": [40], "Z_0": [0.01], "Tend": ["end"]})


def with_own_masses(table, first, second):
    return table.rename(columns={first: "mass_1_source", second: "mass_2_source"})


def test_a_code_is_known_with_its_masses_renamed():
    compas = COMPAS[["Mass(1)", "Mass(2)", "Coalescence_Time", "Time"]]
    oneline = HISTORY.iloc[[2, 5]].add_suffix("_f")
    sevn = frame(SEVN[1:])
    for table, masses, rows in [
        (compas, ("Mass(1)", "Mass(2)"), [1]),
        (oneline[["S1_mass_f", "S2_mass_f", "state_f"]], ("S1_mass_f", "S2_mass_f"), [0]),
        (oneline[["S1_mass_f", "S2_mass_f", "event_f"]], ("S1_mass_f", "S2_mass_f"), [0]),
        (sevn, ("Mass_0", "Mass_1"), [1, 3]),
        (sevn.drop(columns="GWtime"), ("Mass_0", "Mass_1"), [1, 3]),
        (BPP[BPP.evol_type == 2], ("mass_1", "mass_2"), [1]),
    ]:
        result = some_merge(with_own_masses(table, *masses), spins="zero")
        assert np.flatnonzero(result).tolist() == rows


def test_only_sevn_s_own_columns_count_from_0():
    table = {"Mass_0": [12], "Mass_1": [24], "spin_1z": [0.9], "spin_2z": [0]}
    assert_allclose(predict(table), pdet(12, 24, chi_eff=0.3))
    table = {"m0": [60], "m1": [24], "q": [0.5]}
    with pytest.warns(JaxpdetWarning, match="m0 is not used"):
        assert_allclose(predict(table, frame="source"), pdet(24, 12))
    assert_allclose(predict(table, frame="source", columns={"mass_1": "m1"}), pdet(24, 12))


def test_spins_that_may_go_to_the_wrong_body_are_pointed_out():
    sevn = {"Mass_0": [12], "Mass_1": [24], "Xspin_0": [0.9], "Xspin_1": [0]}
    cosmic = {"mass_1": [12], "mass_2": [24], "bhspin_1": [0.9], "bhspin_2": [0]}
    exchanged = {"mass_1_source": "Mass_1", "mass_2_source": "Mass_0"}
    own = {"mass_1_source": "mass_1", "mass_2_source": "mass_2"}
    chirp = {"chirp_mass_source": [288**0.6 / 36**0.2], "q": [0.5]}
    for table, columns, right in [
        (sevn, exchanged, exchanged | {"a_1": "Xspin_1", "a_2": "Xspin_0"}),
        (cosmic | {"mass_1_source": [24], "mass_2_source": [12]}, {}, own),
        (cosmic | chirp, {}, own),
    ]:
        with pytest.warns(JaxpdetWarning, match="wrong body"):
            predict(table, columns=columns, spins="aligned")
        assert_allclose(predict(table, columns=right, spins="aligned"), pdet(12, 24, chi_eff=0.3))


def test_an_orbit_as_a_period_or_in_another_unit(data):
    real = pd.read_hdf(data / "cosmic-bbh.h5", "mergers")
    assert_allclose(separation_of(real.mass_1 + real.mass_2, real.porb), real.sep, rtol=1e-3)
    formed, expected = BPP[BPP.evol_type == 2], [0, pdet(17.694, 20.502), 0]
    for name, orbit in {"porb": [126, 0.714, -1], "sep [AU]": formed.sep / 215.032}.items():
        assert_allclose(some_merge(formed.drop(columns="sep").assign(**{name: orbit})), expected)
    with pytest.warns(JaxpdetWarning, match="needs the eccentricity"):
        predict(formed[:2].drop(columns="ecc"))


def test_cosmic_s_tables_joined_or_with_columns_dropped(blocks):
    other_run = BPP.iloc[[4]].assign(mass_1=9.0, sep=3.0, evol_type=4)
    result = predict(pd.concat([BPP.iloc[[4]], other_run]))
    assert_allclose(result, pdet([17.694, 9], 20.502))
    for dropped in (["evol_type"], ["evol_type", "bin_num"]):
        assert_allclose(some_merge(BPP.drop(columns=dropped)).sum(), pdet(17.694, 20.502))
    assert np.flatnonzero(some_merge(BPP.assign(bin_num=np.nan))).tolist() == [5]
    with pytest.raises(InputError, match="types of the stars"):
        predict(BPP.drop(columns=["kstar_1", "kstar_2"]))


def test_a_history_in_another_order():
    shuffled = BPP.iloc[[4, 0, 5, 1, 6, 2, 7, 8, 3]]
    assert np.flatnonzero(some_merge(shuffled)).tolist() == [2]


def test_delays_in_other_units():
    table = {"S1_mass": [26] * 3, "S2_mass": [13] * 3}
    gyr, expected = np.array([0.05, 3, 400]), pdet(26, 13) * np.array([1, 1, 0])
    for name, delays in {
        "t_delay [yr]": gyr * 1e9,
        "t_delay_yr": gyr * 1e9,
        "t_delay_Gyr": gyr,
    }.items():
        assert_allclose(some_merge(table | {name: delays}), expected)
    for delays in (gyr, gyr * 1e9):
        with pytest.warns(JaxpdetWarning, match="'t_delay' is read in Myr"):
            predict(table | {"t_delay": delays})


def test_types_in_words_and_gaps_in_the_columns_that_decide():
    table = COMPAS.assign(**{"Stellar_Type(1)": "BH", "Stellar_Type(2)": "Black_Hole"})
    assert np.flatnonzero(some_merge(table)).tolist() == [1]
    for name in ("Stellar_Type(1)", "Merges_Hubble_Time"):
        gappy = COMPAS.assign(**{name: COMPAS[name].where([True, False, True])})
        assert_allclose(some_merge(gappy, keep_blank=True), [0, np.nan, 0])
    table = {"S1_mass": [26, 26], "S2_mass": [13, 13], "t_delay": [50, np.nan]}
    assert_allclose(predict(table, keep_blank=True), [pdet(26, 13), np.nan])


def test_compas_s_binaries_in_a_group_of_another_name(tmp_path):
    result = some_merge(write_compas(tmp_path / "out.h5", "chosen"))
    assert_allclose(result, [0, pdet(11.1847, 18.1605), 0])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["o3", "o3-precessing"])
def test_isotropic_tilts_against_a_fine_grid(name):
    model, cosines = jaxpdet.load(name), (np.arange(400) + 0.5) / 200 - 1
    table = {"mass_1_source": [50, 8, 30], "mass_2_source": [40, 20, 30], "redshift": [1, 0.5, 0.1]}
    table |= {"a_1": [0.99, 0.3, 0], "a_2": [0.99, 0.9, 0.5]}
    columns = {key: np.reshape(cells, (3, 1, 1)) for key, cells in table.items()}
    grid = model.pdet(**columns, cos_tilt_1=cosines[:, None], cos_tilt_2=cosines)
    result = jaxpdet.predict(model, table, spins="isotropic")
    assert_allclose(result, grid.mean(axis=(1, 2)), rtol=1e-3)


@pytest.mark.slow
def test_isotropic_tilts_in_a_volume_and_with_no_magnitudes():
    table = {"S1_mass": [30.0], "S2_mass": [20.0], "S1_spin": [0.9], "S2_spin": [0.0]}
    chi_eff = 0.54 * ((np.arange(100) + 0.5) / 50 - 1)
    volumes = jaxpdet.sensitive_volume(MODEL, mass_1_source=30, mass_2_source=20, chi_eff=chi_eff)
    result = jaxpdet.predict(MODEL, table, quantity="sensitive_volume", spins="isotropic")
    assert_allclose(result, np.mean(volumes), rtol=1e-4)
    with pytest.raises(InputError, match="no spin magnitudes"):
        predict({"S1_mass": [30], "S2_mass": [20], "chi_eff": [0.1]}, spins="isotropic")
