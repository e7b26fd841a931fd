import json

import numpy as np
import pytest

import jaxpdet
from benchmarks.direct import POPULATIONS
from jaxpdet.detectors import Detector, Network, Site
from tests.detectors.curves import FREQUENCY, amplitude, curve, write


@pytest.fixture
def files(tmp_path):
    power = write(tmp_path / "psd.csv", [FREQUENCY, 4 * amplitude() ** 2], delimiter=",")
    return "--detector", f"H1={write(tmp_path / 'asd.txt')}", "--detector", f"X={power}"


SITE = "--site-degrees", "X=-31,116,10,100"
MODEL = "--snr-threshold", 9, "--observing-time", 0.5


def test_shows_the_ranges_at_once(command, files):
    status, out, err = command("network", *files, *SITE, "--duty-factor", "X=0.5")
    assert status == 0
    assert f"{curve().neutron_star_range():.1f}" in out.splitlines()[1]
    assert out.splitlines()[2].split()[-2:] == ["0.5", f"{curve(2).neutron_star_range():.1f}"]
    assert "No model was made" in err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ((), "Unknown site 'X'"),
        (("--site-degrees", "X=1,2,3"), "four angles"),
        (("--site-degrees", "X=116,-31,10,100"), "within 90 degrees"),
        ((*SITE, "--key", "X=psd"), "psd.csv"),
        ((*SITE, "--duty-factor", "L1=0.5"), "each of H1, X at most once"),
        ((*SITE, "--duty-factor", "most"), "--duty-factor most"),
        ((*SITE, "--noise-kind", "amplitude"), "psd.csv is quietest at"),
        ((*SITE, "--detector", "noise.txt"), "H1=FILE"),
        ((*SITE, "--out", "n.json"), "needs --snr-threshold and --observing-time"),
        ((*SITE, *MODEL, "--out", __file__), "already exists"),
    ],
)
def test_a_mistake_gets_one_message(command, files, words, message):
    status, out, err = command("network", *files, *words)
    assert (status, out) == (1, "")
    assert message in err


def test_a_moved_triangle_stays_one(command, tmp_path):
    detector = "--detector", f"ET={write(tmp_path / 'asd.txt')}", "--site-degrees"
    assert "Add ,triangle" in command("network", *detector, "ET=40.5,9.4,0,60")[2]
    assert command("network", *detector, "ET=40.5,9.4,0,60,triangle")[0] == 0


@pytest.mark.slow
def test_makes_the_model_of_a_network_of_ones_own(command, files, tmp_path):
    path = tmp_path / "mine.json"
    options = "--duty-factor", 0.8, "--min-detectors", 2, "--binaries", 4096, "--json"
    status, out, err = command("network", *files, *SITE, *MODEL, *options, "--out", path)
    assert status == 0
    assert "Simulating: 100%" in err
    assert list(json.loads(out)["detectors"]) == ["H1", "X"]
    model = jaxpdet.load(path)
    assert (model.name, model.observing_time) == ("mine", 0.5)
    angles = dict(
        zip(
            ("latitude", "longitude", "x_arm", "y_arm"),
            np.radians([-31, 116, 10, 100]),
            strict=True,
        )
    )
    detectors = [
        Detector(name="H1", noise=curve(), duty_factor=0.8),
        Detector(name="X", noise=curve(2), duty_factor=0.8, site=Site(**angles)),
    ]
    network = Network(detectors=detectors, snr_threshold=9, min_detectors=2)
    sources = POPULATIONS["light black holes"]
    vt = np.exp(sources.term(model).log_vt(sources.population()))
    assert vt == pytest.approx(sources.direct_vt(network, model, count=2048)[0], rel=0.02)
