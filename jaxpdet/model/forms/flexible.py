"""The recommended forms: the paper's physics, with corrections that the data shape."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdet.errors import InputError
from jaxpdet.kernels.binary import Binary, chirp_mass
from jaxpdet.kernels.cpu import log
from jaxpdet.kernels.sigmoid import Response, lowest_gamma
from jaxpdet.kernels.smooth import at_least, flatten_ends
from jaxpdet.model.forms.base import Coefficients, SigmoidForm
from jaxpdet.model.forms.series import THRESHOLD_WIDTHS, log_correction, series_at

# Ground-based detectors lose heavier signals to low-frequency noise (Msun, detector frame).
_LOWEST_TURNOVER = 500.0
# The series flatten out this fraction of the range beyond the found masses, not among them.
_MARGIN = 0.04
_MIN_DELTA = 0.02
_START = {"gamma": -0.5, "delta": 0.4, "emax": 0.9}
_START_ALPHA = 2.5


@dataclass(frozen=True, kw_only=True)
class Flexible(SigmoidForm):
    """The form "flexible", the default of `fit`: the paper's sigmoid, with free corrections.

    Every correction is a Chebyshev series in ln of the detector-frame chirp mass, and levels off
    outside its range. More terms follow finer features, and need more injections.

    Args:
        mass_terms: how many terms the series for ln dmid has.
        slope_terms: terms for the factors of 1 - 4 eta (the asymmetry of the masses) and chi_eff.
        curvature_terms: terms for the factors of their squares and their product.
        shape_terms: terms for gamma, delta and emax, which `Response` describes.
        smoothing: the strength of the prior that damps term k as 1 / k^2.
        chirp_mass_range: the (low, high) at which the series end, in Msun in the detector frame. By
            default a fit sets it from its campaign.
        turnover_mass: the detector-frame total mass M, in Msun, above which dmid falls about as
            M^-2. By default a fit sets it too.

    Raises:
        InputError: if a series has not from 1 to 100 terms, or another setting is not positive.
    """

    name = "flexible"
    resolution = 2.0

    mass_terms: int = 16
    slope_terms: int = 6
    curvature_terms: int = 3
    shape_terms: int = 5
    smoothing: float = 1.0
    chirp_mass_range: tuple[float, float] | None = None
    turnover_mass: float | None = None

    def __post_init__(self) -> None:
        sizes = self.mass_terms, self.slope_terms, self.curvature_terms, self.shape_terms
        if not all(isinstance(size, int) and 1 <= size <= 100 for size in sizes):
            raise InputError(f"Each series needs from 1 to 100 terms; got {sizes}.")
        for name in ("smoothing", "turnover_mass"):
            value = getattr(self, name)
            if value is not None and not (np.ndim(value) == 0 and 0 < value < math.inf):
                raise InputError(f"{name} must be a positive number; got {value}.")
        if (ends := self.chirp_mass_range) is not None:
            if np.shape(ends) != (2,) or not 0 < ends[0] < ends[1] < math.inf:
                raise InputError(f"chirp_mass_range must be (low, high); got {ends}.")
            object.__setattr__(self, "chirp_mass_range", (float(ends[0]), float(ends[1])))

    def adapted(self, found: Binary) -> Self:
        chirp = chirp_mass(found.mass_1, found.mass_2)
        low, high = float(chirp.min()), float(chirp.max())
        margin = max(high / low, 2.0) ** _MARGIN
        heaviest = max(float(found.total_mass.max()), _LOWEST_TURNOVER)
        # Rounded, so that like campaigns get one form, and compile once.
        ends = float(f"{low / margin:.2g}"), float(f"{high * margin:.2g}")
        return dataclasses.replace(
            self,
            chirp_mass_range=self.chirp_mass_range or (min(ends[0], low), max(ends[1], high)),
            turnover_mass=self.turnover_mass or float(f"{heaviest:.2g}"),
        )

    def _sizes(self) -> dict[str, int]:
        """Terms of each series. Those in ln dmid are named for what they multiply."""
        return (
            {"mass": self.mass_terms}
            | dict.fromkeys(["asymmetry", "chi_eff"], self.slope_terms)
            | dict.fromkeys(["asymmetry2", "asymmetry_chi_eff", "chi_eff2"], self.curvature_terms)
            | dict.fromkeys(_START, self.shape_terms)
        )

    def start(self) -> dict[str, Any]:
        series = {name: np.zeros(size) for name, size in self._sizes().items()}
        for name, value in _START.items():
            series[name][0] = value
        return {"D0": 60.0, "alpha": _START_ALPHA} | series

    def prior_residuals(self, c: Coefficients) -> Array:
        start = self.start()
        residuals = [jnp.atleast_1d(c["alpha"] - _START_ALPHA)]
        for name, size in self._sizes().items():
            # "mass" starts at the first degree: D0 is its constant.
            degree = np.arange(size) + (name == "mass")
            stiffness = np.where(degree == 0, 1.0, self.smoothing * degree**2)
            width = 0.2 if name == "emax" else 1.0
            residuals.append((c[name] - start[name]) * stiffness / width)
        return jnp.concatenate(residuals)

    def threshold_widths(self) -> dict[str, float]:
        return THRESHOLD_WIDTHS | {"gamma[0]": 0.05}

    def response(self, c: Coefficients, binary: Binary) -> Response:
        if self.chirp_mass_range is None or self.turnover_mass is None:
            raise InputError("This form needs chirp_mass_range and turnover_mass; a fit sets them.")
        # Past the turnover the chirp mass of the series levels off, and dmid falls as M^(5/6 - 3).
        heaviness = jnp.minimum(binary.total_mass * (1 / self.turnover_mass), 1e4)
        scale = c["D0"] / jnp.sqrt(1 + heaviness**6)
        log_chirp = log(binary.mass_product**3 / (binary.total_mass * (1 + heaviness**5))) / 5
        low, high = map(math.log, self.chirp_mass_range)
        t = flatten_ends((2 * log_chirp - low - high) / (high - low))

        series = series_at({name: c[name] for name in self._sizes()}, t, no_constant=["mass"])
        correction = log_correction(series, binary)

        # Smooth floors keep 0 < emax <= 1 and pdet falling. Away from them the exponent is linear
        # in the coefficients, which keeps the likelihood close to the Gaussian of its covariance.
        alpha = at_least(c["alpha"], 0.5, 0.01)
        delta = at_least(series["delta"], _MIN_DELTA, 0.02)
        gamma = at_least(series["gamma"], lowest_gamma(alpha, delta), 0.05)
        emax = at_least(1 - at_least(1 - series["emax"], 0.0, 0.02), 0.0, 1e-4)
        return Response(scale, correction, jnp.minimum(emax, 1), alpha, gamma, delta)


@dataclass(frozen=True, kw_only=True)
class Precessing(Flexible):
    """The form "precessing": `Flexible`, with terms in chi_p^2 in ln dmid.

    Its pdet needs chi_p, or the magnitudes and tilts of the spins. Its arguments are the same.
    """

    name = "precessing"

    @property
    def uses_chi_p(self) -> bool:
        return True

    def _sizes(self) -> dict[str, int]:
        return super()._sizes() | {
            "chi_p2": self.slope_terms,
            "asymmetry_chi_p2": self.curvature_terms,
        }
