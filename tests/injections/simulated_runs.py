"""Simulated runs, with the published draw densities written out apart from the package's own."""

import dataclasses
from functools import cache
from typing import NamedTuple

import numpy as np
from astropy.cosmology import FlatLambdaCDM
from scipy.interpolate import CubicSpline

import jaxpdet

YEAR = 31_557_600.0
MODEL = "cbc_pdet-2026-o3"
_Z = np.linspace(0, 3.5, 701)
_LVK = FlatLambdaCDM(H0=67.9, Om0=0.3065, Tcmb0=0)
distance = CubicSpline(_Z, _LVK.luminosity_distance(_Z).value)
_PER_Z2 = 4 * np.pi * _LVK.differential_comoving_volume(_Z[1:]).value / 1e9 / _Z[1:] ** 2
_volume_per_z2 = CubicSpline(_Z[1:], _PER_Z2)


def volume_element(z):
    """dVc/dz in Gpc^3."""
    return _volume_per_z2(z) * z**2


class Densities(NamedTuple):
    """In m1, m2 given m1, z, and for each body the magnitude and the cosine of the tilt."""

    mass_1: np.ndarray
    mass_2: np.ndarray
    redshift: np.ndarray
    a_1: np.ndarray
    a_2: np.ndarray
    cos_tilt_1: np.ndarray
    cos_tilt_2: np.ndarray


def _salpeter(mass, low, high):
    return 1.35 * mass**-2.35 / (low**-1.35 - high**-1.35)


def densities(law, rows):
    m1, m2, z = rows["mass_1_source"], rows["mass_2_source"], rows["redshift"]
    one, static = np.ones_like(z), volume_element(z) / (1 + z)
    if law == "o4":
        shape = np.select(
            [m1 < 3, m1 < 8, m1 < 50, m1 < 200],
            [one, (m1 / 3) ** -4, (8 / 3) ** -4 * 8 / m1, (8 / 3) ** -4 * 0.16 * (m1 / 50) ** -4],
            (8 / 3) ** -4 * 0.16 * 4.0**-4 * 200 / m1,
        )
        return Densities(
            shape / 3.2930745,
            2 * m2 / (m1**2 - 1),
            volume_element(z) / 1156.1195,
            *(np.exp(-2 * rows[name] ** 2) / 0.598144 for name in ("a_1", "a_2")),
            *(0.35 + 0.075 * (1 + rows[name]) ** 3 for name in ("cos_tilt_1", "cos_tilt_2")),
        )
    grid = np.linspace(0, 1.9, 1001)  # the release interpolates p(z) linearly on these points
    with np.errstate(all="ignore"):  # each law is evaluated, and one is used
        first, second, redshift, a_1, a_2 = {
            "o3-bbh": (
                _salpeter(m1, 2, 100),
                2 * m2 / (m1**2 - 4),
                np.interp(z, grid, volume_element(grid)) / 575.38177,
                0.998,
                0.998,
            ),
            "o3-bns": (8 / 9 * (m1 - 1), 1 / (m1 - 1), static / 0.983246, 0.4, 0.4),
            "o3-nsbh": (_salpeter(m1, 2.5, 60), one / 1.5, static / 3.961325, 0.998, 0.4),
            "o3-imbh": (
                np.log(m1 / 10) / (5.967931 * m1),
                1 / (m2 * np.log(m1 / 10)),
                static / 365.13785,
                0.998,
                0.998,
            ),
        }[law]
    return Densities(first, second, redshift, one / a_1, one / a_2, one / 2, one / 2)


@dataclasses.dataclass(frozen=True)
class Simulated:
    """The found rows of `total` draws. `share` scales their density, as in a mixture."""

    law: str
    rows: dict
    total: float
    share: float = 1.0

    def __len__(self):
        return len(self.rows["redshift"])

    @property
    def densities(self):
        factors = densities(self.law, self.rows)
        return factors._replace(mass_1=factors.mass_1 * self.share)

    def vt(self, years, keep=slice(None)):
        """VT of the test population in Gpc^3 yr, from densities in both masses."""
        ratios = population(self.rows) / np.prod(self.densities, axis=0)
        return years / self.total * ratios[keep].sum()


@cache
def simulated(law="o3-bbh", total=1_000_000, seed=1):
    campaign = jaxpdet.injections.simulate(
        jaxpdet.load(MODEL), draw=law, total_generated=total, seed=seed
    )
    return Simulated(law, dict(campaign.found), total)


def population(rows):
    """Mergers per unit local rate and year, in (m1, m2, z) and the spin columns of the rows.

    Spins are isotropic with magnitudes uniform up to 0.998, tilted towards a positive chi_eff.
    """
    m1, m2, z = rows["mass_1_source"], rows["mass_2_source"], rows["redshift"]
    if "a_1" in rows:
        s1, s2 = (rows[f"a_{body}"] * rows[f"cos_tilt_{body}"] for body in "12")
        spins = 1 / (2 * 0.998) ** 2
    else:
        s1, s2 = rows["spin_1z"], rows["spin_2z"]
        spins = aligned_density(s1) * aligned_density(s2)
    spins = spins * (1 + (m1 * s1 + m2 * s2) / (m1 + m2))
    return _salpeter(m1, 1, 1000) * 2 * m2 / m1**2 * spins * volume_element(z) * (1 + z) ** 0.7


def aligned_density(spin_z):
    """Of one component of an isotropic spin whose magnitude is uniform up to 0.998."""
    return np.log(0.998 / np.abs(spin_z)) / (2 * 0.998)


def vt_of(campaign):
    """The same VT from a campaign, whose densities are in the mass ratio."""
    rows = campaign.found
    ratios = population(rows) * rows["mass_1_source"] / np.exp(campaign.log_draw_density)
    return campaign.observing_time / campaign.total_generated * (campaign.row_weights @ ratios)
