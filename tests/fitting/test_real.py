"""Fits to the real O3 injections, against independently computed optima."""

import numpy as np
import pytest

from jaxpdet.fitting import bootstrap, diagnose
from tests.campaigns import real, real_fit


def test_paper_form_on_four_searches(data):
    result = real_fit("paper", 4)
    assert result.score == pytest.approx(-209051.7, abs=0.3)
    for name, value in {
        "D0": 66.6,
        "gamma": -0.692,
        "delta": 0.364,
        "c01": 0.158,
        "c11": 0.00165,
    }.items():
        assert result.model.coefficients[name] == pytest.approx(
            value, abs=0.3 * result.model.errors[name]
        )
    assert not result.model.outside_domain(**real(4).found).any()


@pytest.mark.slow
def test_without_spin_terms_the_chi_eff_test_fails(data):
    result = real_fit("nospin")
    assert result.score == pytest.approx(-217492.1, abs=0.3)
    (counts,) = diagnose(result.model, real(), variables=["chi_eff"])
    assert counts.p_value < 1e-100


@pytest.mark.slow
def test_mixture_form_converges_on_both_sets(data):
    assert real_fit("mixture", 4).score >= -208909.5
    five = real_fit("mixture", 5)
    assert five.converged
    assert five.score > -214458.7
    assert 0 < five.model.coefficients["b1"] < 1


@pytest.mark.slow
@pytest.mark.parametrize("form", ["paper", "flexible"])
def test_bootstrap_agrees_with_the_covariance(data, form):
    result = real_fit(form)
    resampled = bootstrap(result)
    assert len(resampled.models) == 100
    assert resampled.found.std() == pytest.approx(np.sqrt(81_117), rel=0.25)
    names = {
        "paper": ["D0", "gamma", "delta", "a20", "a01", "a11", "c01", "c11"],
        "flexible": ["D0", "alpha", "chi_eff"],
    }
    for name in names[form]:
        np.testing.assert_allclose(resampled.errors[name], result.model.errors[name], rtol=0.25)
