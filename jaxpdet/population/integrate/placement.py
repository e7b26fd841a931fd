"""Maps from [0, 1] to each variable that put points about where detections are.

Each returns the variable and its slope. Their tails are heavy, so that no population starves.
"""

import numpy as np
from jaxtyping import Float

from jaxpdet.kernels.arrays import Values, constant, xp
from jaxpdet.kernels.cosmology import Cosmology, host_distances
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.model import Model
from jaxpdet.population.integrate.table import pdet_at
from jaxpdet.population.integrate.windows import Box

# The centre and half-width of a Cauchy density.
_SPINS = {
    "chi_eff": (0.07, 0.25),
    "spin_z": (0.07, 0.35),
    "chi_p": (0.25, 0.5),
    "a": (0.15, 0.5),
    "cos_tilt": (0.7, 1.5),
}
_RATIO_SCALE = 0.9  # in ln q
_REDSHIFT_POWER = 2.5


def primary_share(u: Floats, box: Box) -> tuple[Floats, Floats]:
    """ln(m1 / m_low), as a share of its range."""
    share = np.linspace(0, 1, 2001)
    mass = box.m_low * np.exp(box.log_span * (share[1:] + share[:-1]) / 2)
    density = mass**0.5 / (1 + (6.5 / mass) ** 4) / (1 + (mass / 50) ** 3.5)
    density = 0.8 * density / density.mean() + 0.2
    below = np.append(0, np.cumsum(density)) / len(density)
    return np.interp(u, below, share), 1 / density[np.searchsorted(below[1:-1], u)]


def ratio_share(u: Values, length: Values) -> tuple[Values, Values]:
    """ln q as a share of its range, whose length is given."""
    reach = xp.maximum(length, 1e-4) / _RATIO_SCALE
    whole = 1 - 1 / (1 + reach) ** 2
    root = 1 / xp.sqrt(1 - u * whole)
    return (root - 1) / reach, whole * root**3 / (2 * reach)


def spin(u: Floats, name: str, low: float, high: float) -> tuple[Floats, Floats]:
    centre, width = _SPINS[name]
    start, end = np.arctan((np.array([low, high]) - centre) / width)
    tangent = np.tan(start + (end - start) * u)
    return centre + width * tangent, width * (end - start) * (1 + tangent**2)


class Reach:
    """The typical redshift of a detection, by the product of the two source-frame masses."""

    def __init__(self, model: Model, box: Box) -> None:
        mass, z = np.geomspace(box.m_low, box.m_high, 24), box.z_max * np.geomspace(1e-3, 1, 60)
        distance, volume = host_distances(Cosmology(), z)
        detector = mass[:, None] * (1 + z)
        found = pdet_at(constant(model), detector, 0.75 * detector, 0.0, 0.0, distance)
        found = found * volume * z * (1 + z) + 1e-30
        self._z_max, self._ends = box.z_max, np.log(mass[[0, -1]] ** 2)
        logs = (found * np.log(z)).sum(axis=1) / found.sum(axis=1)
        self._series = xp.matmul(np.linalg.pinv(np.vander(np.linspace(-1, 1, 24), 6)), logs)

    def redshift(
        self, u: Float[Values, " *shape"], mass_product: Values
    ) -> tuple[Float[Values, " *shape"], Float[Values, " *shape"]]:
        """Log-logistic about the typical redshift, and cut at z_max."""
        place = 2 * (xp.log(mass_product) - self._ends[0]) / (self._ends[1] - self._ends[0]) - 1
        log_typical = 0 * place
        for coefficient in self._series:
            log_typical = log_typical * place + coefficient
        log_typical = log_typical + 0.2
        whole = 1 / (1 + xp.exp(_REDSHIFT_POWER * (log_typical - np.log(self._z_max))))
        below = u * whole
        z = xp.exp(log_typical + xp.log(below / (1 - below)) / _REDSHIFT_POWER)
        return z, z / (_REDSHIFT_POWER * u * (1 - below))
