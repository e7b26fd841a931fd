"""The options of `jaxpdet fit` for tables of counts and of binned VTs."""

import argparse
from typing import Any

from jaxpdet.cli.options import each_once, given, refuse
from jaxpdet.cli.output import note
from jaxpdet.errors import InputError
from jaxpdet.injections import BinnedVolumes, Campaign, FoundCounts, read_counts, read_volumes
from jaxpdet.kernels.cosmology import Cosmology
from jaxpdet.model.model import Model

CellTable = FoundCounts | BinnedVolumes

_NEEDS = {
    "counts": ("counts_draw", "mean_weight", "floor"),
    "volumes": ("other_run", "volumes_cosmology"),
    "prior": ("drift", "uptime"),
}
_NOT_WITH_A_PRIOR = ("fix", "free", "start", "bootstrap", "rescale", "check")
_ABOUT_ROWS = (
    *("diagnose", "diagnose_by", "bins", "report", "rescale", "searches", "snr_threshold", "rows"),
    *("draw_samples", "column", "frame", "spins", "key", "encoding", "H0", "Om0"),
)


def _law_and_number(text: str) -> tuple[str, float | None]:
    law, has_number, number = text.partition("=")
    try:
        return law, float(number) if has_number else None
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected LAW or LAW=NUMBER; got {text!r}") from None


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "counts and binned VTs",
        "These tables can be fitted with or without injection files. They share --run,"
        " --observing-time and --far-threshold. With no file, --draw and --total-generated are"
        " those of the counts.",
    ).add_argument
    add(
        "--counts",
        metavar="TABLE",
        help="a table of how many injections were found in each cell of masses and redshift",
    )
    add(
        "--volumes",
        metavar="TABLE",
        help="a table of the VT of each cell, and its error, in Gpc^3 yr",
    )
    add(
        "--prior",
        metavar="MODEL",
        help="the model that gives the shape of pdet where the data say nothing, such as that of"
        " the run before. A fit to these tables needs one",
    )
    add(
        "--drift",
        type=float,
        help="how far the run may differ from the prior, where 1 is as far as one LVK run from"
        " the next (default: 1)",
    )
    add(
        "--uptime",
        type=float,
        metavar="SHARE",
        help="the share of the time in which a search could run, which pdet stays below (default:"
        " 1)",
    )
    add(
        "--counts-draw",
        action="append",
        type=_law_and_number,
        metavar="LAW=N",
        help="a draw law behind the counts, and its number of draws. Repeat it for each law."
        " Without =N, the number is fitted",
    )
    add(
        "--mean-weight",
        type=float,
        metavar="W",
        help="the mean weight of a counted injection, where draws were not spread evenly in time"
        " (default: 1)",
    )
    add(
        "--floor",
        type=float,
        metavar="SHARE",
        help="a relative error, such as 0.015, to add to the Poisson error of each count"
        " (default: 0)",
    )
    add(
        "--other-run",
        action="append",
        metavar="MODEL",
        help="the model of another run whose VT the --volumes table includes. Repeat it for each",
    )
    add(
        "--volumes-cosmology",
        type=float,
        nargs=2,
        metavar=("H0", "Om0"),
        help="the cosmology of the comoving volume in the --volumes table (default: the LVK's)",
    )
    add(
        "--independent",
        action="store_true",
        help="the tables and files share no injection. By default those that they share count once",
    )


def refuse_early(arguments: argparse.Namespace) -> None:
    for needed, names in _NEEDS.items():
        if getattr(arguments, needed) is None:
            refuse(arguments, names, f"goes with --{needed}")
    if not (arguments.counts or arguments.volumes):
        refuse(arguments, ["independent"], "goes with --counts or --volumes")
        if not arguments.files:
            raise InputError("Give an injection file, or a table with --counts or --volumes.")
    elif not (arguments.prior or arguments.check):
        refuse(arguments, ["rescale"], "does not go with counts or VTs. Fit them with --prior")
        raise InputError(
            "A fit to counts or VTs needs --prior MODEL, for where they say nothing: the run"
            " before, or a model from `jaxpdet network`."
        )
    if arguments.prior:
        refuse(arguments, _NOT_WITH_A_PRIOR, "does not go with --prior")
    if not arguments.files:
        refuse(arguments, _ABOUT_ROWS, "needs an injection file")
        if not arguments.counts:
            refuse(arguments, ["draw", "total_generated"], "needs an injection file or --counts")


def _draws(arguments: argparse.Namespace) -> dict[str, Any]:
    laws, numbers = arguments.draw or [], arguments.total_generated or []
    if arguments.counts_draw:
        if not arguments.files:
            refuse(arguments, ["draw", "total_generated"], "and --counts-draw both give the draws")
        return {"draw": each_once("--counts-draw", arguments.counts_draw)}
    if arguments.files or not len(laws) == len(numbers) == 1:
        raise InputError(
            "Say how the counted injections were drawn, with --counts-draw LAW=N for each law."
        )
    return {"draw": laws[0], "total_generated": numbers[0]}


def read_tables(
    arguments: argparse.Namespace, campaigns: list[Campaign], other_runs: list[Model]
) -> list[CellTable]:
    if not (arguments.counts or arguments.volumes):
        return []
    years = campaigns[0].observing_time if campaigns else arguments.observing_time
    if years is None:
        raise InputError("Give the years of the run with --observing-time.")
    runs = arguments.observing_run or (campaigns[0].provenance.get("runs") if campaigns else None)
    shared = {"observing_time": years, "independent": arguments.independent}
    tables: list[CellTable] = []
    if arguments.counts:
        if runs and len(runs) > 1:
            raise InputError(f"Counts are those of one run; got {', '.join(runs)}.")
        details = _draws(arguments) | given(arguments, "mean_weight", "floor") | shared
        tables.append(read_counts(arguments.counts, run=runs and runs[0], **details))
        note(f"{arguments.counts}: counts in {len(tables[-1]):,} cells")
    if arguments.volumes:
        if own := arguments.volumes_cosmology:
            shared["cosmology"] = Cosmology(H0=own[0], Om0=own[1])
        shared["provenance"] = {"runs": runs} if runs else {}
        tables.append(read_volumes(arguments.volumes, other_runs=other_runs, **shared))
        note(f"{arguments.volumes}: VTs in {len(tables[-1]):,} cells")
    return tables
