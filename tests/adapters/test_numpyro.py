import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import integrate, stats

import jaxpdet
from benchmarks.chains import run_nuts
from jaxpdet.adapters._posterior import local_rates
from jaxpdet.adapters.numpyro import (
    audit,
    campaign_posterior,
    sample_perturbation,
    selection_factor,
)
from jaxpdet.errors import InputError
from jaxpdet.population import (
    Estimate,
    Events,
    Population,
    PowerLawPeak,
    PowerLawRate,
    SelectionTerm,
    mock_catalog,
)
from tests.campaigns import simulated

MODEL = jaxpdet.load("o3")


def factor(**arguments):
    return float(log_density(lambda: selection_factor(**arguments), (), {}, {})[0])


def test_the_factor_with_a_rate_is_poisson(float64):
    # The events' half brings 1 / VT for each event; ln N! is a constant.
    value = factor(log_vt=np.log(1.5), n_events=7, local_rate=4.0)
    assert value + np.log(1.5**7 / 5040) == pytest.approx(stats.poisson.logpmf(7, 6.0))
    assert factor(log_vt=np.log(1.5), n_events=0, local_rate=4.0) == pytest.approx(-6.0)


def test_the_factor_without_a_rate_is_its_log_uniform_marginal(float64):
    log_rate = np.linspace(-3, 4, 71)
    joint = [factor(log_vt=0.4, n_events=7, local_rate=rate) for rate in np.exp(log_rate)]
    marginal = np.log(integrate.trapezoid(np.exp(joint), log_rate) / 720)
    assert factor(log_vt=0.4, n_events=7) == pytest.approx(marginal)
    assert factor(log_vt=-np.inf, n_events=7) == -np.inf


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n_events": 0}, "at least 1 unless local_rate"),
        ({"n_events": 2.5}, "whole number"),
        ({"log_vt": np.zeros(3)}, "log_vt must be one number"),
        ({"local_rate": -1.0}, "not a log"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(InputError, match=message):
        factor(**{"log_vt": 0.0, "n_events": 3} | change)


def test_a_model_without_a_covariance_cannot_be_sampled():
    with pytest.raises(InputError, match="has no covariance"):
        sample_perturbation(jaxpdet.load("cbc_pdet-2026-o3"))


def test_sampled_coefficients_have_the_covariance_of_the_fit(float64):
    fit = jaxpdet.load("o3-v1")  # a broadband form corrects D0 at second order

    def model():
        numpyro.deterministic("D0", fit.perturbed(sample_perturbation(fit)).coefficients["D0"])

    draws = Predictive(model, num_samples=4000)(jax.random.key(0))["D0"]
    assert np.std(draws) == pytest.approx(fit.errors["D0"], rel=0.04)
    assert abs(np.mean(draws) - fit.coefficients["D0"]) < 0.06 * fit.errors["D0"]


def exact_events(catalog, columns):
    rows = np.column_stack([catalog[name] for name in columns])
    return Events([dict(zip(columns, row[:, None], strict=True), log_prior=[0.0]) for row in rows])


def pull(samples, truth):
    return (np.median(samples) - truth) / np.std(samples)


def power_law(alpha, kappa):
    def masses(m1, q):  # uniform in m2 on [5, m1]
        return dist.Gamma(alpha, 0.25).log_prob(m1 - 5) + jnp.log(m1 / (m1 - 5))

    return Population(masses=masses, rate=PowerLawRate(kappa=kappa))


@pytest.mark.slow
def test_nuts_recovers_a_population_with_the_term_and_not_without():
    term = SelectionTerm(MODEL, mass_range=(5.0, 100.0), z_max=1.9, check=False)
    catalog = mock_catalog(term, power_law(3.0, 2.0), local_rate=100.0, seed=1)
    events = exact_events(catalog, ("mass_1_source", "mass_2_source", "redshift"))
    z = np.linspace(0, 1.9, 400)
    volume = jaxpdet.Cosmology().differential_comoving_volume(z) / (1 + z)

    def model(with_selection):
        alpha = numpyro.sample("alpha", dist.Uniform(2, 8))
        kappa = numpyro.sample("kappa", dist.Uniform(-10, 10))
        population = power_law(alpha, kappa)
        numpyro.factor("events", events.log_likelihood(population))
        if with_selection:
            rate = jnp.exp(numpyro.sample("log_rate", dist.Uniform(0, 10)))
            selection_factor(log_vt=term.log_vt(population), n_events=len(events), local_rate=rate)
        else:  # as if every merger were detected
            log_volume = jnp.log(jnp.trapezoid(volume * (1 + z) ** kappa, z))
            selection_factor(log_vt=log_volume, n_events=len(events))

    right = run_nuts(lambda: model(True), warmup=200, draws=400)
    wrong = run_nuts(lambda: model(False), warmup=200, draws=400)
    assert right.divergences == 0
    assert abs(pull(right.samples["log_rate"], np.log(100))) < 3
    for name, truth in (("alpha", 3.0), ("kappa", 2.0)):
        assert abs(pull(right.samples[name], truth)) < 3
        assert abs(pull(wrong.samples[name], truth)) > 8


@pytest.mark.slow
def test_spectral_sirens_recover_the_hubble_constant():
    def population(mu_m, kappa):
        masses = PowerLawPeak(
            alpha=3.4,
            beta_q=1.1,
            m_min=5.0,
            m_max=55.0,
            lambda_peak=0.1,
            mu_m=mu_m,
            sigma_m=2.0,
            delta_m=5.0,
            edge_width=2.0,
        )
        return Population(masses=masses, rate=PowerLawRate(kappa=kappa))

    # The truth is far from the cosmology that the term and the events are built with.
    term, truth = SelectionTerm(MODEL, mass_range=(5.0, 100.0), z_max=3.0, check=False), 90.0
    catalog = mock_catalog(
        term, population(34.0, 2.7), cosmology=jaxpdet.Cosmology(H0=truth), size=1000, seed=1
    )
    events = exact_events(catalog, ("mass_1_detector", "mass_2_detector", "luminosity_distance"))

    def model():
        cosmology = jaxpdet.Cosmology(H0=numpyro.sample("H0", dist.Uniform(40, 130)))
        binaries = population(
            numpyro.sample("mu_m", dist.Uniform(20, 50)),
            numpyro.sample("kappa", dist.Uniform(-4, 8)),
        )
        numpyro.factor("events", events.log_likelihood(binaries, cosmology=cosmology))
        selection_factor(log_vt=term.log_vt(binaries, cosmology=cosmology), n_events=len(events))

    chains = run_nuts(model, warmup=200, draws=400)
    assert np.std(chains.samples["H0"]) < 4
    for name, value in (("H0", truth), ("mu_m", 34.0), ("kappa", 2.7)):
        assert abs(pull(chains.samples[name], value)) < 3


def test_marginalised_rates_follow_the_poisson_posterior():
    rates = local_rates(np.full(4000, np.log(2.0)), n_events=10, seed=0)
    grid = np.linspace(1e-3, 30, 5000)
    cumulative = np.cumsum(stats.poisson.pmf(10, 2 * grid) / grid)
    assert (
        stats.kstest(rates, lambda x: np.interp(x, grid, cumulative / cumulative[-1])).pvalue > 1e-3
    )


@pytest.mark.slow
def test_the_posterior_of_a_fit_agrees_with_its_covariance(float64):
    truth = jaxpdet.load("cbc_pdet-2026-o3")
    campaign = simulated()  # with fewer rows, the sandwich covariance is itself noisy
    free = ("D0", "gamma", "delta", "c01")
    held = {name: float(x) for name, x in truth.coefficients.items() if name not in free}
    fitted = jaxpdet.fit(campaign, form="paper", fixed=held).model
    posterior = campaign_posterior(campaign, model=fitted)
    chains = run_nuts(posterior, warmup=100, draws=800, dense_mass=False)
    assert chains.divergences == 0
    assert np.all(chains.samples["alpha"] == held["alpha"])
    for name in free:
        assert np.std(chains.samples[name]) == pytest.approx(fitted.errors[name], rel=0.2)
        assert abs(pull(chains.samples[name], fitted.coefficients[name])) < 0.4
    # A negative delta is beyond the bounds of the form.
    row = fitted.uncertainty.factor[fitted.coefficient_names.index("delta")]
    assert log_density(posterior, (), {}, {"perturbation": -row / (row @ row)})[0] == -np.inf
    with jax.enable_x64(False), pytest.raises(InputError, match="needs float64"):
        campaign_posterior(campaign, model=fitted)


def test_an_audit_names_the_draws_that_were_off_or_extrapolated():
    term = SelectionTerm(jaxpdet.load("o2"), mass_range=(2.0, 150.0), z_max=1.5, check=False)

    def model():
        mean, width = (numpyro.sample(name, dist.Uniform(0, 200)) for name in ("mean", "width"))

        def masses(m1, q):
            return jnp.logaddexp(
                dist.Normal(mean, width).log_prob(m1), -jnp.log(m1) - 9
            ) + 4 * jnp.log(q)

        estimate = term.estimate(masses=masses, m_max=150.0, m_min=2.0)
        selection_factor(log_vt=estimate, n_events=50)

    draws = {
        "mean": jnp.array([30.0, 41.3, 120.0, 30.0]),
        "width": jnp.array([5.0, 0.01, 5.0, 1.0]),
    }
    samples = jax.jit(Predictive(model, draws))(jax.random.key(0))
    report = audit(samples)
    assert (report.inaccurate.tolist(), report.extrapolated.tolist()) == ([1], [2])
    np.testing.assert_allclose(report.error_shift, 50 * samples["selection_error"], rtol=1e-6)
    assert report.extrapolation_shift[2] > 50
    assert not report.is_clean
    assert "1 have an inaccurate ln VT" in str(report)
    assert audit({name: x[jnp.array([[0], [3]])] for name, x in samples.items()}).is_clean
    with pytest.raises(InputError, match=r"no site selection_log_vt.*term\.estimate"):
        audit(draws)


def test_with_a_rate_ln_l_moves_by_the_expected_count():
    def model():
        estimate = Estimate(jnp.log(3.0), 0.01, 0.0, 0.1)
        selection_factor(log_vt=estimate, n_events=7, local_rate=4.0, name="o3")

    report = audit(Predictive(model, num_samples=2)(jax.random.key(0)), name="o3")
    np.testing.assert_allclose(report.error_shift, 0.12, rtol=1e-6)
    assert report.cut_off.tolist() == [0, 1]
    assert factor(log_vt=Estimate(0.4, 0.0, 0.0, 0.0), n_events=7) == factor(log_vt=0.4, n_events=7)


def test_a_draw_whose_vt_is_unknown_is_not_said_to_be_cut_off():
    def model():
        selection_factor(log_vt=Estimate(-40.0, 35.0, 0.0, 9.0), n_events=7)

    report = audit(Predictive(model, num_samples=1)(jax.random.key(0)))
    assert (report.inaccurate.tolist(), report.cut_off.tolist()) == ([0], [])
