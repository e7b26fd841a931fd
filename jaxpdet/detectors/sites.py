"""Where detectors stand, and how they respond to a wave from each direction."""

import math
import numbers
from dataclasses import dataclass, fields

import numpy as np
from jaxtyping import Float

from jaxpdet.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Site:
    """Where a detector stands on Earth, and where its two level arms point.

    Attributes:
        latitude, longitude: in radians. North and east are positive.
        x_arm, y_arm: the bearing of each arm in radians, clockwise from north.
        triangle: whether two more interferometers, each turned by 120 degrees, share the site.

    Raises:
        InputError: if an angle is too large to be in radians, or the arms are not 10 to 170 degrees
            apart. Those of a triangle must be 60 degrees apart.
    """

    latitude: float
    longitude: float
    x_arm: float
    y_arm: float
    triangle: bool = False

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)[:4]):
            value, turns = getattr(self, name), 0.25 if name == "latitude" else 1.0
            if (
                not isinstance(value, numbers.Real)
                or not abs(float(value)) <= turns * math.tau + 1e-4
            ):
                raise InputError(
                    f"{name} must be in radians, within {turns * math.tau:.4f} ({turns * 360:g} "
                    f"degrees) of 0; got {value!r}."
                )
            object.__setattr__(self, name, float(value))
        if not 10 <= self._opening <= 170 or (self.triangle and not has_arms_of_a_triangle(self)):
            raise InputError(
                f"The arms must be {'60' if self.triangle else '10 to 170'} degrees apart; got "
                f"{self._opening:.4g}."
            )

    @property
    def _opening(self) -> float:
        return math.degrees(abs(math.remainder(self.x_arm - self.y_arm, math.tau)))

    def _tensors(self) -> Float[np.ndarray, "interferometers 3 3"]:
        """(xx - yy) / 2, in axes that are fixed to the Earth."""
        north, east = _north_and_east(self.latitude, self.longitude)
        turns = np.arange(3 if self.triangle else 1)[:, None] * math.tau / 3
        bearings = self.x_arm + turns, self.y_arm + turns
        x, y = (np.cos(bearing) * north + np.sin(bearing) * east for bearing in bearings)
        return (x[:, :, None] * x[:, None] - y[:, :, None] * y[:, None]) / 2


def has_arms_of_a_triangle(site: Site) -> bool:
    return abs(site._opening - 60) <= 1


# LALSuite's values (LALDetectors.h). As in bilby, ET stands at Virgo's site and CE at Hanford's.
_HANFORD = Site(latitude=0.810795, longitude=-2.084057, x_arm=5.654877, y_arm=4.084081)
SITES = {
    "H1": _HANFORD,
    "L1": Site(latitude=0.533423, longitude=-1.584309, x_arm=4.403178, y_arm=2.832381),
    "V1": Site(latitude=0.761512, longitude=0.183338, x_arm=0.339163, y_arm=5.051552),
    "K1": Site(latitude=0.635507, longitude=2.396441, x_arm=1.054113, y_arm=-0.516680),
    "I1": Site(latitude=0.342317, longitude=1.344442, x_arm=5.801201, y_arm=4.230391),
    "ET": Site(latitude=0.761512, longitude=0.183338, x_arm=0.339163, y_arm=5.57515, triangle=True),
    "CE": _HANFORD,
}


def _north_and_east(
    latitude: np.ndarray | float, longitude: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    latitude, longitude = np.broadcast_arrays(latitude, longitude)
    sine, cosine = np.sin(longitude), np.cos(longitude)
    north = -np.sin(latitude) * cosine, -np.sin(latitude) * sine, np.cos(latitude)
    return np.stack(north, axis=-1), np.stack([-sine, cosine, 0 * sine], axis=-1)


def antenna_products(
    site: Site, declination: np.ndarray, longitude: np.ndarray, polarization: np.ndarray
) -> Float[np.ndarray, "*sky 3"]:
    """F+^2, Fx^2 and 2 F+ Fx, summed over the site, for a source above that east longitude."""
    north, east = _north_and_east(declination, longitude)
    tensors = site._tensors().reshape(-1, 9).T

    def response(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return (first[..., :, None] * second[..., None, :]).reshape(*north.shape[:-1], 9) @ tensors

    # At a polarization of 0 the wave's axes point west and north.
    along, across = response(east, east) - response(north, north), -2 * response(east, north)
    sine, cosine = np.sin(2 * polarization)[..., None], np.cos(2 * polarization)[..., None]
    plus, cross = cosine * along + sine * across, cosine * across - sine * along
    return np.stack([(plus**2).sum(-1), (cross**2).sum(-1), 2 * (plus * cross).sum(-1)], axis=-1)
