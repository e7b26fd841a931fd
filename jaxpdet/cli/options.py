"""The options that several verbs share, and the checks of which go together."""

import argparse
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

from jaxpdet.errors import InputError
from jaxpdet.kernels.cosmology import Cosmology
from jaxpdet.model.model import Model
from jaxpdet.model.shipped import load
from jaxpdet.quantities.names import FRAMES

Value = TypeVar("Value")

A_MODEL = "a shipped name (`jaxpdet models` lists them) or the JSON file of a saved fit"
_SPINS = {
    "aligned": "spins with no tilts lie along the orbital axis",
    "zero": "no spin is read",
    "isotropic": "the result is averaged over the tilts",
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of these options that were typed. A value of 0 counts."""
    values = {name: getattr(arguments, name) for name in names}
    return {name: x for name, x in values.items() if x is not None and x is not False}


def refuse(arguments: argparse.Namespace, names: Iterable[str], reason: str) -> None:
    for name in given(arguments, *names):
        raise InputError(f"{flag(name)} {reason}.")


def each_once(option: str, pairs: Iterable[tuple[str, Value]] | None) -> dict[str, Value]:
    """The values of an option that is repeated, by their names."""
    values: dict[str, Value] = {}
    for name, value in pairs or ():
        if name in values:
            raise InputError(f"{option} gives {name} twice.")
        values[name] = value
    return values


def add_table_options(add: Callable[..., object], spins: Sequence[str], *, extras: str) -> None:
    """How to read a table. `extras` are the names that --column takes beside those of a binary."""
    add(
        "--column",
        action="append",
        metavar="NAME=COLUMN",
        help="the column, by header or by position from 0, of a quantity whose header is not a"
        " usual one: redshift=zm, or mass_1_source=0. Repeat it for each. NAME may end in the"
        f" column's unit, as in luminosity_distance_Gpc=d, and can also be {extras}",
    )
    add(
        "--frame",
        choices=FRAMES,
        help="the frame of masses whose headers do not say. Detector-frame masses are 1 + z times"
        " those of the source",
    )
    meanings = "; ".join(f"with {choice}, {_SPINS[choice]}" for choice in spins)
    add("--spins", choices=spins, help=f"what to assume of the spins: {meanings}")
    add("--key", help="the table to read, in an HDF5, FITS or npz file that holds several")
    add("--encoding", help="the encoding of a text file that is not UTF-8, such as cp1252")


def _column(text: str) -> tuple[str, str | int]:
    name, _, column = (part.strip() for part in text.partition("="))
    if not name or not column:
        raise InputError(f"Expected --column NAME=COLUMN, such as redshift=zm; got {text!r}.")
    return name, int(column) if column.isdecimal() else column


def columns_of(arguments: argparse.Namespace) -> dict[str, str | int]:
    return each_once("--column", map(_column, arguments.column or ()))


def add_threshold_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--far-threshold",
        type=float,
        metavar="PER_YEAR",
        help="a detection has a false-alarm rate below this, from 0.01 to 10 a year (default: the"
        " threshold at which the model was fitted)",
    )


def named_model(arguments: argparse.Namespace) -> Model:
    return load(arguments.model, far_threshold=arguments.far_threshold)


def add_model_options(parser: argparse.ArgumentParser) -> None:
    """A model, and the universe in which it is evaluated."""
    add, usual = parser.add_argument, Cosmology()
    add("--model", required=True, help=A_MODEL)
    add_threshold_option(parser)
    add(
        "--kappa",
        type=float,
        help="for a sensitive volume: the merger rate grows with redshift z as (1 + z)^kappa"
        " (default: 0)",
    )
    add(
        "--z-max",
        type=float,
        metavar="Z",
        help="the redshift at which a sensitive volume ends (default: 3, or the model's range if"
        " that is more)",
    )
    add(
        "--H0",
        type=float,
        default=usual.H0,
        help="the Hubble constant, in km/s/Mpc (default: %(default)s)",
    )
    add(
        "--Om0",
        type=float,
        default=usual.Om0,
        help="the matter density of a flat LCDM universe, over the critical one (default:"
        " %(default)s)",
    )


def cosmology_of(arguments: argparse.Namespace) -> Cosmology:
    return Cosmology(H0=arguments.H0, Om0=arguments.Om0)
