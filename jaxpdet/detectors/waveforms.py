"""Signals from LALSuite, reduced to the three numbers that fix an SNR in any direction."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpdet._support import import_extra
from jaxpdet.detectors.noise import SOLAR_MASS_SECONDS, Band
from jaxpdet.errors import InputError

WAVEFORM = "IMRPhenomXPHM"
_LAST_FREQUENCY = 0.3  # over the total mass: the model is zero above it
_REFERENCE_FREQUENCY = 20.0
_LAST_ORBIT = 0.02  # over the total mass
# With spin, LALSuite's amplitude jumps by up to a half at exactly equal masses.
_LEAST_DIFFERENCE = 1e-9


class Signals(NamedTuple):
    """Binaries as they are seen: detector-frame masses, and spins with z along the orbit."""

    mass_1: Float[np.ndarray, " rows"]
    mass_2: Float[np.ndarray, " rows"]
    spin_1: Float[np.ndarray, "rows 3"]
    spin_2: Float[np.ndarray, "rows 3"]
    cos_inclination: Float[np.ndarray, " rows"]
    phase: Float[np.ndarray, " rows"]


def waveform_version() -> str:
    return (
        f"{WAVEFORM}, LALSimulation {import_extra('lalsimulation', extra='detectors').__version__}"
    )


def overlaps(
    signals: Signals,
    bands: Sequence[Band],
    bins: int,
    advance: Callable[[int], object] = lambda count: None,
) -> Float[np.ndarray, "rows bands 3"]:
    """(h+|h+), (hx|hx) and (h+|hx) at 1 Mpc.

    The noise is integrated over each of the bins, so a signal is needed only where its amplitude
    changes, however narrow the lines or long the inspiral.
    """
    lal, simulation = (import_extra(name, extra="detectors") for name in ("lal", "lalsimulation"))
    lowest, highest = min(band.low for band in bands), max(band.high for band in bands)
    frequencies, steps = lal.CreateREAL8Vector(bins), np.linspace(0, 1, bins + 1)
    result = np.zeros((len(signals.mass_1), len(bands), 3))
    for row, (mass_1, mass_2, spin_1, spin_2, cosine, phase) in enumerate(
        zip(*signals, strict=True)
    ):
        advance(1)
        if abs(mass_2 - mass_1) < _LEAST_DIFFERENCE * mass_1:
            mass_2 = mass_1 * (1 - _LEAST_DIFFERENCE)
        seconds = (mass_1 + mass_2) * SOLAR_MASS_SECONDS
        if (last := min(highest, _LAST_FREQUENCY / seconds)) <= lowest * 1.001:
            continue
        edges = lowest * (last / lowest) ** steps
        frequencies.data = middles = np.sqrt(edges[1:] * edges[:-1])
        try:
            polarizations = simulation.SimInspiralChooseFDWaveformSequence(
                phase,
                mass_1 * lal.MSUN_SI,
                mass_2 * lal.MSUN_SI,
                *spin_1,
                *spin_2,
                min(_REFERENCE_FREQUENCY, _LAST_ORBIT / seconds),
                1e6 * lal.PC_SI,
                np.arccos(cosine),
                lal.CreateDict(),
                getattr(simulation, WAVEFORM),
                frequencies,
            )
        except RuntimeError as error:
            raise InputError(
                f"{WAVEFORM} failed for {mass_1:g} + {mass_2:g} Msun (detector frame) with the "
                f"spins {spin_1} and {spin_2}: {error}. It needs mass ratios above 0.001."
            ) from None
        plus, cross = (h.data.data * middles ** (7 / 6) for h in polarizations)
        products = np.array([plus * plus.conj(), cross * cross.conj(), plus * cross.conj()]).real
        result[row] = np.array([band.weights(edges) for band in bands]) @ products.T
    return result
