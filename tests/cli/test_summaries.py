import json

import numpy as np
import pytest

import jaxpdet
from tests.injections.simulated_runs import MODEL, simulated

O4B = "--run", "o4b", "--draw", "o4", "--total-generated", 378_310_419, "--observing-time", 0.79694
BINARY = {"mass_1_source": 35.0, "mass_2_source": 30.0}


@pytest.mark.slow
def test_a_fit_to_the_real_counts_of_o4b(command, data, tmp_path):
    options = "--prior", "o4a", "--floor", 0.015, "--uptime", 0.887, "--cross-validate", 2
    status, out, _ = command(
        "fit", "--counts", data / "found-counts.csv", *O4B, *options, "--out", tmp_path / "fit.json"
    )
    assert status == 0
    assert "27 cells of counts" in out
    assert "Held out, 27 cells" in out
    for far in (1, 0.25):
        ours, shipped = (jaxpdet.load(x, far_threshold=far) for x in (tmp_path / "fit.json", "o4b"))
        volumes = [float(jaxpdet.sensitive_volume(model, **BINARY)) for model in (ours, shipped)]
        assert volumes[0] == pytest.approx(volumes[1], rel=0.03)


def test_counts_are_checked_against_a_model(command, tmp_path):
    edges = [2, 20, 50, 100]
    found = np.histogram(simulated().rows["mass_1_source"], edges)[0]
    table = np.column_stack([edges[:-1], edges[1:], found])
    np.savetxt(tmp_path / "counts.txt", table, header="m1_low m1_high found")
    drawn = "--draw", "o3-bbh", "--total-generated", simulated().total, "--observing-time", 0.911
    _, out, _ = command(
        "fit", "--counts", tmp_path / "counts.txt", *drawn, "--check", MODEL, "--json"
    )
    (cells,) = json.loads(out)["tables"]
    assert cells["observed"] == found.tolist()
    assert (np.abs(cells["expected"] - found) < 4 * np.sqrt(found)).all()


@pytest.mark.slow
def test_a_check_tells_a_good_model_from_a_poor_one(command, data):
    def chi_squared(name):
        table = "--volumes", data / "gwtc4-binned-vt.csv", "--volumes-cosmology", 67.74, 0.3089
        _, out, _ = command("fit", *table, "--observing-time", 2, "--check", name, "--json")
        return json.loads(out, parse_constant=pytest.fail)["tables"][0]["chi_squared"]

    assert 5 * chi_squared("gwtc4") < chi_squared("gwtc3")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "Give an injection file, or a table"),
        (["--counts", "c.csv"], "needs --prior MODEL"),
        (["--counts", "c.csv", "--prior", "o3"], "--observing-time"),
        (["--counts", "c.csv", "--prior", "o3", "--observing-time", 1], "--counts-draw LAW=N"),
        (["--counts", "c.csv", "--prior", "o3", "--bootstrap"], "does not go with --prior"),
        (["--counts", "c.csv", "--prior", "o3", "--diagnose"], "needs an injection file"),
        (["--volumes", "v.csv", "--prior", "o3", "--floor", 0], "--floor goes with --counts"),
        (["rows.h5", "--drift", 2], "--drift goes with --prior"),
    ],
)
def test_options_that_do_not_go_together_are_named(command, words, message):
    status, out, err = command("fit", *words)
    assert (status, out) == (1, "")
    assert message in err
