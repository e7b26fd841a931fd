"""Masses and spins of a binary. Either body may be the heavier."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Binary(NamedTuple):
    """What pdet depends on besides distance. A form is given one of these.

    The fields are arrays that broadcast together. Either body may be the heavier.

    Attributes:
        mass_1, mass_2: detector-frame (redshifted) masses, in Msun.
        chi_eff: the effective spin along the orbit, in [-1, 1].
        chi_p: the effective precessing spin, in [0, 1]. It is 0 if the caller gave none.
    """

    mass_1: Array
    mass_2: Array
    chi_eff: Array
    chi_p: Array

    @property
    def total_mass(self) -> Array:
        """The sum of the masses, in Msun in the detector frame."""
        return self.mass_1 + self.mass_2

    @property
    def mass_product(self) -> Array:
        """The product of the detector-frame masses, in Msun^2."""
        return self.mass_1 * self.mass_2

    @property
    def asymmetry(self) -> Array:
        """e = 1 - 4 eta, where eta is the symmetric mass ratio: 0 for equal masses, and up to 1.

        It is written so that it is exact and smooth at equal masses.
        """
        return jnp.square((self.mass_1 - self.mass_2) / self.total_mass)

    @property
    def log_chirp_mass(self) -> Array:
        """ln of the chirp mass, in Msun in the detector frame."""
        return jnp.log(self.mass_product**3 / self.total_mass) / 5


# The functions below take NumPy arrays too (xp=numpy), so that readers keep float64.


def chirp_mass(mass_1: Any, mass_2: Any) -> Any:
    return (mass_1 * mass_2) ** 0.6 / (mass_1 + mass_2) ** 0.2


def symmetric_mass_ratio(mass_1: Any, mass_2: Any) -> Any:
    return mass_1 * mass_2 / (mass_1 + mass_2) ** 2


def effective_spin(mass_1: Any, mass_2: Any, spin_1z: Any, spin_2z: Any) -> Any:
    """chi_eff: the mass-weighted spin along the orbital angular momentum."""
    return (mass_1 * spin_1z + mass_2 * spin_2z) / (mass_1 + mass_2)


def in_plane_spin(magnitude: Any, cos_tilt: Any, xp: Any = jnp) -> Any:
    """a sin(tilt), with a zero gradient in place of the infinite one at cos_tilt = +-1."""
    sin_squared = (1 - cos_tilt) * (1 + cos_tilt)
    tilted = sin_squared > 0
    return magnitude * xp.where(tilted, xp.sqrt(xp.where(tilted, sin_squared, 1)), 0)


def precessing_spin(
    mass_1: Any, mass_2: Any, in_plane_1: Any, in_plane_2: Any, xp: Any = jnp
) -> Any:
    """chi_p (Schmidt, Ohme & Hannam 2015), from each body's spin in the orbital plane."""
    torque_1 = mass_1 * (4 * mass_1 + 3 * mass_2)
    torque_2 = mass_2 * (4 * mass_2 + 3 * mass_1)
    return xp.maximum(torque_1 * in_plane_1, torque_2 * in_plane_2) / xp.maximum(torque_1, torque_2)


def spins_from_components(
    mass_1: Any, mass_2: Any, a_1: Any, a_2: Any, cos_tilt_1: Any, cos_tilt_2: Any, xp: Any = jnp
) -> tuple[Any, Any]:
    """chi_eff and chi_p from magnitudes and tilts."""
    in_plane = in_plane_spin(a_1, cos_tilt_1, xp), in_plane_spin(a_2, cos_tilt_2, xp)
    return (
        effective_spin(mass_1, mass_2, a_1 * cos_tilt_1, a_2 * cos_tilt_2),
        precessing_spin(mass_1, mass_2, *in_plane, xp),
    )
