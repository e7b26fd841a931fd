"""The selection object inside the real gwpopulation."""

import jax
import numpy as np
import pandas as pd
import pytest
from gwpopulation.hyperpe import HyperparameterLikelihood, Model, RateLikelihood
from gwpopulation.models import mass, redshift, spin
from numpyro.handlers import seed

import jaxpdet
from benchmarks.selection import DEFAULT, GWPOPULATION_NAMES, population, resampling_log_vt
from jaxpdet.adapters.gwpopulation import SelectionFunction
from jaxpdet.errors import InputError
from tests.campaigns import real
from tests.support import gwpopulation_backend

TERM = jaxpdet.SelectionTerm(jaxpdet.load("o3"), mass_range=(2.0, 100.0), z_max=1.9)
PARAMETERS = {GWPOPULATION_NAMES.get(name, name): x for name, x in DEFAULT.items()} | {"amax": 1.0}


def parts(z_max=1.9):
    masses = mass.SinglePeakSmoothedMassDistribution()
    return [masses, spin.iid_spin, redshift.PowerLawRedshift(z_max=z_max)]


def posteriors():
    ranges = {"mass_1": (25, 40), "mass_ratio": (0.6, 1), "redshift": (0.2, 0.5), "prior": (1, 2)}
    ranges |= dict.fromkeys(["a_1", "a_2", "cos_tilt_1", "cos_tilt_2"], (0.1, 0.6))
    random = np.random.default_rng(0)
    return [pd.DataFrame({k: random.uniform(*r, 50) for k, r in ranges.items()}) for _ in range(3)]


def likelihood(kind, selection):
    return kind(posteriors(), Model(parts(), cache=False), selection_function=selection)


def test_vt_is_that_of_our_own_population_and_of_the_real_injections(data):
    with gwpopulation_backend("numpy"):
        selection = SelectionFunction(TERM, parts())
        fraction, variance = selection(PARAMETERS)
        log_vt = np.log(fraction * selection.surveyed_hypervolume(PARAMETERS))
        # gwpopulation normalises on grids, and its volume is that of Planck15.
        assert log_vt == pytest.approx(float(TERM.log_vt(population(DEFAULT))), abs=0.01)
        assert log_vt == pytest.approx(float(resampling_log_vt(real())(DEFAULT)), abs=0.02)
    assert variance == 0


def test_both_likelihoods_use_it():
    with gwpopulation_backend("numpy"):
        selection = SelectionFunction(TERM, parts())
        fraction = selection(PARAMETERS)[0]
        ours, none = (
            likelihood(HyperparameterLikelihood, function).log_likelihood_ratio(dict(PARAMETERS))
            for function in (selection, lambda _: 1.0)
        )
        with_rate = likelihood(RateLikelihood, selection)
        higher, lower = (with_rate.log_likelihood_ratio(PARAMETERS | {"rate": r}) for r in (2, 1))
    assert ours - none == pytest.approx(-3 * np.log(fraction))
    assert higher - lower == pytest.approx(3 * np.log(2) - fraction)  # its rate counts all mergers


@pytest.mark.slow
def test_its_numpyro_model_gets_the_value_and_the_gradient():
    with gwpopulation_backend("jax"):
        from gwpopulation.experimental.numpyro import gwpopulation_likelihood_model

        # One for each trace: gwpopulation's mass model keeps what it first saw.
        selection = SelectionFunction(TERM, parts())
        both, other = (likelihood(HyperparameterLikelihood, selection) for _ in range(2))

        @jax.jit
        def total(alpha):
            arguments = both, PARAMETERS | {"alpha": alpha}
            return seed(gwpopulation_likelihood_model, 0)(*arguments, predictive_resample=False)

        direct = jax.jit(lambda a: other.log_likelihood_ratio(PARAMETERS | {"alpha": a}))
        value, slope = jax.value_and_grad(total)(3.4)
        assert value == pytest.approx(float(direct(3.4)))
        assert slope == pytest.approx(float(direct(3.401) - direct(3.399)) / 0.002, rel=1e-4)


def test_mistakes_are_named():
    with gwpopulation_backend("numpy"):
        with pytest.raises(InputError, match="the same z_max"):
            SelectionFunction(TERM, parts(z_max=2.3))
        with pytest.raises(InputError, match="needs one redshift distribution"):
            SelectionFunction(TERM, parts()[:2])
        with pytest.raises(InputError, match="mass_1 and mass_ratio"):
            SelectionFunction(TERM, parts()[1:])(PARAMETERS)
