"""The noise of a detector, and the band in which it can be believed."""

import hashlib
import math
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float
from scipy.integrate import cumulative_trapezoid

from jaxpdet.errors import InputError
from jaxpdet.injections.rows import frozen_column
from jaxpdet.kernels.cosmology import SPEED_OF_LIGHT
from jaxpdet.kernels.quadrature import Floats

SOLAR_MASS_SECONDS = 4.925490947641267e-6
_MPC_SECONDS = 3.085677581491367e19 / SPEED_OF_LIGHT
# The quietest point of any ground-based detector's curve, in strain per root Hz.
QUIETEST_AMPLITUDES = (1e-27, 2e-21)
_HIGHEST_FREQUENCY = 2048.0
_MEASURED_FROM = 10.0  # below this, LVK data are not calibrated, and filters hide the noise
_DEAF = 25  # times the least noise. At 10 Hz, ET and CE are below this, and LIGO is above
_ROLL_OFF = 0.75  # of the Nyquist frequency
_HORIZON_OVER_RANGE = 2.2648
_SMOOTH_POINTS = 8192


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NoiseCurve:
    """The one-sided noise spectrum of a detector. `read_noise` gets one from a file.

    Between its points it is a power law. Outside them the detector is deaf.

    Attributes:
        frequency: in Hz, rising, with at least 10 points. It may start at 0.
        amplitude: the amplitude spectral density at each frequency, in strain per root Hz. It may
            be 0 or NaN outside the band that is used, and infinite anywhere.
        label: how messages and the record of a model name it.

    Raises:
        InputError: if the frequencies do not rise, or the noise is negative or is not of the size
            of a ground-based detector's.
    """

    frequency: Float[np.ndarray, " points"]
    amplitude: Float[np.ndarray, " points"]
    label: str = "the noise curve"
    _digest: str = field(init=False)

    def __post_init__(self) -> None:
        count = np.size(self.frequency)
        f = frozen_column(self.frequency, "frequency", count)
        amplitude = frozen_column(self.amplitude, "amplitude", count)
        if count < 10:
            raise InputError(f"{self.label} has {count} points; a noise curve needs at least 10.")
        if (bad := ~(np.isfinite(f) & (f >= 0) & (np.diff(f, prepend=0) >= 0))).any():
            raise InputError(
                f"{self.label}, row {bad.argmax() + 1}: frequencies must rise from 0 Hz or more; "
                f"got {f[bad][0]:g}."
            )
        if (bad := amplitude < 0).any():
            raise InputError(
                f"{self.label}, row {bad.argmax() + 1}: noise cannot be negative; got "
                f"{amplitude[bad][0]:g}."
            )
        if not QUIETEST_AMPLITUDES[0] < (best := quietest(f, amplitude)) < QUIETEST_AMPLITUDES[1]:
            raise InputError(
                f"{self.label} is quietest at {best:.2g} per root Hz. Expected the strain noise of "
                "a ground-based detector, about 1e-25 to 1e-21, at frequencies in Hz. Check its "
                "unit, and whether it is an amplitude or a power."
            )
        digest = hashlib.sha256(f.tobytes() + amplitude.tobytes()).hexdigest()[:16]
        vars(self).update(frequency=f, amplitude=amplitude, _digest=digest)

    def __repr__(self) -> str:
        return f"<NoiseCurve {self.label}: {self.frequency[0]:g} to {self.frequency[-1]:g} Hz>"

    def neutron_star_range(self, *, lowest_frequency: float | None = None) -> float:
        """The usual range in Mpc of one right-angled interferometer with this noise.

        It is for the inspiral of 1.4 + 1.4 Msun at a signal-to-noise ratio of 8, averaged over all
        angles, and without redshift.

        Args:
            lowest_frequency: in Hz, as for `Network`.

        Raises:
            InputError: if the noise is not positive over the band, or where that starts is in
                doubt.
        """
        total = 2.8 * SOLAR_MASS_SECONDS
        last_orbit = 1 / (6**1.5 * math.pi * total)
        weight = Band(self, lowest_frequency).weights(np.array([1e-9, last_orbit]))[0]
        amplitude = math.sqrt(5 / 96) * math.pi ** (-2 / 3) * total ** (5 / 6) / _MPC_SECONDS
        return float(amplitude * math.sqrt(weight) / 8 / _HORIZON_OVER_RANGE)


def quietest(frequency: Floats, noise: Floats) -> float:
    """The least noise from 10 to 500 Hz, where no filter fakes it. NaN if there is none."""
    inside = noise[(frequency >= _MEASURED_FROM) & (frequency <= 500) & (noise > 0)]
    return float(inside.min()) if inside.size else math.nan


class Band:
    """A curve between the frequencies that are used, as the weight that it gives to a signal."""

    def __init__(self, curve: NoiseCurve, lowest_frequency: float | None) -> None:
        f, amplitude = curve.frequency, curve.amplitude
        first, last = np.flatnonzero((amplitude > 0) & (f > 0))[[0, -1]]  # zeros pad some files
        if lowest_frequency is None:
            lowest_frequency = _default_start(curve, f[first])
        self.low, self.high = max(lowest_frequency, f[first]), min(_HIGHEST_FREQUENCY, f[last])
        if amplitude[last] < np.nanmedian(amplitude[(f >= f[last] / 2) & (f <= f[last])]) / 2:
            self.high = min(self.high, _ROLL_OFF * f[last])  # an anti-aliasing filter
        if not self.low < self.high:
            raise InputError(
                f"{curve.label} ends at {self.high:g} Hz, but is to be used from {self.low:g} Hz."
            )
        used = slice(np.searchsorted(f, self.low, "right") - 1, np.searchsorted(f, self.high) + 1)
        if (bad := ~(amplitude[used] > 0)).any():
            row = used.start + bad.argmax()
            raise InputError(
                f"{curve.label}, row {row + 1}: the noise at {f[row]:g} Hz must be positive; got "
                f"{amplitude[row]:g}. Write inf for a frequency that is not to be used. A power "
                "that was stored in float32 has underflowed to 0."
            )
        # The curve's own points resolve its lines, and the others its slopes.
        given, low, high = np.log(f[used]), math.log(self.low), math.log(self.high)
        self._log_f = np.union1d(np.clip(given, low, high), np.linspace(low, high, _SMOOTH_POINTS))
        log_noise = np.interp(self._log_f, given, np.log(np.minimum(amplitude[used], 1.0)))
        density = 4 * np.exp(-4 / 3 * self._log_f - 2 * log_noise)
        self._below = cumulative_trapezoid(density, self._log_f, initial=0)

    def weights(self, edges: Float[np.ndarray, "*rows edges"]) -> Float[np.ndarray, "*rows bins"]:
        """4 times the integral of f^(-7/3) / PSD between neighbouring frequencies."""
        return np.diff(np.interp(np.log(edges), self._log_f, self._below), axis=-1)


def _default_start(curve: NoiseCurve, first: float) -> float:
    """A design starts where it means to. A measured spectrum starts near 0 Hz."""
    f, amplitude = curve.frequency, curve.amplitude
    low = max(_MEASURED_FROM, first) if first < 1 or _is_even(f) else first
    if len(above := amplitude[(f >= low) & (f <= 4 * low) & (amplitude > 0)]) == 0:
        return low
    if above[0] < np.median(above) / 2:
        doubt = f"falls towards {low:g} Hz, as if its data were high-pass filtered"
    elif low > first and above[0] < _DEAF * quietest(f, amplitude):
        doubt = f"starts near 0 Hz, as a measured spectrum does, but is still quiet at {low:g} Hz"
    else:
        return low
    raise InputError(
        f"{curve.label} {doubt}. Say from where it holds, with --lowest-frequency "
        "(lowest_frequency= in Python)."
    )


def _is_even(frequency: Floats) -> bool:
    """Whether these are the bins of a Fourier transform, from its first."""
    return bool(np.allclose(np.diff(frequency[:10]), frequency[frequency > 0][0], rtol=1e-3))
