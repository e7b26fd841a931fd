"""The priors that are read from files, against bilby's own and against draws from them."""

from functools import cache

import h5py
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from astropy.cosmology import FlatLambdaCDM, Planck15
from scipy import integrate, interpolate, stats

import jaxpdet
from jaxpdet.injections import SpinLaw
from jaxpdet.population import AlignedSpins, ComponentSpins, GaussianChiEff
from jaxpdet.population.reweight.posteriors.event import Answer, read_event
from jaxpdet.population.reweight.posteriors.layouts import open_posterior
from tests.population import posterior_files as files
from tests.population.terms import mostly_slow

LVK = FlatLambdaCDM(H0=67.9, Om0=0.3065)
_GRID = np.geomspace(1e-3, 3, 400)
REDSHIFT = interpolate.CubicSpline(Planck15.luminosity_distance(_GRID).value, _GRID)
KINDS = [
    *({"distance": name} for name in files.DISTANCES),
    *({"masses": name} for name in list(files.MASSES)[1:]),
    *({"spins": name} for name in list(files.SPINS)[1:]),
]
QUICK = {"distance": "source-frame"}, {"masses": "chirp"}, {"spins": "cosines"}


def table_of(path):
    with open_posterior(path, analysis=None, frame=None) as stored:
        answers = dict.fromkeys(["distance", "mass", "spin", "cosmology"], Answer())
        return read_event(stored, answers, spins=None, choose=lambda count: slice(None)).table


def sampled(names, table):
    """The variables that bilby sampled, by its own conversions."""
    convert = files.bilby.gw.conversion
    z = REDSHIFT(table["luminosity_distance"])
    mass_1, mass_2 = table["mass_1_detector"], table["mass_1_detector"] * table["mass_ratio"]
    known = table | {
        "mass_1": mass_1,
        "mass_2": mass_2,
        "mass_1_source": mass_1 / (1 + z),
        "chirp_mass": convert.component_masses_to_chirp_mass(mass_1, mass_2),
        "total_mass": mass_1 + mass_2,
        "symmetric_mass_ratio": mass_1 * mass_2 / (mass_1 + mass_2) ** 2,
        "redshift": z,
        "comoving_distance": table["luminosity_distance"] / (1 + z),
    }
    for body in "12":
        if f"a_{body}" in table:
            size, cosine = table[f"a_{body}"], table[f"cos_tilt_{body}"]
            known[f"tilt_{body}"], known[f"chi_{body}"] = np.arccos(cosine), size * cosine
            known[f"chi_{body}_in_plane"] = size * np.sqrt(1 - cosine**2)
        else:
            known[f"chi_{body}"] = table[f"spin_{body}z"]
    return np.array([known[name] for name in names])


@cache
def bilby_draws(**kind):
    """The variables that bilby sampled, and its own prior of them."""
    result = files.result(**kind, is_converted=False)
    draws = {name: result.posterior[name].to_numpy() for name in result.search_parameter_keys}
    return draws, result.priors.ln_prob(dict(draws), axis=0, normalized=False)


@pytest.mark.parametrize("form", ["event.json", "event.hdf5", "pesummary.h5"])
@pytest.mark.parametrize(
    "kind", mostly_slow([x for x in KINDS if x != {"masses": "unordered"}], *QUICK), ids=str
)
def test_the_prior_is_that_of_bilby_with_its_jacobian(kind, form, tmp_path):
    result = files.result(**kind, is_converted=form != "event.json")
    if form == "pesummary.h5":
        table = table_of(files.write_pesummary(tmp_path / form, {"mine": result}))
    else:
        table = table_of(files.write_bilby(tmp_path / form, result))
    ours, (draws, log_prior) = table.pop("log_prior"), bilby_draws(**kind)
    names = list(draws)
    np.testing.assert_allclose(sampled(names, table), list(draws.values()), rtol=3e-4)

    slopes = []
    for name, column in table.items():
        step = 1e-4 * (1 - np.abs(column) if "tilt" in name else np.abs(column))
        low, high = (sampled(names, table | {name: column + x * step}) for x in (-1, 1))
        slopes.append((high - low) / (2 * step))
    jacobian = np.abs(np.linalg.det(np.transpose(slopes, (2, 0, 1))))
    theirs = log_prior + np.log(jacobian)
    # bilby tabulates its cosmological priors and its aligned spin, least well near 0.
    assert np.quantile(np.abs(ours - theirs), 0.98) < 1e-3
    assert np.abs(ours - theirs).max() < 1e-2


@cache
def volume(kappa, near, far):
    def shell(z):
        return 4e-9 * np.pi * LVK.differential_comoving_volume(z).value * (1 + z) ** (kappa - 1)

    return integrate.quad(shell, near, far)[0]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_draws_from_the_prior_integrate_a_population(kind, tmp_path, float64):
    # An event that measures nothing has the likelihood of the volume, whatever its prior was.
    result = files.result(**kind, count=220_000, is_converted=False)
    events = jaxpdet.read_events(files.write_long_bilby(tmp_path / "e.hdf5", result), z_max=1.0)
    aligned = AlignedSpins(components=dist.TruncatedNormal(0.1, 0.5, low=-0.8, high=0.8))
    tilted = ComponentSpins(magnitudes=dist.Uniform(0.1, 0.9), tilts=dist.Uniform(-0.6, 1.0))
    estimate = events.estimate(
        masses=(dist.Uniform(30.0, 45.0), dist.Uniform(0.5, 0.9)),
        rate=lambda z: jnp.where(z > 0.2, jnp.log1p(z), -jnp.inf),
        spins=aligned if "chi_1" in result.priors else tilted,
    )
    assert estimate.variance < 0.03**2
    assert abs(estimate.log_likelihood - np.log(volume(1, 0.2, 1.0))) < 3 * estimate.variance**0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "kept", "spins"),
    [
        ("isotropic", None, GaussianChiEff(mu=0.1, sigma=0.15)),
        (
            "isotropic",
            None,
            lambda chi_eff, chi_p: (
                dist.Normal(0.1, 0.13).log_prob(chi_eff) + dist.Beta(5, 7).log_prob(chi_p)
            ),
        ),
        ("isotropic", None, AlignedSpins(components=dist.Normal(0.1, 0.2))),
        ("isotropic", "aligned", AlignedSpins(components=dist.Normal(0.1, 0.2))),
        ("isotropic", "aligned", GaussianChiEff(mu=0.1, sigma=0.15)),
        ("isotropic", "none", None),
        ("aligned", None, GaussianChiEff(mu=0.1, sigma=0.15)),
        ("axial", None, GaussianChiEff(mu=0.1, sigma=0.15)),
    ],
)
def test_so_does_a_population_in_other_spins(prior, kept, spins, tmp_path, float64):
    path = files.write_long_bilby(
        tmp_path / "e.hdf5", files.result(spins=prior, count=220_000, is_converted=False)
    )
    estimate = jaxpdet.read_events(path, spins=kept, z_max=1.0).estimate(
        masses=(dist.Uniform(30.0, 45.0), dist.Uniform(0.5, 0.9)), spins=spins
    )
    assert estimate.variance < 0.03**2
    assert abs(estimate.log_likelihood - np.log(volume(0, 0.0, 1.0))) < 3 * estimate.variance**0.5


@pytest.mark.parametrize(
    ("kind", "answers"),
    [
        ({"distance": "euclidean"}, {"distance_prior": "euclidean"}),
        ({"distance": "source-frame"}, {"distance_prior": "source-frame"}),
        (
            {"distance": "comoving", "masses": "chirp", "spins": "aligned"},
            {
                "distance_prior": "comoving",
                "mass_prior": "chirp-mass-and-ratio",
                "spin_prior": SpinLaw(maximum=0.9),
                "prior_cosmology": jaxpdet.Cosmology(H0=67.74, Om0=0.3089),
            },
        ),
    ],
)
def test_a_named_prior_is_that_of_bilby(kind, answers, tmp_path):
    result = files.result(**kind)
    result.posterior.to_csv(tmp_path / "e.csv", index=False)
    usual = {"mass_prior": "detector-components", "spin_prior": SpinLaw(maximum=0.99)}
    named = jaxpdet.read_events(tmp_path / "e.csv", frame="detector", **usual | answers)
    stored = jaxpdet.read_events(files.write_bilby(tmp_path / "e.json", result))
    difference = named._importance._log_density - stored._importance._log_density.clip(max=1e3)
    assert np.ptp(difference[np.isfinite(difference)]) < 1e-4


@pytest.mark.slow
def test_the_prior_samples_of_gw170817_give_back_a_known_density(data, float64):
    events = jaxpdet.read_events(
        data / "GW170817_GWTC-1.hdf5", analysis="IMRPhenomPv2NRT_highSpin_prior"
    )
    assert "which is not isotropic" in events.assumptions["GW170817"]
    # The prior holds chirp masses from 1.18 to 2.17 Msun, and distances to 75 Mpc.
    population = jaxpdet.Population(
        masses=(dist.Uniform(1.8, 2.4), dist.Uniform(0.6, 1.0)),
        rate=lambda z: jnp.where((z > 0.007) & (z < 0.016), -jnp.log(z), -jnp.inf),
        spins=ComponentSpins(
            magnitudes=dist.TruncatedNormal(0.3, 0.4, low=0.0, high=0.85),
            tilts=dist.Uniform(-0.8, 0.95),
        ),
    )
    rows = events._importance.weighted_rows(population, {})
    rows |= events._importance.in_coordinates(population.spin_coordinates)[0]
    rows["mass_ratio"] = rows["mass_2_source"] / rows["mass_1_source"]
    weights = np.exp(np.ravel(rows["log_weight"]))
    grid = np.linspace(0.007, 0.016, 500)
    shells = np.cumsum(LVK.differential_comoving_volume(grid).value / (1 + grid) / grid)
    expected = {
        "mass_1_source": stats.uniform(1.8, 0.6).cdf,
        "mass_ratio": stats.uniform(0.6, 0.4).cdf,
        "redshift": lambda z: np.interp(z, grid, shells / shells[-1]),
        "a_1": stats.truncnorm(-0.75, 0.55 / 0.4, 0.3, 0.4).cdf,
        "cos_tilt_2": stats.uniform(-0.8, 1.75).cdf,
    }
    weights /= weights.sum()
    assert 1 / (weights @ weights) > 300
    for name in expected:
        # The shares below four quantiles, against the covariance that these weights give them.
        levels = np.array([0.2, 0.4, 0.6, 0.8])[:, None]
        terms = weights * ((expected[name](np.ravel(rows[name])) < levels) - levels)
        misses = terms.sum(axis=1)
        assert stats.chi2.sf(misses @ np.linalg.solve(terms @ terms.T, misses), 4) > 0.01, name


def test_the_posterior_of_gw170817_had_isotropic_tilts_though_its_prior_samples_do_not(data):
    with h5py.File(data / "GW170817_GWTC-1.hdf5") as file:
        posterior, prior = (
            file[f"IMRPhenomPv2NRT_lowSpin_{x}"][()] for x in ("posterior", "prior")
        )
    # A tiny spin cannot be measured, so its tilt follows the prior that was used.
    unmeasured = np.concatenate(
        [posterior[f"costilt{i}"][posterior[f"spin{i}"] < 0.005] for i in "12"]
    )
    assert stats.kstest(unmeasured, "uniform", (-1, 2)).pvalue > 0.01
    assert stats.kstest(unmeasured, "semicircular").pvalue < 1e-4
    assert stats.kstest(prior["costilt1"], "uniform", (-1, 2)).pvalue < 1e-10
    assert stats.kstest(prior["costilt1"], "semicircular").pvalue > 0.01
