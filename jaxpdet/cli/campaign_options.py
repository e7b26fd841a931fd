"""The options that choose injection files and say how to read them."""

import argparse
import re
from pathlib import Path
from typing import Any

from jaxpdet.cli.output import note
from jaxpdet.errors import InputError
from jaxpdet.injections.campaign import Campaign, DrawSamples
from jaxpdet.injections.draws import DrawLaw
from jaxpdet.injections.laws import DRAW_LAWS
from jaxpdet.injections.readers import read_injections
from jaxpdet.injections.readers.runs import RUNS

_PER_FILE = ("draw", "rows", "total_generated")
_SHARED = ("run", "observing_time")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _rows(text: str) -> slice | str:
    if ends := re.fullmatch(r"(-?\d+)?:(-?\d+)?", text):
        return slice(*(None if end is None else int(end) for end in ends.groups()))
    return text


def add_campaign_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="an LVK injection release, or a table of injections",
    )
    group = parser.add_argument_group(
        "injections", "Give an option marked * once for all files, or once for each."
    )
    add = group.add_argument
    add(
        "--draw",
        action="append",
        metavar="LAW",
        help=(
            f"* the draw law: {', '.join(DRAW_LAWS)} or a JSON file (default: the known law that"
            " gives the stored densities)"
        ),
    )
    add(
        "--run",
        dest="observing_run",  # `run` holds the function of the verb
        action="extend",
        type=_names,
        metavar="RUN",
        help=f"use only this run, or these with commas: {', '.join(RUNS)}",
    )
    add(
        "--rows",
        action="append",
        type=_rows,
        metavar="ROWS",
        help=(
            "* only these rows can count as found: START:STOP, counted from 0 and without STOP, or"
            " a boolean mask in a .npy file"
        ),
    )
    add(
        "--total-generated",
        action="append",
        type=float,
        metavar="N",
        help="* the number drawn, before any cut, if the file does not state it",
    )
    add(
        "--observing-time",
        type=float,
        metavar="YEARS",
        help="the time that the draws span, if the file does not state it",
    )


def _for_each_file(arguments: argparse.Namespace, name: str) -> list[Any]:
    values, count = getattr(arguments, name) or [None], len(arguments.files)
    if len(values) not in (1, count):
        raise InputError(
            f"Give --{name.replace('_', '-')} once, or once for each file; got {len(values)} for"
            f" {count}."
        )
    return values * count if len(values) == 1 else values


def _summary(campaign: Campaign) -> str:
    entries = campaign.provenance
    law = "unknown"
    if isinstance(campaign.draw, DrawLaw):
        law = campaign.draw.name
    elif isinstance(campaign.draw, DrawSamples):
        law = f"from {len(campaign.draw):,} samples"
    time = f"{campaign.observing_time:.6g} yr"
    if "runs" in entries:
        time += f" of {', '.join(entries['runs'])} ({entries['time_kind']} time)"
    parts = [
        f"{entries['file']}: {len(campaign):,} found of {campaign.total_generated:,.0f} in {time}",
        f"draw law {law}",
    ]
    if "searches" in entries:
        parts.append(f"FAR < {entries['far_threshold']:g}/yr in {', '.join(entries['searches'])}")
    if "snr_threshold" in entries:
        parts.append(f"SNR > {entries['snr_threshold']:g} before O3")
    if "found_outside_runs" in entries:
        parts.append(f"{entries['found_outside_runs']:,} more lie outside any run and are left out")
    return "; ".join(parts)


def read_campaigns(arguments: argparse.Namespace) -> list[Campaign]:
    """One campaign for each file. Each found count goes to standard error."""
    if len({Path(file).resolve() for file in arguments.files}) < len(arguments.files):
        raise InputError("A file is given twice, so its injections would count twice.")
    own = {name: _for_each_file(arguments, name) for name in _PER_FILE}
    shared = {name: getattr(arguments, name) for name in _SHARED if name != "run"}
    campaigns = []
    for index, file in enumerate(arguments.files):
        chosen = {name: values[index] for name, values in own.items()}
        campaigns.append(read_injections(file, run=arguments.observing_run, **chosen, **shared))
        note(_summary(campaigns[-1]))
    return campaigns
