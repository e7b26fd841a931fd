import json

import pytest

from jaxpdet import _demo


@pytest.mark.slow
def test_the_demo_recovers_its_truth_and_says_that_it_is_simulated(command, monkeypatch):
    status, out, err = command("demo", "--json")
    result = json.loads(out)
    assert (status, result["simulated"], result["divergences"]) == (0, True, 0)
    assert "NUTS" in err
    assert "warning" not in err
    assert result["r_hat"] < 1.05
    for name, entry in (result["coefficients"] | result["population"]).items():
        assert abs(entry["estimate"] - entry["truth"]) < 3.5 * entry["error"], name
    assert result["population"]["alpha"]["error"] < 0.3

    monkeypatch.setattr(_demo, "demonstrate", lambda **_: result)
    status, out, _ = command("demo")
    assert status == 0
    assert out.startswith("All data in this demo are simulated.")
    (line,) = (line for line in out.splitlines() if line.startswith("mu_m"))
    assert line.split()[1:3] == ["34", f"{result['population']['mu_m']['estimate']:.3g}"]


def test_a_negative_seed_is_refused(command):
    assert command("demo", "--seed", "-1") == (
        1,
        "",
        "jaxpdet: error: --seed must not be negative; got -1.\n",
    )
