"""From a network to its model."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxpdet._support import progress_bar
from jaxpdet.detectors.network import Network
from jaxpdet.detectors.regression import Regression
from jaxpdet.detectors.training import LOWEST_RATIO, Training, simulate_training
from jaxpdet.detectors.waveforms import waveform_version
from jaxpdet.errors import InputError
from jaxpdet.kernels.binary import Binary
from jaxpdet.kernels.cosmology import Cosmology, host_distances
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.domain import Domain
from jaxpdet.model.forms import network as form
from jaxpdet.model.forms import pattern
from jaxpdet.model.forms.surfaces import Place
from jaxpdet.model.model import Model

BINARIES = 24_576
_FEWEST_BINARIES = 2**10
# Total masses. The domain may pass the simulation, beyond which next to nothing is seen.
_LIGHTEST, _HEAVIEST = 1.0, 1e4
_DISTANCES, _DISTANCES_BY_ANGLE = 32, 3
_WORTH = 200.0  # how many independent trials those of a binary with no spin count as
_QUIET_SPIN = 0.25
_DIGITS = 5
MassRange = tuple[float, float]


def fit_network(
    network: Network,
    *,
    observing_time: float,
    name: str = "network",
    binaries: int = BINARIES,
    seed: int = 0,
    progress: bool = False,
) -> Model:
    """Simulate a network of detectors and fit its pdet. It takes a few minutes.

    It needs the extra `detectors`, but the model that it returns does not. See docs/networks.md.

    Args:
        network: a `Network`.
        observing_time: in years. It includes the time in which detectors are down.
        name: that of the model.
        binaries: how many to simulate, each from eight directions; at least 1,024. Fewer are
            quicker and rougher.
        seed: the same seed gives the same simulation.
        progress: show bars on standard error.

    Returns:
        A `Model`, which `oriented` takes too. It depends on chi_p, which is 0 unless given. It has
        no covariance, as its assumptions err far more than its fit.

    Raises:
        InputError: if an argument is wrong, or the network sees next to nothing.
        MissingExtraError: if LALSuite is not installed.
        ConvergenceError: if the fit to the simulation does not converge.
    """
    if not isinstance(network, Network):
        raise InputError(f"Expected a jaxpdet.detectors.Network; got {type(network).__name__}.")
    if not isinstance(observing_time, numbers.Real) or not 0 < observing_time < 1000:
        raise InputError(f"observing_time must be positive, in years; got {observing_time!r}.")
    for keyword, value, least in (("binaries", binaries, _FEWEST_BINARIES), ("seed", seed, 0)):
        if not isinstance(value, numbers.Integral) or value < least:
            raise InputError(f"{keyword} must be a whole number of {least} or more; got {value!r}.")
    provenance = _provenance(network, binaries, seed)
    training = simulate_training(network, binaries, seed, progress)
    with (
        jax.enable_x64(True),
        progress_bar(show=progress, description="Fitting", unit=" rounds") as bar,
    ):
        coefficients, log_dmid = _fit_distance(training, bar.update)
        angles = _fit_angles(training, log_dmid, bar.update)
    return Model(
        form=form.Simulated(mass_range=training.mass_range, uptime=network.uptime, angles=angles),
        coefficients=coefficients,
        observing_time=observing_time,
        domain=_domain(training.mass_range),
        name=name,
        provenance=provenance,
    )


def _lifted(binary: Binary) -> Binary:
    return Binary(*(column[..., None] for column in binary))


def _by_distance(c: Mapping[str, Array], rows: tuple[Binary, Array], masses: MassRange) -> Array:
    return form.exponent(c, _lifted(rows[0]), masses, rows[1])


def _by_angle(c: Mapping[str, Array], rows: tuple[Any, ...], masses: MassRange) -> Array:
    binary, cosines, sines, log_x = rows
    curves = pattern.Curves.of(c, Place.of(_lifted(binary), masses))
    return curves.at(cosines[..., None, :, None], sines[..., None, :, :])(log_x)


def _distances(uniform: Floats, binary: Binary) -> tuple[Floats, Floats]:
    """ln(dL / dmid), crowded where pdet falls, and weights that also favour the volume there."""
    uniform = np.clip(uniform, 1e-6, 1 - 1e-6)
    log_x = 0.25 + 0.33 * np.log(uniform / (1 - uniform)) - 0.25 * (1 - uniform) ** 2
    # Spinning binaries scatter, as the form sees only two of their six spins.
    worth = _WORTH / (1 + (binary.chi_p**2 + binary.chi_eff**2 / 2) / _QUIET_SPIN**2)
    return log_x, ((1 + np.exp(3 * np.minimum(log_x, 1.0))).T * worth / uniform[0].size).T


def _fit_distance(
    training: Training, report: Callable[[], object]
) -> tuple[dict[str, Floats], Floats]:
    """The coefficients of the form, and ln dmid of each binary."""
    surfaces, binary = tuple(form.SURFACES.items()), training.binary
    reach = training.log_reach.reshape(len(training.offset), -1)
    middle = Regression(surfaces, form.log_dmid, training.mass_range)
    start = middle.least_squares(binary, np.median(reach, axis=1), error=0.1)

    log_x, trials = _distances(
        (np.arange(_DISTANCES) + training.offset[:, None]) / _DISTANCES, binary
    )
    log_distance = np.asarray(middle.values(start, binary))[:, None] + log_x
    found = (reach[:, None] > log_distance[..., None]).mean(axis=-1)
    regression = Regression(surfaces, _by_distance, training.mass_range)
    best = regression.binomial(start, (binary, log_distance), found, trials, report)
    return regression.named(best.round(_DIGITS)), np.asarray(middle.values(best, binary))


def _fit_angles(
    training: Training, log_dmid: Floats, report: Callable[[], object]
) -> tuple[float, ...]:
    reach = training.log_reach - log_dmid[:, None, None, None]
    cells = _DISTANCES_BY_ANGLE, *reach.shape[1:3]
    # Steps of the golden ratio spread the distances of a binary evenly over its angles.
    steps = np.arange(math.prod(cells[1:])).reshape(cells[1:]) * (math.sqrt(5) - 1) / 2
    offsets = (training.offset[:, None, None, None] + steps) % 1
    uniform = offsets + np.arange(cells[0])[:, None, None]
    log_x, trials = _distances(uniform / cells[0], training.binary)
    found = (reach[:, None] > log_x[..., None]).mean(axis=-1)
    regression = Regression(tuple(pattern.SURFACES.items()), _by_angle, training.mass_range)
    rows = training.binary, training.cos_inclination, training.sin_declination, log_x
    best = regression.binomial(np.zeros(len(regression.prior())), rows, found, trials, report)
    return tuple(best.round(_DIGITS).tolist())


def _domain(simulated: MassRange) -> Domain:
    heaviest = max(simulated[1], _HEAVIEST)
    farthest = float(host_distances(Cosmology(), form.Z_MAX).luminosity_distance)
    # Only detector-frame masses matter, so the source frame sets no further limit.
    return Domain(
        mass_1_source=(0.0, heaviest),
        mass_2_source=(0.0, heaviest / 2),
        total_mass_detector=(_LIGHTEST, heaviest),
        mass_ratio=(LOWEST_RATIO, 1.0),
        chi_eff=(-1.0, 1.0),
        luminosity_distance=(0.0, farthest),
    )


def _provenance(network: Network, binaries: int, seed: int) -> dict[str, Any]:
    record = network._record()
    threshold = f"{record['snr']} network SNR > {network.snr_threshold:g}"
    return {
        "summary": f"forecast from noise curves: {', '.join(record['detectors'])}, {threshold}",
        "time_kind": "calendar",
        "threshold": threshold,
        "network": record,
        "simulation": {"waveform": waveform_version(), "binaries": binaries, "seed": seed},
        "assumptions": (
            "An SNR cut in steady Gaussian noise, and no real search. Detectors are down at random "
            "and independently. No tides, eccentricity, overlapping signals, rotation of the Earth "
            "during a signal, or finite arm length."
        ),
    }
