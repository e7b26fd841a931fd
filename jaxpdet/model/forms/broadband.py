"""The form of the shipped runs: real searches, from neutron stars to the heaviest black holes."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.chebyshev import chebvander

from jaxpdet.errors import InputError
from jaxpdet.kernels.binary import Binary
from jaxpdet.kernels.cpu import log
from jaxpdet.kernels.derivatives import junction
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.kernels.smooth import flatten_ends, log_logistic, logistic, ramp
from jaxpdet.model.forms.base import Bound, Coefficients, FittableForm
from jaxpdet.model.forms.series import THRESHOLD_WIDTHS, log_correction, series_at
from jaxpdet.model.forms.surfaces import log_ringdown_ratio

VOLUME_POWER = 2.3  # VT grows as about this power of the reach, at the redshifts of today
_BENDS = (-1.0, -0.1, 0.5, 1.0, 1.3)  # in ln(dL / dmid)
_BEND_WIDTH = 0.25
_SLOPES = (1.9, 2.2, 2.7, 3.0, 8.0, 30.0)  # around the bends, where the coefficients are 0
_IN_TAIL = (0.0, 0.0, 0.0, 0.0, 1.0, 1.0)  # the slopes that "tail" scales
_NO_CONSTANT = ("mass", "tail")  # they start at the first degree: D0 and the slopes are theirs
_EMAX_LOGIT = 2.5
_TURNOVER, _BANK_EDGE = 0.2, 0.15  # of the heaviest mass of the range
_NEUTRAL_WIDTH = 3.0  # the neutral start is further from any run than another run is


class Series(NamedTuple):
    """A Chebyshev series, and how much its first term may differ between like runs."""

    terms: int
    width: float
    bandwidth: float = 3.0  # the degree at which that width has halved

    def widths(self, first_degree: int = 0) -> Floats:
        return self.width / (1 + ((np.arange(self.terms) + first_degree) / self.bandwidth) ** 2)


def _bent_line(x: Array, slopes: Array) -> Array:
    """0 at 0. Each bend is a hyperbola, since Gauss rules converge slowly over a spline."""
    line = (slopes[0] + slopes[-1]) / 2 * x
    for k, bend in enumerate(_BENDS):
        hyperbola = jnp.sqrt((x - bend) ** 2 + _BEND_WIDTH**2) - math.hypot(bend, _BEND_WIDTH)
        line += (slopes[k + 1] - slopes[k]) / 2 * hyperbola
    return line


class _Curve(NamedTuple):
    log_mass: Array  # ln of the total mass
    log_reach: Array  # ln(dmid / D0 Mc^(5/6))
    series: dict[str, Array]  # each at the binary's mass
    heaviness: Array  # 0 up to where template banks end, and then ln of the mass


@dataclass(frozen=True, kw_only=True)
class Broadband(FittableForm):
    """The form "broadband", of the recommended fits: from neutron stars to the heaviest binaries.

    pdet is emax times a logistic function of a rising curve in ln(dL / dmid), with free slopes.
    Every correction is a Chebyshev series in ln of the ringdown mass, which is the detector-frame
    total mass, corrected for spin and mass ratio. The coefficient `uptime`, the share of the time
    in which a search can run at all, is a ceiling for emax, and is not fitted. docs/method.md has
    more.

    Args:
        mass_range: the (low, high) ringdown masses at which the series end, in Msun. Next to
            nothing is detected above it.

    Raises:
        InputError: if the range spans less than a factor of 10.
    """

    name = "broadband"
    held = ("uptime",)
    resolution = 2.0

    mass_range: tuple[float, float] = (1.5, 2400.0)

    def __post_init__(self) -> None:
        ends = self.mass_range
        if np.shape(ends) != (2,) or not 0 < 10 * ends[0] <= ends[1] < math.inf:
            raise InputError(f"mass_range must be (low, high), a decade or more; got {ends}.")
        object.__setattr__(self, "mass_range", (float(ends[0]), float(ends[1])))

    @property
    def sharpness(self) -> float:
        return 1.2  # it falls steeply at a horizon

    def _series(self) -> dict[str, Series]:
        """Those in ln dmid are named for what they multiply."""
        return {
            "mass": Series(19, 0.12),
            "asymmetry": Series(9, 0.09),
            "chi_eff": Series(9, 0.06),
            "asymmetry2": Series(6, 0.09),
            "asymmetry6": Series(5, 0.15),
            "asymmetry_chi_eff": Series(5, 0.075),
            "chi_eff2": Series(5, 0.06),
            "steepness": Series(7, 0.12),
            "steepness_asymmetry": Series(3, 0.12),
            "steepness_chi_eff": Series(2, 0.075),
            "tail": Series(3, 0.225),
            "emax": Series(8, 0.75),
        }

    def start(self) -> dict[str, Any]:
        series = {name: np.zeros(series.terms) for name, series in self._series().items()}
        return (
            {"D0": 60.0, "uptime": 1.0}
            | series
            | {"slopes": np.zeros(len(_SLOPES)), "heavy": np.zeros(2)}
        )

    def prior_widths(self) -> dict[str, Any]:
        """How much each coefficient may differ from one LVK run to the next, in `fit_summaries`.

        Returns:
            Standard deviations, named and shaped like `start`. That of D0 is infinite.
        """
        series = {name: s.widths(int(name in _NO_CONSTANT)) for name, s in self._series().items()}
        others = {"slopes": np.full(len(_SLOPES), 0.3), "heavy": np.array([0.6, 2.0])}
        return {"D0": math.inf, "uptime": 0.0} | series | others

    def bounds(self) -> dict[str, Bound]:
        return super().bounds() | {"uptime": (0.0, 1.0)}

    def prior_residuals(self, c: Coefficients) -> Array:
        widths = self.prior_widths()
        return jnp.concatenate(
            [c[k] / (_NEUTRAL_WIDTH * w) for k, w in widths.items() if np.ndim(w)]
        )

    def threshold_widths(self) -> dict[str, float]:
        return THRESHOLD_WIDTHS | {"steepness[0]": 0.03}

    def _moved(self, c: Coefficients, change: Coefficients) -> dict[str, Any]:
        # Data fix VT far better than they fix emax, dmid and the slopes. A straight step leaves
        # the curved ridge on which those trade off, and would put VT 1 to 3 % low.
        return _moved_along_ridge(self, dict(c), dict(change))

    def _curve(self, c: Coefficients, binary: Binary) -> _Curve:
        low, high = map(math.log, self.mass_range)
        log_mass = junction(log(binary.total_mass))
        aligned = binary._replace(chi_p=jnp.zeros((), log_mass.dtype))
        log_ringdown = junction(log_mass - log_ringdown_ratio(aligned))
        t = flatten_ends((2 * log_ringdown - low - high) * (1 / (high - low)))
        series = series_at({name: c[name] for name in self._series()}, t, no_constant=_NO_CONSTANT)
        # Heavy binaries leave the band: dmid turns over, and falls steeply past the range.
        # Unequal masses stay a little longer, by their higher modes.
        excess = jnp.minimum(log_ringdown - high, 2.0) - 0.18 * (1 - (1 - binary.asymmetry) ** 4)
        fall = 3.6 * ramp(excess - math.log(_TURNOVER), -1.3, 1.3) + 5 * ramp(excess, -0.2, 0.6)
        fall += ramp(log_ringdown - high, 1.5, 2.0)  # for ever, and faster than Mc^(5/6) grows
        heaviness = ramp(jnp.minimum(log_mass - high, 0.0) - math.log(_BANK_EDGE), -0.4, 0.4)
        log_reach = log_correction(series, binary) - fall + c["heavy"][0] * heaviness
        return _Curve(log_mass, log_reach, series, heaviness)

    def _emax(self, c: Coefficients, curve: _Curve) -> Array:
        change = curve.series["emax"] + c["heavy"][1] * curve.heaviness
        return jnp.minimum(c["uptime"], 1) / (1 + jnp.exp(jnp.minimum(-_EMAX_LOGIT - change, 30.0)))

    def _exponent_and_emax(
        self, c: Coefficients, binary: Binary, distance: Array
    ) -> tuple[Array, Array]:
        log_mass, log_reach, series, _ = curve = self._curve(c, binary)
        reduced = jnp.maximum(distance, 1e-10) / (c["D0"] * jnp.sqrt(binary.mass_product))
        log_x = junction(log(reduced) + log_mass * (1 / 6) - log_reach)
        steepness = (
            series["steepness"]
            + binary.asymmetry * series["steepness_asymmetry"]
            + binary.chi_eff * series["steepness_chi_eff"]
        )
        stretched = junction(log_x * jnp.exp(steepness))
        in_tail = np.array(_IN_TAIL, log_x.dtype)
        slopes = np.array(_SLOPES, log_x.dtype) * jnp.exp(c["slopes"])
        body, tail = (_bent_line(stretched, slopes * share) for share in (1 - in_tail, in_tail))
        exponent = body + tail * jnp.exp(series["tail"])
        # Whatever the fitted slopes, the volume must converge.
        return junction(exponent + 20 * ramp(log_x, 1.8, 2.8)), self._emax(c, curve)

    def pdet(self, c: Coefficients, binary: Binary, distance: Array) -> Array:
        return logistic(*self._exponent_and_emax(c, binary, distance))

    def log_pdet(self, c: Coefficients, binary: Binary, distance: Array) -> Array:
        return log_logistic(*self._exponent_and_emax(c, binary, distance))

    def dmid(self, c: Coefficients, binary: Binary) -> Array:
        log_mass, log_reach, *_ = self._curve(c, binary)
        return c["D0"] * jnp.sqrt(binary.mass_product) * jnp.exp(log_reach - log_mass * (1 / 6))

    def emax(self, c: Coefficients, binary: Binary) -> Array:
        return self._emax(c, self._curve(c, binary))


@partial(jax.jit, static_argnums=0)
def _moved_along_ridge(
    form: Broadband, c: dict[str, Any], change: dict[str, Any]
) -> dict[str, Any]:
    """With dmid corrected so that at every mass, ln VT changes by just its first-order term."""
    positions = np.linspace(-1, 1, 48)[:, None]
    low, high = np.log(form.mass_range)
    half = jnp.asarray(np.exp((low + high + (high - low) * positions) / 2) / 2)
    binary = Binary(half, half, jnp.zeros(()), jnp.zeros(()))
    multiples = np.geomspace(0.02, 12, 64)
    distances = form.dmid(c, binary) * multiples

    def log_reach(own: Coefficients) -> Array:
        volume = jnp.sum(form.pdet(own, binary, distances) * multiples**VOLUME_POWER, axis=1)
        return jnp.log(volume) / VOLUME_POWER

    c = {name: jnp.asarray(value, half.dtype) for name, value in c.items()}
    change = {name: jnp.asarray(value, half.dtype) for name, value in change.items()}
    moved = FittableForm._moved(form, c, change)
    miss = sum(jax.jvp(log_reach, (c,), (change,))) - log_reach(moved)
    basis = chebvander(flatten_ends(positions.ravel()), len(c["mass"]))
    series = jnp.matmul(np.linalg.pinv(basis), miss, precision="highest")
    return moved | {"D0": moved["D0"] * jnp.exp(series[0]), "mass": moved["mass"] + series[1:]}


@dataclass(frozen=True, kw_only=True)
class BroadbandPrecessing(Broadband):
    """The form "broadband-precessing": `Broadband`, with terms in chi_p^2 in ln dmid.

    Its pdet needs chi_p, or the magnitudes and tilts of the spins. Its argument is the same.
    """

    name = "broadband-precessing"

    @property
    def uses_chi_p(self) -> bool:
        return True

    def _series(self) -> dict[str, Series]:
        return super()._series() | {"chi_p2": Series(6, 0.06), "asymmetry_chi_p2": Series(5, 0.12)}
