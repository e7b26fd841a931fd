import json

from jaxpdet.model.shipped import frozen_names


def test_lists_every_model(command):
    status, out, err = command("models")
    assert (status, err) == (0, "")
    assert all(name in out for name in frozen_names())
    listed = json.loads(command("models", "--json")[1])
    assert listed["o3"]["name"] == "o3-v2"
    assert len(listed) == len(frozen_names())


def test_describes_one_and_passes_on_its_warning(command):
    status, out, err = command("models", "cbc_pdet-2024-o3")
    assert status == 0
    assert "81.9914" in out
    assert "total_mass_detector" in out
    assert err.startswith("jaxpdet: warning: cbc_pdet-2024-o3 predicts 2.46 times")


def test_describes_each_detector_of_a_network(command):
    out = command("models", "et-ce")[1]
    assert "detector CE:\n  noise: ce-40km.txt.gz\n" in out
    assert out.count("  duty_factor: 0.85\n") == 2


def test_a_threshold_is_shown_or_refused(command):
    _, out, _ = command("models", "gwtc4", "--far-threshold", 0.25)
    assert "FAR < 0.25/yr" in out
    assert "volumes" in out
    masses = "--mass-1-source", 35, "--mass-2-source", 30
    status, _, err = command("vt", *masses, "--model", "o2", "--far-threshold", 0.25)
    assert status == 1
    assert "no dependence on the FAR threshold" in err
