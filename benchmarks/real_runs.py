"""Models from noise curves beside the LVK's real injections and counts."""

import csv
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import jax
import numpy as np
from scipy.optimize import brentq

import jaxpdet
from benchmarks.harness import require
from jaxpdet.detectors import Network
from jaxpdet.injections import draw_law, reweighted
from jaxpdet.model import batch_pdet
from tests.support import DATA

SEMI_ANALYTIC_ROWS = {"o1": slice(39_346, None), "o2": slice(35_465, 39_346)}
O4_DRAWS = {"o4a": 365_773_634, "o4b": 378_310_419}
EDGES = {
    "chirp mass": [0, 7, 12, 20, 35, 60, 90, np.inf],  # detector frame
    "redshift": [0, 0.1, 0.2, 0.35, 0.5, 0.75, np.inf],
    "chi_eff": [-1, -0.3, -0.1, 0.1, 0.3, 0.5, 1],
}


class Binaries(NamedTuple):
    mass_1_detector: np.ndarray
    mass_2_detector: np.ndarray
    luminosity_distance: np.ndarray
    chi_eff: np.ndarray
    chi_p: np.ndarray


def chirp_mass(mass_1: np.ndarray, mass_2: np.ndarray) -> np.ndarray:
    return (mass_1 * mass_2) ** 0.6 / (mass_1 + mass_2) ** 0.2


def detector_frame(rows: Mapping[str, np.ndarray]) -> Binaries:
    mass_1, mass_2, z = (rows[name] for name in ("mass_1_source", "mass_2_source", "redshift"))
    if "a_1" in rows:
        first, second = (rows[f"a_{body}"] * rows[f"cos_tilt_{body}"] for body in (1, 2))
        chi_eff = (mass_1 * first + mass_2 * second) / (mass_1 + mass_2)
        across = [rows[f"a_{body}"] * np.sqrt(1 - rows[f"cos_tilt_{body}"] ** 2) for body in (1, 2)]
        q = mass_2 / mass_1
        chi_p = np.maximum(across[0], across[1] * q * (4 * q + 3) / (4 + 3 * q))
    else:
        chi_eff, chi_p = rows["chi_eff"], np.zeros(len(z))
    with jax.enable_x64(True):
        distance = np.asarray(jaxpdet.Cosmology().luminosity_distance(z))
    return Binaries(mass_1 * (1 + z), mass_2 * (1 + z), distance, chi_eff, chi_p)


def simulated_run(run: str) -> jaxpdet.Model:
    """The model of a past run from its noise curves alone, as scripts/make_networks.py saved it."""
    return jaxpdet.load(Path(jaxpdet.__file__).parent / "detectors" / "runs" / f"{run}.json")


@dataclass(frozen=True)
class Sample:
    """Rows, and the share of a draw law's injections that each stands for."""

    rows: dict
    weights: np.ndarray

    @cached_property
    def binaries(self):
        return detector_frame(self.rows)

    @cached_property
    def variables(self):
        columns = chirp_mass(*self.binaries[:2]), self.rows["redshift"], self.binaries.chi_eff
        return dict(zip(EDGES, columns, strict=True))


@cache
def draws(law_name, count=2**21):
    """From the law, but for masses and redshifts, which are spread to where detections are."""
    law, random = draw_law(law_name), np.random.default_rng(0)
    rows, (u, v, w) = law.sample(count, seed=1), random.random((3, count))
    low, high = law.mass_1_edges[0], law.mass_1_edges[-1]
    mass_1 = low * (high / low) ** u
    mass_2 = np.sqrt(low**2 + v * (mass_1**2 - low**2))  # as in both laws
    scale = 0.03 * chirp_mass(mass_1, mass_2) ** (5 / 6)
    span = np.log1p(law.z_max / scale)
    z = scale * np.expm1(span * w)
    weights = law.mass_1_density(mass_1) * mass_1 * np.log(high / low)
    weights *= law.redshift_density(z) * span * (scale + z) / count
    return Sample(rows | {"mass_1_source": mass_1, "mass_2_source": mass_2, "redshift": z}, weights)


def found(model, sample, reach=1.0):
    """The weights times pdet, with every distance that the model reaches times `reach`."""
    nearer = {"luminosity_distance": sample.binaries.luminosity_distance / reach}
    with jax.enable_x64(True):
        return sample.weights * batch_pdet(model, **sample.binaries._asdict() | nearer)


def real_injections(run):
    """Weighted to the O3 law, with weights that sum to the found fraction times the years."""
    if run == "o3":
        campaign = jaxpdet.read_injections(DATA / "o3-bbh-found.h5", draw="o3-bbh")
    else:
        whole, rows = jaxpdet.read_injections(DATA / "o1o2o3-bbh-found.h5"), SEMI_ANALYTIC_ROWS[run]
        own = {name: column[rows] for name, column in whole.found.items()}
        campaign = replace(whole, found=own, log_draw_density=whole.log_draw_density[rows])
        campaign = reweighted(campaign, to="o3-bbh")
    scale = campaign.observing_time / campaign.total_generated
    return Sample(dict(campaign.found), campaign.row_weights * scale)


def against_injections(model, run):
    """Model over real, in total and in each range: (ratios, their relative errors) by variable."""
    real, ours = real_injections(run), draws("o3-bbh")
    weights, result = found(model, ours), {}
    for name, edges in {"total": [0, np.inf], **EDGES}.items():
        key = name.replace("total", "redshift")
        expected = np.histogram(ours.variables[key], edges, weights=weights)[0]
        sums = [
            np.histogram(real.variables[key], edges, weights=real.weights**k)[0] for k in (1, 2)
        ]
        with np.errstate(divide="ignore", invalid="ignore"):
            result[name] = model.observing_time * expected / sums[0], np.sqrt(sums[1]) / sums[0]
    return result


def share_without_higher_modes(
    model: jaxpdet.Model, network: Network, count: int = 40_000
) -> np.ndarray:
    """By chirp mass, of what direct simulation finds, and relative to that share in total."""
    import lalsimulation

    sample = draws("o3-bbh")
    chances = sample.weights * (found(model, sample) / sample.weights) ** 0.7
    chosen = np.random.default_rng(0).choice(len(chances), count, p=chances / chances.sum())
    rows = {name: column[chosen] for name, column in sample.rows.items()}
    chirp, sums = np.asarray(sample.variables["chirp mass"])[chosen], []
    for waveform in (lalsimulation.IMRPhenomXP, lalsimulation.IMRPhenomXPHM):
        with patch.object(lalsimulation, "IMRPhenomXPHM", waveform):
            shares = network.simulate(**rows, seed=1, trials=32)
        weights = shares * sample.weights[chosen] / chances[chosen]
        sums.append(np.histogram(chirp, EDGES["chirp mass"], weights=weights)[0] / weights.sum())
    require((sums[0] != sums[1]).any(), "The network did not use the other waveform.")
    return sums[0] / sums[1]


def _cells(run):
    with (DATA / "found-counts.csv").open() as file:
        return [
            cell
            for cell in csv.DictReader(file)
            if (cell["run"], cell["far_threshold"], cell["z_low"], cell["z_high"])
            == (run, "1", "0", "inf")
        ]


def count_ratio(model, run, reach=1.0):
    """Model over real, of all that was found in a part of O4."""
    expected = found(model, draws("o4"), reach).sum() * O4_DRAWS[run]
    return expected / sum(int(cell["found"]) for cell in _cells(run))


def against_counts(model, run):
    """The reach that gives the real total, and then the model's and the real count by cell."""
    sample, cells = draws("o4"), _cells(run)
    reach = brentq(lambda x: count_ratio(model, run, x) - 1, 0.7, 1.5, xtol=2e-3)
    expected, rows = found(model, sample, reach) * O4_DRAWS[run], sample.rows
    light = [rows[f"mass_{body}_source"] < 2.5 for body in (1, 2)]
    kind = np.select([rows["mass_1_source"] > 100, *light], ["heavy", "BNS", "NSBH"], "BBH")
    chirp, by_cell = sample.variables["chirp mass"], {}
    for cell in cells:
        low, high = float(cell["chirp_mass_low"]), float(cell["chirp_mass_high"])
        inside = (kind == cell["source_class"]) & (chirp >= low) & (chirp < high)
        by_cell[cell["source_class"], low, high] = expected[inside].sum(), int(cell["found"])
    return reach, by_cell
