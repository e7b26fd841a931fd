"""Counts, VTs and FARs of simulated campaigns, worked out with none of the package's cells."""

import itertools
from functools import cache

import numpy as np

from jaxpdet.injections import BinnedVolumes, FoundCounts
from tests.campaigns import LAW, truth
from tests.injections.simulated_runs import volume_element

CHIRP_EDGES = [0, 10, 16, 24, 34, 46, 60, 80, np.inf]
MASS_EDGES = np.geomspace(5, 100, 7)
Z_EDGES = [0, 0.2, 0.4, 0.7, 1.0]


def chirp_mass(rows):
    m1, m2 = rows["mass_1_source"], rows["mass_2_source"]
    return (m1 * m2) ** 0.6 / (m1 + m2) ** 0.2 * (1 + rows["redshift"])


def inside(rows, ranges):
    """(cells, rows)"""
    values = rows | {"chirp_mass_detector": chirp_mass(rows)}
    each = [(values[k] >= e[:, :1]) & (values[k] < e[:, 1:]) for k, e in ranges.items()]
    return np.all(each, axis=0)


def grid(**edges):
    boxes = np.array(list(itertools.product(*map(itertools.pairwise, edges.values()))))
    return dict(zip(edges, boxes.swapaxes(0, 1), strict=True))


def counts_of(campaign, ranges=None, **details):
    ranges = ranges or grid(chirp_mass_detector=CHIRP_EDGES, redshift=Z_EDGES)
    stated = {"draw": campaign.draw, "total_generated": campaign.total_generated}
    return FoundCounts(
        ranges=ranges,
        found=inside(dict(campaign.found), ranges).sum(axis=1),
        observing_time=campaign.observing_time,
        **stated | details,
    )


def volumes_of(campaign, **details):
    """Of a campaign of `LAW`, whose spins are already those of the VTs."""
    ranges = grid(mass_1_source=MASS_EDGES, mass_2_source=MASS_EDGES, redshift=Z_EDGES)
    kept = ranges["mass_2_source"][:, 0] <= ranges["mass_1_source"][:, 0]
    ranges, rows = {k: e[kept] for k, e in ranges.items()}, dict(campaign.found)
    m1, m2, z = rows["mass_1_source"], rows["mass_2_source"], rows["redshift"]
    drawn = LAW.redshift_density(z) / (np.log(20) * m1 * (m1 - 5))
    weights = volume_element(z) / ((1 + z) * m1 * m2 * drawn)
    weights *= campaign.observing_time / campaign.total_generated
    cells = inside(rows, ranges)
    return BinnedVolumes(
        ranges=ranges,
        vt=cells @ weights,
        sigma=np.sqrt(cells @ weights**2),
        observing_time=campaign.observing_time,
        spins=LAW.spin_1,
        **details,
    )


def pdet_at_far(rows, far):
    """A looser threshold reaches farther, and more so for light binaries."""
    reach = far ** (0.022 - 0.008 * np.log(chirp_mass(rows) / 30))
    model, stretch = truth(), 1 + rows["redshift"]
    binary = {f"mass_{k}_detector": rows[f"mass_{k}_source"] * stretch for k in "12"}
    binary |= {name: rows[name] for name in ("a_1", "a_2", "cos_tilt_1", "cos_tilt_2")}
    distance = LAW.cosmology.luminosity_distance(rows["redshift"]) / reach
    return np.asarray(model.pdet(**binary, luminosity_distance=distance))


@cache
def with_fars(total=2**18):
    """Every draw, with the column far: 1e-4 to 1e3 a year."""
    random = np.random.default_rng(7)
    rows, luck = LAW.sample(total, seed=random), random.random(total)
    low, high = np.full(total, -4.0), np.full(total, 3.0)
    for _ in range(14):
        middle = (low + high) / 2
        is_found = luck < pdet_at_far(rows, 10**middle)
        low, high = np.where(is_found, low, middle), np.where(is_found, middle, high)
    return rows | {"far": 10 ** ((low + high) / 2)}
