"""Models from noise curves, against direct simulation and the LVK's real injections."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxpdet
from benchmarks import real_runs
from benchmarks.direct import POPULATIONS, far
from jaxpdet.detectors.orientation import RUNS, simulated_run
from jaxpdet.kernels.quadrature import panel_rule
from jaxpdet.model.shipped import FORECASTS
from jaxpdet.population.forecast.volume import unchecked_volume
from scripts.make_networks import make, network_of


@pytest.mark.slow
def test_o2s_curves_give_its_real_injections(data):
    ratios = real_runs.against_injections(simulated_run("o2"), "o2")
    assert ratios["total"][0] == pytest.approx(1, abs=0.06)
    for ratio, error in (ratios["chirp mass"], ratios["redshift"]):
        assert (abs(ratio - 1) < 0.06 + error).all()


@pytest.mark.slow
def test_o3s_curves_give_its_real_injections_with_one_threshold(data):
    ratios = real_runs.against_injections(simulated_run("o3"), "o3")
    assert ratios.pop("total")[0] == pytest.approx(1, abs=0.02)
    # A limit that the manual states: at the highest masses, real searches fall short of an SNR cut.
    assert ratios["chirp mass"][0][-1] == pytest.approx(1.18, abs=0.02)
    ratios["chirp mass"] = [column[:-1] for column in ratios["chirp mass"]]
    for ratio, error in ratios.values():
        assert (abs(ratio - 1) < 0.1 + error).all()


@pytest.mark.slow
def test_the_forecasts_state_the_shortfall_in_o4(data):
    assert real_runs.count_ratio(jaxpdet.load("o4a"), "o4a") == pytest.approx(1, abs=0.02)
    a, b = (real_runs.count_ratio(simulated_run(run), run) for run in ("o4a", "o4b"))
    assert f"{a:.2f} (O4a) and {b:.2f} (O4b)" in jaxpdet.load("o5").provenance["forecast"]


@pytest.mark.parametrize("name", [*RUNS, *FORECASTS])
def test_a_record_holds_the_assumptions_of_the_script(data, name):
    model = simulated_run(name) if name in RUNS else jaxpdet.load(name)
    assert model.provenance["network"] == network_of(model.name, data / "noise")._record()
    assert model.provenance["summary"].startswith("forecast")


def redshift_integral(model, z_max, **binary):
    z, weights = panel_rule(np.geomspace(1e-5, z_max, 80), 6)
    volumes = jaxpdet.Cosmology().differential_comoving_volume(z) / (1 + z)
    return float(weights @ (model.pdet(**binary, redshift=z) * volumes))


@pytest.mark.slow
def test_the_term_and_the_volumes_reach_a_redshift_of_50(float64):
    model = jaxpdet.load("et-ce")
    # Where VT collapses with mass, a point mass needs a table of its own decade.
    wide, heavy = (
        jaxpdet.SelectionTerm(model, mass_range=(low, 5000), z_max=50, check=False)
        for low in (1, 500)
    )
    for term, mass in ((wide, 1.4), (wide, 30.0), (wide, 1000.0), (heavy, 3000.0)):
        binary = {"mass_1_source": mass, "mass_2_source": mass}
        expected = redshift_integral(model, 50, **binary, chi_eff=0.2)
        assert jaxpdet.sensitive_volume(model, **binary, chi_eff=0.2) == pytest.approx(
            expected, rel=1e-3
        )
        log_vt = term.log_vt(masses=(dist.Delta(mass), dist.Delta(1.0)), spins=dist.Delta(0.2))
        assert log_vt == pytest.approx(np.log(expected), abs=5e-3)
    near, whole = (
        redshift_integral(model, z, mass_1_source=30, mass_2_source=30) for z in (20, 50)
    )
    assert near < 0.98 * whole


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_a_real_run_does_not_shorten_the_volume_of_a_forecast():
    parts = jaxpdet.load("o3"), jaxpdet.load("et")
    both, *each = (
        model.observing_time * unchecked_volume(model, mass_1_source=30, mass_2_source=30)
        for model in (jaxpdet.combine(parts), *parts)
    )
    assert both == pytest.approx(float(sum(each)), rel=1e-4)


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_works_with_a_real_fit_in_a_table_and_under_jit(float64):
    parts = jaxpdet.load("o3"), jaxpdet.load("o5")
    model = jaxpdet.combine(parts)
    table = {"mass_1_source": [30.0, 9.0], "mass_2_source": [25.0, 8.0], "redshift": [0.8, 0.4]}
    expected = (
        sum(part.observing_time * part.pdet(**table) for part in parts) / model.observing_time
    )
    np.testing.assert_allclose(jaxpdet.predict(model, table), expected)
    np.testing.assert_allclose(jax.jit(lambda m: m.pdet(**table))(model), expected)
    np.testing.assert_allclose(
        parts[1].pdet(
            mass_1_detector=40,
            mass_2_detector=9,
            luminosity_distance=parts[1].dmid(mass_1_detector=40, mass_2_detector=9),
        ),
        (1 - 0.3**4) / 2,
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", FORECASTS)
def test_vt_is_that_of_direct_simulation(data, float64, name):
    model, network = jaxpdet.load(name), network_of(f"{name}-v1", data / "noise")
    for sources in (POPULATIONS["neutron stars"], POPULATIONS["heavy"], far(name)):
        expected, error = sources.direct_vt(network, model, count=2048)
        assert error < 0.01
        vt = np.exp(sources.term(model).log_vt(sources.population()))
        assert vt == pytest.approx(expected, rel=0.02)


@pytest.mark.slow
def test_the_script_makes_a_shipped_forecast_again(data, float64):
    made, shipped = make("et-v1", data / "noise"), jaxpdet.load("et")
    assert made.provenance["forecast"] == shipped.provenance["forecast"]
    masses = np.geomspace(1, 3000, 12)
    volumes = [
        jaxpdet.sensitive_volume(m, mass_1_source=masses, mass_2_source=0.8 * masses)
        for m in (made, shipped)
    ]
    np.testing.assert_allclose(*volumes, rtol=0.01)
