"""The -v1 fits of the runs, and the published fits that two of them stem from."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path

from published_fits import published_fits
from run_fits import (
    FIVE_SEARCHES,
    FOUR_SEARCHES,
    O1_O2_CREDIT,
    O3_CREDIT,
    O4,
    SEMI_ANALYTIC,
    YEAR,
    annotated,
)

from jaxpdet import Campaign, Model, fit
from jaxpdet.fitting import rescale, rescale_to_count
from jaxpdet.injections.readers import read_injections
from jaxpdet.model.forms.mixture import LevelledMixture

# The published fit, and what was found within the run in the GWTC-5.0 release.
O4_SOURCES = {"o4a": ("cbc_pdet-2026-o4a-gwtc5", 482_163), "o4b": ("cbc_pdet-2026-o4b", 504_666)}


def o3_fits(data: Path) -> list[Model]:
    campaign = read_injections(data / "o3-bbh-found.h5", draw="o3-bbh")
    return [
        annotated(
            fit(campaign, form=form, name=name, tolerance=1e-4).model,
            summary=f"fitted to the {len(campaign):,} found O3 BBH injections",
            runs=["o3"],
            time_kind="calendar",
            threshold=FIVE_SEARCHES,
            credit=O3_CREDIT,
        )
        for form, name in (("flexible", "o3-v1"), ("precessing", "o3-precessing-v1"))
    ]


def o1_o2_fits(data: Path, o3: Model) -> Iterator[Model]:
    whole = read_injections(data / "o1o2o3-bbh-found.h5")
    for run, (rows, days) in SEMI_ANALYTIC.items():
        campaign = Campaign(
            found={name: column[rows] for name, column in whole.found.items()},
            log_draw_density=whole.log_draw_density[rows],
            total_generated=whole.total_generated,
            observing_time=whole.observing_time,
            provenance={"file": "o1o2o3-bbh-found.h5", "rows": [rows.start, rows.stop]},
        )
        yield annotated(
            rescale(o3, campaign, observing_time=days / 365.25, name=f"{run}-v1"),
            summary=f"o3-v1 rescaled to {len(campaign):,} semi-analytic {run.upper()} injections",
            runs=[run],
            time_kind="live",
            threshold="semi-analytic network SNR > 10",
            credit=O1_O2_CREDIT,
        )


def o4_fits(published: dict[str, Model]) -> Iterator[Model]:
    for run, (source, found) in O4_SOURCES.items():
        total, seconds, _ = O4[run]
        levelled = dataclasses.replace(published[source], form=LevelledMixture())
        yield annotated(
            rescale_to_count(
                levelled,
                found=found,
                total_generated=total,
                draw="o4",
                observing_time=seconds / YEAR,
                name=f"{run}-v1",
            ),
            summary=f"{source}, made safe and rescaled to the public found count",
            method=(
                f"Not fitted to O4 injections by jaxpdet. These are the coefficients of {source},"
                " with the mass-ratio and spin terms levelled off above a total mass of 800 Msun"
                f" (detector frame), and D0 rescaled so that {found:,} of {total:,} draws are"
                " expected to be found."
            ),
            runs=[run],
            time_kind="calendar",
            threshold=FOUR_SEARCHES,
            credit=(
                "Coefficients by A. Lorenzo-Medina and T. Dent (cbc_pdet 2.1.1). Counts from the"
                " LVK's GWTC-5.0 injections (Zenodo 19500064)."
            ),
        )


def first_fits(data: Path) -> list[Model]:
    published = {model.name: model for model in published_fits()}
    o3 = o3_fits(data)
    return [*published.values(), *o3, *o1_o2_fits(data, o3[0]), *o4_fits(published)]
