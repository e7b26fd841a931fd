"""Plain functions under jit: the term finds their features, or says that it has not."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm

from jaxpdet import JaxpdetWarning, SelectionTerm, sensitive_volume
from jaxpdet.population import ComponentSpins, GaussianSpins
from jaxpdet.population.describe.population import Population
from jaxpdet.population.integrate.blocks import Blocks
from tests.population import brute_force as brute
from tests.population.terms import bump, normal, term_of

RATIO = dist.DoublyTruncatedPowerLaw(2.0, 0.0, 1.0)
MASSES = dist.Normal(30.0, 4.0), RATIO


def spiked(x, place, width, mean, spread):
    return jnp.log(0.3 * norm.pdf(x, place, width) + 0.7 * norm.pdf(x, mean, spread))


def spiked_part(place, width, mean, spread):
    normals = dist.Normal(jnp.array([place, mean]), jnp.array([width, spread]))
    return dist.MixtureSameFamily(dist.Categorical(jnp.array([0.3, 0.7])), normals)


def linked(density):
    """The same, but so that the term cannot take it apart."""
    return lambda m1, q: jnp.log(jnp.exp(density(m1, q)) + 1e-30)


# A spike at a share `u` of a range, as a plain function and as a part.
SPIKES = {
    "m1": lambda u, w: (
        {
            "masses": linked(
                lambda m1, q: spiked(m1, 10 + 60 * u, 60 * w, 20, 4) + jnp.log(3 * q**2)
            )
        },
        {"masses": (spiked_part(10 + 60 * u, 60 * w, 20, 4), RATIO)},
    ),
    "m1 alone": lambda u, w: (
        {"masses": lambda m1, q: spiked(m1, 10 + 60 * u, 60 * w, 20, 4) + jnp.log(3 * q**2)},
        {"masses": (spiked_part(10 + 60 * u, 60 * w, 20, 4), RATIO)},
    ),
    "q": lambda u, w: (
        {
            "masses": linked(
                lambda m1, q: norm.logpdf(m1, 30, 4) + spiked(q, 0.3 + u / 2, w, 0.7, 0.2)
            )
        },
        {"masses": (MASSES[0], spiked_part(0.3 + u / 2, w, 0.7, 0.2))},
    ),
    "chi_eff": lambda u, w: (
        {"masses": MASSES, "spins": lambda x: spiked(x, u - 0.5, w, 0.1, 0.2)},
        {"masses": MASSES, "spins": spiked_part(u - 0.5, w, 0.1, 0.2)},
    ),
    "tilts": lambda u, w: (
        {
            "masses": MASSES,
            "spins": ComponentSpins(
                magnitudes=dist.Delta(0.5),
                tilts=lambda c1, c2: jnp.log(
                    0.6 * norm.pdf(c1, u - 0.5, w) * norm.pdf(c2, u - 0.5, w) + 0.1
                ),
            ),
        },
        {
            "masses": MASSES,
            "spins": GaussianSpins(mu_chi=0.5, sigma_chi=1e-6, mu_t=u - 0.5, sigma_t=w, zeta=0.6),
        },
    ),
}
FOUND = {"m1": 0.1 / 60, "m1 alone": 0.1 / 60, "q": 0.05, "chi_eff": 0.005, "tilts": 0.01}


@pytest.mark.slow
@pytest.mark.parametrize("kind", SPIKES)
def test_a_spike_is_found_or_else_the_error_is_large(kind):
    def compare(u, width):
        typed, part = SPIKES[kind](u, width)
        estimate = term_of().estimate(**typed, normalised=True)
        return abs(estimate.log_vt - term_of().log_vt(**part)), estimate.error

    widths = np.geomspace(1e-6, 0.05, 100)
    places = np.random.default_rng(0).random(100)
    off, error = map(np.array, jax.jit(jax.vmap(compare))(places, widths))
    assert off[widths >= FOUND[kind]].max() < 2e-3
    assert off.max() > 0.05
    assert np.all(error > np.minimum(off, 1) / 2 - 1e-4)


def test_a_burst_in_the_rate_is_found(float64):
    def rate(z):
        return normal(z, 0.43, 0.02)

    expected = brute.log_vt(
        term_of().model, lambda m1, q, z: bump(m1, q) + rate(z), m1=[2, 35, 70], z=[0.3, 0.43, 0.56]
    )
    estimate = term_of().estimate(masses=bump, rate=rate)
    assert abs(estimate.log_vt - expected) < estimate.error < 2e-3


@pytest.mark.slow
def test_scattered_points_know_when_they_are_too_few(float64):
    def joint(width):
        def density(m1, q, z, chi_eff):
            return jnp.log(norm.pdf(m1, 30 + 10 * chi_eff * q + z, width) + 1e-300) + normal(
                chi_eff, 0, 0.2
            )

        return density

    grid = brute.grid(term_of().model, m1=[5, 22, 30, 38, 60], spins=brute.chi_eff_rule(count=40))
    for width, least, most in ((5.0, 0, 5e-3), (0.02, 0.03, np.inf)):
        estimate = term_of().estimate(joint=joint(width))
        expected = grid.log_vt(joint(max(width, 1.5)))  # VT hardly changes below that
        assert least < estimate.error < most
        assert abs(estimate.log_vt - expected) < estimate.error


@pytest.mark.slow
def test_an_edge_among_scattered_points_has_its_gradient(float64):
    def density(m1, q, z, chi_eff, cut):
        log = bump(m1, q) + normal(chi_eff, 0.2 * q * z * m1 / 35, 0.2)
        return jnp.where(m1 < cut, log, -jnp.inf)

    def log_vt(cut):
        return term_of().log_vt(
            joint=lambda m1, q, z, chi_eff: density(m1, q, z, chi_eff, cut), edges={"m1": [cut]}
        )

    def true(cut):
        return brute.log_vt(
            term_of().model,
            lambda m1, q, z, chi_eff: density(m1, q, z, chi_eff, cut),
            m1=[4, cut],
            spins=brute.chi_eff_rule(),
        )

    assert jax.jit(jax.grad(log_vt))(37.0) == pytest.approx(
        (true(37.1) - true(36.9)) / 0.2, rel=0.02
    )


def test_a_sum_or_product_of_terms_is_taken_apart():
    def joint(m1, q, z, a_1, a_2, cos_tilt_1, cos_tilt_2):
        spins = (1 - a_1) * (a_2 - 2) * (2 + cos_tilt_1 * cos_tilt_2) / -3
        return bump(m1, q) - 2 * z + jnp.log(spins)

    blocks = Blocks.of(Population(joint=joint))
    assert [f.own for f in blocks.spins] == [("a_1",), ("a_2",), ("cos_tilt_1", "cos_tilt_2")]

    def whole(m1, q, z, a_1, a_2, cos_tilt_1, cos_tilt_2):
        return np.asarray(joint(*map(np.asarray, (m1, q, z, a_1, a_2, cos_tilt_1, cos_tilt_2))))

    assert Blocks.of(Population(joint=whole)).whole
    apart, scattered = (term_of().estimate(joint=f) for f in (joint, whole))
    assert apart.error < 2e-4
    assert abs(apart.log_vt - scattered.log_vt) < scattered.error < 0.02


def two_channels(m1, q, z, chi_eff, share=0.05, in_logs=False):
    light = normal(m1, 10, 1) + normal(chi_eff, 0, 0.1)
    heavy = normal(m1, 50, 1) + normal(chi_eff, 0.5, 0.05) + 2 * jnp.log1p(z)
    if in_logs:
        return jnp.logaddexp(light, jnp.log(share) + heavy) + 2 * jnp.log(q)
    return jnp.log((jnp.exp(light) + share * jnp.exp(heavy)) * q**2)


@cache
def channel_volumes():
    spins = brute.chi_eff_rule(count=80)
    grid = brute.grid(term_of().model, m1=[2, 5, 15, 44, 56], spins=spins, counts=(24, 12, 12))
    light, both = (np.exp(grid.log_vt(partial(two_channels, share=x))) for x in (0.0, 1.0))
    return light, both - light


@pytest.mark.slow
@pytest.mark.parametrize(("share", "in_logs"), [(0.05, False), (0.05, True), (0.0, False)])
def test_subpopulations_typed_as_one_joint_density_are_taken_apart(share, in_logs, float64):
    def log_vt(x):
        return term_of().log_vt(joint=partial(two_channels, share=x, in_logs=in_logs))

    (value, slope), (light, heavy) = jax.jit(jax.value_and_grad(log_vt))(share), channel_volumes()
    assert value == pytest.approx(np.log(light + share * heavy), abs=3e-4)
    assert slope == pytest.approx(heavy / (light + share * heavy), rel=1e-3)


@pytest.mark.parametrize(
    "change",
    [
        lambda m1, z, chi_eff: 0.4 * chi_eff * z * m1 / 100,
        lambda m1, z, chi_eff: -0.9 * jnp.exp(normal(m1, 35, 5) + normal(chi_eff, 0, 0.2) - z),
    ],
)
def test_an_addend_of_a_joint_density_may_be_negative(change, float64):
    def joint(m1, q, z, chi_eff):
        return bump(m1, q) + normal(chi_eff, 0, 0.3) + jnp.log(1 + change(m1, z, chi_eff))

    expected = brute.log_vt(term_of().model, joint, m1=[2, 35, 70], spins=brute.chi_eff_rule())
    assert term_of().log_vt(joint=joint) == pytest.approx(expected, abs=3e-3)


@pytest.mark.slow
def test_a_joint_density_that_does_not_come_apart_can_be_refined(float64):
    def joint(m1, q, z, chi_eff):
        return jax.jit(two_channels)(m1, q, z, chi_eff)

    light, heavy = channel_volumes()
    expected, coarse = np.log(light + 0.05 * heavy), term_of().estimate(joint=joint)
    assert 1e-3 < abs(coarse.log_vt - expected) < coarse.error
    assert term_of().refined(joint=joint).log_vt(joint=joint) == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_only_log_vt_has_a_gradient_and_jit_changes_nothing():
    def estimate(mean):
        return term_of().estimate(masses=linked(lambda m1, q: normal(m1, mean, 3.0) + jnp.log(q)))

    slopes = jax.jit(jax.jacrev(estimate))(97.0)
    assert slopes.log_vt < 0
    assert slopes[1:] == (0, 0, 0)
    traced, known = jax.jit(estimate)(97.0), estimate(97.0)
    np.testing.assert_allclose(traced, known, atol=1e-4)
    assert known.beyond_range == pytest.approx(0.18, abs=0.02)


def test_a_declared_norm_is_checked():
    term = SelectionTerm(term_of().model, mass_range=(2.0, 100.0), z_max=1.9)
    with pytest.warns(JaxpdetWarning, match="not normalised as declared"):
        term.log_vt(masses=bump, normalised=True)


def test_a_sensitive_volume_warns_outside_the_domain():
    model = term_of().model
    with pytest.warns(JaxpdetWarning, match="100% of the volume comes from outside the domain"):
        heavy = sensitive_volume(model, mass_1_source=650.0, mass_2_source=140.0)
    traced = jax.jit(lambda m: sensitive_volume(model, mass_1_source=m, mass_2_source=140.0))
    assert traced(650.0) == pytest.approx(float(heavy), rel=1e-5)


def _leaning(mean):
    return lambda m1, q, z=None, chi_eff=None: norm.logpdf(chi_eff, mean(m1, q), 0.1)


def _leaning_reference(log_spins, m2):
    return brute.log_vt(
        term_of().model,
        lambda m1, q, z, **_: np.where(q > 0.2, norm.logpdf(m1, 30.0, 3.0) - np.log(0.8), -np.inf),
        m1=[15, 45],
        m2=lambda m1: np.clip([0, *m2(m1), m1], 0.2 * m1, m1),
        spins=brute.chi_eff_rule(count=48),
        log_spins=log_spins,
        counts=(24, 12, 10),
    )


@pytest.mark.slow
@pytest.mark.parametrize("place", [0.7, 0.85])
def test_the_error_covers_a_ridge_of_the_spins_in_q(place):
    ridge = _leaning(lambda m1, q: 0.5 * jnp.exp(normal(q, place, 0.005)))
    estimate = term_of().estimate(
        masses=(dist.Normal(30.0, 3.0), dist.Uniform(0.2, 1.0)),
        spins=lambda chi_eff, q: ridge(None, q, chi_eff=chi_eff),
    )
    expected = _leaning_reference(ridge, lambda m1: m1 * (place + np.array([-0.02, 0, 0.02])))
    assert 5e-3 < abs(estimate.log_vt - expected) < estimate.error


@pytest.mark.slow
def test_a_jump_of_the_spins_in_m2_has_its_gradient():
    def spins_at(edge):
        return _leaning(lambda m1, q: 0.5 * (m1 * q > edge))

    def log_vt(edge):
        return term_of().log_vt(
            masses=(dist.Normal(30.0, 3.0), dist.Uniform(0.2, 1.0)),
            spins=lambda chi_eff, m1, q: spins_at(edge)(m1, q, chi_eff=chi_eff),
            edges={"m2": [edge]},
        )

    below, above = (_leaning_reference(spins_at(x), lambda m1, x=x: [x]) for x in (14.5, 15.5))
    # Scattered points leave a gradient some noise.
    assert jax.jit(jax.grad(log_vt))(15.0) == pytest.approx(above - below, rel=0.15)
