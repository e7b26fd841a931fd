"""The selection object inside the real gwpopulation."""

import copy
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from astropy.cosmology import FlatwCDM
from gwpopulation.experimental.cosmo_models import CosmoModel
from gwpopulation.hyperpe import HyperparameterLikelihood, Model, RateLikelihood
from gwpopulation.models import mass, redshift, spin
from numpyro.handlers import seed
from scipy.stats import qmc

import jaxpdet
from benchmarks.selection import DEFAULT, GWPOPULATION_NAMES, population, resampling_log_vt
from jaxpdet.adapters.gwpopulation import SelectionFunction
from jaxpdet.errors import InputError, JaxpdetWarning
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


@pytest.mark.slow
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
@pytest.mark.mostly_compiles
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


NARROW = jaxpdet.SelectionTerm(TERM.model, mass_range=(6.0, 70.0), z_max=1.9)
SLOPES = {"alpha": 3.0, "beta": 1.0, "mmin": 6.0, "mmax": 70.0, "lamb": 2.0}
UNIVERSE = {"H0": 95.0, "Om0": 0.4, "w0": -0.7}


def power_laws(cosmo_model="Planck15"):
    return [
        mass.power_law_primary_mass_ratio,
        redshift.PowerLawRedshift(z_max=1.9, cosmo_model=cosmo_model),
    ]


@pytest.fixture(scope="module")
def vt_in_that_universe():
    """Of SLOPES, on Sobol points, with astropy's distances and volumes."""
    u, universe = qmc.Sobol(7, seed=0).random_base2(17).T, FlatwCDM(**UNIVERSE)
    m1, z = 6 * (70 / 6) ** u[0], 1.9 * u[2] ** 2
    m2 = np.sqrt(36 + (m1**2 - 36) * u[1])
    weights = 2 * m1**-2 / (6**-2 - 70**-2) * np.log(70 / 6) * 3.8 * u[2] * (1 + z)
    with jax.enable_x64(True):
        pdet = TERM.model.pdet(
            mass_1_detector=m1 * (1 + z),
            mass_2_detector=m2 * (1 + z),
            luminosity_distance=universe.luminosity_distance(z).value,
            **{"a_1": u[3], "a_2": u[4], "cos_tilt_1": 2 * u[5] - 1, "cos_tilt_2": 2 * u[6] - 1},
        )
    volumes = 4e-9 * np.pi * universe.differential_comoving_volume(z).value
    return TERM.model.observing_time * np.mean(np.asarray(pdet) * weights * volumes)


@pytest.mark.parametrize("kind", [list, Model, lambda parts: CosmoModel(parts, "FlatwCDM")])
@pytest.mark.slow
def test_distances_follow_a_sampled_cosmology(kind, vt_in_that_universe):
    with gwpopulation_backend("numpy"):
        selection, point = (
            SelectionFunction(NARROW, kind(power_laws("FlatwCDM"))),
            SLOPES | UNIVERSE,
        )
        vt = selection(point)[0] * selection.surveyed_hypervolume(point)
    assert vt == pytest.approx(vt_in_that_universe, rel=3e-3)


@pytest.mark.slow
def test_so_they_do_under_jit_and_after_pickling_there(vt_in_that_universe):
    with gwpopulation_backend("jax"):
        selection, point = SelectionFunction(NARROW, power_laws("FlatwCDM")), SLOPES | UNIVERSE
        selection = pickle.loads(pickle.dumps(selection))
        vt = jax.jit(lambda p: selection(p)[0] * selection.surveyed_hypervolume(p))(point)
        assert float(vt) == pytest.approx(vt_in_that_universe, rel=3e-3)
        with pytest.raises(InputError, match="hold H0"):
            jax.jit(SelectionFunction(NARROW, power_laws()))(SLOPES | {"H0": 70.0})


@pytest.mark.parametrize(
    ("build", "given", "name"),
    [
        (power_laws, {"H0": 95.0}, "H0"),
        (lambda: Model(power_laws()), {"H0": 67.9, "Om0": 0.4}, "Om0"),
        (lambda: power_laws("FlatLambdaCDM"), UNIVERSE, "w0"),
        (lambda: CosmoModel(power_laws("FlatwCDM")), UNIVERSE, "H0"),
        (lambda: CosmoModel(power_laws("FlatwCDM"), "FlatwCDM"), UNIVERSE | {"wa": 0.1}, "wa"),
    ],
)
def test_a_cosmological_parameter_is_never_ignored(build, given, name):
    with gwpopulation_backend("numpy"), pytest.raises(InputError, match=f"hold {name}, but"):
        SelectionFunction(NARROW, build())(SLOPES | given)


def test_the_values_of_a_fixed_cosmology_may_be_given():
    with gwpopulation_backend("numpy"):
        selection = SelectionFunction(NARROW, power_laws())
        for fixed in ({"H0": 67.9, "Om0": 0.3065, "w0": -1}, {"H0": 67.74, "Om0": 0.3075}):
            assert selection(SLOPES | fixed) == selection(SLOPES)


def test_a_cosmo_model_at_odds_with_itself_is_pointed_out():
    class Dimmed(CosmoModel):
        def detector_frame_to_source_frame(self, data, **parameters):
            data = data | {"luminosity_distance": data["luminosity_distance"] / 1.1}
            return super().detector_frame_to_source_frame(data, **parameters)

    with gwpopulation_backend("numpy"):
        with pytest.raises(InputError, match="does not invert"):
            SelectionFunction(NARROW, Dimmed(power_laws()))(SLOPES)
        with pytest.warns(JaxpdetWarning, match="follow H0, Om0, w0, but the volumes"):
            SelectionFunction(NARROW, CosmoModel(power_laws(), "FlatwCDM"))(SLOPES | UNIVERSE)


def leaning(dataset):
    return (1 + dataset["cos_tilt_1"]) * (1 + dataset["cos_tilt_2"]) / 4


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.slow
def test_a_copy_made_after_use_gives_the_same(clone):
    with gwpopulation_backend("numpy"):
        model = Model([parts()[0], leaning, parts()[2]])
        model.parameters["lamb"] = 1.5
        point = {name: value for name, value in PARAMETERS.items() if name != "lamb"}
        selection = SelectionFunction(TERM, model)
        HyperparameterLikelihood(posteriors(), model).log_likelihood_ratio(point)
        expected = selection(point)[0], selection.surveyed_hypervolume(point)
        twin = clone(selection)
        model.parameters["lamb"] = 3.0
        found = twin.model.prob(twin.data, **point)[0], twin.surveyed_hypervolume(point)
    assert found == pytest.approx(expected, rel=1e-12)
