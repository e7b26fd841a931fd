"""The simulation that a network's model is fitted to.

A waveform is dear, and random angles would leave errors of several per cent in a volume. So
binaries lie on Sobol points, and each is seen from a set of directions whose errors cancel.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.stats import qmc

from jaxpdet._support import progress_bar
from jaxpdet.detectors.network import Network
from jaxpdet.detectors.sources import Sky, isotropic
from jaxpdet.detectors.waveforms import Signals
from jaxpdet.errors import InputError
from jaxpdet.kernels.binary import Binary, effective_spin, precessing_spin
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.forms.surfaces import log_ringdown_ratio

LOWEST_RATIO = 0.01
_LIGHTEST = 0.7  # ringdown mass in Msun, detector frame
_HIGHEST_SPIN = 0.998
_INCLINATIONS, _DECLINATIONS = 4, 2
_VIEWS = 2 * _INCLINATIONS
_TRIALS, _LATTICE_STEP = 13, 8  # a Fibonacci lattice in longitude and polarization
# Masses end where the reach falls below this share of its peak, and below this many Mpc.
_FAINT_SHARE, _FAINT_DISTANCE = 2e-3, 30.0


class Training(NamedTuple):
    """Binaries, each with a waveform for each view, and each view from a few declinations.

    Attributes:
        mass_range: of the ringdown mass in Msun, in the detector frame.
        log_reach: ln of the distance in Mpc out to which each trial is found.
        offset: a number in [0, 1] for each binary, spread evenly over like binaries.
    """

    mass_range: tuple[float, float]
    binary: Binary
    cos_inclination: Float[np.ndarray, "rows views"]
    sin_declination: Float[np.ndarray, "rows views declinations"]
    log_reach: Float[np.ndarray, "rows views declinations trials"]
    offset: Float[np.ndarray, " rows"]


def simulate_training(network: Network, count: int, seed: int, progress: bool) -> Training:
    random = np.random.default_rng(seed)
    heaviest, faint = _heaviest(network, random)
    points = qmc.Sobol(11, rng=random).random_base2(math.ceil(math.log2(count)))[:count]
    mass, ratio, *spins, inclination, offset, twist = points.T
    q = LOWEST_RATIO ** (0.25 * ratio + 0.75 * ratio**4)
    shares, (along, across) = np.array([1 / (1 + q), q / (1 + q)]), _spins(*spins)
    chi_p = precessing_spin(shares[0], shares[1], across[0], across[1], np)
    unit = Binary(shares[0], shares[1], effective_spin(*shares, *along), chi_p)
    ringdown_mass = _LIGHTEST * (heaviest / _LIGHTEST) ** mass**0.65  # light binaries are all alike
    masses = shares * ringdown_mass * np.exp(log_ringdown_ratio(unit))
    binary = unit._replace(mass_1=masses[0], mass_2=masses[1])

    # Each inclination is seen from opposite sides, and the next from between them.
    cosine = np.repeat(_mirrored(inclination, _INCLINATIONS), 2, axis=1)
    turns = np.resize([0, 0.5, 0.25, 0.75], _VIEWS) + random.random((count, 1))
    azimuths = math.tau * (random.random(count) + np.array([0 * twist, twist]))
    vectors = np.stack([across * np.cos(azimuths), across * np.sin(azimuths), along], axis=-1)
    bodies = (np.repeat(column, _VIEWS, axis=0) for column in (*masses, *vectors))
    signals = Signals(*bodies, cosine.ravel(), math.tau * turns.ravel())  # type: ignore[call-arg]
    sine = _mirrored(random.random(cosine.size), _DECLINATIONS)
    with progress_bar(
        show=progress, description="Simulating", unit=" waveforms", total=cosine.size
    ) as bar:
        reach = network._reach(signals, _sky(np.arcsin(sine), random), random, bar.update)
    # A signal that ends below the band has no reach at all, which has no logarithm.
    log_reach = np.log(np.hypot(reach, faint / 100)).reshape(count, _VIEWS, _DECLINATIONS, _TRIALS)
    sine = sine.reshape(log_reach.shape[:3])
    return Training((_LIGHTEST, heaviest), binary, cosine, sine, log_reach, offset)


def _spins(shift: Floats, damping: Floats, *isotropic: Floats) -> tuple[Floats, Floats]:
    """Of both bodies, along the orbit and across it, from uniform numbers.

    They are isotropic with uniform magnitudes, like the LVK's injections. But a third are damped,
    for the binaries that hardly precess, and a shared shift reaches the high aligned spins.
    """
    shift, cosines = (2 * shift - 1) ** 5, 2 * np.array(isotropic[2:]) - 1
    sizes = _HIGHEST_SPIN * (1 - abs(shift)) * np.minimum(3 * damping, 1) ** 2 * isotropic[:2]
    return _HIGHEST_SPIN * shift + sizes * cosines, sizes * np.sqrt(1 - cosines**2)


def _mirrored(uniform: Floats, count: int) -> Float[np.ndarray, "rows count"]:
    """A point in each equal part of [0, 1]. Neighbours are mirror images, so slopes cancel."""
    parts = np.arange(count)
    return (parts + np.where(parts % 2, 1 - uniform[:, None], uniform[:, None])) / count


def _sky(declination: Float[np.ndarray, "rows declinations"], random: np.random.Generator) -> Sky:
    starts = random.random((2, *declination.shape, 1))
    steps = np.arange(_TRIALS) / _TRIALS
    longitude = math.tau * (starts[0] + steps)
    polarization = math.tau / 4 * (starts[1] + _LATTICE_STEP * steps)  # an SNR has this period
    angles = np.broadcast_arrays(declination[..., None], longitude, polarization)
    return Sky(*(angle.reshape(len(declination), -1) for angle in angles))


def _heaviest(network: Network, random: np.random.Generator) -> tuple[float, float]:
    """The total mass beyond which little is seen, and the distance that counts as little."""
    total = np.geomspace(_LIGHTEST, 1e6, 400)
    spin, one = np.zeros((len(total), 3)), np.ones(len(total))
    signals = Signals(total * 0.6, total * 0.4, spin, spin, 0.6 * one, one)
    sky = _sky(isotropic("declination", random.random((len(total), 20))), random)
    reach = np.cbrt((network._reach(signals, sky, random) ** 3).mean(axis=1))
    if not reach.max() > 1e-3:
        raise InputError("This network sees no binary beyond a kiloparsec. Check its noise curves.")
    faint = min(_FAINT_SHARE * reach.max(), _FAINT_DISTANCE)
    return float(f"{total[reach > faint][-1] * 1.05:.3g}"), faint
