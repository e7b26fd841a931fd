"""The GWTC-4.0 default population: draws from its prior, and its ln VT with none of our code."""

import jax
import numpy as np
from scipy import special, stats

from jaxpdet import Population
from jaxpdet.population import BrokenPowerLawTwoPeaks, GaussianSpins, PowerLawRate
from tests.population.brute_force import LVK, rule

BOX = {"mass_range": (2.0, 300.0), "z_max": 1.9}
SPIN_NAMES = ("mu_chi", "sigma_chi", "mu_t", "sigma_t", "zeta")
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


def log_vt(model, p, cosmology=LVK, z_max=1.9, power=14):
    """A plain sum over masses and redshift, times a Sobol mean of what the spins change."""
    m1, first = primary_nodes(p)
    m2, second = secondary_nodes(p, m1)
    m1, m2, weights = np.repeat(m1, m2.shape[1]), m2.ravel(), (first[:, None] * second).ravel()
    z, shells = rule(z_max * np.array([0, 0.03, 0.1, 0.25, 0.55, 1]), 8)
    shells *= 4e-9 * np.pi * cosmology.differential_comoving_volume(z).value
    shells *= model.observing_time * (1 + z) ** (p["kappa"] - 1)
    distance = cosmology.luminosity_distance(z).value

    def volumes(heavier, lighter, **spins):
        size = -(-len(heavier) // 2**14) * 2**14  # few shapes, so few compilations
        heavier, lighter = (np.resize(mass, size)[:, None] * (1 + z) for mass in (heavier, lighter))
        with jax.enable_x64(True):
            pdet = model.pdet(
                mass_1_detector=heavier,
                mass_2_detector=lighter,
                luminosity_distance=distance,
                **({name: np.reshape(x, (-1, 1)) for name, x in spins.items()}),
            )
        return np.asarray(pdet) @ shells

    # Any guide will do. One that allows for large spins keeps the ratio below from wild values.
    trials = [{"chi_eff": x * p["mu_chi"], "chi_p": 0.6 * p["mu_chi"]} for x in (0, 0.7)]
    guide = sum(volumes(m1, m2, **spins) for spins in trials)[: len(m1)]
    order = np.lexsort((m2 / m1, np.floor(3 * np.log(m1))))  # so that neighbours are alike
    m1, m2, weights, guide = m1[order], m2[order], weights[order], guide[order]
    below = np.cumsum(weights * guide)
    u = stats.qmc.Sobol(5, seed=1).random_base2(power).T
    index = np.searchsorted(below, u[0] * below[-1])
    a_1, a_2 = _cut_gaussian(p["mu_chi"], p["sigma_chi"], 0, 1).ppf(u[1:3])
    gain = 0.0
    peaked = _cut_gaussian(p["mu_t"], p["sigma_t"], -1, 1).ppf(u[3:])
    for share, tilts in ((p["zeta"], peaked), (1 - p["zeta"], 2 * u[3:] - 1)):
        spins = {"a_1": a_1, "a_2": a_2, "cos_tilt_1": tilts[0], "cos_tilt_2": tilts[1]}
        gain += share * np.mean(volumes(m1[index], m2[index], **spins) / guide[index])
    return np.log(below[-1] * gain)
