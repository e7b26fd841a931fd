"""What the figures share."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxpdet._support import import_extra
from jaxpdet.model.model import Model

pyplot = import_extra("matplotlib.pyplot", extra="plot")
if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:
    Axes, Figure = pyplot.Axes, pyplot.Figure

# The median for isotropic spins of uniform magnitude. Only a precessing model depends on it.
TYPICAL_CHI_P = 0.45
LABELS = {
    "luminosity_distance": r"$d_L$ (Mpc)",
    "redshift": "redshift",
    "mass_1_source": r"source $m_1$ ($M_\odot$)",
    "mass_ratio": "$q$",
    **{f"a_{body}": f"$a_{body}$" for body in "12"},
    **{f"cos_tilt_{body}": rf"$\cos\theta_{body}$" for body in "12"},
    **{f"spin_{body}z": rf"$\chi_{{{body}z}}$" for body in "12"},
    "eta": r"$\eta$",
    "chi_eff": r"$\chi_\mathrm{eff}$",
    "chi_p": r"$\chi_p$",
    "chirp_mass_source": r"source chirp mass ($M_\odot$)",
    "chirp_mass_detector": r"detector chirp mass ($M_\odot$)",
    "total_mass_source": r"source total mass ($M_\odot$)",
    "total_mass_detector": r"detector total mass ($M_\odot$)",
    "dmid": r"$d_\mathrm{mid}$ (Mpc)",
    "reduced_dmid": r"$d_\mathrm{mid} / \mathcal{M}^{5/6}$ (Mpc)",
    "emax": r"$\varepsilon_\mathrm{max}$",
}


def panels(rows: int, columns: int, title: str) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row."""
    size = (4.4 * columns + 0.8, 3.4 * rows + 0.4)
    figure, axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    figure.suptitle(title)
    return figure, list(axes.flat)


def titled(model: Model, subject: str) -> str:
    precession = rf", $\chi_p$ = {TYPICAL_CHI_P}" if model.form.uses_chi_p else ""
    return f"{model.name}: {subject}{precession}"


def binaries(
    total_mass: ArrayLike, mass_ratio: ArrayLike = 1.0, chi_eff: ArrayLike = 0.0
) -> dict[str, Any]:
    """Keywords for `Model.dmid` and its kin, from the detector-frame total mass.

    They are broadcast, so that every curve of one length shares one compilation.
    """
    total, ratio, chi_eff = np.broadcast_arrays(total_mass, mass_ratio, chi_eff)
    return {
        "mass_1_detector": total / (1 + ratio),
        "mass_2_detector": total / (1 + ratio) * ratio,
        "chi_eff": chi_eff,
        "chi_p": TYPICAL_CHI_P,
    }


def label_masses(axis: Axes, frame: str) -> None:
    """Logarithmic axes of the two masses."""
    first, second = (rf"{frame} $m_{body}$ ($M_\odot$)" for body in "12")
    axis.set(xscale="log", yscale="log", xlabel=first, ylabel=second)
