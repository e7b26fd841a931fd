"""What the term says about its own errors, and where it runs."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxpdet
from benchmarks import accuracy
from jaxpdet import JaxpdetWarning, Population, SelectionTerm
from jaxpdet.errors import ConvergenceError, InputError
from jaxpdet.population import (
    DefaultSpins,
    Events,
    InjectionTerm,
    PowerLawPeak,
    expected_count,
)
from tests.campaigns import real
from tests.lowering import assert_stays_on_device
from tests.population import brute_force as brute
from tests.population.terms import bump, normal, term_of

BOX = {"mass_range": (2.0, 100.0), "z_max": 1.9}


def needle(m1, q):
    return normal(m1, 41.0, 0.012)


def test_a_coarse_grid_reports_its_error_and_refines_itself(float64):
    model, term = term_of().model, term_of()
    expected = brute.log_vt(model, lambda m1, q, z: needle(m1, q), m1=[40.92, 41.08])
    error = abs(term.log_vt(masses=needle) - expected)
    assert 1e-2 < error <= term.quadrature_error(masses=needle) < 5 * error
    with pytest.warns(JaxpdetWarning, match=r"quadrature error .* m1.*term\.refined"):
        SelectionTerm(model, **BOX).log_vt(masses=needle)
    finer = term.refined(masses=needle, tolerance=3e-4)
    assert finer.log_vt(masses=needle) == pytest.approx(expected, abs=3e-4)
    assert finer.resolution["z"] == 1


@pytest.mark.slow
def test_an_undeclared_jump_is_noticed_and_cannot_be_refined_away(float64):
    def cut(m1, q):
        return jnp.where(m1 < 37.3, bump(m1, q), -jnp.inf)

    term = term_of()
    error = abs(term.log_vt(masses=cut) - term.log_vt(masses=bump, m_max=37.3))
    assert 1e-4 < error <= term.quadrature_error(masses=cut)  # the scan finds it to within a step
    assert term.quadrature_error(masses=cut, edges={"m1": [37.3]}) < 1e-4
    with pytest.raises(ConvergenceError, match="Declare any jump"):
        term.refined(masses=cut, tolerance=1e-9)


@pytest.mark.parametrize("name", ["o3-v1", "o2"])  # one box, and a record of evidence
def test_the_share_from_outside_the_domain_is_measured_and_warned_of(float64, name):
    def heavy(m1, q):
        return normal(m1, 100.0, 15.0) + 4 * jnp.log(q)

    term = SelectionTerm(jaxpdet.load(name), mass_range=(2.0, 200.0), z_max=1.5)
    parts = [
        brute.log_vt(term.model, lambda m1, q, z: heavy(m1, q), m1=ends, z=(0, 0.3, 1.5))
        for ends in ([30, 100], [100, 200])
    ]
    share = np.exp(parts[1] - np.logaddexp(*parts))
    assert term.outside_domain_fraction(masses=heavy) == pytest.approx(share, abs=0.02)
    with pytest.warns(JaxpdetWarning, match="% of VT comes from outside the domain") as said:
        term.log_vt(masses=heavy)
    assert {warning.filename for warning in said} == {__file__}


def test_the_share_follows_a_gap_between_two_kinds_of_data():
    term = SelectionTerm(jaxpdet.load("o3"), mass_range=(1.0, 100.0), z_max=1.0, check=False)
    masses = dist.Uniform(65.0, 75.0), dist.Delta(0.03)  # too heavy for the NSBH counts
    assert term.outside_domain_fraction(masses=masses) == pytest.approx(1, abs=0.02)
    masses = dist.Uniform(8.0, 12.0), dist.Delta(0.15)
    assert term.outside_domain_fraction(masses=masses) < 0.01


@pytest.mark.slow
def test_a_population_that_the_range_cuts_off_is_warned_of():
    term = SelectionTerm(jaxpdet.load("o3"), mass_range=(2.0, 40.0), z_max=1.9)
    with pytest.warns(JaxpdetWarning, match="reaches beyond mass_range"):
        term.log_vt(masses=bump)
    assert np.isfinite(term.log_vt(masses=bump, m_max=40.0))  # meant to stop, so no warning


@pytest.mark.slow
def test_the_variance_is_that_of_models_drawn_from_the_fit(float64):
    model = jaxpdet.load("o3")
    normals = np.random.default_rng(0).normal(size=(600, len(model.uncertainty.modes)))

    def refitted(normal):
        # Only differences count, and they need few nodes.
        return SelectionTerm(model.perturbed(normal), **BOX, resolution=0.6).log_vt(masses=bump)

    small = 0.1 * normals[:50]
    exact, exact_small = np.split(jax.lax.map(refitted, np.concatenate([normals, small])), [600])
    spread = float(np.std(exact))
    assert np.sqrt(term_of().log_vt_variance(masses=bump)) == pytest.approx(spread, rel=0.1)
    # The perturbation is the first order, so its error must fall as the square of the step.
    linear = jax.lax.map(lambda x: term_of().log_vt(masses=bump, perturbation=x), small)
    assert np.std(linear - exact_small) < 0.1**2 * spread / 2


def lvk(term, p):
    masses = PowerLawPeak(
        alpha=p[0], beta_q=1.1, m_min=p[1], m_max=p[2], lambda_peak=0.04, mu_m=34.0, sigma_m=3.6,
        delta_m=4.8,
    )  # fmt: skip
    spins = DefaultSpins(alpha_chi=p[3], beta_chi=4.0, zeta=0.7, sigma_t=0.8)
    return term.log_vt(masses=masses, spins=spins, m_min=p[1])


START = np.array([3.4, 5.1, 87.0, 1.6])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gwtc5", "o3-precessing"])
def test_float32_is_within_1e_3_of_float64(name):
    results = []
    for x64 in (True, False):
        with jax.enable_x64(x64):
            value, slopes = jax.jit(jax.value_and_grad(lambda p: lvk(term_of(name), p)))(START)
            results.append(np.append(value, slopes))
    assert results[1].dtype == np.float32
    np.testing.assert_allclose(results[1], results[0], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_term_lowers_for_accelerators(platform):
    def both(p):
        cosmology = jaxpdet.Cosmology(H0=p[2])
        return lvk(term_of(), p) + term_of().log_vt(masses=bump, cosmology=cosmology)

    assert_stays_on_device(jax.jit(jax.value_and_grad(both)), platform, jnp.asarray(START))


@pytest.mark.slow
def test_five_runs_are_the_same_program_as_one_and_transfer_nothing():
    def program(name):
        return jax.jit(jax.grad(lambda k: term_of(name).log_vt(masses=bump, rate=lambda z: k * z)))

    slope = jnp.ones(())
    one, five = (program(name).lower(slope).compile() for name in ("o3", "gwtc5"))
    assert five.cost_analysis()["flops"] == one.cost_analysis()["flops"] > 0
    with jax.transfer_guard("disallow"):
        steeper = five(slope), one(slope)
    assert steeper[0] > steeper[1]  # O4 sees farther


def test_a_term_can_be_sent_to_a_worker():
    copy = pickle.loads(pickle.dumps(term_of()))
    assert copy.log_vt(masses=bump) == term_of().log_vt(masses=bump)


@pytest.mark.slow
def test_broad_populations_agree_with_the_real_injections(data):
    difference = accuracy.compare(accuracy.broad, accuracy.BROAD, errors=False)["difference"]
    assert len(difference) == 40
    assert abs(np.median(difference)) < 0.01
    assert np.std(difference, ddof=1) < 0.005


@pytest.mark.slow
def test_narrow_populations_are_exact_where_injections_are_noisy(data):
    result = accuracy.compare(accuracy.narrow, accuracy.NARROW)
    assert np.median(result["n_eff"]) < 1000
    assert result["quadrature"].max() < 1e-3
    assert np.std(result["difference"] * np.sqrt(result["n_eff"])) < 1.4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Expected masses"),
        ({"masses": bump, "mass": bump}, "Unknown argument 'mass'"),
        ({"masses": lambda m1: m1}, "must take m1, q"),
        ({"masses": lambda m1, q, alpha: m1}, "also asks for alpha"),
        ({"masses": lambda m1, q: jnp.log(m1 - 5)}, "returned NaN"),
        ({"masses": lambda m1, q: jnp.zeros(3)}, "broadcasts to"),
        ({"masses": lambda m1, m2: m1}, "m2 would be given q"),
        ({"joint": lambda z, m1, q: m1}, "z would be given m1"),
        ({"masses": lambda m1, q, z=0.0: m1}, "has a default for z"),
        ({"masses": bump, "m_min": 1.0}, "within mass_range"),
        ({"masses": bump, "edges": {"mass": 3}}, "keys among"),
        ({"masses": bump, "luminosity_distance": jnp.exp}, "does not fix the volume"),
        ({"masses": bump, "perturbation": [0.0]}, "one for each of"),
        ({"mixture": [(-1.0, Population(masses=bump))]}, "not a log"),
    ],
)
def test_a_bad_population_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        term_of().log_vt(**arguments)


def test_a_mass_model_that_leaves_the_range_is_not_cut_silently():
    def log_vt(m_min):
        fixed = {"alpha": 3, "beta_q": 1, "m_max": 80, "mu_m": 34, "sigma_m": 4, "delta_m": 3}
        return term_of().log_vt(masses=PowerLawPeak(**fixed, m_min=m_min, lambda_peak=0.1))

    assert np.isnan(jax.jit(jax.vmap(log_vt))(np.array([1.5, 2.0]))).tolist() == [True, False]


@pytest.mark.slow
def test_one_range_cuts_the_term_the_injections_and_the_events_alike(data, float64):
    box = {"mass_range": (5.0, 60.0), "z_max": 1.9}
    uncut = {"masses": lambda m1, q: -2.35 * jnp.log(m1), "spins": lambda x: normal(x, 0, 0.2)}
    ours = SelectionTerm(term_of().model, **box, check=False).log_vt(**uncut)
    assert InjectionTerm(real(), **box).log_vt(**uncut) == pytest.approx(float(ours), abs=0.02)
    row = {"mass_ratio": [0.5], "redshift": [0.1], "chi_eff": [0.0], "log_prior": [0.0]}
    with pytest.warns(JaxpdetWarning, match="events '0', '2' lies within mass_range"):
        events = Events([row | {"mass_1_source": [m1]} for m1 in (8.0, 30.0, 61.0)], **box)
    assert np.isfinite(events.estimate(**uncut).per_event).tolist() == [False, True, False]


def test_other_mistakes_are_named():
    with pytest.raises(InputError, match="depends on precession"):
        term_of("o3-precessing").log_vt(masses=bump, spins=lambda x: 0.0)
    with pytest.raises(InputError, match="Expected a model"):
        SelectionTerm("o3", **BOX)
    with pytest.raises(InputError, match="0 < low < high"):
        SelectionTerm(term_of().model, mass_range=(100, 2), z_max=1)
    assert np.isnan(jax.jit(lambda low: term_of().log_vt(masses=bump, m_min=low))(1.0))


@pytest.mark.parametrize("name", ["gwtc3", "o3-precessing"])
@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_compressed_modes_have_the_slopes_of_the_model(float64, name):
    model, spins = jaxpdet.load(name), DefaultSpins(alpha_chi=2, beta_chi=4, zeta=0.7, sigma_t=0.8)
    population = {"masses": lambda m1, q: -3 * jnp.log(m1), "spins": spins, "m_min": 5.0}
    exact, compressed = (
        jax.jit(jax.grad(function))(np.zeros(len(model.uncertainty.modes)))
        for function in (
            lambda x: SelectionTerm(model.perturbed(x), **BOX).log_vt(**population),
            lambda x: term_of(name).log_vt(**population, perturbation=x),
        )
    )
    assert np.linalg.norm(compressed - exact) < 0.02 * np.linalg.norm(exact)


@pytest.mark.slow
def test_a_sampled_cosmology_with_a_perturbation_has_its_gradient_in_float32():
    term = SelectionTerm(jaxpdet.load("o3"), mass_range=(3.0, 100.0), z_max=1.9, check=False)
    step = np.ones(len(term.model.uncertainty.modes))

    def log_vt(H0):
        cosmology = jaxpdet.Cosmology(H0=H0)
        return term.log_vt(masses=bump, cosmology=cosmology, perturbation=step.copy())

    with jax.enable_x64(False):
        both = jax.jit(jax.value_and_grad(log_vt))
        (below, _), (_, slope), (above, _) = map(both, (69.0, 70.0, 71.0))
    assert slope == pytest.approx(float(above - below) / 2, rel=2e-3)


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        ({"rate": lambda z: (1 + z) ** 0.5}, "must return the logarithm"),
        ({"masses": (dist.Uniform(20.0, 40.0), dist.Normal(1.3, 0.2))}, "and not of m2"),
    ],
)
def test_a_rate_without_its_logarithm_and_a_mass_for_a_ratio_are_named(slip, message):
    term = SelectionTerm(term_of().model, **BOX)
    with pytest.warns(JaxpdetWarning) as given:
        term.log_vt(**{"masses": (dist.Uniform(20.0, 40.0), dist.Uniform(0.5, 1.0))} | slip)
    assert message in str(given[0].message)


def test_a_model_is_not_taken_for_a_term():
    with pytest.raises(InputError, match="Expected a SelectionTerm first; got Model"):
        expected_count(term_of().model, masses=bump, local_rate=1.0)
