"""Figures of a model alone, over its fitted domain."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxpdet.errors import InputError
from jaxpdet.kernels.binary import chirp_mass, symmetric_mass_ratio
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.model import Model
from jaxpdet.plots.style import LABELS, Axes, Figure, binaries, label_masses, panels, titled

_POINTS = 120
_COVARIANCE_DRAWS = 400


def _masses(model: Model, count: int = _POINTS) -> Floats:
    return np.geomspace(*model.domain.total_mass_detector, count)


def _sample_masses(model: Model) -> Floats:
    return np.array([float(f"{mass:.2g}") for mass in _masses(model, 9)[1::2]])


def _spins(model: Model) -> Floats:
    low, high = model.domain.chi_eff
    return np.linspace(min(low, -0.1), max(high, 0.1), _POINTS)


def _filled(
    axis: Axes, x: ArrayLike, y: ArrayLike, values: ArrayLike, label: str, **options: Any
) -> None:
    contours = axis.contourf(*np.broadcast_arrays(x, y, values), **{"levels": 14} | options)
    axis.figure.colorbar(contours, label=label)


def dmid_maps(model: Model) -> Figure:
    """Draw maps of dmid, the luminosity distance in Mpc at which pdet has fallen by half.

    Args:
        model: any `Model`. The figure spans its domain, in detector-frame masses.

    Returns:
        A matplotlib `Figure` of three panels. The first has dmid over the two masses. The others
        have dmid / Mc^(5/6), where Mc is the chirp mass in Msun, over Mc and the symmetric mass
        ratio, and over Mc and `chi_eff`.
    """
    figure, axes = panels(1, 3, titled(model, "the distance at which pdet halves"))
    total = _masses(model)[:, None]
    ratio = np.linspace(min(model.domain.mass_ratio[0], 0.9), 1, _POINTS)
    binary = binaries(total, ratio)
    masses = binary["mass_1_detector"], binary["mass_2_detector"]
    dmid = np.where(masses[1] >= model.domain.mass_2_source[0], model.dmid(**binary), np.nan)
    _filled(axes[0], *masses, dmid, LABELS["dmid"])
    label_masses(axes[0], "detector")
    lightest = model.domain.mass_2_source[0] or None  # a simulated network has no lower limit
    axes[0].set(ylim=(lightest, None), title=r"$\chi_\mathrm{eff} = 0$")

    chirp = chirp_mass(*masses)
    eta = symmetric_mass_ratio(*masses)
    _filled(axes[1], chirp, eta, dmid / chirp ** (5 / 6), LABELS["reduced_dmid"])
    axes[1].set(xlim=(chirp[0, -1], None), ylabel=LABELS["eta"], title=r"$\chi_\mathrm{eff} = 0$")

    chirp, spins = chirp_mass(total / 2, total / 2), _spins(model)
    dmid = np.asarray(model.dmid(**binaries(total, 1.0, spins)))
    _filled(axes[2], chirp, spins, dmid / chirp ** (5 / 6), LABELS["reduced_dmid"])
    axes[2].set(ylabel=LABELS["chi_eff"], title="equal masses")
    for axis in axes[1:]:
        axis.set(xscale="log", xlabel=LABELS["chirp_mass_detector"])
    return figure


def emax_curve(model: Model) -> Figure:
    """Draw emax, the pdet of a very near binary, over total mass.

    Args:
        model: any `Model`. The figure spans its domain, in detector-frame masses.

    Returns:
        A matplotlib `Figure`, with a curve for each of the mass ratios 1 and 0.3.
    """
    figure, (axis,) = panels(1, 1, f"{model.name}: pdet of a very near binary")
    masses = _masses(model)
    for ratio, style in ((1.0, "-"), (0.3, "--")):
        axis.plot(masses, model.emax(**binaries(masses, ratio)), style, label=f"q = {ratio}")
    axis.set(
        xscale="log", ylim=(0, 1.05), xlabel=LABELS["total_mass_detector"], ylabel=LABELS["emax"]
    )
    axis.legend()
    return figure


def sigmoid_curves(model: Model) -> Figure:
    """Draw the fall of pdet with luminosity distance, in units of dmid, at which it is halved.

    Args:
        model: any `Model`. The figure spans its domain, in detector-frame masses.

    Returns:
        A matplotlib `Figure` with curves for four total masses, of equal bodies with
        `chi_eff` = 0. One panel has a linear scale, and one a logarithmic one.
    """
    figure, axes = panels(1, 2, titled(model, "the fall with distance, equal masses"))
    x = np.linspace(0, 4.5, _POINTS)
    for mass in _sample_masses(model):
        binary = binaries(np.full(_POINTS, mass))
        pdet = model.pdet(**binary, luminosity_distance=x * np.asarray(model.dmid(**binary)))
        for axis in axes:
            axis.plot(x, pdet, label=rf"{mass:g} $M_\odot$")
            axis.set(xlabel=r"$d_L / d_\mathrm{mid}$", ylabel="pdet")
    axes[1].set(yscale="log", ylim=(1e-5, 1.5))
    axes[0].legend(title="detector total mass")
    return figure


def spin_factor(model: Model) -> Figure:
    """Draw how spin changes dmid, the distance at which pdet has fallen by half.

    Args:
        model: any `Model`. The figure spans its domain, in detector-frame masses.

    Returns:
        A matplotlib `Figure` with a map over `chi_eff` and total mass, for equal masses. It shows
        ln of dmid over its value at `chi_eff` = 0, clipped to between -1.5 and 1.5.
    """
    figure, (axis,) = panels(1, 1, titled(model, "spin factor, equal masses"))
    total, spins = _masses(model)[:, None], _spins(model)
    dmid, without = (np.asarray(model.dmid(**binaries(total, 1.0, x))) for x in (spins, 0 * spins))
    # Where a signal leaves the band the factor is huge, and would take the whole scale.
    shown = np.clip(np.log(dmid / without), -1.5, 1.5)
    reach = max(np.abs(shown).max(), 0.05)
    label = r"$\ln\,[d_\mathrm{mid} / d_\mathrm{mid}(\chi_\mathrm{eff} = 0)]$"
    edge = np.ceil(reach * 10) / 10
    _filled(axis, spins, total, shown, label, levels=np.linspace(-edge, edge, 21), cmap="RdBu_r")
    axis.locator_params(axis="x", nbins=5)
    axis.set(yscale="log", xlabel=LABELS["chi_eff"], ylabel=LABELS["total_mass_detector"])
    return figure


def _replicates(model: Model, models: Sequence[Model] | None) -> Model:
    """One model whose leaves are stacked over the replicates."""
    if models is not None:
        return jax.tree.map(lambda *leaves: np.stack(leaves), *models)
    if model.uncertainty is None:
        raise InputError(f"{model.name} has no covariance. Pass the models of a bootstrap.")
    normal = np.random.default_rng(0).normal(size=(_COVARIANCE_DRAWS, len(model.uncertainty.modes)))
    return jax.jit(jax.vmap(model.perturbed))(normal)


def uncertainty_bands(model: Model, *, replicates: Sequence[Model] | None = None) -> Figure:
    """Draw the 90 % bands of a fit's dmid and emax: the reach of pdet, and its height.

    Args:
        model: the best fit, a `Model`.
        replicates: the `models` of a `jaxpdet.fitting.bootstrap`. By default 400 models are drawn
            from the fit's covariance.

    Returns:
        A matplotlib `Figure` of four panels: dmid over detector-frame total mass, the same
        relative to the best fit, dmid over `chi_eff`, and emax over total mass.

    Raises:
        InputError: if there is neither a covariance nor replicates.
    """
    source = "the covariance" if replicates is None else f"{len(replicates)} bootstrap fits"
    figure, axes = panels(2, 2, titled(model, f"90 % bands from {source}"))
    stacked, masses, spins = _replicates(model, replicates), _masses(model), _spins(model)

    def curves(quantity: str, binary: dict[str, Any]) -> Floats:
        """Rows of the best fit, and of the two edges of its band."""
        each = jax.vmap(lambda one: getattr(one, quantity)(**binary))(stacked)
        best = getattr(model, quantity)(**binary)
        return np.vstack([best, np.percentile(np.asarray(each), [5, 95], axis=0)])

    def band(axis: Axes, x: Floats, values: Floats, label: str) -> None:
        (line,) = axis.plot(x, values[0], label=label, linewidth=1)
        axis.fill_between(x, *values[1:], color=line.get_color(), alpha=0.3, linewidth=0)

    for ratio in (1.0, 0.3):
        shown = masses * ratio / (1 + ratio) >= 0.999 * model.domain.mass_2_source[0]
        dmid = curves("dmid", binaries(masses, ratio))[:, shown]
        band(axes[0], masses[shown], dmid, f"q = {ratio}")
        band(axes[1], masses[shown], dmid / dmid[0], f"q = {ratio}")
    for mass in _sample_masses(model):
        band(axes[2], spins, curves("dmid", binaries(mass, 1.0, spins)), rf"{mass:g} $M_\odot$")
    band(axes[3], masses, curves("emax", binaries(masses)), "q = 1.0")

    labels = LABELS["dmid"], r"$d_\mathrm{mid}$ over the best fit", LABELS["dmid"], LABELS["emax"]
    for axis, label in zip(axes, labels, strict=True):
        axis.set(ylabel=label, xscale="log", xlabel=LABELS["total_mass_detector"])
        axis.legend()
    axes[2].set(xscale="linear", yscale="log", xlabel=LABELS["chi_eff"])
    return figure
