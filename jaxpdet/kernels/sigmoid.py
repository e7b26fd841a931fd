"""The fall of detection probability with distance (Lorenzo-Medina & Dent, arXiv:2408.13383)."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpdet.kernels.binary import Binary
from jaxpdet.kernels.cpu import log
from jaxpdet.kernels.derivatives import junction
from jaxpdet.kernels.smooth import log_logistic, logistic

# Beyond x = e^18 the exponent is above 1e15 delta; the cap keeps x^2 and its slope inside float32.
_MAX_LOG_X = 18.0


class Response(NamedTuple):
    """How the searches respond to a binary, at every distance. `SigmoidForm.response` returns it.

    With dL the luminosity distance and Mc the detector-frame chirp mass in Msun::

        pdet = emax / (1 + x^alpha exp[gamma (x - 1) + delta (x^2 - 1)])
        x = dL / dmid
        dmid = scale Mc^(5/6) exp(log_correction)

    Each field is a number, or an array that broadcasts with the binaries.

    Attributes:
        scale: in Mpc; usually the coefficient D0. It may hold any positive factor of dmid, so that
            a form need not take its logarithm, which is slow on a CPU.
        log_correction: ln of the rest of dmid.
        emax: the pdet of a very near binary, in (0, 1].
        alpha: the power with which pdet first falls. It is positive.
        gamma: above -sqrt(8 alpha delta), or pdet would rise with distance somewhere.
        delta: how fast pdet ends, far away. It is positive.
    """

    scale: Array
    log_correction: Array
    emax: Array
    alpha: Array
    gamma: Array
    delta: Array


def exponent(log_x: Array, alpha: Array, gamma: Array, delta: Array) -> Array:
    """ln of x^alpha exp[gamma (x - 1) + delta (x^2 - 1)]."""
    log_x = jnp.minimum(log_x, _MAX_LOG_X)
    x = jnp.exp(log_x)
    return alpha * log_x + (x - 1) * (gamma + delta * (x + 1))


def lowest_gamma(alpha: Array, delta: Array) -> Array:
    """The gamma below which pdet would rise with distance somewhere."""
    return -jnp.sqrt(8 * alpha * delta)


@jax.custom_jvp
def _log_of_sixth_power(squared: Array, total_mass: Array) -> Array:
    return log(squared**3 * total_mass)


# Factor by factor: a second derivative would divide by the twelfth power, and overflow float32.
_log_of_sixth_power.defjvps(
    lambda change, value, squared, _: jnp.broadcast_to(3 * change / squared, value.shape),
    lambda change, value, _, total_mass: jnp.broadcast_to(change / total_mass, value.shape),
)


def log_distance_ratio(response: Response, binary: Binary, distance: Array) -> Array:
    """ln(dL / dmid) with one logarithm, from Mc^5 = (m1 m2)^3 / M."""
    # The sixth power must stay in range. At either limit pdet is emax or 0 to rounding.
    limit = 10.0 ** (math.log10(jnp.finfo(distance.dtype).max) // 7)
    reduced = jnp.minimum(distance / response.scale, limit**3)
    squared = jnp.clip(jnp.square(reduced) / binary.mass_product, limit**-2, limit**2)
    return _log_of_sixth_power(squared, binary.total_mass) / 6 - response.log_correction


def _exponent_at(response: Response, binary: Binary, distance: Array) -> Array:
    log_x = junction(log_distance_ratio(response, binary, distance))
    return junction(exponent(log_x, response.alpha, response.gamma, response.delta))


def pdet(response: Response, binary: Binary, distance: Array) -> Array:
    """Detection probability at a luminosity distance in Mpc."""
    return logistic(_exponent_at(response, binary, distance), response.emax)


def log_pdet(response: Response, binary: Binary, distance: Array) -> Array:
    """ln pdet = ln emax - softplus(exponent); finite long after pdet has underflowed."""
    return log_logistic(_exponent_at(response, binary, distance), response.emax)


def dmid(response: Response, binary: Binary) -> Array:
    """The luminosity distance in Mpc at which pdet is half of emax."""
    return response.scale * jnp.exp(5 / 6 * binary.log_chirp_mass + response.log_correction)
