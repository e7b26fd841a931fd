"""Flat LCDM without radiation, differentiable in the distance and in both parameters."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdet.errors import InputError
from jaxpdet.kernels.quadrature import Floats, gauss_legendre

SPEED_OF_LIGHT = 299_792.458  # km/s
_MPC3_PER_GPC3 = 1e9
_RULE = [(float(node), float(weight)) for node, weight in zip(*gauss_legendre(16), strict=True)]
_NEWTON_STEPS = 5
_CACHED_ROWS = 2**13  # NumPy is several times quicker on arrays that stay in the cache
_FIELDS = ("H0", "Om0")


def _mean_integrand(span: Any, matter: Any, xp: Any) -> Any:
    """Comoving distance in Hubble units over span = 1 - s, where s = (1 + z)^(-1/2)."""
    total = 0.0
    for node, weight in _RULE:
        root = 1 - span * node
        cube = root**2 * root
        total += 2 * weight / xp.sqrt(matter + (1 - matter) * cube * cube)
    return total


def _comoving_per_redshift(z: Any, matter: Any, xp: Any = jnp) -> Any:
    root = xp.sqrt(1 + z)
    span_per_redshift = 1 / (root * (1 + root))  # (1 - s) / z, without the cancellation
    return span_per_redshift * _mean_integrand(z * span_per_redshift, matter, xp)


def _expansion_rate(z: Any, matter: Any, xp: Any = jnp) -> Any:
    return xp.sqrt(matter * (1 + z) ** 3 + 1 - matter)


def _comoving(z: Any, matter: Any, xp: Any = jnp) -> Any:
    return z * _comoving_per_redshift(z, matter, xp)


def _volume_element(comoving: Any, z: Any, hubble_distance: Any, matter: Any, xp: Any) -> Any:
    return (
        4 * np.pi * comoving**2 / _MPC3_PER_GPC3 * hubble_distance / _expansion_rate(z, matter, xp)
    )


def _solve_luminosity(distance: Array, matter: Array) -> Array:
    # ln dL is almost linear in ln z. Iterating on z / dL keeps dL = 0 regular.
    def newton(_: int, ratio: Array) -> Array:
        z = ratio * distance
        per_redshift = _comoving_per_redshift(z, matter)
        slope = z / (1 + z) + 1 / (_expansion_rate(z, matter) * per_redshift)
        return ratio * jnp.exp(-jnp.log(ratio * (1 + z) * per_redshift) / slope)

    return distance * jax.lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.ones_like(distance * matter))


def _solve_comoving(distance: Array, matter: Array) -> Array:
    # The distance is convex in 1 - s, so Newton's steps close in from above.
    def newton(_: int, span: Array) -> Array:
        slope = 2 / jnp.sqrt(matter + (1 - matter) * (1 - span) ** 6)
        return span - (span * _mean_integrand(span, matter, jnp) - distance) / slope

    start = jnp.minimum(distance / 2, jnp.ones_like(matter))
    span = jax.lax.fori_loop(0, _NEWTON_STEPS + 2, newton, start)
    return jnp.where(span < 1, span * (2 - span) / (1 - span) ** 2, jnp.nan)


def _inverse(forward: Any, solve: Any) -> Any:
    """`solve`, differentiated through forward(z, matter) = distance and not through its steps."""
    inverse = jax.custom_jvp(solve)

    @inverse.defjvp
    def implicit(
        primals: tuple[Array, Array], tangents: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        (distance, matter), (distance_change, matter_change) = primals, tangents
        z = inverse(distance, matter)
        _, slope = jax.jvp(lambda at: forward(at, matter), (z,), (jnp.ones_like(z),))
        _, shift = jax.jvp(lambda at: forward(z, at), (matter,), (matter_change,))
        return z, (distance_change - shift) / slope

    return inverse


_invert_luminosity = _inverse(lambda z, matter: (1 + z) * _comoving(z, matter), _solve_luminosity)
_invert_comoving = _inverse(_comoving, _solve_comoving)


class HostDistances(NamedTuple):
    luminosity_distance: Floats
    differential_comoving_volume: Floats


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, kw_only=True)
class Cosmology:
    """A flat Lambda-CDM cosmology without radiation, which relates redshifts and distances.

    The defaults are those of the LVK's O3 and O4 injections, which differ from astropy's Planck15.
    Both fields may be traced, so a sampler can vary them, and every method is differentiable.
    Arrays in the fields broadcast with the argument of a method.

    Attributes:
        H0: the Hubble constant, in km/s/Mpc.
        Om0: the density of matter today, over the critical density.

    Raises:
        InputError: if `H0` is a number of 2 or less, or `Om0` a number outside [0, 1].
    """

    H0: ArrayLike = 67.9
    Om0: ArrayLike = 0.3065

    def __post_init__(self) -> None:
        if isinstance(self.H0, float | int) and not 2 < self.H0 < np.inf:
            raise InputError(
                f"H0 must be positive, in km/s/Mpc (about 70, not h = 0.7); got {self.H0}."
            )
        if isinstance(self.Om0, float | int) and not 0 <= self.Om0 <= 1:
            raise InputError(f"Om0 must be in [0, 1]; got {self.Om0}.")

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _FIELDS], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> "Cosmology":
        # JAX puts gradients and axis numbers in the leaves, so they go unchecked.
        cosmology = object.__new__(cls)
        vars(cosmology).update(zip(_FIELDS, leaves, strict=True))
        return cosmology

    def _with(self, value: ArrayLike) -> tuple[Array, Array, Array]:
        """The value, the Hubble distance and Om0, in the precision of the value."""
        array = jnp.asarray(value)
        array = array.astype(jnp.result_type(array, 1.0))
        hubble_distance = SPEED_OF_LIGHT / jnp.asarray(self.H0, array.dtype)
        return array, hubble_distance, jnp.asarray(self.Om0, array.dtype)

    @jax.jit
    def comoving_distance(self, redshift: ArrayLike) -> Array:
        """The comoving distance to a redshift, in Mpc.

        Args:
            redshift: a number or an array. The result has its shape and precision.
        """
        z, hubble_distance, matter = self._with(redshift)
        return hubble_distance * _comoving(z, matter)

    @jax.jit
    def luminosity_distance(self, redshift: ArrayLike) -> Array:
        """The luminosity distance to a redshift, in Mpc.

        Args:
            redshift: a number or an array. The result has its shape and precision.
        """
        return (1 + jnp.asarray(redshift)) * self.comoving_distance(redshift)

    @jax.jit
    def luminosity_distance_slope(self, redshift: ArrayLike) -> Array:
        """d dL / dz: how fast the luminosity distance grows with redshift, in Mpc.

        Args:
            redshift: a number or an array. The result has its shape and precision.
        """
        z, hubble_distance, matter = self._with(redshift)
        return self.comoving_distance(z) + (1 + z) * hubble_distance / _expansion_rate(z, matter)

    @jax.jit
    def differential_comoving_volume(self, redshift: ArrayLike) -> Array:
        """dVc / dz: the comoving volume for each unit of redshift, over the whole sky, in Gpc^3.

        Args:
            redshift: a number or an array. The result has its shape and precision.
        """
        z, hubble_distance, matter = self._with(redshift)
        return _volume_element(self.comoving_distance(z), z, hubble_distance, matter, jnp)

    @jax.jit
    def redshift_at_luminosity_distance(self, luminosity_distance: ArrayLike) -> Array:
        """The redshift of a source at a luminosity distance.

        Args:
            luminosity_distance: in Mpc. The result has its shape and precision.
        """
        distance, hubble_distance, matter = self._with(luminosity_distance)
        return _invert_luminosity(distance / hubble_distance, matter)

    @jax.jit
    def redshift_at_comoving_distance(self, comoving_distance: ArrayLike) -> Array:
        """The redshift of a source at a comoving distance, or NaN beyond the horizon.

        Args:
            comoving_distance: in Mpc. The result has its shape and precision.
        """
        distance, hubble_distance, matter = self._with(comoving_distance)
        return _invert_comoving(distance / hubble_distance, matter)


def host_distances(cosmology: Cosmology, redshift: Any) -> HostDistances:
    """dL and dVc / dz in NumPy float64, whatever JAX's precision, and with nothing to compile."""
    z = np.asarray(redshift, dtype=float)
    hubble_distance = SPEED_OF_LIGHT / np.asarray(cosmology.H0, dtype=float)
    matter = np.asarray(cosmology.Om0, dtype=float)
    if z.size > _CACHED_ROWS and matter.ndim == 0:
        parts = np.array_split(z.ravel(), z.size // _CACHED_ROWS)
        reduced = np.concatenate([_comoving(part, matter, np) for part in parts]).reshape(z.shape)
    else:
        reduced = _comoving(z, matter, np)
    comoving = hubble_distance * reduced
    return HostDistances(
        (1 + z) * comoving, _volume_element(comoving, z, hubble_distance, matter, np)
    )


def distance_slope(cosmology: Cosmology, redshift: Floats) -> Floats:
    """d dL / dz on the host."""
    distance, volume = host_distances(cosmology, redshift)
    comoving = distance / (1 + redshift)
    return comoving + (1 + redshift) * volume * 1e9 / (4 * np.pi * comoving**2)


def host_redshift(cosmology: Cosmology, luminosity_distance: Floats) -> Floats:
    """In NumPy float64, with nothing to compile."""
    z = luminosity_distance * float(cosmology.H0) / 3e5  # type: ignore[arg-type]
    for _ in range(5):  # Newton's steps in ln z, in which ln dL is almost linear
        distance = host_distances(cosmology, z).luminosity_distance
        power = distance / (z * distance_slope(cosmology, z))
        z = z * (luminosity_distance / distance) ** power
    return z
