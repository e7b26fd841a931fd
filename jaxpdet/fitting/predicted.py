"""The found injections that a model predicts, as a weighted quasi-random sample of the draw law."""

from typing import NamedTuple

import numpy as np

from jaxpdet.injections.campaign import Campaign, DrawSamples
from jaxpdet.injections.draws import Columns, DrawLaw
from jaxpdet.injections.nodes import Points, log_pdet_at
from jaxpdet.injections.rows import detector_frame
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.model import Model

_MASS_CELLS, _REDSHIFT_CELLS = 96, 128
_FLOOR = 0.01  # of the proposal is spread everywhere, so that no weight is large


class WeightedDraws(NamedTuple):
    """Rows, and weights whose sum with pdet is the expected count."""

    rows: Columns
    points: Points


def _proposal(model: Model, law: DrawLaw, log_masses: Floats, redshifts: Floats) -> Floats:
    """The share of found injections in each cell of primary mass and redshift, roughly."""
    mass_1 = np.exp((log_masses[1:] + log_masses[:-1]) / 2)[:, None, None]
    z = ((redshifts[1:] + redshifts[:-1]) / 2)[:, None]
    # Lean to the louder binaries: the proposal must reach as far as any of them.
    rows = {
        "mass_1_source": mass_1,
        "mass_2_source": law._mass_2_from_uniform(np.array([0.2, 0.5, 0.8, 1.0]), mass_1),
        "redshift": z,
        "chi_eff": np.array([0.0, 0.0, 0.2, 0.5]),
        "chi_p": np.array(0.4),
    }
    table = Points.of(*detector_frame(rows, law.cosmology), 1.0).table
    pdet = np.exp(log_pdet_at(model, table)).reshape(_MASS_CELLS, _REDSHIFT_CELLS, -1)
    density = (
        mass_1 * law.mass_1_density(mass_1) * law.redshift_density(z) * np.diff(redshifts)[:, None]
    )
    cells = (density * pdet).mean(axis=-1) + 1e-300
    return cells + _FLOOR * (cells.mean(axis=1, keepdims=True) + _FLOOR * cells.mean())


def _from_cells(
    uniform: Floats, shares: Floats, edges: Floats, row: np.ndarray
) -> tuple[Floats, np.ndarray, Floats]:
    """Values, their cells and their density, each from its own row of a table of cell shares."""
    shares = shares / shares.sum(axis=1, keepdims=True)
    ends = np.cumsum(shares)  # row k covers (k, k + 1]
    cell = np.clip(
        np.searchsorted(ends, row + uniform) - row * shares.shape[1], 0, shares.shape[1] - 1
    )
    share, width = shares[row, cell], np.diff(edges)[cell]
    short = np.clip((ends.reshape(shares.shape)[row, cell] - row - uniform) / share, 0, 1)
    return edges[cell + 1] - short * width, cell, share / width


def draw_sample(model: Model, campaign: Campaign, *, size: int, seed: int = 0) -> WeightedDraws:
    """At least `size` Sobol points, crowded where the model finds injections."""
    from scipy.stats import qmc

    law = campaign.draw
    if isinstance(law, DrawSamples):
        weight = campaign.total_generated / len(law)
        return WeightedDraws(
            law.rows, Points.of(*detector_frame(law.rows, campaign.cosmology), weight)
        )
    assert isinstance(law, DrawLaw)
    log_masses = np.log(np.geomspace(law.mass_1_edges[0], law.mass_1_edges[-1], _MASS_CELLS + 1))
    redshifts = law.z_max * np.linspace(0, 1, _REDSHIFT_CELLS + 1) ** 2
    cells = _proposal(model, law, log_masses, redshifts)

    uniform = qmc.Sobol(7, rng=seed).random_base2(int(np.ceil(np.log2(size)))).T
    first_row = np.zeros(uniform.shape[1], dtype=int)
    log_mass_1, cell, mass_density = _from_cells(
        uniform[0], cells.sum(axis=1)[None], log_masses, first_row
    )
    z, _, redshift_density = _from_cells(uniform[1], cells, redshifts, cell)
    mass_1 = np.exp(log_mass_1)
    rows = {
        "mass_1_source": mass_1,
        "mass_2_source": law._mass_2_from_uniform(uniform[2], mass_1),
        "redshift": z,
    } | law._spins_from_uniform(uniform[3:])
    weights = mass_1 * law.mass_1_density(mass_1) * law.redshift_density(z)
    weights *= campaign.total_generated / len(z) / (mass_density * redshift_density)
    return WeightedDraws(rows, Points.of(*detector_frame(rows, law.cosmology), weights))
