"""The posterior of a population: its distributions with their bands, and its predictive checks."""

import numpy as np

from jaxpdet.errors import InputError
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.plots.style import LABELS, Axes, Figure, panels
from jaxpdet.population.forecast.marginals import MarginalRates
from jaxpdet.population.forecast.predictive import PredictiveCheck

_RATE = r"Gpc$^{-3}$ yr$^{-1}$"
_RATE_LABELS = {
    "mass_1_source": rf"$dR/dm_1$ ({_RATE} $M_\odot^{{-1}}$)",
    "mass_ratio": rf"$dR/dq$ ({_RATE})",
    "redshift": rf"$R(z)$ ({_RATE})",
}
_DEPTH = 1e-5  # of a logarithmic axis, below the peak


def population_bands(rates: MarginalRates, *, probability: float = 0.9) -> Figure:
    """Draw the inferred distributions of mass, spin and redshift.

    Args:
        rates: the result of `PopulationPosterior.rates`.
        probability: the share of the posterior that a band holds at each point.

    Returns:
        A matplotlib `Figure` with a panel for each variable, which has its median and its band.
        Masses and redshift are shown as merger rates, and spins as probability densities.

    Raises:
        InputError: if the first argument is of another kind, or `probability` is not in (0, 1).
    """
    _check(rates, MarginalRates, "rates", probability)
    title = f"The population at z = {rates.redshift:g}: medians and {probability:.0%} bands"
    figure, axes = _grid(len(rates.grids), title)
    for axis, (name, grid) in zip(axes, rates.grids.items(), strict=False):
        curves = rates.rates[name]
        if name not in _RATE_LABELS:
            curves = curves / np.reshape(np.trapezoid(curves, grid), (-1, 1))
        _, median, high = _band(axis, grid, curves, probability)
        axis.set(xlabel=LABELS[name], ylabel=_RATE_LABELS.get(name, "probability density"))
        axis.set_xlim(grid[0], grid[-1])
        axis.locator_params(axis="x", nbins=5)
        if name in _RATE_LABELS:
            axis.set_yscale("log")
            axis.set_ylim(max(_DEPTH * median.max(), median.min() / 10), 2 * high.max())
        else:
            axis.set_ylim(0, 1.1 * high.max())
    axes[0].set_xscale("log")
    return figure


def predictive_checks(check: PredictiveCheck, *, probability: float = 0.9) -> Figure:
    """Draw the observed events against the detections that the inferred population predicts.

    Args:
        check: the result of `PopulationPosterior.predictive_check`.
        probability: the share of the posterior that a band holds at each point.

    Returns:
        A matplotlib `Figure` with the cumulative distributions of each variable. If the model
        fits, the band of the observed events lies within that of the predicted ones.

    Raises:
        InputError: if the first argument is of another kind, or `probability` is not in (0, 1).
    """
    _check(check, PredictiveCheck, "predictive_check", probability)
    figure, axes = _grid(len(check.observed), f"The detections: {probability:.0%} bands")
    for axis, name in zip(axes, check.observed, strict=False):
        low, high = np.quantile([check.observed[name], check.predicted[name]], [0, 0.999])
        grid = np.linspace(low, high, 200)
        for label, table in (("predicted", check.predicted), ("observed", check.observed)):
            _band(axis, grid, np.mean(table[name][..., None] <= grid, axis=1), probability, label)
        axis.locator_params(axis="x", nbins=5)
        axis.set(xlabel=LABELS[name], ylabel="share below", title=f"p = {check.p_values[name]:.2f}")
    axes[0].legend()
    return figure


def _check(given: object, kind: type, method: str, probability: float) -> None:
    if not isinstance(given, kind):
        raise InputError(f"Expected posterior.{method}(); got {type(given).__name__}.")
    if not 0 < probability < 1:
        raise InputError(f"probability must lie between 0 and 1; got {probability}.")


def _grid(count: int, title: str) -> tuple[Figure, list[Axes]]:
    figure, axes = panels(-(-count // 3), 3, title)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes


def _band(axis: Axes, grid: Floats, curves: Floats, probability: float, label: str = "") -> Floats:
    band = np.quantile(curves, 0.5 + probability * np.array([-0.5, 0, 0.5]), axis=0)
    low, median, high = band
    (line,) = axis.plot(grid, median, label=label)
    axis.fill_between(grid, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    return band
