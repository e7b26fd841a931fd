"""Draw laws: the distribution that a campaign drew its injections from, before any cut."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from jaxpdet.errors import InputError
from jaxpdet.kernels.cosmology import Cosmology, host_distances
from jaxpdet.kernels.quadrature import Floats, gauss_legendre, panel_rule
from jaxpdet.model.inputs import ALIGNED_SPINS, COMPONENT_SPINS

Columns = Mapping[str, Floats]
_TABLE_POINTS = 2**14 + 1


def _quantiles(grid: Floats, density: Callable[[Floats], Floats], uniform: Floats) -> Floats:
    cumulative = np.cumsum(density((grid[1:] + grid[:-1]) / 2) * np.diff(grid))
    cumulative = np.concatenate([[0.0], cumulative / cumulative[-1]])
    order, values = np.argsort(uniform, axis=None), np.empty(uniform.size)
    values[order] = np.interp(uniform.take(order), cumulative, grid)  # quicker when they rise
    return values.reshape(uniform.shape)


def _power_integral(slope: float, low: float, high: Floats) -> Floats:
    span = np.log(high / low)
    return span if slope == -1 else low ** (slope + 1) * np.expm1((slope + 1) * span) / (slope + 1)


@dataclass(frozen=True, kw_only=True)
class SpinLaw:
    """How a `DrawLaw` draws the spin of one body. By default isotropic, with a uniform magnitude.

    The magnitude a is dimensionless. The tilt is the angle between the spin and the orbital axis.

    Attributes:
        maximum: the largest magnitude, at most 1. For a campaign with no spins, give 0 to both
            bodies.
        falloff: the density of the magnitude is proportional to `exp(-falloff * a**2)`.
        aligned_fraction: this share of the cosines of the tilt has the density
            `(1 + cos_tilt)**3 / 4`. The rest is isotropic.
        axial: every spin lies along the orbital axis, either way with equal probability.

    Raises:
        InputError: if a number is out of its range, or an axial law has an `aligned_fraction`.
    """

    maximum: float = 0.998
    falloff: float = 0.0
    aligned_fraction: float = 0.0
    axial: bool = False

    def __post_init__(self) -> None:
        if not (
            0 <= self.maximum <= 1 and 0 <= self.aligned_fraction <= 1 and np.isfinite(self.falloff)
        ):
            raise InputError(f"Expected maximum and aligned_fraction in [0, 1]; got {self}.")
        if self.axial and self.aligned_fraction:
            raise InputError("An axial spin law has no tilts, so it takes no aligned_fraction.")

    def magnitude_density(self, a: Floats) -> Floats:
        """The probability density at magnitudes `a` from 0 to `maximum`, in the shape of `a`."""
        if not self.maximum:
            raise InputError("A spin law with a maximum of 0 has no density. Leave the spins out.")
        nodes, weights = gauss_legendre(32, 0, self.maximum)
        return np.exp(-self.falloff * a**2) / (weights @ np.exp(-self.falloff * nodes**2))

    def tilt_density(self, cos_tilt: Floats) -> Floats:
        """The probability density at `cos_tilt` from -1 to 1, in its shape. Not for axial spins."""
        return (1 - self.aligned_fraction) / 2 + self.aligned_fraction * (1 + cos_tilt) ** 3 / 4

    def _from_uniform(self, for_magnitude: Floats, for_tilt: Floats) -> tuple[Floats, Floats]:
        """Magnitude and cos tilt at these quantiles."""
        a, cos_tilt = self.maximum * for_magnitude, 2 * for_tilt - 1
        if self.falloff:
            grid = np.linspace(0, self.maximum, _TABLE_POINTS)
            a = _quantiles(grid, self.magnitude_density, for_magnitude)
        if self.aligned_fraction:
            cos_tilt = _quantiles(np.linspace(-1, 1, _TABLE_POINTS), self.tilt_density, for_tilt)
        return a, np.where(cos_tilt < 0, -1.0, 1.0) if self.axial else cos_tilt


@dataclass(frozen=True, kw_only=True)
class DrawLaw:
    """The distribution that a campaign drew its injections from, before any cut.

    It has power laws in the source-frame masses (Msun) and in 1 + z, and independent spins. The
    primary, m1, is the heavier body, and the secondary, m2, the lighter. `draw_law` gives the LVK's
    laws by name. The methods take and give NumPy arrays, and cannot be traced by JAX.

    Attributes:
        mass_1_edges: the lightest primary, any masses at which the slope changes, and the heaviest.
        mass_1_slopes: on each segment between edges, the density goes as `m1**slope`. It is
            continuous.
        mass_2_range: (low, high). The secondary lies in this range, and below the primary.
        mass_2_slope: the density of the secondary goes as `m2**slope`.
        z_max: the largest redshift.
        z_power: the density of the redshift goes as `dVc/dz * (1 + z)**(z_power - 1)`, where Vc is
            the comoving volume. 0 is a merger rate that is the same at every redshift.
        joint: False if the secondary's law is normalised at each primary mass; True if the
            product of the two power laws is normalised as a whole.
        spin_1, spin_2: the `SpinLaw` of each body, or a dict of its arguments. By default spins are
            isotropic, up to 0.998. Both are axial, or neither is.
        cosmology: the `Cosmology` of dVc/dz and of the distances, or a dict of its arguments. By
            default the LVK's.
        name: a label for messages.

    Raises:
        InputError: if a number is not finite, or the ranges do not fit together.
    """

    mass_1_edges: tuple[float, ...]
    mass_1_slopes: tuple[float, ...]
    mass_2_range: tuple[float, float]
    mass_2_slope: float
    z_max: float
    z_power: float = 0.0
    joint: bool = False
    spin_1: SpinLaw = SpinLaw()
    spin_2: SpinLaw = SpinLaw()
    cosmology: Cosmology = dataclasses.field(default_factory=Cosmology)
    name: str = dataclasses.field(default="declared", compare=False)

    def __post_init__(self) -> None:
        for name in ("mass_1_edges", "mass_1_slopes", "mass_2_range"):
            if np.ndim(given := getattr(self, name)) != 1:
                raise InputError(f"{name} must be a list of numbers; got {given!r}.")
            vars(self)[name] = tuple(map(float, given))
        for name, kind in (("spin_1", SpinLaw), ("spin_2", SpinLaw), ("cosmology", Cosmology)):
            if isinstance(given := getattr(self, name), Mapping):
                vars(self)[name] = kind(**given)
            elif not isinstance(given, kind):
                entries = ", ".join(field.name for field in dataclasses.fields(kind))
                raise InputError(f"{name} must be a dict with any of {entries}; got {given!r}.")
        edges, (low, high) = self.mass_1_edges, self.mass_2_range
        numbers = [*edges, *self.mass_1_slopes, low, high]
        numbers += [self.mass_2_slope, self.z_max, self.z_power]
        if not np.isfinite(numbers).all():
            raise InputError(f"Every number of a draw law must be finite; got {self}.")
        if len(edges) < 2 or len(edges) != len(self.mass_1_slopes) + 1 or min(np.diff(edges)) <= 0:
            raise InputError(
                f"Expected rising mass_1_edges, one more than mass_1_slopes; got {edges} and"
                f" {self.mass_1_slopes}."
            )
        if not (0 < low < high and low <= edges[0]):
            raise InputError(
                f"mass_2_range must rise from a positive mass no greater than {edges[0]}, the "
                f"lightest primary; got {self.mass_2_range}."
            )
        if self.z_max <= 0:
            raise InputError(f"z_max must be positive; got {self.z_max}.")
        if self.spin_1.axial != self.spin_2.axial:
            raise InputError("Either both spin laws are axial, or neither is.")
        if bool(self.spin_1.maximum) != bool(self.spin_2.maximum):
            raise InputError(
                "Either both bodies spin, or neither does. For one that hardly does, give a maximum"
                " such as 1e-3."
            )

    @property
    def _spin_columns(self) -> tuple[str, ...]:
        """Those that it is a density in."""
        if not self.spin_1.maximum:
            return ()
        return ALIGNED_SPINS if self.spin_1.axial else COMPONENT_SPINS

    @property
    def _mass_1_kinks(self) -> Floats:
        """The edges, and the primary mass above which the secondary's range stops growing."""
        edges, high = self.mass_1_edges, self.mass_2_range[1]
        return np.unique([*edges, min(max(high, edges[0]), edges[-1])])

    def _heaviest_secondary(self, mass_1: Floats) -> Floats:
        return np.clip(mass_1, *self.mass_2_range)

    def _secondary_integral(self, mass_1: Floats) -> Floats:
        return _power_integral(
            self.mass_2_slope, self.mass_2_range[0], self._heaviest_secondary(mass_1)
        )

    def _power_law(self, mass_1: Floats) -> Floats:
        log_edges = np.log(self.mass_1_edges)
        at_edges = np.concatenate([[0.0], np.cumsum(np.diff(log_edges) * self.mass_1_slopes)])
        return np.exp(np.interp(np.log(mass_1), log_edges, at_edges))

    def _primary_shape(self, mass_1: Floats) -> Floats:
        shape = self._power_law(mass_1)
        return shape * self._secondary_integral(mass_1) if self.joint else shape

    def _redshift_shape(self, z: Floats) -> Floats:
        volume = host_distances(self.cosmology, z).differential_comoving_volume
        return volume * (1 + z) ** (self.z_power - 1)

    @cached_property
    def _primary_norm(self) -> float:
        log_mass, weights = panel_rule(np.log(self._mass_1_kinks), 48)
        return float(weights @ (np.exp(log_mass) * self._primary_shape(np.exp(log_mass))))

    @cached_property
    def _redshift_norm(self) -> float:
        """The integral of (dVc/dz) (1 + z)^(z_power - 1), in Gpc^3."""
        z, weights = gauss_legendre(96, 0, self.z_max)
        return float(weights @ self._redshift_shape(z))

    def mass_1_density(self, mass_1: Floats) -> Floats:
        """p(m1) per Msun, in the shape of `mass_1`.

        Args:
            mass_1: source-frame masses in Msun. The result holds only within `mass_1_edges`.
        """
        return self._primary_shape(mass_1) / self._primary_norm

    def mass_2_density(self, mass_2: Floats, mass_1: Floats) -> Floats:
        """p(m2 given m1) per Msun, in the shape to which the arguments broadcast.

        Args:
            mass_2, mass_1: source-frame masses in Msun. The result holds only where the law can
                draw the pair.
        """
        return mass_2**self.mass_2_slope / np.maximum(self._secondary_integral(mass_1), 1e-300)

    def _mass_2_cumulative(self, mass_2: Floats, mass_1: Floats) -> Floats:
        """P(secondary below m2 given m1)."""
        below = self._secondary_integral(np.minimum(mass_2, mass_1))
        return below / self._secondary_integral(mass_1)

    def redshift_density(self, z: Floats) -> Floats:
        """p(z), in the shape of the redshifts `z`. The result holds only from 0 to `z_max`."""
        return self._redshift_shape(z) / self._redshift_norm

    @property
    def _ranges(self) -> dict[str, tuple[float, float]]:
        ranges = {
            "mass_1_source": (self.mass_1_edges[0], self.mass_1_edges[-1]),
            "mass_2_source": self.mass_2_range,
            "redshift": (0.0, self.z_max),
        }
        for body, law in ((1, self.spin_1), (2, self.spin_2)):
            ranges[f"a_{body}"] = ranges[f"spin_{body}z"] = (-law.maximum, law.maximum)
        return ranges if self._spin_columns else ranges | {"chi_eff": (0, 0), "chi_p": (0, 0)}

    def contains(self, rows: Columns) -> NDArray[np.bool_]:
        """Which rows lie in the law's ranges, allowing for storage in float32.

        Args:
            rows: a dict of columns like `Campaign.found`, each of shape (rows,).

        Returns:
            Booleans of shape (rows,).
        """
        ranges, inside = self._ranges, np.ones(len(rows["redshift"]), dtype=bool)
        for name in ranges.keys() & rows.keys():
            low, high = ranges[name]
            inside &= (rows[name] >= low - 1e-6 * abs(low)) & (rows[name] <= high * (1 + 1e-6))
        return inside

    def log_density(self, rows: Columns) -> Floats:
        """ln of the density in `mass_1_source` (Msun), m2 / m1, `redshift` and the spin columns.

        Args:
            rows: a dict of columns, each of shape (rows,): `mass_1_source`, `mass_2_source`,
                `redshift`, and `a_1`, `a_2`, `cos_tilt_1` and `cos_tilt_2`. For axial spins,
                `spin_1z` and `spin_2z` take the place of the last four. A law with no spins needs
                none.

        Returns:
            An array of shape (rows,), with minus infinity outside the law's ranges.

        Raises:
            InputError: if the rows lack those spin columns.
        """
        mass_1 = rows["mass_1_source"]
        density = mass_1 * self.mass_1_density(mass_1) * self.redshift_density(rows["redshift"])
        density *= self.mass_2_density(rows["mass_2_source"], mass_1)
        if not rows.keys() >= set(self._spin_columns):
            kind = "spin_1z and spin_2z" if self.spin_1.axial else "spin magnitudes and tilts"
            raise InputError(
                f"The draw law {self.name} is a density in {kind}, which the rows lack."
            )
        for body, law in ((1, self.spin_1), (2, self.spin_2)) if self._spin_columns else ():
            if law.axial:
                density *= law.magnitude_density(rows[f"spin_{body}z"]) / 2
            else:
                a, cos_tilt = rows[f"a_{body}"], rows[f"cos_tilt_{body}"]
                density *= law.magnitude_density(a) * law.tilt_density(cos_tilt)
        with np.errstate(divide="ignore"):
            return np.where(self.contains(rows), np.log(density), -np.inf)

    def _mass_2_from_uniform(self, uniform: Floats, mass_1: Floats) -> Floats:
        low, high = self.mass_2_range[0], self._heaviest_secondary(mass_1)
        power = self.mass_2_slope + 1
        if power == 0:
            return np.minimum(low * (high / low) ** uniform, high)
        return np.minimum((low**power + uniform * (high**power - low**power)) ** (1 / power), high)

    def _spins_from_uniform(self, uniform: Floats) -> dict[str, Floats]:
        """The spin columns at four rows of quantiles."""
        if not self._spin_columns:
            return {}
        a_1, cos_tilt_1 = self.spin_1._from_uniform(uniform[0], uniform[1])
        a_2, cos_tilt_2 = self.spin_2._from_uniform(uniform[2], uniform[3])
        if self.spin_1.axial:
            return {"spin_1z": a_1 * cos_tilt_1, "spin_2z": a_2 * cos_tilt_2}
        return {"a_1": a_1, "a_2": a_2, "cos_tilt_1": cos_tilt_1, "cos_tilt_2": cos_tilt_2}

    def sample(self, count: int, *, seed: int | np.random.Generator) -> dict[str, Floats]:
        """Draw independent binaries.

        Args:
            count: how many.
            seed: an integer, or a NumPy `Generator`. The same integer gives the same draws.

        Returns:
            A dict with the columns that `log_density` takes, each of shape (count,). They are also
            keywords of `Model.pdet`.
        """
        uniform = np.random.default_rng(seed).random((7, count))
        masses = np.geomspace(self.mass_1_edges[0], self.mass_1_edges[-1], _TABLE_POINTS)
        redshifts = self.z_max * np.linspace(0, 1, _TABLE_POINTS) ** 2
        mass_1 = _quantiles(masses, self._primary_shape, uniform[0])
        return {
            "mass_1_source": mass_1,
            "mass_2_source": self._mass_2_from_uniform(uniform[1], mass_1),
            "redshift": _quantiles(redshifts, self._redshift_shape, uniform[2]),
        } | self._spins_from_uniform(uniform[3:])
