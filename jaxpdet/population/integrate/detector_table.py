"""pdet in detector-frame masses and distance, which serves every cosmology.

A grid that is even in the logarithms is interpolated through a few neighbours. Unlike one long
polynomial, that keeps the error relative, however many decades pdet spans.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxpdet.kernels.arrays import Values, between, constant, contract, summed_terms, total, xp
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.model import Model
from jaxpdet.population.integrate.spin_moments import Moments
from jaxpdet.population.integrate.table import Layout, mass_scale, pdet_at, spin_series
from jaxpdet.population.integrate.windows import Box

_STENCIL = 6
_STEPS = {"distance": 0.17, "mass": 0.13, "ratio": 0.24}
_FLAT, _GONE = 3e-5, 1e-13  # pdet this near its greatest value, or to 0, changes no more
_NEAREST = 60.0  # Mpc per unit of redshift: a few millionths of the volume out to that redshift


def _neighbours(grid: Floats, x: Float[Values, " *shape"]) -> Float[Values, "*shape grid"]:
    """Each node's share of the interpolant at `x`, which is constant beyond the grid."""
    place = between((x - grid[0]) / (grid[1] - grid[0]), 0.0, len(grid) - 1.0)
    start = xp.clip(xp.floor(constant(place)) - (_STENCIL // 2 - 1), 0, len(grid) - _STENCIL)
    ranks = np.arange(_STENCIL)
    lagrange = np.linalg.inv(np.vander(ranks - (_STENCIL - 1) / 2, increasing=True))
    offset = (place - start - (_STENCIL - 1) / 2)[..., None]
    shares = lagrange[-1]
    for row in lagrange[-2::-1]:
        shares = shares * offset + row
    is_at = (start[..., None] + ranks)[..., None] == np.arange(len(grid))
    return (shares[..., None] * is_at).sum(axis=-2)


def _even(low: float, high: float, step: float) -> Floats:
    return np.linspace(low, high, max(math.ceil((high - low) / step) + 1, _STENCIL))


class DetectorTable(NamedTuple):
    log_distance: Floats
    log_mass: Floats
    log_ratio: Floats
    series: Float[np.ndarray, "ratio terms mass distance"]
    layout: Layout
    observing_time: float

    @classmethod
    def of(cls, model: Model, box: Box, layout: Layout) -> Self:
        steps = {name: step / box.resolution["pdet"] for name, step in _STEPS.items()}
        steps["distance"] /= math.sqrt(box.sharpness)
        log_mass = _even(math.log(box.m_low), math.log(box.m_high * (1 + box.z_max)), steps["mass"])
        log_ratio = _even(-box.log_span, 0.0, steps["ratio"])
        mass = np.exp(log_mass)

        trial = np.geomspace(1e-3, 1e8, 111)
        lighter = np.stack([mass, np.maximum(mass * box.m_low / box.m_high, box.m_low)])[:, None]
        spins = np.array([[-0.9], [0.9]])
        pdet = pdet_at(model, mass, lighter, spins, 0.0, trial[:, None, None, None])
        pdet = np.moveaxis(np.asarray(pdet), -4, 0).reshape(len(trial), -1)
        pdet = pdet / (pdet[0] + 1e-300)
        near = trial[np.argmax(pdet.min(axis=1) < 1 - _FLAT)]
        near = max(near, _NEAREST * min(box.z_scale, box.z_max))
        far = trial[min(int(np.count_nonzero(pdet.max(axis=1) > _GONE)), len(trial) - 1)]
        log_distance = _even(math.log(near), math.log(far), steps["distance"])

        ratio, mass = np.exp(log_ratio)[:, None, None, None], mass[:, None]
        series = np.asarray(
            spin_series(model, layout.spins, mass, mass * ratio, np.exp(log_distance))
        )
        series[xp.abs(series) < 1e-20] = 0  # products that underflow are slow
        return cls(log_distance, log_mass, log_ratio, series, layout, model.observing_time)

    def summed(
        self,
        z: Floats,
        distance: Float[Values, " z"],
        volumes: Float[Values, " z"],
        moments: Moments,
    ) -> Float[Values, "ratio m1"]:
        """A table on the nodes of the layout, summed over spins and redshift.

        `volumes` are those of the shells, times the rate.
        """
        m1, q = self.layout.nodes()
        to_distances = _neighbours(self.log_distance, xp.log(distance)) * volumes[:, None]
        to_masses = _neighbours(self.log_mass, np.log(m1 * (1 + z[:, None])))
        to_ratios = _neighbours(self.log_ratio, np.log(q)) / (q * mass_scale(m1))[..., None]
        spins = moments.at(np.exp(self.log_ratio)[None])[0, :, 0] + np.zeros(len(self.log_ratio))
        # Not a matrix product: for its gradient, JAX 0.12 copies the whole table at each call.
        pdet = summed_terms(self.series.swapaxes(0, 1), spins[..., None, None])
        shells = contract("ykd,dz->ykz", pdet, to_distances.T)
        summed = contract("ykz,kzm->ym", shells, to_masses.transpose(2, 0, 1))
        return self.observing_time * total(summed[:, None] * xp.moveaxis(to_ratios, -1, 0), 0)
