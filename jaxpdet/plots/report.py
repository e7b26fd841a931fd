"""Every figure of a fit, in one folder."""

from collections.abc import Callable, Sequence
from pathlib import Path

from jaxpdet._support import PathLike, atomic_write, check_writable
from jaxpdet.errors import InputError
from jaxpdet.fitting import BinnedFit, Bootstrap, CumulativeCounts
from jaxpdet.model.model import Model
from jaxpdet.plots import checks, response
from jaxpdet.plots.style import Figure, pyplot

_NAMES = (
    "dmid",
    "emax",
    "sigmoid",
    "spin-factor",
    "uncertainty",
    "binned",
    "counts",
    "counts-in-bins",
)


def check_report_folder(folder: PathLike, *, overwrite: bool) -> Path:
    """Refuse a folder that holds figures of a report, before any work is done."""
    path = Path(folder)
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file; expected a folder for the figures.")
    if path.is_dir():
        for name in _NAMES:
            check_writable(path / f"{name}.png", overwrite=overwrite)
    return path


def write_report(
    model: Model,
    folder: PathLike,
    *,
    counts: Sequence[CumulativeCounts] | None = None,
    counts_in_bins: Sequence[CumulativeCounts] | None = None,
    binned: BinnedFit | None = None,
    bootstrap: Bootstrap | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write the figures of a model, and of whichever checks are given, as PNG files.

    Args:
        model: any `Model`. It gives `dmid.png`, `emax.png`, `sigmoid.png` and `spin-factor.png`,
            and if it has a covariance, `uncertainty.png`.
        folder: where to write them. It is made if need be.
        counts: the result of `jaxpdet.fitting.diagnose`, for `counts.png`.
        counts_in_bins: the result of `diagnose` with `by`, for `counts-in-bins.png`.
        binned: the result of `jaxpdet.fitting.fit_binned`, for `binned.png`.
        bootstrap: the result of `jaxpdet.fitting.bootstrap`. `uncertainty.png` then shows its
            replicates, in place of the covariance.
        overwrite: replace the files of an earlier report.

    Returns:
        A list of the paths that were written.

    Raises:
        InputError: if the folder has a file of one of these names, and `overwrite` is False.
    """
    path = check_report_folder(folder, overwrite=overwrite)
    figures: dict[str, Callable[[], Figure]] = {
        "dmid": lambda: response.dmid_maps(model),
        "emax": lambda: response.emax_curve(model),
        "sigmoid": lambda: response.sigmoid_curves(model),
        "spin-factor": lambda: response.spin_factor(model),
    }
    if bootstrap or model.uncertainty:
        replicates = bootstrap.models if bootstrap else None
        figures["uncertainty"] = lambda: response.uncertainty_bands(model, replicates=replicates)
    if binned:
        figures["binned"] = lambda: checks.binned_results(binned)
    if counts:
        figures["counts"] = lambda: checks.cumulative_counts(counts)
    if counts_in_bins:
        figures["counts-in-bins"] = lambda: checks.cumulative_counts(counts_in_bins)
    path.mkdir(parents=True, exist_ok=True)
    for name, draw in figures.items():
        figure = draw()
        with atomic_write(path / f"{name}.png", overwrite=overwrite) as scratch:
            figure.savefig(scratch, dpi=110)
        pyplot.close(figure)
    return [path / f"{name}.png" for name in figures]
