"""Smooth functions of a binary over many decades of mass: splines in mass, times powers."""

import math
from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxpdet.kernels.arrays import is_traced
from jaxpdet.kernels.binary import Binary
from jaxpdet.kernels.derivatives import junction
from jaxpdet.kernels.smooth import level_off, spline_sum

_MARGIN = 0.01  # of the splines' range, at each end, in which they level off


class Surface(NamedTuple):
    """`outputs` functions, each a sum of a spline in mass times each of the `words`.

    A word is a product of the letters of `Place`: "eec" is e^2 chi_eff, and "1" is a constant.
    Coefficients run over (spline, word, output), the last fastest.
    """

    splines: int
    words: str
    outputs: int = 1

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.splines, len(self.words.split()), self.outputs

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def log_ringdown_ratio(binary: Binary) -> Array:
    """Roughly ln of the ringdown's frequency, over that for the same total in equal, still masses.

    The total mass over this ratio is the *ringdown mass*. As heavy binaries leave the band, the
    features of a noise curve lie at one ringdown mass, whatever the spins and the mass ratio. The
    final spin follows Rezzolla et al. (arXiv:0710.3345). A surface corrects whatever is left.
    """
    eta, chi = (1 - binary.asymmetry) / 4, binary.chi_eff
    spin = chi * (1 - eta * (2.69 + 0.38 * eta + 0.13 * chi)) + eta * (
        3.46 - eta * (3.45 - 2.35 * eta)
    )
    spin += 0.4 * (1 - chi**2) * (binary.chi_p * (1 - 2 * eta)) ** 2
    return spin * (0.3 + spin * (0.16 + 0.2 * spin)) + 0.2 * eta * (1 + 0.6 * chi) - 0.395


def _tilt(binary: Binary) -> Array:
    """Roughly sin^2 of the angle between the orbit and the axis of its precession, in band."""
    eta = (1 - binary.asymmetry) / 4
    across = jnp.square(binary.chi_p * (1 - 3 * eta))
    along = eta * (2.5 + 8 / jnp.sqrt(binary.total_mass)) + binary.chi_eff * (1 - 2 * eta)
    return across / (across + along**2 + 0.01)


class Place(NamedTuple):
    """Binaries in the variables of a surface.

    Attributes:
        log_mass: ln of the ringdown mass, in Msun in the detector frame.
        position: from 0 to 1 over the range of that mass. It stops smoothly just beyond its range.
        letters: e = 1 - 4 eta; r = -ln(4 eta) / 2, which stops likewise; c = chi_eff;
            p = chi_p^2; s = e / (e + 0.15), for the odd modes, which set in near equal masses;
            and b, which is `_tilt`.
    """

    log_mass: Array
    position: Array
    letters: Mapping[str, Array]

    @classmethod
    def of(cls, binary: Binary, mass_range: tuple[float, float] | Array) -> Self:
        total = binary.total_mass
        low, high = (jnp.log(end) if is_traced(end) else math.log(end) for end in mass_range)
        log_mass = junction(jnp.log(total) - log_ringdown_ratio(binary))
        share = (log_mass - low) * (1 / (high - low))
        # Splines crowd at the heavy end, where one mode after another leaves the band.
        share = _MARGIN + (1 - 2 * _MARGIN) * share * (0.3 + 0.7 * share**2)
        position = level_off(1 - level_off(1 - share, 1 - _MARGIN, 1.0), 1 - _MARGIN, 1.0)
        depth = -jnp.log(4 * (binary.mass_1 / total) * (binary.mass_2 / total)) / 2
        e = binary.asymmetry
        letters = (
            e,
            level_off(depth, 1.7, 2.0),
            e / (e + 0.15),
            binary.chi_eff,
            binary.chi_p**2,
            _tilt(binary),
        )
        named = dict(zip("erscpb", map(junction, letters), strict=True))
        return cls(log_mass, junction(position), named | {"1": jnp.ones_like(log_mass)})

    def on(self, surface: Surface, coefficients: ArrayLike) -> Float[Array, "outputs ..."]:
        table = jnp.asarray(coefficients, self.position.dtype).reshape(surface.shape)
        factors = [
            reduce(jnp.multiply, (self.letters[x] for x in word)) for word in surface.words.split()
        ]
        return junction(spline_sum(table, self.position, factors))
