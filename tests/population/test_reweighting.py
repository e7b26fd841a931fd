import dataclasses
from functools import cache

import h5py
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpdet
from jaxpdet.errors import InputError
from jaxpdet.injections import Campaign, DrawLaw, SpinLaw
from jaxpdet.injections.readers import read_injections
from jaxpdet.kernels.quadrature import gauss_legendre
from jaxpdet.population import (
    ComponentSpins,
    DefaultSpins,
    GaussianChiEff,
    InjectionTerm,
    Population,
    PowerLawPeak,
    PowerLawRate,
)
from tests.population.terms import float64_is_slow

MODEL = jaxpdet.load("cbc_pdet-2026-o3")
LAW = DrawLaw(
    mass_1_edges=(10, 80), mass_1_slopes=(-1,), mass_2_range=(5, 80), mass_2_slope=1, z_max=1.0
)
AXIAL = dataclasses.replace(LAW, spin_1=SpinLaw(axial=True), spin_2=SpinLaw(axial=True))


def masses(m1, q, centre=35.0):
    return -0.5 * ((m1 - centre) / 4) ** 2 - 0.5 * ((q - 1) / 0.12) ** 2


def rate(z):  # dies away before the draws end
    return -((z / 0.45) ** 4)


POPULATION = Population(masses=masses, rate=rate, spins=GaussianChiEff(mu=0.3, sigma=0.12))


@cache
def integral(cosmology=jaxpdet.Cosmology(), stretch=0.0):  # noqa: B008
    """ln VT of POPULATION, straight from the model that the campaigns are simulated with."""
    rules = [gauss_legendre(24, *ends) for ends in ((15, 55), (0.4, 1), (0, 1), (-0.3, 0.9))]
    m1, q, z, chi_eff = np.meshgrid(*(rule[0] for rule in rules), indexing="ij", sparse=True)
    pdet = MODEL.pdet(
        mass_1_detector=m1 * (1 + z),
        mass_2_detector=q * m1 * (1 + z),
        luminosity_distance=cosmology.luminosity_distance(z) * (1 + z) ** stretch,
        chi_eff=chi_eff,
    )
    density = np.exp(masses(m1, q) + rate(z)) * stats.norm.pdf(chi_eff, 0.3, 0.12)
    terms = pdet * density * cosmology.differential_comoving_volume(z) / (1 + z)
    return np.log(MODEL.observing_time * np.einsum("abcd,a,b,c,d", terms, *(r[1] for r in rules)))


@pytest.fixture(scope="module")
def campaign():
    return jaxpdet.injections.simulate(MODEL, draw=LAW, total_generated=1_000_000, seed=1)


@pytest.fixture(scope="module")
def term(campaign):
    return InjectionTerm(campaign)


def assert_agrees(estimate, expected):
    error = np.sqrt(estimate.log_vt_variance)
    assert error < 0.03
    assert abs(estimate.log_vt - expected) < 3 * error


@float64_is_slow
def test_a_chi_eff_population_on_isotropic_draws(term, precision):
    estimate = jax.jit(lambda: term.estimate(POPULATION))()
    assert estimate.log_vt.dtype == precision
    assert_agrees(estimate, integral())


@pytest.mark.slow
def test_a_chi_eff_population_on_aligned_draws():
    aligned = jaxpdet.injections.simulate(MODEL, draw=AXIAL, total_generated=1_000_000, seed=2)
    assert_agrees(InjectionTerm(aligned).estimate(POPULATION), integral())
    with pytest.raises(InputError, match="rows have a density in spin_1z, spin_2z"):
        InjectionTerm(aligned).log_vt(masses=masses, spins=ComponentSpins(magnitudes=lambda a: 0.0))


@pytest.mark.slow
def test_another_cosmology_and_distance_law(term, float64):
    cosmology = jaxpdet.Cosmology(H0=90.0, Om0=0.5)
    assert abs(integral(cosmology) - integral()) > 0.2
    assert_agrees(term.estimate(POPULATION, cosmology=cosmology), integral(cosmology))
    estimate = term.estimate(
        POPULATION,
        cosmology=cosmology,
        luminosity_distance=lambda z: cosmology.luminosity_distance(z) * (1 + z),
    )
    assert_agrees(estimate, integral(cosmology, stretch=1.0))
    same = term.log_vt(POPULATION, cosmology=jaxpdet.Cosmology())
    assert same == pytest.approx(float(term.log_vt(POPULATION)), abs=1e-8)


@pytest.mark.slow
def test_gradients_match_finite_differences(term, float64):
    def log_vt(x):
        return term.log_vt(
            masses=lambda m1, q: masses(m1, q, x[0]),
            rate=rate,
            spins=GaussianChiEff(mu=x[1], sigma=0.12),
            cosmology=jaxpdet.Cosmology(H0=x[2]),
        )

    at, steps = np.array([35.0, 0.3, 70.0]), 1e-5 * np.eye(3)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(log_vt)))(
        np.vstack([at, at + steps, at - steps])
    )
    np.testing.assert_allclose(gradients[0], (values[1:4] - values[4:]) / 2e-5, rtol=1e-6)


def test_the_draw_law_itself_gives_the_binomial_answer(campaign, float64):
    def joint(m1, q, z, a_1, a_2, cos_tilt_1, cos_tilt_2):
        log_masses = jnp.log(2 * q * m1 / (m1**2 - 25) / np.log(8))
        return log_masses - 2 * np.log(2 * 0.998)

    estimate = InjectionTerm(campaign).estimate(joint=joint)
    found = len(campaign) / campaign.total_generated
    surveyed = LAW._redshift_norm * campaign.observing_time
    assert np.exp(estimate.log_vt) == pytest.approx(found * surveyed, rel=1e-9)
    assert estimate.n_eff == pytest.approx(len(campaign) / (1 - found), rel=1e-9)


def test_weights_multiply_and_z_max_cuts(campaign, term, float64):
    near = campaign.found["redshift"] < 0.3
    weighted = InjectionTerm(dataclasses.replace(campaign, weights=3.0 * near))
    cut = InjectionTerm(campaign, z_max=0.3).log_vt(POPULATION)
    assert weighted.log_vt(POPULATION) == pytest.approx(float(cut) + np.log(3), abs=1e-10)
    assert cut < term.log_vt(POPULATION) - 0.1


def test_a_mixture_of_unlike_spin_coordinates_adds(term, float64):
    spins = DefaultSpins(alpha_chi=2.0, beta_chi=4.0, zeta=0.5, sigma_t=1.0)
    other = Population(masses=masses, spins=spins)
    parts = 2 * np.exp(term.log_vt(POPULATION)) + 0.5 * np.exp(term.log_vt(other))
    assert np.exp(term.log_vt(mixture=[(2.0, POPULATION), (0.5, other)])) == pytest.approx(parts)


@pytest.mark.slow
def test_variances_match_the_scatter_of_repeated_campaigns(float64):
    # Half of these draws are found, so the 1 / N term of the variance matters too.
    law = dataclasses.replace(AXIAL, mass_1_edges=(30, 40), mass_2_range=(25, 40), z_max=0.25)
    repeats, total, events = 400, 500, 30
    draws = law.sample(repeats * total, seed=3)
    found = np.random.default_rng(4).random(repeats * total) < MODEL.pdet(**draws)
    # Rows of one length compile once: the missed ones are there with no weight.
    estimates = []
    for rows in np.arange(repeats * total).reshape(repeats, total):
        part = Campaign(
            found={name: column[rows] for name, column in draws.items()},
            weights=1.0 * found[rows],
            total_generated=total,
            observing_time=1.0,
            draw=law,
        )
        estimates.append(
            InjectionTerm(part).estimate(
                masses=lambda m1, q: -jnp.log(m1 - 25),
                spins=lambda chi_eff: jnp.log(1 - abs(chi_eff)),
            )
        )
    log_vt, variance, n_eff = np.array(estimates).T
    vt, within = np.exp(log_vt), 3 * np.sqrt(2 / repeats)
    local_rate = events / vt.mean()
    assert log_vt.var() == pytest.approx(variance.mean(), rel=within)
    assert vt.var() == pytest.approx(np.mean(vt**2 / n_eff), rel=within)
    assert np.var(-events * log_vt) == pytest.approx(events**2 * variance.mean(), rel=within)
    assert np.var(-local_rate * vt) == pytest.approx(
        np.mean((local_rate * vt) ** 2 * variance), rel=within
    )


@pytest.mark.slow
def test_real_injections_match_gwpopulation(data, float64):
    gwpopulation = pytest.importorskip("gwpopulation")
    with h5py.File(data / "o1o2o3-bbh-found.h5") as file:
        rows = {name: file[name][()] for name in file}
    models = gwpopulation.models
    redshift = models.redshift.PowerLawRedshift(z_max=1.9, cosmo_model="FlatLambdaCDM")
    parameters = {"alpha": 3.4, "beta": 1.1, "mmin": 5.1, "mmax": 87.0, "lam": 0.04, "mpp": 34.0}
    parameters |= {"sigpp": 3.6, "delta_m": 4.8, "lamb": 2.9, "H0": 67.9, "Om0": 0.3065}
    parameters |= {"xi_spin": 0.6, "sigma_spin": 1.2, "amax": 1, "alpha_chi": 1.6, "beta_chi": 4.1}
    theirs = gwpopulation.vt.ResamplingVT(
        [models.mass.SinglePeakSmoothedMassDistribution(), models.spin.iid_spin, redshift],
        rows,
        n_events=69,
    )
    fraction, variance = theirs.detection_efficiency(parameters)
    volume = redshift.normalisation(parameters) / 1e9 * rows["analysis_time"]
    ours = InjectionTerm(read_injections(data / "o1o2o3-bbh-found.h5"), z_max=1.9).estimate(
        masses=PowerLawPeak(
            alpha=3.4,
            beta_q=1.1,
            m_min=5.1,
            m_max=87.0,
            lambda_peak=0.04,
            mu_m=34.0,
            sigma_m=3.6,
            delta_m=4.8,
        ),
        rate=PowerLawRate(kappa=2.9),
        spins=DefaultSpins(alpha_chi=1.6, beta_chi=4.1, zeta=0.6, sigma_t=1.2),
    )
    assert np.exp(ours.log_vt) == pytest.approx(fraction * volume, rel=1e-3)
    assert ours.n_eff == pytest.approx(fraction**2 / variance, rel=1e-3)


def test_a_population_that_no_injection_reaches(term):
    estimate = term.estimate(masses=masses, spins=POPULATION.spins, m_min=200.0)
    assert (estimate.log_vt, estimate.n_eff) == (-np.inf, 0)


def test_what_cannot_be_reweighted_is_refused(campaign, term):
    with pytest.raises(InputError, match="Without spins= nothing spins"):
        term.log_vt(masses=masses)
    with pytest.raises(InputError, match=r"cosmology must be a jaxpdet\.Cosmology"):
        term.log_vt(POPULATION, cosmology="Planck15")
    with pytest.raises(InputError, match="Give both luminosity_distance and"):
        term.log_vt(POPULATION, luminosity_distance=lambda z: 4000 * z)
    with pytest.raises(InputError, match="Expected a Campaign"):
        InjectionTerm(MODEL)
    with pytest.raises(InputError, match="needs the density"):
        InjectionTerm(dataclasses.replace(campaign, draw=None, log_draw_density=None))
    with pytest.raises(InputError, match="Leave out draw_spins"):
        InjectionTerm(campaign, draw_spins=SpinLaw(maximum=0.5))


def test_without_a_draw_law_the_spin_law_must_be_given(campaign, term):
    lawless = dataclasses.replace(campaign, draw=None)
    with pytest.raises(InputError, match="say how their spins were drawn: draw_spins="):
        InjectionTerm(lawless).log_vt(POPULATION)
    with pytest.raises(InputError, match=r"draw_spins ends at 0\.5, but a row has"):
        InjectionTerm(lawless, draw_spins=SpinLaw(maximum=0.5)).log_vt(POPULATION)
    told = InjectionTerm(lawless, draw_spins=SpinLaw())
    assert told.log_vt(POPULATION) == term.log_vt(POPULATION)
