"""The GWTC-4.0 default population: draws from its prior, and its ln VT with none of our code."""

from functools import cache

import numpy as np
from scipy import special, stats

from jaxpdet import Population
from jaxpdet.population import BrokenPowerLawTwoPeaks, GaussianSpins, PowerLawRate
from tests.population.brute_force import LVK, pdet, rule

BOX = {"mass_range": (2.0, 300.0), "z_max": 1.9}
SPIN_NAMES = ("mu_chi", "sigma_chi", "mu_t", "sigma_t", "zeta")
_SETS, _REDSHIFTS = 8, 8  # sets of nodes in z, and nodes in each
_KNEE = 0.15  # nodes are even in z below it, and in ln z above
# The LVK's uniform priors (arXiv:2508.18083). m2_low < m1_low, and the lambdas are Dirichlet.
PRIORS = {
    "alpha_1": (-4.0, 12.0),
    "alpha_2": (-4.0, 12.0),
    "m_break": (20.0, 50.0),
    "mu_1": (5.0, 20.0),
    "sigma_1": (0.0, 10.0),
    "mu_2": (25.0, 60.0),
    "sigma_2": (0.0, 10.0),
    "delta_m1": (0.0, 10.0),
    "delta_m2": (0.0, 10.0),
    "beta_q": (-2.0, 7.0),
    "mu_chi": (0.0, 1.0),
    "sigma_chi": (0.005, 1.0),
    "mu_t": (-1.0, 1.0),
    "sigma_t": (0.01, 4.0),
    "zeta": (0.0, 1.0),
    "kappa": (-10.0, 10.0),
}


def draw_prior(count, *, mass_width, spin_width, seed):
    """Columns of parameters. Each width is even in its logarithm, down to the one given."""
    random = np.random.default_rng(seed)
    draws = {name: random.uniform(*ends, count) for name, ends in PRIORS.items()}
    for name in [name for name in PRIORS if name.startswith(("sigma", "delta"))]:
        least = spin_width if name in SPIN_NAMES else mass_width
        draws[name] = np.exp(random.uniform(np.log(least), np.log(PRIORS[name][1]), count))
    draws["m2_low"], draws["m1_low"] = np.sort(random.uniform(3, 10, (2, count)), axis=0)
    draws["lambda_0"], draws["lambda_1"], _ = random.dirichlet([1, 1, 1], count).T
    # Numbers that both precisions hold exactly.
    return {name: column.astype(np.float32).astype(float) for name, column in draws.items()}


def from_parts(p, **more):
    masses = {name: p[name] for name in p if name not in (*SPIN_NAMES, "kappa", "H0", "Om0")}
    return Population(
        masses=BrokenPowerLawTwoPeaks(**masses),
        spins=GaussianSpins(**{name: p[name] for name in SPIN_NAMES}),
        rate=PowerLawRate(kappa=p["kappa"]),
        **more,
    )


def _cut_gaussian(mean, width, low, high):
    return stats.truncnorm((low - mean) / width, (high - mean) / width, mean, width)


def _log_taper(mass, low, width):
    t = np.clip((mass - low) / width, 1e-12, 1 - 1e-12)
    return special.log_expit(1 / (1 - t) - 1 / t)


def primary_nodes(p, high=300.0, only_widths=False):
    """m1 and its normalised weights, from the printed formula."""
    low = p["m1_low"]
    bounds = [*np.geomspace(low, high, 14), p["m_break"], p["m2_low"] + p["delta_m2"]]
    bounds += [*(low + p["delta_m1"] * np.linspace(0, 1, 7))]
    for i in (1, 2):
        mean, width = p[f"mu_{i}"], p[f"sigma_{i}"]
        bounds += [*(mean + width * np.linspace(-7.5, 7.5, 7))]
        bounds += [*(low + width**2 / max(low - mean, width) * np.array([1, 4, 12, 30]))]
    m1, widths = rule(np.unique(np.clip(bounds, low, high)), 8)
    power = (m1 / p["m_break"]) ** -np.where(m1 < p["m_break"], p["alpha_1"], p["alpha_2"])
    peaks = [_cut_gaussian(p[f"mu_{i}"], p[f"sigma_{i}"], low, high).pdf(m1) for i in (1, 2)]
    shares = p["lambda_0"], p["lambda_1"], 1 - p["lambda_0"] - p["lambda_1"]
    density = np.dot(shares, [power / (power @ widths), *peaks])
    weights = widths * density * np.exp(_log_taper(m1, low, p["delta_m1"]))
    return widths if only_widths else (m1, weights / weights.sum())


def secondary_nodes(p, m1, only_widths=False):
    """m2 and its weights, which sum to 1 for each primary."""
    low, top = p["m2_low"], np.minimum(p["m2_low"] + p["delta_m2"], m1)
    bounds = [low + (top - low) * x for x in (0, 0.4, 0.8, 0.95)]
    m2, widths = rule(bounds + [top * (m1 / top) ** x for x in (0, 0.4, 0.8, 1)], 7)
    log = p["beta_q"] * np.log(m2) + _log_taper(m2, low, p["delta_m2"])
    weights = widths * np.exp(log - log.max(axis=1, keepdims=True))
    return widths if only_widths else (m2, weights / weights.sum(axis=1, keepdims=True))


@cache
def _sobol(power):
    return stats.qmc.Sobol(6, seed=1).random_base2(power).T


def _cut_gaussian_quantiles(u, mean, width, low, high):
    """For a mean between the ends. SciPy's own takes ten times as long."""
    start, end = special.ndtr((np.array([low, high]) - mean) / width)
    return np.clip(mean + width * special.ndtri(start + (end - start) * u), low, high)


def log_vt(model, p, cosmology=LVK, z_max=1.9, power=16):
    """A plain sum over masses of a rough guide to VT, times a Sobol mean of VT over that guide.

    Each Sobol point has masses, spins, and one of several interleaved sets of redshifts, which
    together are one long Gauss rule.
    """
    m1, first = primary_nodes(p)
    m2, second = secondary_nodes(p, m1)
    m1, m2, weights = np.repeat(m1, m2.shape[1]), m2.ravel(), (first[:, None] * second).ravel()
    steps, widths = rule([0.0, np.log1p(z_max / _KNEE)], _SETS * _REDSHIFTS)
    z = _KNEE * np.expm1(steps)
    shells = widths * (z + _KNEE) * 4e-9 * np.pi * cosmology.differential_comoving_volume(z).value
    shells *= _SETS * model.observing_time * (1 + z) ** (p["kappa"] - 1)
    distance = cosmology.luminosity_distance(z).value

    def volumes(heavier, lighter, chosen, **spins):
        at = _SETS * np.arange(_REDSHIFTS)[:, None] + chosen
        masses = heavier * (1 + z[at]), lighter * (1 + z[at])
        return (pdet(model, *masses, distance[at], **spins) * shells[at]).sum(axis=0)

    # Any guide will do. One that allows for large spins keeps the ratio below from wild values.
    guide = sum(
        volumes(m1, m2, chosen, chi_eff=x * p["mu_chi"], chi_p=0.6 * p["mu_chi"])
        for x, chosen in ((0, _SETS // 4), (0.7, 3 * _SETS // 4))
    )
    order = np.lexsort((m2 / m1, np.floor(3 * np.log(m1))))  # so that neighbours are alike
    m1, m2, weights, guide = m1[order], m2[order], weights[order], guide[order]
    below, u = np.cumsum(weights * guide), _sobol(power)
    index, chosen = np.searchsorted(below, u[0] * below[-1]), (u[5] * _SETS).astype(int)
    a_1, a_2 = _cut_gaussian_quantiles(u[1:3], p["mu_chi"], p["sigma_chi"], 0, 1)
    peaked = _cut_gaussian_quantiles(u[3:5], p["mu_t"], p["sigma_t"], -1, 1)
    gain = 0.0
    for share, tilts in ((p["zeta"], peaked), (1 - p["zeta"], 2 * u[3:5] - 1)):
        spins = {"a_1": a_1, "a_2": a_2, "cos_tilt_1": tilts[0], "cos_tilt_2": tilts[1]}
        gain += share * np.mean(volumes(m1[index], m2[index], chosen, **spins) / guide[index])
    return np.log(below[-1] * gain)
