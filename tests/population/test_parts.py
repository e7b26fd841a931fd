"""Parts bring their own nodes: numpyro's distributions, grids, and a part of a user's own."""

import warnings
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from scipy import stats

from jaxpdet import Population, SelectionTerm
from jaxpdet.errors import InputError
from jaxpdet.population import (
    AlignedSpins,
    ComponentSpins,
    DefaultSpins,
    Events,
    GaussianChiEff,
    Interpolated,
    Pixels,
    Rule,
)
from tests.population import brute_force as brute
from tests.population.terms import assert_right, bump, mostly_slow, normal, term_of

EQUAL, RATIO, PEAK = dist.Delta(1.0), dist.Uniform(0.5, 1.0), dist.Normal(30.0, 4.0)
TABLE_ERROR = 3e-4  # of the interpolation at a single pair of masses, where nothing averages it


def mixed(share, *parts):
    return dist.MixtureGeneral(
        dist.Categorical(probs=jnp.array([share, 1 - share])),
        list(parts),
        support=dist.constraints.real,
    )


REDSHIFTS, _WIDTHS = brute.rule([0, 0.1, 0.5, 1.9], 16)
DISTANCES = brute.LVK.luminosity_distance(REDSHIFTS).value
SHELLS = 4e-9 * np.pi * brute.LVK.differential_comoving_volume(REDSHIFTS).value
SHELLS *= _WIDTHS / (1 + REDSHIFTS)


def vt_at(m1, q=1.0, model="o3", **spins):
    """The VT of single binaries, which does not pass through the term."""
    model = term_of(model).model
    masses = (np.multiply.outer(x, 1 + REDSHIFTS) for x in (m1, m1 * q))
    spins = {name: np.expand_dims(x, -1) for name, x in spins.items()}
    return brute.pdet(model, *masses, DISTANCES, **spins) @ SHELLS * model.observing_time


def quantile_rule(law, low, high):
    """Nodes and probabilities of a SciPy distribution between two ends, crowded in both tails."""
    tail = np.geomspace(1e-9, 0.1, 12)
    shares, weights = brute.rule(np.concatenate([[0], tail, [0.5], 1 - tail[::-1], [1]]), 8)
    with warnings.catch_warnings(action="ignore"):  # SciPy's, of far tails
        start, end = law.cdf([low, high])
        nodes = law.ppf(start + (end - start) * shares)
    return np.clip(nodes, low, high), weights * (end - start)


PRIMARIES = {
    "normal": lambda w: (dist.Normal(41.0, w), stats.norm(41, w)),
    "truncated": lambda w: (
        dist.TruncatedNormal(20.0, w, low=20 + 2 * w),
        stats.truncnorm(2, np.inf, 20, w),
    ),
    "uniform": lambda w: (dist.Uniform(8.0, 8 + 5 * w), stats.uniform(8, 5 * w)),
    "lognormal": lambda w: (dist.LogNormal(3.0, w / 20), stats.lognorm(w / 20, scale=np.exp(3))),
    "power law": lambda w: (
        dist.DoublyTruncatedPowerLaw(-1 - 10 / w, 6.0, 90.0),
        stats.truncpareto(10 / w, 15, scale=6) if w > 1 else stats.pareto(10 / w, scale=6),
    ),
    "gamma": lambda w: (
        dist.Gamma(900 / w**2, 30 / w**2),
        stats.gamma(900 / w**2, scale=w**2 / 30),
    ),
    "cauchy": lambda w: (dist.Cauchy(25.0, w), stats.cauchy(25, w)),
    "student": lambda w: (dist.StudentT(4.0, 25.0, w), stats.t(4, 25, w)),
    "laplace": lambda w: (dist.Laplace(25.0, w), stats.laplace(25, w)),
    "skewed": lambda w: (
        dist.AsymmetricLaplace(20.0, w, 0.3),
        stats.laplace_asymmetric(0.3, 20, w),
    ),
    "pareto": lambda w: (dist.Pareto(5.0, 10 / w), stats.pareto(10 / w, scale=5)),
}


@pytest.mark.parametrize("width", [8.0, 1.0, 0.1, 1e-5])
@pytest.mark.parametrize("kind", mostly_slow(PRIMARIES, "normal", "uniform", "laplace"))
def test_a_numpyro_primary_is_right_at_any_width(kind, width, precision):
    ours, theirs = PRIMARIES[kind](width)
    m1, weights = quantile_rule(theirs, 2, 100)
    estimate = term_of().estimate(masses=(ours, EQUAL))
    assert estimate.log_vt == pytest.approx(np.log(vt_at(m1) @ weights), abs=5e-4)
    assert estimate.error < 2e-3


@cache
def log_vt_of_beta_magnitudes(exponents):
    a, weights = quantile_rule(stats.beta(*exponents), 0, 1)
    first, second = np.triu_indices(len(a))  # the two bodies are alike
    pairs = weights[first] * weights[second] * np.where(first == second, 1, 2)
    return np.log(vt_at(30.0, chi_eff=(a[first] + a[second]) / 2) @ pairs)


@pytest.mark.parametrize(
    "exponents", [(0.1, 0.2), (0.5, 3.0), (2.0, 5.0), (300.0, 0.7), (4e6, 1e6)]
)
def test_beta_magnitudes_may_be_singular_or_narrow(exponents, precision):
    expected = log_vt_of_beta_magnitudes(exponents)
    ours = DefaultSpins(alpha_chi=exponents[0], beta_chi=exponents[1], zeta=1.0, sigma_t=1e-7)
    theirs = ComponentSpins(magnitudes=dist.Beta(*exponents), tilts=dist.Delta(1.0))
    for spins in (ours, theirs):
        value = term_of().log_vt(masses=(dist.Delta(30.0), EQUAL), spins=spins)
        assert value == pytest.approx(expected, abs=2e-4)


@pytest.mark.slow
def test_transformed_distributions_keep_their_edges_and_poles(float64):
    u, weights = quantile_rule(stats.uniform(), 0, 1)

    def squared(p):
        power = dist.transforms.PowerTransform(p[2])
        primary = dist.TransformedDistribution(dist.Uniform(p[0], p[1]), power)
        return term_of().log_vt(masses=(primary, EQUAL))

    assert_right(squared, [3.0, 7.0, 2.0], np.log(vt_at((3 + 4 * u) ** 2) @ weights))
    logistic = dist.TransformedDistribution(dist.Normal(), dist.transforms.SigmoidTransform())
    for law, chi_eff in (
        (dist.Kumaraswamy(0.5, 0.4), (1 - u**2.5) ** 2),
        (dist.BetaProportion(0.7, 1.0), stats.beta(0.7, 0.3).ppf(u)),
        (logistic, stats.logistic.cdf(stats.norm.ppf(u))),
    ):
        value = term_of().log_vt(masses=(dist.Delta(30.0), EQUAL), spins=law)
        assert value == pytest.approx(np.log(vt_at(30.0, chi_eff=chi_eff) @ weights), abs=2e-4)


def test_a_subclass_with_another_density_does_not_inherit_the_rule(float64):
    class Mirrored(GaussianChiEff):
        def __call__(self, chi_eff):
            return super().__call__(-chi_eff)

    value = term_of().log_vt(masses=(dist.Delta(30.0), EQUAL), spins=Mirrored(mu=0.3, sigma=0.1))
    x, weights = quantile_rule(stats.norm(-0.3, 0.1), -1, 1)
    assert value == pytest.approx(np.log(vt_at(30.0, chi_eff=x) @ weights), abs=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["o3", "o3-precessing"])
def test_point_masses_in_every_variable(model, float64):
    def log_vt(p):
        spins = ComponentSpins(magnitudes=dist.Delta(p[2]), tilts=dist.Delta(p[3]))
        return term_of(model).log_vt(masses=(dist.Delta(p[0]), dist.Delta(p[1])), spins=spins)

    spins = {"a_1": 0.7, "a_2": 0.7, "cos_tilt_1": 0.3, "cos_tilt_2": 0.3}
    assert_right(log_vt, [33.0, 0.6, 0.7, 0.3], np.log(vt_at(33.0, 0.6, model, **spins)))


def test_a_narrow_chi_eff_and_a_spike_inside_a_mixture(float64):
    def log_vt(spins):
        return float(term_of().log_vt(masses=(dist.Delta(30.0), EQUAL), spins=spins))

    assert log_vt(GaussianChiEff(mu=0.3, sigma=1e-6)) == pytest.approx(
        np.log(vt_at(30.0, chi_eff=0.3)), abs=1e-4
    )
    x, weights = quantile_rule(stats.norm(0.2, 0.15), -1, 1)
    expected = np.log(0.4 * vt_at(30.0, chi_eff=0.0) + 0.6 * vt_at(30.0, chi_eff=x) @ weights)

    def typed(chi_eff):
        return jnp.log(0.4 * norm.pdf(chi_eff, 0, 1e-4) + 0.6 * norm.pdf(chi_eff, 0.2, 0.15))

    alike = dist.Normal(jnp.array([0.0, 0.2]), jnp.array([1e-8, 0.15]))
    for spins in (
        mixed(0.4, dist.Delta(0.0), dist.Normal(0.2, 0.15)),
        dist.MixtureSameFamily(dist.Categorical(jnp.array([0.4, 0.6])), alike),
        typed,
    ):
        assert log_vt(spins) == pytest.approx(expected, abs=5e-4)


@pytest.mark.slow
def test_a_mixture_has_a_gradient_in_each_edge_and_in_a_weight_of_zero(float64):
    def log_vt(p):
        law = dist.DoublyTruncatedPowerLaw(-2.5, p[1], p[2])
        return term_of().log_vt(masses=(mixed(p[0], dist.Uniform(p[3], 45.0), law), EQUAL))

    def each(low=6.0, high=90.0, start=25.0):
        laws = stats.uniform(start, 45 - start), stats.truncpareto(1.5, high / low, scale=low)
        return np.array([vt_at(x) @ w for x, w in (quantile_rule(law, 2, 100) for law in laws)])

    slopes = assert_right(log_vt, [0.1, 6.0, 90.0, 25.0], np.log(each() @ [0.1, 0.9]))
    moved = np.log(each(low=6.01) @ [0.1, 0.9]) - np.log(each(low=5.99) @ [0.1, 0.9])
    assert slopes[1] == pytest.approx(moved / 0.02, rel=2e-3)
    at_zero = jax.jit(jax.grad(log_vt))(np.array([0.0, 6.0, 90.0, 25.0]))[0]
    assert at_zero == pytest.approx(each()[0] / each()[1] - 1, rel=1e-3)


def test_the_lowest_mass_may_cut_a_narrow_ratio(float64):
    m1, weights = quantile_rule(stats.truncpareto(3, 18, scale=5), 5 / 0.7, 90)
    for ratio in (dist.Delta(0.7), dist.Normal(0.7, 1e-4)):
        masses = dist.DoublyTruncatedPowerLaw(-4.0, 5.0, 90.0), ratio
        value = term_of().log_vt(masses=masses, m_min=5.0)
        assert value == pytest.approx(np.log(vt_at(m1, 0.7) @ weights), abs=3e-4)


@pytest.mark.slow
def test_a_narrow_correlated_gaussian_in_chi_eff_and_chi_p(float64):
    covariance = np.array([[0.04, 0.0199], [0.0199, 0.01]]) * 0.25
    x, w = np.polynomial.hermite_e.hermegauss(7)
    steps = np.linalg.cholesky(covariance) @ np.reshape(np.meshgrid(x, x), (2, -1))
    volumes = vt_at(30.0, 1.0, "o3-precessing", chi_eff=0.1 + steps[0], chi_p=0.5 + steps[1])
    spins = dist.MultivariateNormal(jnp.array([0.1, 0.5]), covariance)
    value = term_of("o3-precessing").log_vt(masses=(dist.Delta(30.0), EQUAL), spins=spins)
    assert value == pytest.approx(np.log(volumes @ np.outer(w, w).ravel() / 2 / np.pi), abs=1e-4)


@pytest.mark.parametrize("model", mostly_slow(["o3", "o3-precessing"], "o3"))
def test_aligned_components(model, float64):
    x, w = brute.rule([-1.0, 1.0], 48)
    w, v = (w * stats.norm.pdf(x, mean, 0.15) for mean in (0.1, -0.3))
    volumes = vt_at(40.0, 0.4, model, spin_1z=x, spin_2z=x[:, None], chi_p=0.0)

    def log_vt(spins):
        return term_of(model).log_vt(masses=(dist.Delta(40.0), dist.Delta(0.4)), spins=spins)

    def typed(spin_1z, spin_2z):
        return norm.logpdf(spin_1z, 0.1, 0.15) + norm.logpdf(spin_2z, -0.3, 0.15)

    both = dist.Normal(jnp.array([0.1, -0.3]), 0.15).to_event(1)
    for spins in (typed, AlignedSpins(components=typed), AlignedSpins(components=both)):
        assert log_vt(spins) == pytest.approx(np.log(v @ volumes @ w), abs=TABLE_ERROR)
    alike = AlignedSpins(components=dist.Normal(0.1, 0.15))
    assert log_vt(alike) == pytest.approx(np.log(w @ volumes @ w), abs=TABLE_ERROR)


class Triangle:
    """A part as a user would write it."""

    def __init__(self, centre, width):
        self.centre, self.width = centre, width

    def __call__(self, m1):
        return jnp.log(jnp.maximum(1 - abs(m1 - self.centre) / self.width, 0) / self.width)

    def rule(self, window):
        bounds = [self.centre + k * self.width for k in (-1, 0, 1)]
        m1, widths = window.panels(bounds, 8)
        return Rule((m1,), widths * jnp.exp(self(m1)))


def test_a_part_of_ones_own_beside_a_function(float64):
    def log_vt(p):
        return term_of().log_vt(masses=(Triangle(p[0], p[1]), lambda q: p[2] * jnp.log(q)))

    def density(m1, q, z):
        return np.log(stats.triang(0.5, 19.95, 0.1).pdf(m1) * q**2)

    expected = brute.log_vt(term_of().model, density, m1=[19.95, 20, 20.05])
    assert_right(log_vt, [20.0, 0.05, 2.0], expected)


@pytest.mark.slow
def test_a_narrow_part_beside_spins_that_depend_on_everything(float64):
    def spins(chi_eff, m1, q, z):
        return norm.logpdf(chi_eff, m1 / 200 + 0.2 * (1 - q) * z, 0.15)

    def log_vt(mean):
        return term_of().log_vt(masses=(dist.Normal(mean, 1e-3), RATIO), spins=spins)

    def true(mean):
        return brute.log_vt(
            term_of().model,
            lambda m1, q, z, chi_eff: np.log(2 / 2e-3) + spins(chi_eff, m1, q, z),
            m1=[mean - 1e-3, mean + 1e-3],
            m2=lambda m1: [m1 / 2],
            spins=brute.chi_eff_rule(count=32),
            counts=(2, 12, 16),
        )

    value, slope = jax.jit(jax.value_and_grad(log_vt))(40.0)
    assert value == pytest.approx(true(40.0), abs=1e-3)
    assert slope == pytest.approx((true(40.1) - true(39.9)) / 0.2, rel=5e-3)


def test_a_process_on_2000_nodes_has_a_gradient_in_every_one(float64):
    nodes = np.linspace(3, 100, 2000)
    logs = -2 * np.log(nodes) + np.random.default_rng(0).normal(size=2000)

    def part(values):
        return term_of().log_vt(masses=(Interpolated(nodes=nodes, log_density=values), EQUAL))

    def typed(values):
        def primary(m1):
            return jnp.interp(m1, nodes, values, left=-jnp.inf)

        return term_of().log_vt(masses=(primary, EQUAL), edges={"m1": nodes})

    m1, widths = brute.rule(nodes, 6)
    found = vt_at(m1) * widths * np.exp(np.interp(m1, nodes, logs))
    share = (m1.reshape(-1, 6) - nodes[:-1, None]) / np.diff(nodes)[:, None]
    right, left = ((found.reshape(-1, 6) * x).sum(axis=1) for x in (share, 1 - share))
    expected = (np.append(left, 0) + np.append(0, right)) / found.sum()
    for log_vt in (part, typed):
        value, slopes = jax.jit(jax.value_and_grad(log_vt))(logs)
        assert value == pytest.approx(np.log(found.sum()), abs=2e-4)
        np.testing.assert_allclose(slopes, expected, rtol=2e-2)


@pytest.mark.slow
@pytest.mark.parametrize("offset", [-200.0, 0.0, 200.0])
def test_a_grid_may_be_steep_and_far_from_normalised(offset, precision):
    nodes, logs = np.array([10.0, 30.0, 31.0, 50.0, 70.0]), np.array([-400, 0, -3, -90, -np.inf])
    m1, widths = brute.rule(np.linspace(10, 50, 161), 8)
    expected = np.log(vt_at(m1) @ (widths * np.exp(np.interp(m1, nodes[:-1], logs[:-1]))))
    step = jax.value_and_grad(
        lambda x: term_of().log_vt(masses=(Interpolated(nodes=nodes, log_density=x), EQUAL))
    )
    value, slopes = jax.jit(step)(logs + offset)
    assert (value - offset, slopes.sum()) == pytest.approx((expected, 1), abs=3e-4)
    pixel = Pixels(edges=[[30.0, 30.001]], log_density=jnp.array([offset]))
    value = jax.jit(lambda: term_of().log_vt(masses=(pixel, EQUAL)))()
    assert value - offset == pytest.approx(np.log(1e-3 * vt_at(30.0)), abs=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("log_masses", [False, True])
def test_100_by_100_pixels_have_the_vt_of_their_bins(log_masses, float64):
    first = np.geomspace(4, 100, 101)
    second = first if log_masses else np.linspace(0.5, 1, 101)
    logs = np.random.default_rng(1).normal(size=(100, 100))

    def pixels(values):
        return Pixels(edges=[first, second], log_density=values, log_masses=log_masses)

    # Two Gauss nodes on each side of a pixel, in ln m1 and in q or ln m2, which ends at ln m1.
    log_m1, widths = brute.rule(np.log(first), 2)
    m1, ends = np.exp(log_m1)[:, None], np.minimum(np.log(second)[:, None], log_m1)
    places, heights = brute.rule(ends if log_masses else second, 2)
    q = np.exp(places) / m1 if log_masses else places
    weights = widths[:, None] * heights * (1 if log_masses else m1)
    areas, volumes = (
        x.reshape(100, 2, 100, 2).sum(axis=(1, 3)) for x in (weights, weights * vt_at(m1, q))
    )
    found = volumes * np.exp(logs)
    # The default table is 0.4 % off in the farthest corner, which hardly counts in any VT.
    term = SelectionTerm(term_of().model, mass_range=(2, 100), z_max=1.9, resolution={"pdet": 1.3})
    value, slopes = jax.jit(jax.value_and_grad(lambda x: term.log_vt(masses=pixels(x))))(logs)
    assert value == pytest.approx(np.log(found.sum()), abs=2e-4)
    np.testing.assert_allclose(slopes, found / found.sum(), rtol=3e-3, atol=1e-12)
    bins = {"mass_ratio": second}
    if log_masses:
        bins = {"mass_2_source": second, "masses": lambda m1, q: -jnp.log(m1 * q)}
    for row in (0, 49, 98):
        binned = term.binned_vt(mass_1_source=first[row : row + 3], **bins) * areas[row : row + 2]
        np.testing.assert_allclose(binned, volumes[row : row + 2], rtol=1e-3)
    jacobian = -np.log(0.801 * first[60]) if log_masses else 0
    column = np.searchsorted(second, 0.801 * first[60] if log_masses else 0.801) - 1
    assert pixels(logs)(first[60] * (1 + 1e-9), 0.801) == pytest.approx(logs[60, column] + jacobian)


def test_a_rate_on_a_grid(float64):
    nodes, logs = np.linspace(0, 1.5, 31), np.random.default_rng(2).normal(size=31)
    for rate, log_rate in (
        (Interpolated(nodes=nodes, log_density=logs), lambda z: np.interp(z, nodes, logs)),
        (Pixels(edges=[nodes], log_density=logs[1:]), lambda z: logs[np.searchsorted(nodes, z)]),
    ):
        expected = brute.log_vt(
            term_of().model,
            lambda m1, q, z, log_rate=log_rate: bump(m1, q) + log_rate(z),
            m1=[2, 35, 70],
            z=nodes,
            counts=(16, 20, 5),
        )
        assert term_of().log_vt(masses=bump, rate=rate) == pytest.approx(expected, abs=2e-4)


def test_traced_bounds_that_leave_the_range_are_reported():
    def beyond(high):
        return term_of().estimate(masses=(dist.Uniform(60.0, high), EQUAL)).beyond_range

    inside, outside = jax.jit(jax.vmap(beyond))(jnp.array([99.0, 120.0]))
    kept, lost = (vt_at(x) @ w for x, w in (brute.rule(b, 12) for b in ([60, 100], [100, 120])))
    assert (inside, outside) == (0, pytest.approx(lost / kept, rel=0.02))


class Flat:
    def __call__(self, m1):
        return 0.0

    def rule(self, window):
        return window.panels([5, 50], 8)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: {"masses": (Flat(), RATIO)}, "must return a jaxpdet.population.Rule"),
        (lambda: {"masses": (dist.Poisson(30.0), RATIO)}, "is discrete"),
        (lambda: {"masses": Pixels(edges=[[5, 9]], log_density=[0.0])}, "event shape"),
        (lambda: Pixels(edges=[[5, 9], [0, 1]], log_density=[0.0]), r"the shape \(1, 1\)"),
        (lambda: Pixels(edges=[[-1, 2]] * 2, log_density=[[0]], log_masses=True), "not their log"),
        (lambda: Interpolated(nodes=[9, 5], log_density=[0, 0]), "rising"),
        (lambda: {"joint": lambda m1, q, z: normal(m1, 9, 1), "normalised": True}, "no norm"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(InputError, match=message):
        term_of().log_vt(**make())


def test_samples_cannot_be_reweighted_to_a_point_mass():
    row = {"mass_1_source": [30.0], "mass_ratio": [0.9], "redshift": [0.1], "log_prior": [0.0]}
    with pytest.raises(InputError, match=r"masses\[1\] holds a point mass"):
        Events([row]).log_likelihood(Population(masses=(PEAK, mixed(0.5, EQUAL, RATIO))))
