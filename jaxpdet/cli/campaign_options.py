"""The options that choose injection files and say how to read them."""

import argparse
import re
from pathlib import Path
from typing import Any

from jaxpdet.cli.options import add_table_options, columns_of, cosmology_of, each_once, flag
from jaxpdet.cli.output import note
from jaxpdet.errors import InputError
from jaxpdet.injections.campaign import Campaign, DrawSamples
from jaxpdet.injections.draws import DrawLaw
from jaxpdet.injections.laws import DRAW_LAWS
from jaxpdet.injections.readers import read_injections
from jaxpdet.injections.readers.runs import RUNS
from jaxpdet.kernels.cosmology import Cosmology
from jaxpdet.tables.columns import SPIN_CHOICES

_PER_FILE = ("draw", "draw_samples", "rows", "total_generated")
_SHARED = (
    "searches",
    "far_threshold",
    "snr_threshold",
    "observing_time",
    "frame",
    "spins",
    "key",
    "encoding",
    "ignore_density",
)


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _rows(text: str) -> slice | str:
    if ends := re.fullmatch(r"(-?\d+)?:(-?\d+)?", text):
        return slice(*(None if end is None else int(end) for end in ends.groups()))
    return text


def _cut(text: str) -> tuple[str, tuple[float | None, ...]]:
    name, _, span = text.partition("=")
    try:
        low, high = (float(end) if end.strip() else None for end in span.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected NAME=LOW:HIGH, such as mass_2_source=3:; got {text!r}"
        ) from None
    return name.strip(), (low, high)


def add_campaign_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="*",
        metavar="FILE",
        help="an LVK injection release, or a table of injections. Several files must be of one"
        " run, such as its BBH and NSBH campaigns",
    )
    add = parser.add_argument_group(
        "injections", "Give an option marked * once for all files, or once for each."
    ).add_argument
    add(
        "--draw",
        action="append",
        metavar="LAW",
        help=f"* the distribution that the injections were drawn from: {', '.join(DRAW_LAWS)} or a"
        " JSON file (default: the known law that gives the stored densities)",
    )
    add(
        "--run",
        dest="observing_run",  # `run` holds the function of the verb
        action="extend",
        type=_names,
        metavar="RUN",
        help=f"use only this observing run, or several with commas between them: {', '.join(RUNS)}",
    )
    add(
        "--searches",
        action="extend",
        type=_names,
        metavar="NAMES",
        help="the searches that can find an injection, as the file names them, with commas"
        " between them: gstlal,mbta (default: all in the file)",
    )
    add(
        "--far-threshold",
        type=float,
        metavar="PER_YEAR",
        help="an injection is found if its false-alarm rate is below this (default for a release:"
        " 1). The models of --check, --rescale, --combine and --other-run follow it",
    )
    add(
        "--snr-threshold",
        type=float,
        metavar="SNR",
        help="an injection is found if its signal-to-noise ratio is above this. In a release it"
        " decides O1 and O2 only (default there: 10)",
    )
    add(
        "--rows",
        action="append",
        type=_rows,
        metavar="ROWS",
        help="* only these rows can count as found: START:STOP, counted from 0 and without STOP,"
        " or a boolean mask in a .npy file. The others count as missed",
    )
    add(
        "--cut",
        action="append",
        type=_cut,
        metavar="NAME=LOW:HIGH",
        help="the range of mass_1_source or mass_2_source (Msun), or the highest redshift, that"
        " the rows were cut to, or are to be. Leave an open end out, as in redshift=:1",
    )
    add(
        "--ignore-density",
        action="store_true",
        help="take the density of each draw from --draw, and leave the stored one unchecked",
    )

    add = parser.add_argument_group(
        "a campaign of your own, or a release that lost its attributes"
    ).add_argument
    add(
        "--total-generated",
        action="append",
        type=float,
        metavar="N",
        help="* how many injections were drawn, found or not, before any cut",
    )
    add(
        "--observing-time",
        type=float,
        metavar="YEARS",
        help="the time that the draws were spread over",
    )
    add(
        "--draw-samples",
        action="append",
        metavar="TABLE",
        help="* a table of draws taken before any cut, in place of --draw",
    )
    add_table_options(
        add, SPIN_CHOICES, extras="found, far, snr, weight, prior or log_draw_density"
    )
    add(
        "--H0",
        type=float,
        help="the Hubble constant in km/s/Mpc, with --Om0, if no draw law or stored distance"
        " shows the cosmology (default: the LVK's)",
    )
    add("--Om0", type=float, help="the matter density of a flat LCDM universe, with --H0")


def _cosmology(arguments: argparse.Namespace) -> Cosmology | None:
    if (arguments.H0 is None) != (arguments.Om0 is None):
        raise InputError("Give --H0 and --Om0 together.")
    return None if arguments.H0 is None else cosmology_of(arguments)


def _for_each_file(arguments: argparse.Namespace, name: str) -> list[Any]:
    values, count = getattr(arguments, name) or [None], len(arguments.files)
    if len(values) not in (1, count):
        raise InputError(
            f"Give {flag(name)} once, or once for each file; got {len(values)} for {count}."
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
    if "far_threshold" in entries:
        searches = f" in {', '.join(entries['searches'])}" if "searches" in entries else ""
        parts.append(f"FAR < {entries['far_threshold']:g}/yr{searches}")
    if "snr_threshold" in entries:
        parts.append(f"SNR > {entries['snr_threshold']:g}")
    if "found_outside_runs" in entries:
        parts.append(f"{entries['found_outside_runs']:,} more lie outside any run and are left out")
    return "; ".join(parts)


def read_campaigns(arguments: argparse.Namespace) -> list[Campaign]:
    """One campaign for each file. Each found count goes to standard error."""
    if len({Path(file).resolve() for file in arguments.files}) < len(arguments.files):
        raise InputError("A file is given twice, so its injections would count twice.")
    if not arguments.files:
        if arguments.cut or arguments.ignore_density:
            raise InputError("--cut and --ignore-density need an injection file.")
        return []
    own = {name: _for_each_file(arguments, name) for name in _PER_FILE}
    shared = {name: getattr(arguments, name) for name in _SHARED}
    shared |= {"cosmology": _cosmology(arguments), "columns": columns_of(arguments) or None}
    shared["cut"] = each_once("--cut", arguments.cut) or None
    campaigns = []
    for index, file in enumerate(arguments.files):
        chosen = {name: values[index] for name, values in own.items()}
        campaigns.append(read_injections(file, run=arguments.observing_run, **chosen, **shared))
        note(_summary(campaigns[-1]))
    return campaigns
