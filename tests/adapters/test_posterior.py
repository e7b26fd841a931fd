"""From a run to its checks, figures and files, on simulated events that are measured exactly."""

import dataclasses
import re
import warnings
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, Predictive, init_to_median
from numpyro.infer.util import log_density
from scipy import stats

import jaxpdet
from jaxpdet import Likelihood, plots
from jaxpdet.adapters.numpyro import (
    PopulationPosterior,
    audit,
    likelihood_factor,
    sample_perturbation,
)
from jaxpdet.errors import InputError
from jaxpdet.injections import simulate
from jaxpdet.kernels.arrays import is_compiling
from jaxpdet.population import ComponentSpins, Events, GaussianChiEff, InjectionTerm, mock_catalog
from jaxpdet.population.forecast.marginals import grids, marginal_rates

BOX = {"mass_range": (5.0, 90.0), "z_max": 1.5}
MODEL = jaxpdet.load("cbc_pdet-2026-o3")
TERM = jaxpdet.SelectionTerm(MODEL, **BOX)
COUNT = 150


def population(p):
    return jaxpdet.Population(
        masses=(dist.Normal(p["mean"], p["width"]), dist.Uniform(0.5, 1.0)),
        rate=lambda z: 2 * jnp.log1p(z),
        spins=GaussianChiEff(mu=0.1, sigma=0.15),
    )


@cache
def injection_term():
    return InjectionTerm(simulate(MODEL, draw="o3-bbh", total_generated=3e6, seed=1), **BOX)


def events_of(truth, blur=0.0):
    catalog = mock_catalog(TERM, truth, size=COUNT, seed=1)
    catalog["mass_ratio"] = catalog["mass_2_source"] / catalog["mass_1_source"]
    names, random = ("mass_ratio", "redshift", "chi_eff"), np.random.default_rng(0)
    size = 20 if blur else 1
    return Events(
        {
            f"GW{k}": {name: np.full(size, catalog[name][k]) for name in names}
            | {
                "mass_1_source": mass + blur * (random.normal() + random.normal(size=size)),
                "log_prior": np.zeros(size),
            }
            for k, mass in enumerate(catalog["mass_1_source"])
        }
    )


def model(likelihood):
    p = {
        "mean": numpyro.sample("mean", dist.Uniform(20, 50)),
        "width": numpyro.sample("width", dist.Uniform(1, 12)),
    }
    likelihood_factor(likelihood, population(p))


def run(likelihood, draws, chains=1):
    kernel = NUTS(lambda: model(likelihood), init_strategy=init_to_median)
    mcmc = MCMC(
        kernel,
        num_warmup=200,
        num_samples=draws,
        num_chains=chains,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0))
    return mcmc


def at_draws(likelihood, **draws):
    """A posterior that is only these draws."""
    sites = jax.jit(Predictive(lambda: model(likelihood), draws))(jax.random.key(0))
    return PopulationPosterior(sites | draws, likelihood=likelihood, population=population)


@pytest.fixture(scope="module")
def likelihood():
    return Likelihood(events_of(population({"mean": 35.0, "width": 4.0})), TERM)


@pytest.fixture(scope="module")
def posterior(likelihood):
    return PopulationPosterior(
        run(likelihood, 200, 2), likelihood=likelihood, population=population
    )


@pytest.fixture(scope="module")
def rates(posterior):
    return posterior.rates(draws=20)


@pytest.fixture(scope="module")
def check(posterior):
    return posterior.predictive_check(draws=60)


@pytest.mark.slow
def test_the_draws_hold_the_truth_and_the_rate(posterior):
    assert set(posterior.draws) == {"mean", "width", "local_rate"}
    for name, truth in (("mean", 35), ("width", 4)):
        assert abs(posterior.draws[name].mean() - truth) < 3 * posterior.draws[name].std()
    counts = posterior.draws["local_rate"] * np.exp(posterior.records["log_vt"])
    assert stats.kstest(counts, stats.gamma(COUNT).cdf).pvalue > 0.01
    assert posterior.audit.is_clean
    assert "fewest effective samples: GW" in repr(posterior)


@pytest.mark.slow
def test_the_rates_are_those_of_each_draw(posterior, rates):
    mean, width, rate = (
        posterior.draws[x][rates.draws, None] for x in ("mean", "width", "local_rate")
    )
    grid = rates.grids["mass_1_source"]
    expected = rate * 1.2**2 * stats.norm.pdf(grid, mean, width)
    np.testing.assert_allclose(rates.rates["mass_1_source"], expected, atol=1e-3 * expected.max())
    np.testing.assert_allclose(
        rates.rates["redshift"], rate * (1 + rates.grids["redshift"]) ** 2, rtol=1e-3
    )


def test_marginals_of_a_mixture_with_linked_variables(float64):
    def joint(m1, q, z, chi_eff):
        masses = dist.Normal(40 + 10 * z, 3).log_prob(m1) + jnp.log(20 * q**3 * (1 - q))
        return masses + dist.Normal(0.4 * (1 - q), 0.1).log_prob(chi_eff) + z

    plain = population({"mean": 20.0, "width": 0.5})
    mixed = jaxpdet.Population(mixture=[(2.0, jaxpdet.Population(joint=joint)), (0.5, plain)])
    box = (1.0, 90.0), 1.0
    at, rates = grids(mixed, *box), jax.jit(lambda: marginal_rates(mixed, *box, 0.5))()
    first, second, q = (
        2 * np.exp(0.5),
        0.5 * 1.5**2,
        stats.beta(4, 2).ppf((np.arange(999) + 0.5) / 999),
    )
    expected = {
        "mass_1_source": lambda m: (
            first * stats.norm.pdf(m, 45, 3) + second * stats.norm.pdf(m, 20, 0.5)
        ),
        "mass_ratio": lambda x: first * stats.beta.pdf(x, 4, 2) + second * 2 * (x >= 0.5),
        "redshift": lambda z: 2 * np.exp(z) + 0.5 * (1 + z) ** 2,
        "chi_eff": lambda x: (
            first * stats.norm.pdf(x[:, None], 0.4 * (1 - q), 0.1).mean(axis=1)
            + second * stats.norm.pdf(x, 0.1, 0.15)
        ),
    }
    assert at.keys() == expected.keys()
    for name, function in expected.items():
        np.testing.assert_allclose(
            rates[name], function(at[name]), atol=0.01 * function(at[name]).max()
        )


@pytest.mark.parametrize(
    ("spins", "name", "law"),
    [
        (dist.Normal(0.047, 0.004), "chi_eff", stats.norm(0.047, 0.004)),
        (
            ComponentSpins(magnitudes=dist.Beta(0.8, 3.0), tilts=dist.Uniform(-1.0, 1.0)),
            "a_1",
            stats.beta(0.8, 3),
        ),
    ],
)
def test_a_narrow_or_singular_spin_keeps_its_share_of_the_rate(spins, name, law):
    whole = jaxpdet.Population(masses=(dist.Normal(30, 3), dist.Uniform(0.5, 1.0)), spins=spins)
    grid = grids(whole, **BOX)[name]
    rate = jax.jit(lambda: marginal_rates(whole, *BOX.values(), 0.2)[name])()
    ends = np.concatenate([grid[:1], (grid[1:] + grid[:-1]) / 2, grid[-1:]])
    np.testing.assert_allclose(rate * np.diff(ends), np.diff(law.cdf(ends)), atol=2e-3)
    assert np.trapezoid(rate, grid) == pytest.approx(1, abs=5e-3)


@pytest.mark.slow
def test_the_right_model_passes_its_predictive_check(check):
    assert list(check.p_values) == ["mass_1_source", "mass_ratio", "redshift", "chi_eff"]
    assert min(check.p_values.values()) > 0.03
    assert check.observed["redshift"].shape == check.predicted["redshift"].shape == (60, COUNT)


@pytest.mark.parametrize("has_injections", [False, True])
@pytest.mark.slow
def test_a_wrong_model_fails_it_where_it_is_wrong(has_injections):
    two_peaks = dist.MixtureSameFamily(
        dist.Categorical(jnp.array([0.8, 0.2])), dist.Normal(jnp.array([25.0, 45.0]), 1.5)
    )
    truth = jaxpdet.Population(
        masses=(two_peaks, dist.Uniform(0.5, 1.0)),
        rate=lambda z: 2 * jnp.log1p(z),
        spins=GaussianChiEff(mu=0.1, sigma=0.15),
    )
    term = injection_term() if has_injections else TERM
    posterior = at_draws(
        Likelihood(events_of(truth), term), mean=jnp.full(40, 28.0), width=jnp.full(40, 10.0)
    )
    p_values = posterior.predictive_check().p_values
    assert p_values["mass_1_source"] < 0.03 < p_values["chi_eff"]


@pytest.mark.slow
def test_observed_events_are_drawn_from_their_posteriors_under_the_population():
    table = {"mass_1_source": np.linspace(10, 60, 3000), "log_prior": np.zeros(3000)}
    table |= {name: np.full(3000, 0.6) for name in ("mass_ratio", "redshift", "chi_eff")}
    short = {name: column[:1500] for name, column in table.items()}
    likelihood = Likelihood(Events([table, short]), injection_term())  # whose catalogues are quick
    posterior = at_draws(likelihood, mean=jnp.full(300, 35.0), width=jnp.full(300, 4.0))
    masses = posterior.predictive_check(draws=300).observed["mass_1_source"]
    assert stats.kstest(masses[:, 0], stats.norm(35, 4).cdf).pvalue > 0.01
    assert stats.kstest(masses[:, 1], stats.truncnorm(-9, 0, 35, 4).cdf).pvalue > 0.01


@pytest.mark.slow
def test_the_cut_gives_the_posterior_of_a_sharp_one_and_says_what_it_removed():
    events = events_of(population({"mean": 35.0, "width": 4.0}), blur=3.0)
    term = jaxpdet.SelectionTerm(MODEL, **BOX, resolution=0.5)  # the same for the grid and NUTS
    free = Likelihood(events, term)
    means, widths = np.meshgrid(np.linspace(31, 36, 41), np.linspace(2, 6.5, 181))
    estimate = jax.jit(lambda p: jax.lax.map(lambda x: free.estimate(population(x))[:2], p))
    log_likelihood, variance = map(
        np.asarray, estimate({"mean": means.ravel(), "width": widths.ravel()})
    )
    weights = np.exp(log_likelihood - log_likelihood.max())
    most = float(variance @ weights / weights.sum())
    beyond = weights @ (variance > most) / weights.sum()
    weights *= variance <= most

    cut = Likelihood(events, term, max_variance=most)
    mcmc = run(cut, 3000)
    posterior = PopulationPosterior(mcmc, likelihood=cut, population=population)
    assert posterior.records["variance"].max() <= most * (1 + 1e-6)
    assert len(posterior) == 3000 - len(audit(mcmc).removed) < 2700
    draws = posterior.draws["width"]
    assert abs(draws.mean() - widths.ravel() @ weights / weights.sum()) < 0.15 * draws.std()
    assert posterior.audit.removed_share == pytest.approx(beyond, abs=0.07)
    assert posterior.removed_shift["width"] < -0.5
    assert "standard deviations: width by -" in repr(posterior)
    assert not posterior.records["diverging"].any()

    # As if the chain had stuck at each draw beyond the cut.
    stuck = np.isin(np.arange(3000), audit(mcmc).removed)
    mcmc.get_extra_fields = lambda: {"diverging": stuck}
    said = repr(PopulationPosterior(mcmc, likelihood=cut, population=population))
    assert f"transitions: {stuck.sum():,}, with {stuck.sum():,} in the removed draws." in said


@pytest.mark.slow
def test_the_figures_show_the_medians(rates, check):
    figure = plots.population_bands(rates)
    shown = figure.axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(shown, np.median(rates.rates["mass_1_source"], axis=0))
    other = plots.predictive_checks(check)
    x, y = other.axes[2].lines[1].get_data()
    np.testing.assert_allclose(y, np.mean(check.observed["redshift"][0, :, None] <= x, axis=0))
    plots.style.pyplot.close("all")


@pytest.mark.slow
def test_arviz_reads_the_chains(posterior):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # of ArviZ's next release, on import
        import arviz
    data = posterior.to_arviz()
    np.testing.assert_array_equal(data.posterior["mean"], posterior.draws["mean"].reshape(2, 200))
    assert data.sample_stats["n_eff"].sel(event="GW7").shape == (2, 200)
    assert float(arviz.rhat(data)["mean"]) < 1.05


@pytest.mark.slow
def test_popsummary_reads_the_file(posterior, rates, check, tmp_path):
    from popsummary.popresult import PopulationResult

    path = tmp_path / "result.h5"
    posterior.save_popsummary(path, rates=rates, check=check)
    result = PopulationResult(str(path), verbose=False)
    widths = result.get_hyperparameter_samples(hyperparameters="width")
    np.testing.assert_array_equal(widths[:, 0], posterior.draws["width"])
    grid, values = result.get_rates_on_grids(
        "mass_ratio", hyper_sample_idx=[rates.draws[3]], use_hyperparameter_sample_idx_map=True
    )
    np.testing.assert_array_equal(
        [grid[0], values[0]], [rates.grids["mass_ratio"], rates.rates["mass_ratio"][3]]
    )
    samples = result.get_reweighted_event_samples(events="GW7", parameters="redshift")
    np.testing.assert_array_equal(samples[0, 0, :, 0], check.observed["redshift"][:, 7])
    with pytest.raises(InputError, match="already exists"):
        posterior.save_popsummary(path)


@pytest.mark.slow
def test_a_gradient_outside_jit_is_compiled_whole_and_a_plain_call_keeps_its_checks(likelihood):
    traced = []

    def potential(mean):
        def rate(z):
            traced.append(is_compiling())
            return 2 * jnp.log1p(z)

        masses = dist.Normal(mean, 4.0), dist.Uniform(0.5, 1.0)
        spins = GaussianChiEff(mu=0.1, sigma=0.15)

        def factor():
            likelihood_factor(likelihood, masses=masses, rate=rate, spins=spins)

        return log_density(factor, (), {}, {})[0]

    slope = jax.grad(potential)(33.0)
    assert all(traced)
    np.testing.assert_allclose(slope, potential(33.5) - potential(32.5), rtol=1e-2)
    assert not all(traced)


@pytest.mark.slow
def test_another_population_than_that_of_the_run_is_refused(likelihood):
    draws = {"mean": jnp.full(2, 35.0), "width": jnp.full(2, 4.0)}
    sites = jax.jit(Predictive(lambda: model(likelihood), draws))(jax.random.key(0)) | draws
    with pytest.raises(InputError, match="do not give the weights that the run recorded"):
        PopulationPosterior(
            sites, likelihood=likelihood, population=lambda p: population(p | {"width": 5.0})
        )
    other = Likelihood(likelihood.events, jaxpdet.SelectionTerm(jaxpdet.load("o1"), **BOX))
    with pytest.raises(InputError, match="Give the same likelihood"):
        PopulationPosterior(sites, likelihood=other, population=population)
    with pytest.raises(InputError, match="Call likelihood_factor"):
        PopulationPosterior(draws, likelihood=likelihood, population=population)


def test_vector_sites_a_perturbed_fit_and_a_population_that_holds_its_rates(likelihood):
    fitted = Likelihood(likelihood.events, jaxpdet.SelectionTerm(jaxpdet.load("o3-v1"), **BOX))

    def holding(p):
        parts = [population({"mean": mean, "width": 4.0}) for mean in (30.0, 38.0)]
        return jaxpdet.Population(mixture=list(zip(p["rates"], parts, strict=True)))

    def with_fit_error():
        p = {"rates": numpyro.sample("rates", dist.Uniform(jnp.array([1.0, 7.0]), 7.001))}
        perturbation = 3 * sample_perturbation(fitted.term.model)
        likelihood_factor(fitted, holding(p), local_rate=1.0, perturbation=perturbation)

    sites = jax.jit(Predictive(with_fit_error, num_samples=3))(jax.random.key(0))
    posterior = PopulationPosterior(sites, likelihood=fitted, population=holding)
    assert set(posterior.draws) == {"rates", "perturbation"}
    assert {"rates[0]", "rates[1]"} <= posterior.removed_shift.keys()
    assert re.search(r"rates\[1\] +7 +7 +7\n", repr(posterior))
    assert re.search(r"perturbation +\d+ numbers, not shown", repr(posterior))


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_a_population_that_is_not_normalised_has_no_local_rate(likelihood):
    def tripled(p):
        return jaxpdet.Population(mixture=[(3.0, population(p))])

    def model():
        likelihood_factor(
            likelihood, tripled({"mean": numpyro.sample("mean", dist.Normal()), "width": 4.0})
        )

    draws = {"mean": np.array([35.0, 36.0])}
    sites = jax.jit(Predictive(model, draws))(jax.random.key(0)) | draws
    with pytest.warns(jaxpdet.JaxpdetWarning, match="integrates to 3 at z = 0"):
        PopulationPosterior(
            sites, likelihood=likelihood, population=lambda p: tripled(p | {"width": 4.0})
        )


@pytest.mark.slow
def test_only_its_own_results_are_saved(posterior, rates, check, tmp_path):
    of_a_longer_run = dataclasses.replace(rates, draws=2 * rates.draws)
    for wrong in ({"rates": check}, {"check": rates}, {"rates": of_a_longer_run}):
        with pytest.raises(InputError, match="this posterior's own"):
            posterior.save_popsummary(tmp_path / "result.h5", **wrong)


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_the_share_of_the_injections_in_the_variance_is_shown():
    p = {"mean": 35.0, "width": 4.0}
    likelihood = Likelihood(events_of(population(p), blur=3.0), injection_term())
    estimate = jax.jit(lambda: likelihood.estimate(population(p)))()
    share = 1 - estimate.events.variance / estimate.variance
    shown = repr(at_draws(likelihood, **{name: np.full(2, x) for name, x in p.items()}))
    assert f"The injections give {share:.0%} of" in shown
