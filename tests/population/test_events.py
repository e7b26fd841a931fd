import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from astropy.cosmology import FlatLambdaCDM
from scipy import stats

from jaxpdet import Cosmology
from jaxpdet.errors import InputError, JaxpdetWarning
from jaxpdet.injections import SpinLaw
from jaxpdet.population import Events, GaussianChiEff, Population, PowerLawRate
from tests.population.terms import float64_is_slow, mostly_slow

REFERENCE = FlatLambdaCDM(H0=67.9, Om0=0.3065)
COSMOLOGIES = [(67.9, 0.3065), (20.0, 0.9), (200.0, 0.05)]


def population(centre=30.0):
    return Population(
        masses=lambda m1, q: jax.scipy.stats.norm.logpdf(m1, centre, 5) + jnp.log(2 * q),
        rate=PowerLawRate(kappa=2.0),
    )


def density(m1, q, z, cosmology=REFERENCE):
    volume = 4 * np.pi * cosmology.differential_comoving_volume(z).to_value("Gpc3/sr")
    return stats.norm.pdf(m1, 30, 5) * 2 * q * (1 + z) * volume


def tables(lengths, seed=0):
    random = np.random.default_rng(seed)
    return [
        {
            "mass_1_source": random.normal(25 + 3 * k, 4, length),
            "mass_ratio": random.uniform(0.5, 1, length),
            "redshift": random.uniform(0.05, 1.5, length),
            "log_prior": random.normal(0, 0.3, length),
        }
        for k, length in enumerate(lengths)
    ]


def slope(cosmology, z):
    step = cosmology.luminosity_distance(z + 1e-5) - cosmology.luminosity_distance(z - 1e-5)
    return step.value / 2e-5


def in_detector_frame(table, cosmology):
    m1, q, z, log_prior = table.values()
    return {
        "mass_1_detector": m1 * (1 + z),
        "mass_2_detector": m1 * q * (1 + z),
        "luminosity_distance": cosmology.luminosity_distance(z).value,
        "log_prior": log_prior - np.log(m1 * (1 + z) ** 2 * slope(cosmology, z)),
    }


def by_hand(samples, cosmology=REFERENCE):
    return [density(*list(t.values())[:3], cosmology) / np.exp(t["log_prior"]) for t in samples]


@pytest.mark.parametrize("lengths", [(50, 50, 50), (1, 700, 33, 64)])
def test_events_of_any_length(lengths, precision):
    samples = tables(lengths)
    events, weights = Events(samples), by_hand(samples)
    estimate = jax.jit(lambda: events.estimate(population()))()
    assert (len(events), estimate.log_likelihood.dtype) == (len(lengths), precision)
    np.testing.assert_allclose(estimate.per_event, [np.log(w.mean()) for w in weights], atol=1e-5)
    np.testing.assert_allclose(estimate.n_eff, [w.sum() ** 2 / (w @ w) for w in weights], rtol=1e-5)
    assert estimate.log_likelihood == pytest.approx(float(estimate.per_event.sum()), abs=1e-5)


@float64_is_slow
@pytest.mark.parametrize("numbers", mostly_slow(COSMOLOGIES, COSMOLOGIES[1]), ids=str)
def test_detector_frame_samples_in_any_cosmology(numbers, precision):
    H0, Om0 = numbers
    samples, truth = tables((40, 25)), FlatLambdaCDM(H0=H0, Om0=Om0)
    events = Events([in_detector_frame(table, truth) for table in samples])
    expected = sum(np.log(w.mean()) for w in by_hand(samples, truth))
    result = jax.jit(lambda c: events.log_likelihood(population(), cosmology=c))
    assert result(Cosmology(H0=H0, Om0=Om0)) == pytest.approx(expected, abs=2e-5)


def test_one_likelihood_from_every_layout(float64):
    samples = tables((40, 25))
    expected = sum(np.log(w.mean()) for w in by_hand(samples))
    detector = {
        f"GW{k}": pd.DataFrame(in_detector_frame(t, REFERENCE)) for k, t in enumerate(samples)
    }
    assert Events(detector).log_likelihood(population()) == pytest.approx(expected, abs=1e-7)
    other = Cosmology(H0=80.0)
    moved = Events(samples).log_likelihood(population(), cosmology=other)
    assert moved == pytest.approx(Events(detector).log_likelihood(population(), cosmology=other))
    assert moved == pytest.approx(Events(detector, cosmology=other).log_likelihood(population()))
    own = Events(samples).log_likelihood(
        population(),
        luminosity_distance=other.luminosity_distance,
        differential_comoving_volume=other.differential_comoving_volume,
    )
    assert own == pytest.approx(moved)


@pytest.mark.slow
def test_gradients_match_finite_differences(float64):
    events = Events(tables((1, 70, 33)))

    def log_likelihood(x):
        cosmology = Cosmology(H0=x[1], Om0=x[2])
        return events.log_likelihood(
            population(x[0]),
            cosmology=cosmology,
            luminosity_distance=lambda z: 3e5 * z / x[1] * (1 + z) ** x[3],
        )

    at, steps = np.array([30.0, 70.0, 0.3, 0.2]), 1e-5 * np.eye(4)
    batch = jax.jit(jax.vmap(jax.value_and_grad(log_likelihood)))
    values, gradients = batch(np.vstack([at, at + steps, at - steps]))
    np.testing.assert_allclose(gradients[0], (values[1:5] - values[5:]) / 2e-5, rtol=1e-5)


@pytest.mark.slow
def test_the_variance_matches_repeated_sampling(float64):
    repeats = 400
    estimates = [
        Events(tables((300, 200, 400), seed)).estimate(population()) for seed in range(repeats)
    ]
    values, variances = np.array([estimate[:2] for estimate in estimates]).T
    assert values.var() == pytest.approx(variances.mean(), rel=3 * np.sqrt(2 / repeats))


def test_a_chi_eff_population_on_component_spins(float64):
    # An event that says nothing of spin has the same likelihood under any normalised spins.
    law, (table,) = SpinLaw(maximum=0.99), tables((20_000,))
    table |= {
        name: np.full(20_000, value) for name, value in zip(table, (30, 0.7, 0.4, 0), strict=True)
    }
    uniform = np.random.default_rng(1).random((4, 20_000))
    spins = dict(zip(("a_1", "cos_tilt_1"), law._from_uniform(*uniform[:2]), strict=True))
    spins |= dict(zip(("a_2", "cos_tilt_2"), law._from_uniform(*uniform[2:]), strict=True))
    spinning = table | spins | {"log_prior": np.full(20_000, -2 * np.log(2 * 0.99))}
    estimate = Events([spinning], prior_spins=law).estimate(
        masses=population().masses, rate=population().rate, spins=GaussianChiEff(mu=0.2, sigma=0.1)
    )
    assert estimate.variance < 2e-4
    assert abs(estimate.log_likelihood - np.log(density(30, 0.7, 0.4))) < 3 * estimate.variance**0.5


def test_z_max_and_an_event_outside_the_population(float64):
    samples = tables((50, 50))
    samples[1]["redshift"] += 1
    with pytest.warns(JaxpdetWarning, match="No sample of event '1' lies within z_max=1.0"):
        estimate = Events(samples, z_max=1.0).estimate(population())
    kept = by_hand(samples)[0] * (samples[0]["redshift"] <= 1)
    np.testing.assert_allclose(estimate.per_event, [np.log(kept.mean()), -np.inf])
    assert estimate.n_eff[1] == 0


def test_a_nan_density_is_not_hidden():
    assert np.isnan(Events(tables((9,))).log_likelihood(masses=lambda m1, q: jnp.log(q - 0.75)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mass_1": np.ones(5)}, "got .*mass_1, "),
        ({"luminosity_distance": np.ones(5)}, "leave out any more"),
        ({"mass_ratio": np.full(5, 1.2)}, "must be the heavier"),
        ({"mass_1_source": np.full(5, -3.0)}, "mass_1_source must be positive"),
        ({"redshift": np.zeros(5)}, "redshift must be positive"),
        ({"redshift": np.ones(4)}, "column of 5 values"),
        ({"log_prior": np.full(5, -np.inf)}, "log_prior must be finite"),
        ({"log_prior": []}, "no samples"),
        ({"a_1": np.ones(5)}, "Give spins as"),
        ({"chi_eff": np.zeros(5)}, "but the first event has"),
    ],
)
def test_bad_samples_are_named(change, message):
    good, bad = tables((5, 5))
    with pytest.raises(InputError, match=f"vent GW2.*{message}"):
        Events({"GW1": good, "GW2": bad | change})


def test_other_mistakes_are_named():
    with pytest.raises(InputError, match="no events"):
        Events([])
    with pytest.raises(InputError, match="Expected a table of samples"):
        Events(tables((5,))[0])
    with pytest.raises(InputError, match="density in chi_eff, but the rows have a density in no"):
        Events(tables((5,))).log_likelihood(masses=population().masses, spins=lambda chi_eff: 0.0)
