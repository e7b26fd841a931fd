"""The paper's first stage: dmid and emax in bins of source-frame mass, with one sigmoid shape."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdet.errors import ConvergenceError, InputError
from jaxpdet.fitting.campaigns import Campaigns, as_list, fitted_domain
from jaxpdet.fitting.optimiser import descend, minimise, whitening_matrix
from jaxpdet.injections.campaign import Campaign, DrawSamples
from jaxpdet.injections.draws import Columns, DrawLaw
from jaxpdet.kernels.cosmology import host_distances
from jaxpdet.kernels.quadrature import Floats, panel_rule
from jaxpdet.kernels.sigmoid import exponent, lowest_gamma

# Weak priors on ln dmid, ln emax and the two shape parameters. A bin with a few found injections
# fixes only emax dmid^3, and would run off along that ridge.
_PRIOR_WIDTHS = (3.0, 1.0, 3.0)
_START_GAMMA, _START_DELTA = -0.2, 0.4


@dataclass(frozen=True, kw_only=True, eq=False)
class BinnedFit:
    """What `fit_binned` returns: dmid and emax in each bin of the two source-frame masses.

    Arrays but `edges` have the shape (bins, bins), and are indexed [heavier mass, lighter mass].
    Where nothing was found, `found` is 0 and the others are NaN.

    Attributes:
        edges: of the bins, the same for both masses, in Msun.
        found: the number of found injections, or the sum of their weights.
        dmid, dmid_error: the luminosity distance at which pdet is half of emax, and its standard
            error, in Mpc.
        emax, emax_error: the pdet of a very near binary, and its standard error. As in the paper,
            it may pass 1 here: that shows where a bin has too few near injections.
        mass_1_detector, mass_2_detector: a bin's mean masses, redshifted to its dmid, in Msun.
        alpha, gamma, delta: the shape of the sigmoid, as in `Response`. All bins share it.
        gamma_error, delta_error: standard errors. alpha is held.
        score: the log-likelihood S at the optimum, as `score` defines it.
    """

    edges: Floats
    found: Floats
    dmid: Floats
    dmid_error: Floats
    emax: Floats
    emax_error: Floats
    mass_1_detector: Floats
    mass_2_detector: Floats
    alpha: float
    gamma: float
    gamma_error: float
    delta: float
    delta_error: float
    score: float


class _Rows(NamedTuple):
    """Each adds `found` ln pdet - `exposure` pdet."""

    bin: Any
    log_distance: Any
    found: Any
    exposure: Any


class _Data(NamedTuple):
    rows: _Rows
    alpha: Any
    centre: Any
    width: Any


@jax.jit
def _shape(shared: Array, alpha: Array) -> Array:
    delta = jnp.exp(shared[1])
    return jnp.stack([lowest_gamma(alpha, delta) + jnp.exp(shared[0]), delta])


_shape_slopes = jax.jit(jax.jacfwd(_shape))


def _log_pdet(own: Array, log_distance: Array, alpha: Array) -> Array:
    gamma, delta = _shape(own[2:], alpha)
    return own[1] - jax.nn.softplus(exponent(log_distance - own[0], alpha, gamma, delta))


def _entries(rows: _Rows, size: int) -> Array:
    """Where each row's ln dmid, ln emax and the two shared parameters lie in the position."""
    shared = jnp.ones_like(rows.bin)
    return jnp.stack([2 * rows.bin, 2 * rows.bin + 1, (size - 2) * shared, (size - 1) * shared])


@jax.jit
def _score(position: Array, data: _Data) -> Array:
    rows = data.rows
    log_pdet = _log_pdet(position[_entries(rows, len(position))], rows.log_distance, data.alpha)
    return jnp.sum(rows.found * log_pdet - rows.exposure * jnp.exp(log_pdet))


@jax.jit
@jax.value_and_grad
def _loss_and_gradient(position: Array, data: _Data) -> Array:
    return jnp.sum(((position - data.centre) / data.width) ** 2) / 2 - _score(position, data)


@jax.jit
def _information(position: Array, data: _Data) -> Array:
    entries = _entries(data.rows, len(position))
    by_row = jax.vmap(jax.value_and_grad(_log_pdet), in_axes=(1, 0, None), out_axes=(0, 1))
    log_pdet, slopes = by_row(position[entries], data.rows.log_distance, data.alpha)
    products = slopes[:, None] * slopes * data.rows.exposure * jnp.exp(log_pdet)
    return jnp.diag(data.width**-2.0).at[entries[:, None], entries].add(products)


def _bin_of(mass: Floats, edges: Floats) -> Any:
    """-1 outside the edges, allowing for storage in float32."""
    index = np.clip(np.searchsorted(edges, mass, side="right") - 1, 0, len(edges) - 2)
    return np.where((mass < edges[0] * (1 - 1e-6)) | (mass > edges[-1] * (1 + 1e-6)), -1, index)


def _cell_of(rows: Columns, edges: Floats) -> Any:
    first, second = (_bin_of(rows[name], edges) for name in ("mass_1_source", "mass_2_source"))
    return np.where(
        (first < 0) | (second < 0), -1, first * (len(edges) - 1) + np.minimum(second, first)
    )


def _cell_probabilities(law: DrawLaw, edges: Floats) -> Floats:
    """The share of draws in each cell. On the diagonal only the half with m2 < m1 counts."""
    kinks = law._mass_1_kinks
    log_mass, weights = panel_rule(
        np.log(np.union1d(kinks, np.clip(edges, kinks[0], kinks[-1]))), 24
    )
    mass_1 = np.exp(log_mass)
    below = law._mass_2_cumulative(edges, mass_1[:, None])
    shares = (weights * mass_1 * law.mass_1_density(mass_1))[:, None] * np.diff(below, axis=1)
    return ((_bin_of(mass_1, edges) == np.arange(len(edges) - 1)[:, None]) @ shares).ravel()


def _campaign_rows(campaign: Campaign, edges: Floats) -> list[_Rows]:
    def rows(cell: Any, z: Floats, found: Any, exposure: Any) -> _Rows:
        distance = np.maximum(host_distances(campaign.cosmology, z).luminosity_distance, 1e-6)
        return _Rows(
            *(a.ravel() for a in np.broadcast_arrays(cell, np.log(distance), found, exposure))
        )

    law, total = campaign.draw, campaign.total_generated
    found = rows(
        _cell_of(campaign.found, edges), campaign.found["redshift"], campaign.row_weights, 0.0
    )
    if isinstance(law, DrawSamples):
        return [found, rows(_cell_of(law.rows, edges), law.rows["redshift"], 0.0, total / len(law))]
    assert isinstance(law, DrawLaw)
    z, weights = panel_rule(np.array([0, *np.geomspace(1e-3 * law.z_max, law.z_max, 16)]), 8)
    shares = _cell_probabilities(law, edges)[:, None]
    exposure = total * shares * weights * law.redshift_density(z)
    return [found, rows(np.arange(len(shares))[:, None], z, 0.0, exposure)]


def _edges(campaigns: list[Campaign], bins: int | Sequence[float]) -> Floats:
    if isinstance(bins, int):
        domain = fitted_domain(campaigns)
        edges = np.geomspace(domain.mass_2_source[0], domain.mass_1_source[1], max(bins, 0) + 1)
    else:
        edges = np.array(bins, dtype=float)
    if not (2 <= len(edges) <= 61 and edges[0] > 0 and np.all(np.diff(edges) > 0)):
        raise InputError(
            f"bins must be a number from 1 to 60, or rising positive edges; got {bins}."
        )
    return edges


def fit_binned(
    campaign: Campaigns, *, bins: int | Sequence[float] = 14, alpha: float = 2.05
) -> BinnedFit:
    """Fit dmid and emax in bins of source-frame mass, with no formula for their trend.

    This is the first stage of Lorenzo-Medina and Dent's paper, and a check of a form. Every bin and
    the shared shape of the sigmoid are fitted at once. Spin is ignored.

    Args:
        campaign: a `Campaign`, or a list of those of one run. Each needs a known draw.
        bins: how many log-spaced bins span the draw, from 1 to 60; or their edges in Msun.
            Injections outside given edges are left out of both sides of the likelihood.
        alpha: the value at which to hold the sigmoid's first power.

    Returns:
        A `BinnedFit`.

    Raises:
        InputError: if a campaign has no known draw, or the bins are wrong or hold no injection.
        ConvergenceError: if the fit does not converge.
    """
    campaigns = as_list(campaign)
    edges = _edges(campaigns, bins)
    side = len(edges) - 1
    parts = [part for c in campaigns for part in _campaign_rows(c, edges)]
    rows = _Rows(*map(np.hstack, zip(*parts, strict=True)))
    cells = np.hstack([_cell_of(c.found, edges) for c in campaigns])
    weights = np.hstack([c.row_weights for c in campaigns])

    def cell_sums(values: Any) -> Floats:
        return np.bincount(cells + 1, weights * values, side**2 + 1)[1:]

    # An empty bin is best fitted by pdet = 0, where it adds nothing to the likelihood.
    found = cell_sums(1.0)
    filled = np.flatnonzero(found)
    if not filled.size:
        raise InputError(f"No found injection lies between {edges[0]:g} and {edges[-1]:g} Msun.")
    rows = _Rows(*(column[np.isin(rows.bin, filled)] for column in rows))
    rows = rows._replace(bin=np.searchsorted(filled, rows.bin))
    masses = [
        cell_sums(np.hstack([c.found[f"mass_{k}_source"] for c in campaigns]))[filled]
        / found[filled]
        for k in (1, 2)
    ]

    with jax.enable_x64(True):
        shape = np.log([_START_GAMMA - float(lowest_gamma(alpha, _START_DELTA)), _START_DELTA])  # type: ignore[arg-type]
        log_dmid = np.bincount(rows.bin, rows.found * rows.log_distance) / found[filled]
        start = np.append(np.column_stack([log_dmid, np.zeros_like(log_dmid)]), shape)
        width = np.append(np.tile(_PRIOR_WIDTHS[:2], len(filled)), [_PRIOR_WIDTHS[2]] * 2)
        data = jax.device_put(_Data(rows, alpha, start, width))

        def fisher(position: Floats) -> Floats:
            return np.asarray(_information(position, data))

        stage = partial(descend, lambda at: _loss_and_gradient(at, data))
        descent, status = minimise(stage, start, fisher)
        if status != "converged":
            raise ConvergenceError(f"The binned fit did not converge ({status}). Use fewer bins.")
        position, whitening = descent.position, whitening_matrix(fisher(descent.position))
        # Unequal weights carry less information than their sum.
        squares = cell_sums(weights)[filled]
        widening = np.append(
            np.repeat(squares / found[filled], 2), [squares.sum() / found.sum()] * 2
        )
        covariance = whitening @ whitening.T * np.sqrt(np.outer(widening, widening))
        gamma, delta = np.asarray(_shape(position[-2:], data.alpha))
        slopes = np.asarray(_shape_slopes(position[-2:], data.alpha))
        values = np.exp(position[:-2])
        stretch = 1 + np.asarray(
            campaigns[0].cosmology.redshift_at_luminosity_distance(values[::2])
        )
        score = float(_score(position, data))

    def on_grid(column: Floats) -> Floats:
        grid = np.full(side**2, np.nan)
        grid[filled] = column
        return grid.reshape(side, side)

    errors = values * np.sqrt(np.diag(covariance))[:-2]
    gamma_error, delta_error = np.sqrt(np.diag(slopes @ covariance[-2:, -2:] @ slopes.T))
    return BinnedFit(
        edges=edges,
        found=found.reshape(side, side),
        dmid=on_grid(values[::2]),
        dmid_error=on_grid(errors[::2]),
        emax=on_grid(values[1::2]),
        emax_error=on_grid(errors[1::2]),
        mass_1_detector=on_grid(masses[0] * stretch),
        mass_2_detector=on_grid(masses[1] * stretch),
        alpha=alpha,
        gamma=float(gamma),
        gamma_error=float(gamma_error),
        delta=float(delta),
        delta_error=float(delta_error),
        score=score,
    )
