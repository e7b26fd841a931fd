"""Draw the manual's SVG figures: python docs/make_figures.py [NAME ...].

`noise` needs the real O3 injections, in the folder JAXPDET_DATA (see docs/contributing.md).
"""

import os
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist

import jaxpdet
from jaxpdet.population import BrokenPowerLawTwoPeaks, GaussianChiEff, InjectionTerm, PowerLawRate

# No background, and colours that show on white and on black.
GREY, BLUE, ORANGE, GREEN = "#7d8590", "#2f8be6", "#e0761a", "#2aa06b"
STYLE = {
    **dict.fromkeys(["text.color", "axes.labelcolor", "axes.edgecolor"], GREY),
    **dict.fromkeys(["xtick.color", "ytick.color"], GREY),
    **dict.fromkeys(["axes.spines.top", "axes.spines.right", "legend.frameon"], False),
    "font.size": 12,
    "lines.linewidth": 2.2,
    "svg.hashsalt": "jaxpdet",  # the same figure gives the same file
}
MASS = "heavier mass (Msun)"
GWTC4_MASSES = BrokenPowerLawTwoPeaks(
    alpha_1=1.7, alpha_2=4.5, m_break=36.0, mu_1=9.8, sigma_1=0.65, mu_2=33.0, sigma_2=3.9,
    lambda_0=0.36, lambda_1=0.59, m1_low=5.1, delta_m1=4.3, m2_low=3.6, delta_m2=4.9, beta_q=1.2,
)  # fmt: skip


def equal_masses(mass):
    return {"mass_1_source": mass, "mass_2_source": mass}


def primary_density(masses):
    q = np.linspace(0.01, 1, 400)
    return np.trapezoid(np.exp(GWTC4_MASSES(masses[:, None], q)), q)


def noise(axis):
    campaign = jaxpdet.read_injections(Path(os.environ["JAXPDET_DATA"], "o3-bbh-found.h5"))
    limits = {"mass_range": (2.0, 100.0), "z_max": 1.9}
    peaks = np.linspace(25, 45, 201)

    def scan(term):
        def log_vt(peak):
            masses = dist.Normal(peak, 0.2), dist.Uniform(0.7, 1.0)
            return term.log_vt(masses=masses, spins=GaussianChiEff(mu=0.05, sigma=0.03))

        return jax.jit(lambda: jax.lax.map(log_vt, peaks))()

    summed = scan(InjectionTerm(campaign, **limits))
    fitted = scan(jaxpdet.SelectionTerm(jaxpdet.load("o3"), **limits))
    axis.plot(peaks, summed, color=ORANGE, linewidth=1.4, label="sum over the injections")
    axis.plot(peaks, fitted, color=BLUE, linewidth=3, label="jaxpdet")
    axis.set(xlabel="mass of the population's peak (Msun)", ylabel="selection term, ln VT")
    axis.set_xticks(range(25, 46, 5))
    axis.legend()


def selection(axis):
    masses = np.linspace(4, 70, 265)
    true = primary_density(masses)
    q, z = np.linspace(0.05, 1, 96)[:, None], np.linspace(0.001, 1.9, 200)
    m1 = masses[:, None, None]
    pdet = jaxpdet.load("gwtc4").pdet(mass_1_source=m1, mass_2_source=m1 * q, redshift=z)
    shells = jaxpdet.Cosmology().differential_comoving_volume(z) / (1 + z)
    density = np.exp(GWTC4_MASSES(m1, q) + PowerLawRate(kappa=3.2)(z))
    detected = np.asarray(pdet * shells * density).sum(axis=(1, 2))
    for curve, colour, label in ((true, BLUE, "all mergers"), (detected, ORANGE, "those detected")):
        share = curve / np.trapezoid(curve, masses)
        axis.plot(masses, share, color=colour, label=label)
        axis.fill_between(masses, share, color=colour, alpha=0.2, linewidth=0)
    axis.set(xlabel=MASS, ylabel="share per Msun", ylim=(0, None), xlim=(0, 70))
    axis.legend()


def pdet(axis):
    model, distances = jaxpdet.load("o3"), np.linspace(1, 6000, 300)
    for mass, colour in ((10.0, BLUE), (30.0, ORANGE), (60.0, GREEN)):
        curve = model.pdet(**equal_masses(mass), luminosity_distance=distances)
        axis.plot(distances, curve, color=colour, label=f"{mass:g} + {mass:g} Msun")
    axis.set(xlabel="distance (Mpc)", ylabel="pdet", xlim=(0, 6000), ylim=(0, 1))
    axis.legend()


def injections(axis):
    model, random = jaxpdet.load("o3"), np.random.default_rng(0)
    masses, distances = random.uniform([5, 0], [60, 5000], (300, 2)).T
    found = random.random(300) < model.pdet(**equal_masses(masses), luminosity_distance=distances)
    axis.plot(masses[found], distances[found], "o", color=BLUE, markersize=4.5, label="found")
    axis.plot(masses[~found], distances[~found], "x", color=GREY, markersize=4, label="missed")
    masses, distances = np.meshgrid(np.linspace(5, 60, 60), np.linspace(1, 5000, 80))
    values = model.pdet(**equal_masses(masses), luminosity_distance=distances)
    lines = axis.contour(masses, distances, values, [0.2, 0.5], colors=ORANGE)
    for level, path in zip(lines.levels, lines.get_paths(), strict=True):
        height = path.vertices[path.vertices[:, 0].argmax(), 1]
        axis.text(61, height, f"pdet = {level:g}", color=ORANGE, verticalalignment="center")
    axis.set(xlabel="mass of each body (Msun)", ylabel="distance (Mpc)")
    axis.legend(loc="lower left", bbox_to_anchor=(0.98, 0), handletextpad=0)


def sigmoid(axis):
    model, binary = jaxpdet.load("o3"), {"mass_1_detector": 30.0, "mass_2_detector": 30.0}
    dmid, emax = float(model.dmid(**binary)), float(model.emax(**binary))
    distances = np.linspace(1, 3 * dmid, 300)
    axis.plot(distances, model.pdet(**binary, luminosity_distance=distances), color=BLUE)
    axis.plot([0, dmid, dmid], [emax / 2, emax / 2, 0], ":", color=ORANGE)
    axis.axhline(emax, linestyle=":", color=ORANGE)
    axis.set(xlabel="luminosity distance", ylabel="pdet", xlim=(0, 3 * dmid), ylim=(0, 1.05))
    axis.set_xticks([0, dmid, 2 * dmid], ["0", "dmid", "2 dmid"])
    axis.set_yticks([0, emax / 2, emax], ["0", "emax / 2", "emax"])


def volumes(axis):
    masses = np.geomspace(3, 60, 40)
    runs = {"o4b": ORANGE, "o4a": ORANGE, "o3": BLUE, "o2": GREEN, "o1": GREEN}
    for name, colour in runs.items():
        volume = jaxpdet.sensitive_volume(jaxpdet.load(name), **equal_masses(masses))
        axis.loglog(masses, volume, "--" if name in ("o1", "o4a") else "-", c=colour, label=name)
    axis.set(xlabel="mass of each body (Msun)", ylabel="sensitive volume (Gpc³)")
    axis.set_xticks([3, 10, 30, 60], ["3", "10", "30", "60"])
    axis.set_xticks([], minor=True)
    axis.legend(ncols=2, loc="lower right")


def masses(axis):
    grid = np.geomspace(5.3, 100, 300)
    density = primary_density(grid)
    axis.loglog(grid, density, color=BLUE)
    for text, mass, place in (
        ("m1_low,\ndelta_m1", 5.9, (7.3, 1e-4)),
        ("mu_1, sigma_1", 10.4, (14, 0.3)),
        ("slope alpha_1", 19, (11, 1.2e-3)),
        ("mu_2, sigma_2", 33, (31, 0.04)),
        ("slope alpha_2,\nabove m_break", 65, (19, 4e-5)),
    ):
        point = mass, np.interp(mass, grid, density)
        axis.annotate(text, point, place, arrowprops={"arrowstyle": "-", "color": GREY})
    axis.set(xlabel=MASS, ylabel="share per Msun", ylim=(1e-5, 1))
    axis.set_xticks([5, 10, 20, 50, 100], ["5", "10", "20", "50", "100"])
    axis.set_xticks([], minor=True)


def inclination(axis):
    model, cosines = jaxpdet.detectors.oriented(jaxpdet.load("o4a")), np.linspace(0, 1, 50)
    for distance, colour in ((50.0, BLUE), (100.0, ORANGE), (200.0, GREEN)):
        binary = {"mass_1_source": 1.5, "mass_2_source": 1.3, "luminosity_distance": distance}
        curve = model.pdet(**binary, cos_inclination=cosines)
        axis.plot(cosines, curve, color=colour, label=f"{distance:g} Mpc")
    axis.set(xlabel="cos_inclination", ylabel="pdet of 1.5 + 1.3 Msun", ylim=(0, 1))
    axis.set_xticks([0, 0.5, 1], ["0: edge-on", "0.5", "1: face-on"])
    axis.legend(ncols=3, loc="upper left", columnspacing=1, borderpad=0)


FIGURES = [noise, selection, pdet, injections, sigmoid, volumes, masses, inclination]

if __name__ == "__main__":
    plt.rcParams.update(STYLE)
    by_name = {draw.__name__: draw for draw in FIGURES}
    for name in sys.argv[1:] or by_name:
        figure, axis = plt.subplots(figsize=(6.2, 3.2), layout="constrained")
        by_name[name](axis)
        path = Path(__file__).parent / "figures" / f"{name}.svg"
        figure.savefig(path, transparent=True, metadata={"Date": None})
