"""The GWTC-3 analysis with the fitted term and with the real injections, beside the LVK's.

python -m benchmarks.gwtc3 FIGURE prints the table of docs/accuracy.md and draws its figure.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.stats import norm

from benchmarks import gwtc3_model
from benchmarks.chains import Chains
from benchmarks.gwtc3_model import LVK
from benchmarks.harness import new_file, print_table, require
from tests.support import DATA

LABELS = {
    "alpha": r"$\alpha$",
    "beta_q": r"$\beta_q$",
    "mu_m": r"$\mu_m$ ($M_\odot$)",
    "kappa": r"$\kappa$",
    "rate": r"$R(z = 0.2)$ (Gpc$^{-3}$ yr$^{-1}$)",
}


def analyse() -> list[Chains]:
    """The chains of the fitted term, then those of the injections."""
    events = gwtc3_model.read_events(DATA)
    return [
        gwtc3_model.sample(events, term, warmup=300, draws=1200, chains=2)
        for term in (gwtc3_model.fitted_term(), gwtc3_model.injection_term(DATA))
    ]


def shift_from_lvk(samples: dict[str, np.ndarray], name: str) -> float:
    """Of the median, in the standard deviations that the LVK's 90 % interval implies."""
    low, median, high = LVK[name]
    return (np.median(samples[name]) - median) / ((high - low) / (2 * norm.ppf(0.95)))


def _shift_between(ours: dict[str, np.ndarray], theirs: dict[str, np.ndarray], name: str) -> float:
    return (np.median(ours[name]) - np.median(theirs[name])) / np.std(theirs[name])


def _require_agreement(ours: Chains, theirs: Chains) -> None:
    require(ours.r_hat < 1.01, f"The chains have not converged: r_hat is {ours.r_hat}.")
    for name in LVK:
        shifts = (
            shift_from_lvk(ours.samples, name),
            _shift_between(ours.samples, theirs.samples, name),
        )
        require(abs(shifts[0]) < 0.5 and abs(shifts[1]) < 0.3, f"{name} is off by {shifts}.")


def _interval(low: float, median: float, high: float) -> str:
    return f"{median:.3g} ({low:.3g} to {high:.3g})"


def _draw(ours: dict[str, np.ndarray], theirs: dict[str, np.ndarray], path: Path) -> None:
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(1, len(LVK), figsize=(12, 2.9), layout="constrained")
    for axis, (name, (low, median, high)) in zip(axes, LVK.items(), strict=True):
        bins = np.linspace(*np.quantile(ours[name], [0.002, 0.998]), 25)
        axis.axvspan(low, high, color="0.92", label="LVK, median and 90 %")
        axis.axvline(median, color="0.5")
        for samples, label in ((ours, "jaxpdet, gwtc3"), (theirs, "real injections")):
            axis.hist(
                samples[name].ravel(), bins, density=True, histtype="step", lw=1.6, label=label
            )
        axis.set(xlabel=LABELS[name], yticks=[])
    axes[0].set_ylabel("posterior density")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gwtc3", description=__doc__)
    parser.add_argument("figure", type=new_file, help="the PNG file to write")
    path = parser.parse_args().figure
    runs = analyse()
    ours, theirs = (run.samples for run in runs)
    print_table(
        [
            "Parameter",
            "jaxpdet",
            "Real injections",
            "LVK",
            "Shift from the injections",
            "From the LVK",
        ],
        [
            [
                name,
                *(_interval(*np.quantile(s[name], [0.05, 0.5, 0.95])) for s in (ours, theirs)),
                _interval(*LVK[name]),
                f"{_shift_between(ours, theirs, name):+.2f}",
                f"{shift_from_lvk(ours, name):+.2f}",
            ]
            for name in LVK
        ],
    )
    for label, chains in zip(("jaxpdet", "injections"), runs, strict=True):
        print(f"{label}: largest r_hat {chains.r_hat:.4f}, {chains.divergences} divergences")
    _draw(ours, theirs, path)
    _require_agreement(*runs)


if __name__ == "__main__":
    main()
