"""The three forms of Lorenzo-Medina & Dent, arXiv:2408.13383."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxpdet.kernels.binary import Binary
from jaxpdet.kernels.sigmoid import Response, lowest_gamma
from jaxpdet.model.forms.base import Bound, Coefficients, SigmoidForm

# Far outside their data the printed formulas turn negative or overflow. They stop at these.
FLOOR = 1e-8
MAX_LOG_CORRECTION = 15.0
_LOW_EMAX = 0.01


@dataclass(frozen=True)
class PublishedForm(SigmoidForm):
    """One sigmoid shape for all binaries, and alpha = 2.05 from the antenna pattern."""

    held: ClassVar[tuple[str, ...]] = ("alpha",)

    def start(self) -> dict[str, Any]:
        return {"D0": 70.0, "gamma": -0.2, "delta": 0.4, "alpha": 2.05}

    def bounds(self) -> dict[str, Bound]:
        return super().bounds() | {
            "delta": (0.0, None),
            "gamma": (lambda c: lowest_gamma(c["alpha"], c["delta"]), None),
        }

    def prior_residuals(self, c: Coefficients) -> Array:
        # Far wider than any campaign's errors. It only stops a small one from running to a bound.
        margin = c["gamma"] - lowest_gamma(c["alpha"], c["delta"])
        return jnp.log(jnp.stack([c["delta"] / 0.4, margin / 2])) / 3

    def _response(
        self, c: Coefficients, factor: Array | float, log_factor: Array, emax: Array
    ) -> Response:
        log_factor = jnp.clip(log_factor, -MAX_LOG_CORRECTION, MAX_LOG_CORRECTION)
        emax = jnp.clip(emax, FLOOR, 1)
        return Response(c["D0"] * factor, log_factor, emax, c["alpha"], c["gamma"], c["delta"])


def asymmetry_term(c: Coefficients, mass: Array, binary: Binary) -> Array:
    return (c["a01"] + mass * (c["a11"] + mass * c["a21"])) * binary.asymmetry


def _mass_polynomial(c: Coefficients, binary: Binary) -> Array:
    mass = binary.total_mass
    return mass * (c["a10"] + mass * c["a20"]) + asymmetry_term(c, mass, binary)


def _emax(c: Coefficients, binary: Binary) -> Array:
    mass = binary.total_mass
    printed = 1 - jnp.exp(jnp.minimum(c["b0"] + mass * (c["b1"] + mass * c["b2"]), 15))
    # A tail in place of the cut at 0, whose kink would trap the fit of a small campaign.
    return jnp.maximum(printed, _LOW_EMAX**2 / (2 * _LOW_EMAX - jnp.minimum(printed, _LOW_EMAX)))


@dataclass(frozen=True)
class NoSpin(PublishedForm):
    """dmid = D0 Mc^(5/6) exp(f), with f quadratic in total mass and linear in 1 - 4 eta."""

    name = "nospin"

    def start(self) -> dict[str, Any]:
        polynomial = dict.fromkeys(["a10", "a20", "a01", "a11", "a21"], 0.0)
        return super().start() | polynomial | {"b0": -2.0, "b1": 0.0, "b2": 0.0}

    def prior_residuals(self, c: Coefficients) -> Array:
        # Where emax is 1 within the errors, the best b0 would be minus infinity.
        emax = jnp.stack([(c["b0"] + 2) / 10, c["b1"] / 0.1, c["b2"] / 3e-4])
        return jnp.concatenate([super().prior_residuals(c), emax])

    def response(self, c: Coefficients, binary: Binary) -> Response:
        return self._response(c, 1.0, _mass_polynomial(c, binary), _emax(c, binary))


@dataclass(frozen=True)
class Polynomial(NoSpin):
    """dmid = D0 Mc^(5/6) (1 + f)."""

    name = "polynomial"

    def response(self, c: Coefficients, binary: Binary) -> Response:
        factor = jnp.maximum(1 + _mass_polynomial(c, binary), FLOOR)
        return self._response(c, factor, jnp.zeros_like(factor), _emax(c, binary))


@dataclass(frozen=True)
class Paper(NoSpin):
    """dmid = D0 Mc^(5/6) exp(f + (c01 + c11 M) chi_eff): the paper's final form."""

    name = "paper"

    def start(self) -> dict[str, Any]:
        return super().start() | {"c01": 0.0, "c11": 0.0}

    def response(self, c: Coefficients, binary: Binary) -> Response:
        spin = (c["c01"] + c["c11"] * binary.total_mass) * binary.chi_eff
        return self._response(c, 1.0, _mass_polynomial(c, binary) + spin, _emax(c, binary))
