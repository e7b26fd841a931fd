"""ln VT by plain sums of `Model.pdet`, with astropy's cosmology and none of the term's code."""

import itertools
import math
from typing import NamedTuple

import jax
import numpy as np
from astropy.cosmology import FlatLambdaCDM
from scipy.stats import qmc

LVK = FlatLambdaCDM(H0=67.9, Om0=0.3065)
_CHUNK = 2**14


def pdet(model, mass_1, mass_2, distance, **spins):
    """`Model.pdet` of detector-frame masses, in float64 and in chunks that compile only once."""
    if "a_1" not in spins:
        spins = {"chi_p": 0.0} | (spins if "spin_1z" in spins else {"chi_eff": 0.0} | spins)
    given = {"mass_1_detector": mass_1, "mass_2_detector": mass_2, "luminosity_distance": distance}
    given |= spins
    shape = np.broadcast_shapes(*map(np.shape, given.values()))
    size = math.prod(shape)
    chunks = [
        np.resize(np.broadcast_to(np.asarray(x, float), shape), (-(-size // _CHUNK), _CHUNK))
        for x in given.values()
    ]
    with jax.enable_x64(True):
        found = [model.pdet(**dict(zip(given, x, strict=True))) for x in zip(*chunks, strict=True)]
    return np.concatenate(found)[:size].reshape(shape)


def rule(bounds, count):
    """Gauss-Legendre on each stretch between `bounds`, along a new last axis."""
    x, w = np.polynomial.legendre.leggauss(count)
    pairs = list(itertools.pairwise(np.broadcast_arrays(*bounds)))
    nodes = [a[..., None] + (b - a)[..., None] * (x + 1) / 2 for a, b in pairs]
    weights = [(b - a)[..., None] * w / 2 for a, b in pairs]
    return np.concatenate(nodes, axis=-1), np.concatenate(weights, axis=-1)


def chi_eff_rule(low=-1.0, high=1.0, count=24):
    nodes, weights = rule([low, high], count)
    return {"chi_eff": nodes}, weights


def chi_eff_chi_p_rule():
    (x, wx), (y, wy) = rule([-1.0, 1.0], 20), rule([0.0, 1.0], 12)
    return {"chi_eff": np.repeat(x, 12), "chi_p": np.tile(y, 20)}, np.outer(wx, wy).ravel()


def component_rule(power=12):
    a_1, a_2, u_1, u_2 = qmc.Sobol(4, seed=3).random_base2(power).T
    spins = {"a_1": a_1, "a_2": a_2, "cos_tilt_1": 2 * u_1 - 1, "cos_tilt_2": 2 * u_2 - 1}
    return spins, np.full(2**power, 4 / 2**power)


class Grid(NamedTuple):
    """Nodes with the axes (m1, m2, z, spins), and the VT that each stands for."""

    point: tuple  # m1, q and z
    spins: dict
    spin_weights: np.ndarray
    vt: np.ndarray

    def log_vt(self, log_density, log_spins=None):
        """Both take `(m1, q, z, **spins)`.

        `log_spins` is normalised on the nodes, which removes most of the noise of Sobol points.
        """
        with jax.enable_x64(True):
            density = np.exp(log_density(*self.point, **self.spins)) * self.spin_weights
            if log_spins is not None:
                shares = np.exp(log_spins(*self.point, **self.spins))
                density = density * shares / np.sum(shares * self.spin_weights, -1, keepdims=True)
        return np.log(np.sum(self.vt * density))


def grid(
    model,
    *,
    m1,
    m2=(2.0,),
    m2_max=np.inf,
    z=(0.0, 0.2, 1.9),
    spins=({}, 1.0),
    counts=(16, 20, 16),
    cosmology=LVK,
    stretch=lambda z: 1.0,
):
    """Between the bounds `m1`, `m2` and `z`. `m2` may be a function of m1, and ends at m1."""
    redshift, z_weights = (x[:, None] for x in rule(z, counts[2]))
    distance = cosmology.luminosity_distance(redshift).value * stretch(redshift)
    shells = 4 * np.pi * cosmology.differential_comoving_volume(redshift).value / 1e9
    shells = shells * z_weights * model.observing_time / (1 + redshift)
    heavier, weight = rule(m1, counts[0])
    bounds = [np.minimum([*(m2(x) if callable(m2) else m2), m2_max], x) for x in heavier]
    lighter, weights = (x[..., None, None] for x in rule(np.transpose(bounds), counts[1]))
    heavier, weight = (x[:, None, None, None] for x in (heavier, weight))
    found = pdet(model, heavier * (1 + redshift), lighter * (1 + redshift), distance, **spins[0])
    vt = found * (weight * weights / heavier * shells)
    return Grid((heavier, lighter / heavier, redshift), *spins, vt)


def log_vt(model, log_density, *, log_spins=None, **bounds):
    return grid(model, **bounds).log_vt(log_density, log_spins)
