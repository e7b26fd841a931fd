"""What `jaxpdet fit` prints, as tables or as plain data."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxpdet.cli.output import print_table
from jaxpdet.cli.summary_options import CellTable
from jaxpdet.fitting import (
    BinnedFit,
    Bootstrap,
    CellCheck,
    CrossValidation,
    CumulativeCounts,
    FitResult,
    SummaryFit,
    check_summary,
    expected_found,
    score,
)
from jaxpdet.injections import Campaign, FoundCounts
from jaxpdet.model.model import Model

_BIN_FIELDS = ("found", "dmid", "dmid_error", "emax", "emax_error")


Result = FitResult | SummaryFit


@dataclass
class Checks:
    """Those that were asked for."""

    counts: list[CumulativeCounts] = field(default_factory=list)
    counts_in_bins: list[CumulativeCounts] = field(default_factory=list)
    binned: BinnedFit | None = None
    bootstrap: Bootstrap | None = None
    cross_validation: CrossValidation | None = None


def _cell_rows(checks: Iterable[CellCheck]) -> list[dict[str, Any]]:
    return [
        {
            "table": "counts" if isinstance(check.summary, FoundCounts) else "volumes",
            "cells": int(check.judged.sum()),
            "chi_squared": check.chi_squared if check.judged.any() else None,
            **{name: getattr(check, name) for name in ("observed", "expected", "sigma", "judged")},
        }
        for check in checks
    ]


def _print_cells(rows: list[dict[str, Any]], label: str = "") -> None:
    for row in rows:
        if row["cells"]:
            ratio = row["expected"] @ row["judged"] / (row["observed"] @ row["judged"])
            print(
                f"{label}{row['cells']:,} cells of {row['table']}: chi-squared a cell"
                f" {row['chi_squared']:.2f}; in total, the model has {ratio:.4f} of them."
            )
        else:
            print(f"{label}No cell of the {row['table']} adds to the rows.")


def summary(
    model: Model, result: Result | None, campaigns: list[Campaign], tables: list[CellTable]
) -> dict[str, Any]:
    if isinstance(result, SummaryFit):
        numbers = {"status": "converged", "steps": result.steps, "drawn": dict(result.drawn)}
        return _of_rows(model, campaigns) | numbers | {"tables": _cell_rows(result.cells)}
    if result is not None:
        fields = ("status", "steps", "score", "found", "expected_found", "quadrature_error")
        return {name: getattr(result, name) for name in fields}
    checks = _cell_rows(check_summary(model, table) for table in tables)
    return _of_rows(model, campaigns) | ({"tables": checks} if checks else {})


def _of_rows(model: Model, campaigns: list[Campaign]) -> dict[str, Any]:
    if not campaigns:
        return {}
    found = sum(float(campaign.row_weights.sum()) for campaign in campaigns)
    expected = expected_found(model, campaigns)
    time_ratio = model.observing_time / campaigns[0].observing_time
    numbers = {
        "found": found,
        "expected_found": expected,
        "vt_ratio": expected * time_ratio / found,
    }
    # S and the counts compare pdet itself, which means nothing across different times.
    return numbers | {"score": score(model, campaigns)} if abs(time_ratio - 1) < 0.01 else numbers


def print_summary(numbers: dict[str, Any]) -> None:
    print()
    if "status" in numbers:
        print(f"{numbers['status'].capitalize()} in {numbers['steps']} steps.")
    if "score" in numbers:
        print(f"S = {numbers['score']:.1f}")
        print(f"Found {numbers['found']:,.0f}; the model expects {numbers['expected_found']:,.1f}.")
    if "vt_ratio" in numbers:
        print(f"VT of the model over VT of the injections: {numbers['vt_ratio']:.4f}")
    _print_cells(numbers.get("tables", []))
    for law, number in numbers.get("drawn", {}).items():
        print(f"The counts need {number:.4g} draws of {law}.")


def _ks_rows(counts: list[CumulativeCounts]) -> list[dict[str, Any]]:
    return [
        {
            "variable": item.variable,
            "within": (
                item.within
                and [item.within[0], *(None if np.isinf(e) else e for e in item.within[1:])]
            ),
            "ks_statistic": item.ks_statistic,
            "p_value": item.p_value,
        }
        for item in counts
    ]


def _bin_rows(binned: BinnedFit) -> list[dict[str, Any]]:
    return [
        {"mass_1_source": binned.edges[i : i + 2], "mass_2_source": binned.edges[j : j + 2]}
        | {name: float(getattr(binned, name)[i, j]) for name in _BIN_FIELDS}
        for i, j in np.argwhere(binned.found > 0)
    ]


def as_data(model: Model, checks: Checks) -> dict[str, Any]:
    data: dict[str, Any] = {}
    if counts := checks.counts + checks.counts_in_bins:
        data["ks_tests"] = _ks_rows(counts)
    if binned := checks.binned:
        shared = ("alpha", "gamma", "gamma_error", "delta", "delta_error", "score")
        data["binned"] = {name: getattr(binned, name) for name in shared} | {
            "bins": _bin_rows(binned)
        }
    if resampled := checks.bootstrap:
        data["bootstrap"] = {
            "errors": resampled.errors,
            "names": model.coefficient_names,
            "samples": resampled.samples,
        }
    if validation := checks.cross_validation:
        names = ("score", "fold_scores", "p_values")
        data["cross_validation"] = {name: getattr(validation, name) for name in names}
        if validation.cells:
            data["cross_validation"]["tables"] = _cell_rows(validation.cells)
    return data


def _print_binned(binned: BinnedFit) -> None:
    print(
        f"\nMass bins: gamma = {binned.gamma:.3f} +- {binned.gamma_error:.3f}, delta ="
        f" {binned.delta:.3f} +- {binned.delta_error:.3f}"
    )
    print_table(
        ["mass_1_source", "mass_2_source", "found", "dmid (Mpc)", "emax"],
        (
            [
                "{:.3g} to {:.3g}".format(*row["mass_1_source"]),
                "{:.3g} to {:.3g}".format(*row["mass_2_source"]),
                f"{row['found']:.0f}",
                f"{row['dmid']:.0f} +- {row['dmid_error']:.0f}",
                f"{row['emax']:.2f} +- {row['emax_error']:.2f}",
            ]
            for row in _bin_rows(binned)
        ),
    )


def _print_bootstrap(model: Model, resampled: Bootstrap) -> None:
    assert model.covariance is not None
    print(f"\nBootstrap of {len(resampled.models)} replicates")
    columns = (
        model.coefficient_names,
        np.sqrt(np.diag(model.covariance)),
        resampled.samples.std(axis=0, ddof=1),
    )
    print_table(
        ["coefficient", "error", "bootstrap spread"],
        (
            [name, f"{error:.2g}", f"{spread:.2g}"]
            for name, error, spread in zip(*columns, strict=True)
            if error
        ),
    )


def print_checks(model: Model, checks: Checks) -> None:
    if counts := checks.counts + checks.counts_in_bins:
        print()
        print_table(
            ["variable", "within", "KS statistic", "p-value"],
            (
                [
                    c.variable,
                    "{} {:.3g} to {:.3g}".format(*c.within) if c.within else "all",
                    f"{c.ks_statistic:.4f}",
                    f"{c.p_value:.2g}",
                ]
                for c in counts
            ),
        )
    if checks.binned:
        _print_binned(checks.binned)
    if checks.bootstrap:
        _print_bootstrap(model, checks.bootstrap)
    if validation := checks.cross_validation:
        _print_cells(_cell_rows(validation.cells), "Held out, ")
    if validation and validation.p_values:
        print(f"\nHeld-out S = {validation.score:.1f}")
        print_table(
            ["variable", "held-out p-value"],
            ([name, f"{p:.2g}"] for name, p in validation.p_values.items()),
        )
