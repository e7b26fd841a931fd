import dataclasses
import subprocess
import sys

import h5py
import numpy as np
import pytest

import jaxpdet
from jaxpdet.errors import InputError
from jaxpdet.fitting import diagnose, score
from jaxpdet.injections import draw_law
from jaxpdet.model.coefficients import flatten
from jaxpdet.model.model import read_model
from jaxpdet.model.shipped import FITS, FORECASTS
from tests.campaigns import real
from tests.marks import slow
from tests.support import ROOT

BINARY = {
    "mass_1_source": np.array([5.0, 35, 80]),
    "mass_2_source": 5.0,
    "redshift": np.array([0.05, 0.2, 0.3]),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "lowest", "untested"), [("o3", -214150, "chi_p"), ("o3-precessing", -214100, None)]
)
@pytest.mark.parametrize("version", ["v1", "v2"])
def test_fits_the_real_injections(data, name, version, lowest, untested):
    model = jaxpdet.load(f"{name}-{version}")
    assert score(model, real()) > lowest
    p_values = [item.p_value for item in diagnose(model, real()) if item.variable != untested]
    assert len(p_values) >= 8
    assert min(p_values) > 0.05


def found_fraction(model, law, draws):
    """By plain Monte Carlo, with its error. Nearby redshifts are drawn more often, and weighted."""
    rows, unit = law.sample(draws, seed=0), np.random.default_rng(1).random(draws)
    rows["redshift"] = z = law.z_max * unit**2
    values = np.asarray(model.pdet(**rows)) * law.redshift_density(z) * 2 * law.z_max * unit
    return values.mean(), values.std() / np.sqrt(draws)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "found", "total"), [("o4a-v1", 482_163, 365_773_634), ("o4b-v1", 504_666, 378_310_419)]
)
def test_the_first_o4_gives_the_public_found_count(name, found, total):
    fraction, error = found_fraction(jaxpdet.load(name), draw_law("o4"), 2_000_000)
    assert error < 0.008 * fraction
    assert fraction == pytest.approx(found / total, abs=3 * error)
    assert "Not fitted to O4 injections" in jaxpdet.load(name).provenance["method"]


def test_the_first_o4_is_the_published_fit_but_for_d0_inside_its_domain(float64):
    ours, theirs = jaxpdet.load("o4a-v1"), jaxpdet.load("cbc_pdet-2026-o4a-gwtc5")
    binary = {"mass_1_detector": np.geomspace(2, 740, 30), "mass_2_detector": 60.0, "chi_eff": 0.4}
    np.testing.assert_allclose(
        ours.dmid(**binary) / theirs.dmid(**binary), ours.provenance["scale"]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rows"), [("o1-v1", slice(39346, None)), ("o2-v1", slice(35465, 39346))]
)
def test_the_first_o1_and_o2_have_the_vt_of_their_injections(data, name, rows):
    model, law = jaxpdet.load(name), draw_law("o3-bbh")
    with h5py.File(data / "o1o2o3-bbh-found.h5") as file:
        found = {
            key: file[key][rows] for key in ("redshift", "a_1", "a_2", "cos_tilt_1", "cos_tilt_2")
        }
        found |= {
            "mass_1_source": file["mass_1"][rows],
            "mass_2_source": file["mass_1"][rows] * file["mass_ratio"][rows],
        }
        ratios = np.exp(law.log_density(found)) / file["prior"][rows]
        expected = ratios.sum() / file["total_generated"][()] * file["analysis_time"][()]
    fraction, error = found_fraction(model, law, 2_000_000)
    assert error < 0.01 * fraction
    assert fraction * model.observing_time == pytest.approx(
        expected, abs=3 * error * model.observing_time
    )


@pytest.mark.parametrize(
    ("name", "parts", "seconds"),
    [
        ("gwtc3", "o1 o2 o3", 43_143_816),
        *slow(
            ("gwtc4", "o1-observed-v2 o2-observed-v2 o3 o4a-gwtc4-v2", 63_624_216),
            ("gwtc5", "o1-observed-v2 o2-observed-v2 o3 o4a o4b", 88_773_816),
            ("gwtc5-v1", "o1-v1 o2-v1 o3-v1 o4a-v1 o4b-v1", 88_773_816),
        ),
    ],
)
@pytest.mark.mostly_compiles
def test_a_catalogue_adds_up_its_runs(float64, name, parts, seconds):
    model, runs = jaxpdet.load(name), [jaxpdet.load(run) for run in parts.split()]
    assert model.observing_time * 31_557_600 == pytest.approx(seconds)
    total = sum(run.observing_time * run.pdet(**BINARY) for run in runs)
    np.testing.assert_allclose(model.observing_time * model.pdet(**BINARY), total)
    np.testing.assert_allclose(model.log_pdet(**BINARY), np.log(model.pdet(**BINARY)))


def test_runs_that_share_a_fit_stay_correlated():
    model = jaxpdet.load("gwtc3-v1")
    rows = [model.coefficient_names.index(f"{run}-v1/alpha") for run in ("o1", "o3")]
    np.testing.assert_allclose(
        model.covariance[np.ix_(rows, rows)], jaxpdet.load("o3-v1").errors["alpha"] ** 2
    )


def test_a_run_cannot_count_twice():
    with pytest.raises(InputError, match="covers o3: its time would count twice"):
        jaxpdet.combine([jaxpdet.load("gwtc3"), jaxpdet.load("cbc_pdet-2026-o3")])
    unlabelled = dataclasses.replace(jaxpdet.load("o3"), provenance={})
    with pytest.raises(InputError, match="different names"):
        jaxpdet.combine([unlabelled, unlabelled])


@pytest.mark.slow
def test_the_script_reproduces_every_shipped_fit(data, tmp_path):
    subprocess.run([sys.executable, ROOT / "scripts" / "make_fits.py", data, tmp_path], check=True)
    files = [file for file in FITS.iterdir() if file.stem.removesuffix("-v1") not in FORECASTS]
    assert {file.name for file in tmp_path.iterdir()} == {file.name for file in files}
    for file in files:
        shipped, made = read_model(file), read_model(tmp_path / file.name)
        assert (made.form, made.observing_time) == (shipped.form, shipped.observing_time)
        expected = flatten(shipped.form, shipped.coefficients, np)
        slack = (
            1e-8 * np.abs(expected)
            if shipped.errors is None
            else 0.01 * np.sqrt(np.diag(shipped.covariance))
        )
        assert (np.abs(flatten(made.form, made.coefficients, np) - expected) <= slack).all()
