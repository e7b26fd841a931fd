"""ln VT by plain sums of `Model.pdet`, with astropy's cosmology and none of the term's code."""

import itertools

import jax
import numpy as np
from astropy.cosmology import FlatLambdaCDM
from scipy.stats import qmc

LVK = FlatLambdaCDM(H0=67.9, Om0=0.3065)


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


def log_vt(
    model,
    log_density,
    *,
    m1,
    m2=(2.0,),
    m2_max=np.inf,
    z=(0.0, 0.2, 1.9),
    spins=({}, 1.0),
    log_spins=None,
    counts=(16, 20, 16),
    cosmology=LVK,
    stretch=lambda z: 1.0,
):
    """`log_density(m1, q, z, **spins)` integrated between the bounds `m1`, `m2` and `z`.

    `m2` may be a function of m1, and ends at m1. `log_spins` takes the same arguments, and is
    normalised on the nodes, which removes most of the noise of quasi-random ones.
    """
    redshift, z_weights = (x[:, None] for x in rule(z, counts[2]))
    distance = cosmology.luminosity_distance(redshift).value * stretch(redshift)
    shells = 4 * np.pi * cosmology.differential_comoving_volume(redshift).value / 1e9
    columns, spin_weights = spins
    total = 0.0
    with jax.enable_x64(True):
        for heavier, weight in zip(*rule(m1, counts[0]), strict=True):
            bounds = np.minimum([*(m2(heavier) if callable(m2) else m2), m2_max], heavier)
            lighter, weights = (x[:, None, None] for x in rule(bounds, counts[1]))
            pdet = model.pdet(
                mass_1_detector=heavier * (1 + redshift),
                mass_2_detector=lighter * (1 + redshift),
                luminosity_distance=distance,
                **{name: np.array(column) for name, column in columns.items()},
            )
            point = heavier, lighter / heavier, redshift
            density = np.exp(log_density(*point, **columns)) * spin_weights
            if log_spins is not None:
                shares = np.exp(log_spins(*point, **columns))
                density = density * shares / np.sum(shares * spin_weights, axis=-1, keepdims=True)
            measure = weight * weights / heavier * z_weights * shells / (1 + redshift)
            total += np.sum(np.asarray(pdet) * density * measure)
    return np.log(total * model.observing_time)
