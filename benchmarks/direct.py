"""VT of a population by a network's direct simulation, on draws that no fit has seen."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy.stats import qmc

import jaxpdet
from jaxpdet.detectors import oriented
from jaxpdet.population import AlignedSpins, ComponentSpins

_CELLS = 200


class Sources(NamedTuple):
    """m1 is log-uniform and q uniform. The rate is constant between two redshifts.

    Spins are isotropic, with uniform magnitudes up to `spin`; or, for a pair, aligned and uniform.
    """

    mass_1: tuple[float, float]
    ratio: tuple[float, float]
    spin: float | tuple[float, float]
    redshift: tuple[float, float] = (0.0, 50.0)

    def term(self, model):
        ends = self.mass_1[0] * self.ratio[0], self.mass_1[1]
        return jaxpdet.SelectionTerm(model, mass_range=ends, z_max=self.redshift[1], check=False)

    def population(self):
        spins, start = None, self.redshift[0]
        if isinstance(self.spin, tuple):
            spins = AlignedSpins(components=dist.Uniform(*self.spin))
        elif self.spin:
            spins = ComponentSpins(magnitudes=dist.Uniform(0.0, self.spin))
        far = {"rate": lambda z: jnp.where(z > start, 0.0, -jnp.inf), "edges": {"z": [start]}}
        masses = dist.LogUniform(*self.mass_1), dist.Uniform(*self.ratio)
        return jaxpdet.Population(masses=masses, spins=spins, **(far if start else {}))

    def draws(self, model, count, seed):
        """Keywords of binaries, and weights in Gpc^3 yr. `model` only guides where they lie."""
        z, mass, cosine, ratio, *rest = qmc.Sobol(8, rng=seed).random(count).T
        mass_1 = self.mass_1[0] * (self.mass_1[1] / self.mass_1[0]) ** mass
        masses = {"mass_1_source": mass_1, "mass_2_source": mass_1 * _within(self.ratio, ratio)}
        if isinstance(self.spin, tuple):
            spins = {"spin_1z": _within(self.spin, rest[0]), "spin_2z": _within(self.spin, rest[1])}
        else:
            spins = {"a_1": self.spin * rest[0], "cos_tilt_1": 2 * rest[1] - 1}
            spins |= {"a_2": self.spin * rest[2], "cos_tilt_2": 2 * rest[3] - 1}
        edges = np.geomspace(max(self.redshift[0], 1e-4), self.redshift[1], _CELLS + 1)
        middles, cosmology = np.sqrt(edges[1:] * edges[:-1]), jaxpdet.Cosmology()
        columns = {name: column[:, None] for name, column in (masses | spins).items()}
        shares = np.asarray(model.pdet(**columns, redshift=middles), float) ** 0.6
        shares *= cosmology.differential_comoving_volume(middles) * np.diff(edges) / (1 + middles)
        shares = np.asarray(shares / shares.sum(axis=1, keepdims=True)) * 0.98 + 0.02 / _CELLS
        below = np.cumsum(shares, axis=1)
        cell = np.minimum((below < z[:, None]).sum(axis=1), _CELLS - 1)
        share, width = shares[np.arange(count), cell], np.diff(edges)[cell]
        z = edges[cell + 1] - width * (below[np.arange(count), cell] - z) / share
        volume = np.asarray(cosmology.differential_comoving_volume(z)) / (1 + z)
        weights = model.observing_time * volume * width / share / count
        return masses | spins | {"redshift": z, "cos_inclination": 2 * cosine - 1}, weights

    def direct_vt(self, network, model, *, count=4096, sets=4):
        """With its relative error, from the scatter of independent sets."""
        each = []
        for seed in range(1, sets + 1):
            binaries, weights = self.draws(model, count, seed)
            each.append(weights @ network.simulate(**binaries, seed=seed, trials=32))
        return np.mean(each), np.std(each, ddof=1) / np.mean(each) / np.sqrt(sets)

    def oriented_ratio(self, network, model, *, count=512, sets=4, **angles):
        """VT at fixed angles over that of direct simulation of the same draws, and its error."""
        each = []
        for seed in range(1, sets + 1):
            binaries, weights = self.draws(model, count, seed)
            found = network.simulate(**binaries | angles, seed=seed, trials=64)
            del binaries["cos_inclination"]
            each.append([weights @ oriented(model).pdet(**binaries | angles), weights @ found])
        ours, direct = np.transpose(each)
        return ours.sum() / direct.sum(), np.std(ours / direct, ddof=1) / np.sqrt(sets)


def _within(ends, uniform):
    return ends[0] + (ends[1] - ends[0]) * uniform


POPULATIONS = {
    "neutron stars": Sources((1.2, 2.0), (0.8, 1.0), 0.05),
    "neutron star and black hole": Sources((8.0, 20.0), (0.07, 0.17), 0.8),
    "light black holes": Sources((6.0, 15.0), (0.5, 1.0), 0.5),
    "black holes of 30 Msun, no spin": Sources((28.0, 36.0), (0.7, 1.0), 0.0),
    "aligned spins": Sources((20.0, 60.0), (0.6, 1.0), (0.3, 0.9)),
    "heavy": Sources((80.0, 300.0), (0.3, 1.0), 0.99),
    "very heavy": Sources((500.0, 3000.0), (0.2, 1.0), 0.7),
}


def far(name):
    """Black holes near the edge of what the shipped forecast can see."""
    return Sources((20.0, 80.0), (0.5, 1.0), 0.7, (1.8, 10.0) if name == "o5" else (15.0, 50.0))
