"""Detectors that observe together, and what they find."""

import itertools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float
from scipy.special import gammaincc

from jaxpdet._support import PathLike, progress_bar
from jaxpdet.detectors.noise import Band, NoiseCurve
from jaxpdet.detectors.noise_files import read_noise
from jaxpdet.detectors.sites import SITES, Site, antenna_products, has_arms_of_a_triangle
from jaxpdet.detectors.sources import Sky, read_sources
from jaxpdet.detectors.waveforms import Signals, overlaps
from jaxpdet.errors import InputError
from jaxpdet.kernels.quadrature import Floats

_MOST_DETECTORS = 12
# One SNR needs its precession resolved. In a sum over many, the errors of few bins cancel.
_BINS_OF_ONE, _BINS_OF_MANY = 8192, 64
_MOST_FALSE_ALARMS = 1e-4
_FAINTEST = 1 / 3  # of the threshold: what passes with a lower optimal SNR is noise
_CELLS = 2**17


@dataclass(frozen=True, kw_only=True)
class Detector:
    """One observatory of a `Network`. The three interferometers of a triangle count as one.

    Attributes:
        name: "H1", "L1", "V1", "K1", "I1", "ET" (a triangle) or "CE"; or any other, with a `site`.
        noise: a `NoiseCurve`, or a file for `read_noise`. For a triangle it is that of one
            interferometer as if its arms were at right angles, as the ET project gives it.
        duty_factor: the share of the time that it observes, in (0, 1], independently of the others.
        site: a `Site`, or one of the names above. By default that of its own name.

    Raises:
        InputError: if the site is unknown, the noise cannot be read, or the duty factor is wrong.
    """

    name: str
    noise: NoiseCurve | PathLike
    duty_factor: float = 1.0
    site: Site | str | None = None

    def __post_init__(self) -> None:
        site = self.name if self.site is None else self.site
        if not isinstance(site, Site) and not (isinstance(site, str) and site in SITES):
            raise InputError(
                f"Unknown site {site!r}. Choose one of {', '.join(SITES)}, or give its position "
                "and arms with --site-degrees (site=Site(...) in Python)."
            )
        site = site if isinstance(site, Site) else SITES[site]
        if self.name == "ET" and not site.triangle and has_arms_of_a_triangle(site):
            raise InputError(
                "This ET has arms at 60 degrees, but only one interferometer. Add ,triangle to "
                "--site-degrees (triangle=True in Python), or give it another name."
            )
        if not _is_number(self.duty_factor) or not 0 < self.duty_factor <= 1:
            raise InputError(
                f"The duty factor of {self.name} must be a fraction in (0, 1]; got "
                f"{self.duty_factor!r}."
            )
        vars(self).update(
            site=site,
            noise=self.noise if isinstance(self.noise, NoiseCurve) else read_noise(self.noise),
            duty_factor=float(self.duty_factor),
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class Network:
    """Detectors that find a binary if its signal-to-noise ratio (SNR) passes a threshold.

    The SNR of the network is those of its detectors, summed in quadrature. `fit_network` makes a
    model of it::

        network = Network(detectors={"H1": "aligo.txt", "L1": "aligo.txt"}, snr_threshold=10)
        model = fit_network(network, observing_time=1.0)

    Attributes:
        detectors: a list of 1 to 12 of `Detector`, or a dict of noise files or curves by the names
            of known sites. It is kept as a tuple of `Detector`.
        snr_threshold: on the SNR of the detectors that are observing.
        optimal_snr: True leaves noise out. By default the SNR is the observed one: that of the
            true waveform in Gaussian noise, maximised over phase in each interferometer.
        min_detectors: nothing is found while fewer than these observe.
        lowest_frequency: in Hz. By default each curve is used from where it starts, but a
            measured spectrum, which starts near 0, from 10 Hz. All end by 2048 Hz.

    Raises:
        InputError: if two detectors share a name, a curve cannot be used over its band, or noise
            alone would pass the threshold in more than 1 of 10,000 trials.
    """

    detectors: Sequence[Detector] | Mapping[str, NoiseCurve | PathLike]
    snr_threshold: float
    optimal_snr: bool = False
    min_detectors: int = 1
    lowest_frequency: float | None = None
    _members: tuple[Any, ...] = field(init=False, repr=False)
    _bands: tuple[Band, ...] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        members = _checked_detectors(self.detectors)
        if not _is_number(self.snr_threshold) or not 0 < self.snr_threshold < math.inf:
            raise InputError(f"snr_threshold must be positive; got {self.snr_threshold!r}.")
        if self.min_detectors not in range(1, len(members) + 1):
            raise InputError(
                f"min_detectors must be from 1 to the {len(members)} detector(s) of the network, "
                f"of which a triangle is one; got {self.min_detectors!r}."
            )
        low = self.lowest_frequency
        if low is not None and not (_is_number(low) and 0 < low < 1000):
            raise InputError(f"lowest_frequency must be positive and below 1000 Hz; got {low!r}.")
        bands = tuple(Band(member.noise, low) for member in members)
        vars(self).update(detectors=members, _members=members, _bands=bands)
        alarms = gammaincc(self._interferometers.sum(), self.snr_threshold**2 / 2)
        if not self.optimal_snr and alarms > _MOST_FALSE_ALARMS:
            raise InputError(
                f"Noise alone gives this network an observed SNR above {self.snr_threshold:g} in "
                f"{alarms:.2%} of trials. Raise the threshold, or use the optimal SNR."
            )

    @property
    def uptime(self) -> float:
        """The share of the time in which enough detectors observe. pdet is at most this."""
        return min(float(self._states()[1].sum()), 1.0)

    def snrs(self, **binary: ArrayLike) -> dict[str, Floats]:
        """The optimal SNR of binaries in each detector. It takes about 50 ms a binary.

        Masses, distance and spins are the keywords of `Model.pdet`, but for `chi_p`; `chi_eff` is
        the aligned spin of both bodies. They broadcast with the angles below.

        The conventions are LALSuite's. Spins and inclination hold at 20 Hz, or at about the last
        orbit for detector-frame total masses above 200 Msun.

        Keyword Args:
            cos_inclination: of the orbit to the line of sight: 1 or -1 is face-on.
            declination: of the source, in radians.
            longitude: that of the place on Earth below the source, in radians: its right ascension
                less Greenwich sidereal time.
            polarization, phase: in radians; 0 by default.
            azimuth_1, azimuth_2: of the spins in the plane of the orbit, in radians; 0 by default.

        Returns:
            For each detector by name, a NumPy array with the broadcast shape of the arguments.

        Raises:
            InputError: if a keyword is missing, impossible or traced, or a mass ratio is below
                0.001.
            MissingExtraError: without the extra `detectors`.
        """
        shape, signals, sky, distance = read_sources(binary, None, trials=1)
        squares = self._squared_snrs(overlaps(signals, self._bands, _BINS_OF_ONE), sky)[:, 0]
        with np.errstate(divide="ignore"):
            snrs = np.sqrt(squares.T) / distance
        return {d.name: snr.reshape(shape) for d, snr in zip(self._members, snrs, strict=True)}

    def simulate(
        self, *, seed: int, trials: int = 1, progress: bool = False, **binary: ArrayLike
    ) -> Floats:
        """Simulate whether binaries are found, with no fit. It takes about 1 ms a binary.

        Every trial has its own noise, observing detectors and place on the sky. The trials of a
        binary share one waveform, and so one inclination: only a sum over many binaries estimates
        pdet.

        Args:
            seed: the same seed gives the same trials.
            trials: how many for each binary.
            progress: show a bar on standard error.
            **binary: the keywords of `snrs`. Each angle that is left out is drawn at random.

        Returns:
            The share of its trials in which each binary is found, as a NumPy array with the
            broadcast shape of the binaries.

        Raises:
            InputError: as `snrs` does, or if `trials` is not a positive whole number.
            MissingExtraError: without the extra `detectors`.
        """
        if not isinstance(trials, numbers.Integral) or trials < 1:
            raise InputError(f"trials must be a positive whole number; got {trials!r}.")
        random = np.random.default_rng(seed)
        shape, signals, sky, distance = read_sources(binary, random, trials)
        with progress_bar(
            show=progress, description="Simulating", unit=" waveforms", total=len(distance)
        ) as bar:
            reach = self._reach(signals, sky, random, bar.update)
        is_up = random.random(reach.shape) < self.uptime
        return (is_up & (reach > distance[:, None])).mean(axis=1).reshape(shape)

    def _reach(
        self,
        signals: Signals,
        sky: Sky,
        random: np.random.Generator,
        advance: Callable[[int], object] = lambda count: None,
    ) -> Float[np.ndarray, "rows trials"]:
        """The distance in Mpc out to which each trial is found, while enough detectors observe."""
        states, shares = self._states()
        reach: Floats = np.empty(sky.declination.shape)
        step = max(_CELLS // reach.shape[1], 1)
        for rows in (slice(start, start + step) for start in range(0, len(reach), step)):
            some = Signals(*(column[rows] for column in signals))
            products = overlaps(some, self._bands, _BINS_OF_MANY, advance)
            squares = self._squared_snrs(products, Sky(*(angle[rows] for angle in sky)))
            is_on = states[random.choice(len(states), squares.shape[:2], p=shares / shares.sum())]
            needed = self._needed_snr(is_on @ self._interferometers, random)
            reach[rows] = np.sqrt((squares * is_on).sum(axis=-1)) / needed
        return reach

    def _needed_snr(self, interferometers: Floats, random: np.random.Generator) -> Floats | float:
        """The optimal SNR at which a draw of the noise leaves the observed one at the threshold.

        The square of that is non-central chi-squared, with two degrees of freedom for each
        interferometer (Essick, arXiv:2307.02765). One of them lies along the signal.
        """
        if self.optimal_snr:
            return self.snr_threshold
        across = random.chisquare(2 * interferometers - 1)
        along = random.normal(size=across.shape)
        needed = np.sqrt(np.maximum(self.snr_threshold**2 - across, 0)) - along
        return np.maximum(needed, _FAINTEST * self.snr_threshold)

    def _squared_snrs(
        self, products: Float[np.ndarray, "rows detectors 3"], sky: Sky
    ) -> Float[np.ndarray, "rows trials detectors"]:
        """At 1 Mpc."""
        antennas = np.array([antenna_products(member.site, *sky) for member in self._members])
        return np.maximum(np.einsum("drtk,rdk->rtd", antennas, products), 0)

    def _states(self) -> tuple[Floats, Floats]:
        """Each set of observing detectors that is large enough, and its share of the time."""
        duty = np.array([member.duty_factor for member in self._members])
        states = np.array(list(itertools.product([0, 1], repeat=len(duty))))
        states = states[states.sum(axis=1) >= self.min_detectors]
        return states, np.where(states, duty, 1 - duty).prod(axis=1)

    @property
    def _interferometers(self) -> Floats:
        return np.array([3 if member.site.triangle else 1 for member in self._members])

    def _record(self) -> dict[str, Any]:
        """Every assumption, as plain data."""
        return {
            "snr_threshold": float(self.snr_threshold),
            "snr": "optimal" if self.optimal_snr else "observed",
            "min_detectors": int(self.min_detectors),
            "detectors": {
                member.name: {
                    "noise": member.noise.label,
                    "noise_digest": member.noise._digest,
                    "band_hz": [float(f"{end:.6g}") for end in (band.low, band.high)],
                    "neutron_star_range_mpc": round(
                        member.noise.neutron_star_range(lowest_frequency=self.lowest_frequency), 1
                    ),
                    "duty_factor": member.duty_factor,
                    "site": asdict(member.site),
                }
                for member, band in zip(self._members, self._bands, strict=True)
            },
        }


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _checked_detectors(detectors: object) -> tuple[Any, ...]:
    if isinstance(detectors, Mapping):
        detectors = [Detector(name=name, noise=noise) for name, noise in detectors.items()]
    if (
        not isinstance(detectors, list | tuple)
        or not 0 < len(detectors) <= _MOST_DETECTORS
        or not all(isinstance(detector, Detector) for detector in detectors)
    ):
        raise InputError(
            f"Expected a list of 1 to {_MOST_DETECTORS} of Detector, or a dict of noise files by "
            f"site; got {detectors!r}."
        )
    names = [detector.name for detector in detectors]
    if len(set(names)) < len(names):
        raise InputError(f"Each detector needs a name of its own; got {', '.join(names)}.")
    return tuple(detectors)
