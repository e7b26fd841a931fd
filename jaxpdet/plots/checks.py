"""Figures that set a model beside the injections."""

import math
from collections.abc import Sequence

import numpy as np

from jaxpdet.fitting import BinnedFit, CumulativeCounts
from jaxpdet.kernels.binary import chirp_mass
from jaxpdet.plots.style import LABELS, Figure, label_masses, panels, pyplot

_FEWEST_SHOWN = 30  # emptier bins have error bars that hide the rest
_KS_95 = 1.358


def binned_results(binned: BinnedFit) -> Figure:
    """Draw the reach (dmid) and the height (emax) of pdet, as fitted in each mass bin by itself.

    A bin holds source-frame masses fixed, so its dmid and emax are not those of a `Model`.

    Args:
        binned: the result of `jaxpdet.fitting.fit_binned`. Bins with fewer than 30 found
            injections are left out.

    Returns:
        A matplotlib `Figure` of three panels: dmid / Mc^(5/6), where Mc is the chirp mass, over
        the two masses; the same over total mass; and emax over total mass.
    """
    figure, axes = panels(
        1, 3, f"Mass-binned fit, with bins of at least {_FEWEST_SHOWN} found injections"
    )
    shown = binned.found >= min(_FEWEST_SHOWN, binned.found.max())
    reach = chirp_mass(binned.mass_1_detector, binned.mass_2_detector) ** (5 / 6)
    mesh = axes[0].pcolormesh(
        binned.edges, binned.edges, np.where(shown, binned.dmid / reach, np.nan).T
    )
    figure.colorbar(mesh, label=LABELS["reduced_dmid"])
    label_masses(axes[0], "source")

    mass_1, mass_2 = binned.mass_1_detector[shown], binned.mass_2_detector[shown]
    for axis, name, unit in ((axes[1], "dmid", reach[shown]), (axes[2], "emax", 1.0)):
        values, errors = (getattr(binned, x)[shown] / unit for x in (name, f"{name}_error"))
        axis.errorbar(mass_1 + mass_2, values, errors, fmt="none", color="0.75", zorder=0)
        dots = axis.scatter(mass_1 + mass_2, values, c=mass_2 / mass_1, s=18, vmin=0, vmax=1)
        axis.set(xscale="log", xlabel=LABELS["total_mass_detector"])
    axes[1].set(ylabel=LABELS["reduced_dmid"])
    axes[2].set(ylabel=LABELS["emax"])
    figure.colorbar(dots, label="mass ratio")
    return figure


def cumulative_counts(counts: Sequence[CumulativeCounts]) -> Figure:
    """Draw the found injections against those that a model predicts, as cumulative counts.

    Args:
        counts: the result of `jaxpdet.fitting.diagnose`.

    Returns:
        A matplotlib `Figure` with a panel for each of `counts`. Under each is the difference of
        the two shapes. For a good model it stays in the grey band, which is the 95 % limit of the
        Kolmogorov-Smirnov test.
    """
    columns = (
        min(len({item.variable for item in counts}), 3)
        if counts[0].within is None
        else len({item.within for item in counts})
    )
    ordered = sorted(counts, key=lambda item: list(LABELS).index(item.variable))
    rows = math.ceil(len(counts) / columns)
    figure = pyplot.figure(figsize=(4.4 * columns, 3.7 * rows), layout="constrained")
    for item, cell in zip(ordered, figure.add_gridspec(rows, columns), strict=False):
        top, bottom = cell.subgridspec(2, 1, height_ratios=(2, 1), hspace=0).subplots(sharex=True)
        top.plot(item.values, item.found, color="black", label="found")
        top.plot(item.values, item.predicted, "--", color="C1", label="predicted")
        within = "{} {:.3g} to {:.3g}: ".format(*item.within) if item.within else ""
        top.set_title(f"{within}KS p = {item.p_value:.2g}", fontsize="medium")
        top.set(ylabel="cumulative count", xscale="log" if "mass" in item.variable else "linear")
        limit = 100 * _KS_95 / math.sqrt(item.effective_count)
        bottom.axhspan(-limit, limit, color="0.9")
        bottom.plot(
            item.values, 100 * (item.found / item.found[-1] - item.predicted / item.predicted_total)
        )
        if "mass" not in item.variable:
            bottom.locator_params(axis="x", nbins=5)
        bottom.set(xlabel=LABELS[item.variable], ylabel="excess (%)")
    figure.axes[0].legend()
    return figure
