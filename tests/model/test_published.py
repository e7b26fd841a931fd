import csv
import json

import numpy as np
import pytest

import jaxpdet
from jaxpdet.fitting import expected_found, score
from jaxpdet.model.shipped import shipped_model
from tests.campaigns import real
from tests.printed_formulas import paper_pdet
from tests.support import REFERENCE

PUBLISHED = json.loads((REFERENCE / "published-fits.json").read_text())


def test_every_value_of_cbc_pdet_is_reproduced(float64):
    rows = list(csv.DictReader((REFERENCE / "pdet-values.csv").read_text().splitlines()))
    assert len(rows) == 120
    for row in rows:
        model, expected = shipped_model(row.pop("model")), float(row.pop("pdet"))
        binary = {name: float(value) for name, value in row.items()}
        assert model.pdet(**binary) == pytest.approx(expected, rel=1e-10, abs=0)
        assert model.log_pdet(**binary) == pytest.approx(np.log(expected), abs=1e-10)


@pytest.mark.parametrize("name", PUBLISHED)
def test_shipped_with_its_coefficients_time_and_credit(name):
    model = shipped_model(name)
    assert dict(model.coefficients) == PUBLISHED[name]["coefficients"]
    assert (model.form.name, model.observing_time) == (
        PUBLISHED[name]["form"],
        PUBLISHED[name]["time_yr"],
    )
    assert "Lorenzo-Medina" in model.provenance["credit"]


def test_equals_the_printed_formula_across_the_domain(float64):
    model, random = jaxpdet.load("cbc_pdet-2026-o3"), np.random.default_rng(0)
    mass_1, mass_2 = np.exp(random.uniform(np.log(2), np.log(240), (2, 5000)))
    distance, chi_eff = np.exp(random.uniform(0, np.log(15e3), 5000)), random.uniform(-1, 1, 5000)
    ours = model.pdet(
        mass_1_detector=mass_1,
        mass_2_detector=mass_2,
        luminosity_distance=distance,
        chi_eff=chi_eff,
    )
    np.testing.assert_allclose(
        ours,
        paper_pdet(model.coefficients, mass_1, mass_2, distance, chi_eff),
        rtol=1e-10,
        atol=1e-290,
    )


@pytest.mark.parametrize(
    ("name", "factor"),
    [
        ("cbc_pdet-2024-o3", "2.46"),
        ("cbc_pdet-2024-o3-nospin", "2.67"),
        ("cbc_pdet-2024-o3-polynomial", "2.67"),
    ],
)
def test_a_2024_fit_warns_and_names_its_replacement(name, factor):
    with pytest.warns(jaxpdet.JaxpdetWarning, match=f"{factor} times.*'o3'.*'cbc_pdet-2026-o3'"):
        jaxpdet.load(name)


@pytest.mark.parametrize(
    ("name", "reference"),
    [
        ("cbc_pdet-2024-o3", -275113.1),
        ("cbc_pdet-2026-o3", -209055.2),
        ("cbc_pdet-2026-o3-mixture", -208932.5),
    ],
)
def test_counts_and_scores_on_the_real_injections(data, name, reference):
    model, campaign = shipped_model(name), real(searches=4)
    expected = expected_found(model, campaign)
    assert expected / len(campaign) == pytest.approx(
        PUBLISHED[name]["predicted_over_found"], abs=1e-3
    )
    assert score(model, campaign) == pytest.approx(reference, abs=1e-5 * expected)
