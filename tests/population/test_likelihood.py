"""Both halves together, and sums over more samples than fit in one pass."""

import pickle
from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import jaxpdet
from benchmarks.gwtc4_by_hand import MEDIAN
from jaxpdet import Cosmology, Likelihood
from jaxpdet.errors import InputError, JaxpdetWarning
from jaxpdet.injections import SpinLaw, simulate
from jaxpdet.population import AlignedSpins, Events, InjectionTerm, PowerLawPeak, PowerLawRate
from jaxpdet.population.reweight import blocks
from tests.devices import run_on_devices
from tests.population import gwtc4
from tests.population.brute_force import LVK, rule
from tests.population.made_up_events import made_up

BOX = {"mass_range": (3.0, 100.0), "z_max": 1.5}
MODEL = jaxpdet.load("cbc_pdet-2026-o3")
TERM = jaxpdet.SelectionTerm(MODEL, **BOX)
POPULATION = gwtc4.from_parts(MEDIAN)
# Where the masses are not what is tested: theirs take seconds to compile for each set of events.
PLAIN = replace(POPULATION, masses=lambda m1, q: jnp.log(100 * q / m1**3))


@pytest.fixture(scope="module")
def campaign():
    return simulate(MODEL, draw="o3-bbh", total_generated=200_000, seed=1)


def printed_log_weights(p, table):
    """The GWTC-4 population over the prior, from its printed formulas and none of our code."""
    m1, q, z = (table[name] for name in ("mass_1_source", "mass_ratio", "redshift"))
    low, nodes = p["m1_low"], gwtc4.primary_nodes(p)[0]
    widths = gwtc4.primary_nodes(p, only_widths=True)

    def log_primary(m):
        slope = np.where(np.append(m, nodes) < p["m_break"], p["alpha_1"], p["alpha_2"])
        power, at_nodes = np.split((np.append(m, nodes) / p["m_break"]) ** -slope, [len(m)])
        logs = [np.log(power / (at_nodes @ widths))]
        logs += [
            gwtc4._cut_gaussian(p[f"mu_{i}"], p[f"sigma_{i}"], low, 300).logpdf(m) for i in "12"
        ]
        shares = np.array([[p["lambda_0"], p["lambda_1"], 1 - p["lambda_0"] - p["lambda_1"]]]).T
        return special.logsumexp(logs, 0, shares) + gwtc4._log_taper(m, low, p["delta_m1"])

    def log_secondary(m):
        return p["beta_q"] * np.log(m) + gwtc4._log_taper(m, p["m2_low"], p["delta_m2"])

    inside = (m1 > low) & (m1 * q > p["m2_low"])
    m1 = np.where(inside, m1, 50.0)
    top = np.minimum(p["m2_low"] + p["delta_m2"], m1)
    bounds = [top - (top - p["m2_low"]) * x for x in (1, 0.7, 0.4, 0.15, 0.05, 0.01, 1e-3, 0)]
    m2, steps = rule(bounds + [top * (m1 / top) ** x for x in (0.3, 0.7, 1)], 12)
    log = log_primary(m1) - special.logsumexp(log_primary(nodes), b=widths) + np.log(m1)
    log += log_secondary(m1 * q) - special.logsumexp(log_secondary(m2), 1, steps)
    size = gwtc4._cut_gaussian(p["mu_chi"], p["sigma_chi"], 0, 1).logpdf
    tilt = gwtc4._cut_gaussian(p["mu_t"], p["sigma_t"], -1, 1).logpdf
    aligned = np.log(p["zeta"]) + tilt(table["cos_tilt_1"]) + tilt(table["cos_tilt_2"])
    log += (
        size(table["a_1"]) + size(table["a_2"]) + np.logaddexp(aligned, np.log((1 - p["zeta"]) / 4))
    )
    log += np.log(
        4e-9 * np.pi * LVK.differential_comoving_volume(z).value * (1 + z) ** (p["kappa"] - 1)
    )
    return np.where(inside, log - table["log_prior"], -np.inf)


@pytest.mark.slow
def test_the_gwtc4_model_over_its_prior_against_its_printed_formulas(precision):
    tables = made_up([1000] * 6)
    events, draws = Events(tables), gwtc4.draw_prior(12, mass_width=0.01, spin_width=0.01, seed=2)
    per_event = jax.jit(lambda p: events.estimate(gwtc4.from_parts(p)).per_event)
    for row in range(12):
        p = {name: column[row] for name, column in draws.items()}
        expected = [special.logsumexp(printed_log_weights(p, x)) - np.log(1000) for x in tables]
        np.testing.assert_allclose(per_event(p), expected, atol=2e-4, rtol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("has_cosmology", [False, True])
@pytest.mark.mostly_compiles
def test_first_and_second_derivatives_match_finite_differences(has_cosmology, float64):
    events = Events(made_up([1000] * 6))
    p = MEDIAN | ({"H0": 72.0} if has_cosmology else {})

    def log_likelihood(x):
        at = dict(zip(p, x, strict=True))
        cosmology = Cosmology(H0=at["H0"]) if has_cosmology else None
        return events.log_likelihood(gwtc4.from_parts(at), cosmology=cosmology)

    at, step = np.array(list(p.values())), jax.jit(jax.value_and_grad(log_likelihood))
    steps = 1e-5 * np.eye(len(at))
    expected = [(step(at + x)[0] - step(at - x)[0]) / 2e-5 for x in steps]
    np.testing.assert_allclose(step(at)[1], expected, rtol=1e-5, atol=1e-7)
    if not has_cosmology:
        way = np.random.default_rng(0).normal(0, 1, len(at)) * (np.array(list(p)) != "m_break")
        bend = jax.jit(lambda x: jax.jvp(jax.grad(log_likelihood), (x,), (way,))[1])(at)
        expected = (step(at + 1e-6 * way)[1] - step(at - 1e-6 * way)[1]) / 2e-6
        np.testing.assert_allclose(bend, expected, rtol=1e-4, atol=1e-4)


def peaked(x):
    masses = PowerLawPeak(
        alpha=x[0], beta_q=1, m_min=4, m_max=90, lambda_peak=0.1, mu_m=x[1], sigma_m=4, delta_m=5
    )
    return {"masses": masses, "spins": POPULATION.spins, "cosmology": Cosmology(H0=x[2])}


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_chunks_give_the_sum_of_one_pass(monkeypatch, float64):
    events, at = Events(made_up([2500, 700, 1300, 9000])), jnp.array([3.0, 33.0, 70.0])

    def run(x):
        estimate = events.estimate(**peaked(x))
        return estimate.log_likelihood + estimate.variance

    whole = jax.jit(jax.value_and_grad(run))(at)
    monkeypatch.setitem(blocks._CHUNK, "cpu", 5000)
    chunked = jax.jit(jax.value_and_grad(lambda x: run(x)))
    assert "scan" in str(jax.make_jaxpr(lambda x: run(x))(at))
    np.testing.assert_allclose(np.hstack(chunked(at)), np.hstack(whole), rtol=1e-10)
    assert run(at) == pytest.approx(float(whole[0]), rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("devices", "processes"), [(3, 1), (1, 2)])
def test_several_devices_give_the_result_of_one(devices, processes):
    script = """
        import pickle
        from jaxpdet.population import DefaultSpins, Events, PowerLawRate
        from tests.population.made_up_events import made_up

        def step(events):
            def run(x):
                spins = DefaultSpins(alpha_chi=x[0], beta_chi=4.0, zeta=0.5, sigma_t=1.0)
                masses = lambda m1, q: -x[1] * jax.numpy.log(m1 / q)
                rate = PowerLawRate(kappa=x[2])
                return events.log_likelihood(masses=masses, spins=spins, rate=rate)

            return jax.jit(jax.value_and_grad(run))

        tables, at = made_up([5000, 9000, 3000, 8000]), np.array([1.5, 2.0, 3.0])
        shared = step(pickle.loads(pickle.dumps(Events(tables, devices="all"))))
        text = shared.lower(at).compile().as_text()
        alone = step(Events(tables))
        results = [np.hstack(jax.tree.map(np.asarray, f(at))) for f in (shared, alone)]
        report([*results, "all-gather" in text])
    """
    for shared, alone, is_shared in run_on_devices(script, devices=devices, processes=processes):
        assert is_shared
        np.testing.assert_allclose(shared, alone, rtol=1e-10)


def test_the_events_take_the_limits_of_the_term():
    tables = made_up([300, 200])
    tables[0]["redshift"][:100] += 1.5
    likelihood = pickle.loads(pickle.dumps(Likelihood(Events(tables), TERM)))
    events, log_vt = (
        Events(tables, **BOX).log_likelihood(PLAIN),
        TERM.estimate(PLAIN).log_vt,
    )
    assert Events(tables).log_likelihood(PLAIN) > events + 0.1
    at_rate = events + 2 * np.log(3.0) - 3 * np.exp(log_vt)
    for rate, expected in ((None, events - 2 * log_vt), (3.0, at_rate)):
        with pytest.warns(JaxpdetWarning, match="reaches beyond mass_range"):
            found = likelihood.log_likelihood(PLAIN, local_rate=rate)
        assert found == pytest.approx(float(expected))


@pytest.mark.parametrize(
    "limit", [{"z_max": 1.9}, {"mass_range": (2.0, 100.0)}, {"cosmology": Cosmology(H0=70.0)}]
)
def test_halves_that_differ_are_refused(limit, campaign):
    for term in (TERM, InjectionTerm(campaign, **BOX)):
        with pytest.raises(InputError, match=f"differ in their {next(iter(limit))}"):
            Likelihood(Events(made_up([9]), **limit), term)


def test_a_plain_call_warns_as_the_term_does():
    wide = {"masses": lambda m1, q: -((m1 / 80) ** 2) + 0 * q}
    likelihood = Likelihood(Events(made_up([9])), TERM)
    with pytest.warns(JaxpdetWarning, match="reaches beyond mass_range"):
        likelihood.log_likelihood(**wide, spins=POPULATION.spins)


def test_injections_need_limits_that_they_cover(campaign):
    events = Events(made_up([9]))
    with pytest.raises(InputError, match="Neither half has a mass_range"):
        Likelihood(events, InjectionTerm(campaign))
    for beyond, message in [
        ({"mass_range": (3, 300)}, "3 to 300 Msun, but the found injections span 2.* to 99"),
        ({"mass_range": (1, 100)}, "1 to 100 Msun, but the found injections span 2"),
        ({"z_max": 2.3}, "z_max is 2.3, but the draws end at 1.9"),
    ]:
        with pytest.warns(JaxpdetWarning, match=message):
            Likelihood(events, InjectionTerm(campaign, **BOX | beyond))
    taken = Likelihood(Events(made_up([9]), mass_range=(3, 40), z_max=1.5), InjectionTerm(campaign))
    cut = InjectionTerm(campaign, mass_range=(3, 40), z_max=1.5)
    assert taken.term.log_vt(PLAIN) == cut.log_vt(PLAIN)


def test_an_event_with_no_sample_inside_is_named():
    tables = dict(zip(["GW1", "GW2", "GW3"], made_up([50] * 3), strict=True))
    with pytest.warns(JaxpdetWarning, match="No sample of event 'GW3' lies inside this population"):
        Likelihood(Events(tables), TERM).log_likelihood(replace(PLAIN, m_min=3.0, m_max=14.0))
    tables["GW2"]["mass_ratio"] /= 20
    with pytest.raises(InputError, match=r"event 'GW2' lies within mass_range=\(3.0, 100.0\)"):
        Likelihood(Events(tables), TERM)


def test_the_cut_is_on_the_variance_of_both_halves(campaign):
    events, term = Events(made_up([200] * 5)), InjectionTerm(campaign, **BOX)
    estimate = Likelihood(events, term).estimate(PLAIN)
    parts = estimate.events.variance, 25 * term.estimate(PLAIN).log_vt_variance
    assert estimate.variance == pytest.approx(float(sum(parts)))
    assert min(parts) > 0.02 * estimate.variance
    above, below = (
        Likelihood(events, term, max_variance=share * float(estimate.variance)).log_likelihood(
            PLAIN
        )
        for share in (1.01, 0.99)
    )
    assert (above, below) == (estimate.log_likelihood, -np.inf)


@pytest.mark.slow
def test_each_event_may_have_its_own_spin_prior():
    tables = dict(zip("ab", made_up([400, 300]), strict=True))
    for name in ("a_1", "a_2"):
        tables["b"][name] /= 2
    laws = {"a": SpinLaw(maximum=1.0), "b": SpinLaw(maximum=0.5)}
    given = {"masses": PLAIN.masses, "spins": dist.Normal(0.0, 0.1)}
    alone = [Events([tables[x]], prior_spins=laws[x]).log_likelihood(**given) for x in "ab"]
    np.testing.assert_allclose(
        Events(tables, prior_spins=laws).estimate(**given).per_event, alone, atol=1e-5
    )
    with pytest.raises(InputError, match="must name each event once; it differs in 'b'"):
        Events(tables, prior_spins={"a": laws["a"]})


def effective(mean, correlation):
    def spins(chi_eff, chi_p):
        centre = 0.3 + correlation * chi_eff
        size = dist.TruncatedNormal(centre, 0.13, low=0.0, high=1.0).log_prob(jnp.clip(chi_p, 0, 1))
        return dist.Normal(mean, 0.11).log_prob(chi_eff) + size

    return spins


REAL_BOX = {"mass_range": (3.0, 100.0), "z_max": 1.9}


@pytest.fixture(scope="module")
def real_injections(data):
    """It keeps the rows' density in each set of spin coordinates, which is slow to work out."""
    return InjectionTerm(
        jaxpdet.read_injections(data / "o3-bbh-found.h5", draw="o3-bbh"), **REAL_BOX
    )


@cache
def against_injections(injections, model, spins_of):
    """From the arguments of `spins_of` to the difference in ln VT, and its standard deviation."""
    term = jaxpdet.SelectionTerm(jaxpdet.load(model), **REAL_BOX)

    @jax.jit
    def compare(*arguments):
        population = jaxpdet.Population(
            masses=POPULATION.masses,
            rate=PowerLawRate(kappa=2.9),
            spins=spins_of(*arguments),
            m_max=100.0,
        )
        theirs = injections.estimate(population)
        variance = theirs.log_vt_variance + term.log_vt_variance(population)
        return term.log_vt(population) - theirs.log_vt, jnp.sqrt(variance)

    return compare


def aligned(mean, width):
    return AlignedSpins(components=dist.Normal(mean, width))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "spins", "arguments"),
    [
        ("o3-precessing", effective, (0.06, 0.0)),
        ("o3-precessing", effective, (0.25, 0.6)),
        ("o3-precessing", effective, (-0.2, -1.0)),
        ("o3", aligned, (0.15, 0.2)),
    ],
)
def test_the_term_and_the_real_injections_agree_in_other_spins(
    real_injections, model, spins, arguments, float64
):
    difference, error = against_injections(real_injections, model, spins)(*arguments)
    assert error < 0.03
    assert abs(difference) < stats.norm.isf(0.005) * error


def test_the_dates_of_the_events_are_those_of_the_runs():
    def likelihood(model, *more):
        names = ["GW150914", "GW170823", *(f"GW1907{day:02d}_120000" for day in range(1, 20))]
        events = Events(dict(zip([*names, *more], made_up([9] * 23), strict=False)))
        return Likelihood(events, jaxpdet.SelectionTerm(jaxpdet.load(model), **BOX))

    likelihood("gwtc3", "GW200322_091133")
    likelihood("gwtc4", "GW230529_181500")
    likelihood("o4a", "simulated")
    with pytest.warns(JaxpdetWarning, match="No event is from o4a, which gwtc4-v2 includes"):
        likelihood("gwtc4")
    with pytest.warns(JaxpdetWarning, match="2 of the events, such as GW150914, are from none"):
        likelihood("o3")
