"""`jaxpdet vt`."""

import argparse
import dataclasses
from typing import Any

import numpy as np

from jaxpdet.cli.options import add_model_options, cosmology_of, flag, named_model
from jaxpdet.cli.output import add_json_option, note, print_json, print_table
from jaxpdet.errors import InputError
from jaxpdet.model import inputs
from jaxpdet.population.forecast.prediction import NOTABLE_SHARE
from jaxpdet.population.forecast.volume import checked_integral, volume_and_outside_kernel

_BINARY = {
    "mass_1_source": "the source-frame mass of one body, in Msun",
    "mass_2_source": "the source-frame mass of the other body, in Msun",
    "chi_eff": "the effective spin along the orbital axis, from -1 to 1 (default: 0)",
    "chi_p": "the spin in the orbital plane, from 0 to 1, for a model that depends on it",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    for name, meaning in _BINARY.items():
        parser.add_argument(
            flag(name),
            type=float,
            nargs="+",
            required=name.startswith("mass"),
            metavar="MSUN" if name.startswith("mass") else "SPIN",
            help=f"{meaning}. Give one value, or one for each binary",
        )
    add_model_options(parser)
    add_json_option(parser)


def _binaries(arguments: argparse.Namespace) -> dict[str, Any]:
    given = {name: getattr(arguments, name) for name in _BINARY}
    given["chi_eff"] = given["chi_eff"] or [0.0]
    given = {name: values for name, values in given.items() if values}
    if len({len(values) for values in given.values()} - {1}) > 1:
        counts = ", ".join(f"{len(values)} for {flag(name)}" for name, values in given.items())
        raise InputError(f"Expected one value, or one for each binary; got {counts}.")
    inputs.check_values({name: np.squeeze(values) for name, values in given.items()})
    return dict(zip(given, np.broadcast_arrays(*given.values()), strict=True))


def run(arguments: argparse.Namespace) -> None:
    model, binaries = named_model(arguments), _binaries(arguments)
    if model.form.needs_chi_p and "chi_p" not in binaries:
        raise InputError(f"The model {model.name} depends on precession. Pass --chi-p.")
    cosmology = cosmology_of(arguments)
    integral = checked_integral(model, cosmology, arguments.kappa or 0.0, arguments.z_max)
    volumes, outside = np.asarray(volume_and_outside_kernel(integral, binaries)).T
    if not (np.isfinite(volumes) & (volumes > 0)).all():
        raise InputError("The volume is undefined. Check --kappa, and that masses are in Msun.")
    columns = binaries | {
        "volume_gpc3": volumes,
        "vt_gpc3_yr": volumes * model.observing_time,
        "share_outside_domain": outside / volumes,
    }
    rows = [{name: float(c[i]) for name, c in columns.items()} for i in range(len(volumes))]
    settings = {
        "model": model.name,
        "observing_time_yr": model.observing_time,
        "kappa": float(integral.kappa),
        "z_max": float(integral.z_max),
    }
    if arguments.json:
        print_json(settings | {"cosmology": dataclasses.asdict(cosmology), "binaries": rows})
    else:
        note("{}: {:.4g} yr, kappa = {:g}, out to z = {:.3g}".format(*settings.values()))
        shown = list(columns)[:-1]
        print_table(shown, ([f"{row[name]:.5g}" for name in shown] for row in rows))
    for row in rows:
        if row["share_outside_domain"] > NOTABLE_SHARE:
            note(
                f"{row['mass_1_source']:g} + {row['mass_2_source']:g} Msun:"
                f" {row['share_outside_domain']:.0%} of the volume is outside the fitted domain,"
                f" and is an extrapolation. `jaxpdet models {arguments.model}` shows the domain."
            )
