"""`jaxpdet demo`."""

import argparse
from typing import Any

from jaxpdet.cli.output import add_json_option, note, print_json, print_table
from jaxpdet.errors import InputError

_MEANINGS = {
    "D0": "scale of the distance reach, Mpc",
    "gamma": "shape of the fall with distance",
    "delta": "shape of the fall with distance",
    "c01": "gain in reach with chi_eff",
    "alpha": "slope of the primary mass",
    "beta_q": "slope of the mass ratio",
    "lambda_peak": "share of the mass peak",
    "mu_m": "place of the mass peak, Msun",
    "kappa": "growth of the rate with 1 + z",
    "mu_chi_eff": "mean chi_eff",
    "local_rate": "merger rate at z = 0, Gpc^-3 yr^-1",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, help="of the simulation (default: 0)")
    add_json_option(parser)


def _print_estimates(title: str, entries: dict[str, Any]) -> None:
    print(f"\n{title}")
    print_table(
        ["parameter", " truth", " estimate", "error", "meaning"],
        (
            [
                name,
                f"{e['truth']: .3g}",
                f"{e['estimate']: .3g}",
                f"{e['error']:.2g}",
                _MEANINGS[name],
            ]
            for name, e in entries.items()
        ),
    )


def run(arguments: argparse.Namespace) -> None:
    if arguments.seed < 0:
        raise InputError(f"--seed must not be negative; got {arguments.seed}.")
    from jaxpdet._demo import demonstrate  # --help need not wait for numpyro

    result = demonstrate(seed=arguments.seed, say=note)
    if arguments.json:
        return print_json(result)
    print("All data in this demo are simulated. Errors are one standard deviation.")
    _print_estimates(
        f"The fit of pdet to {result['found']:,} found injections of"
        f" {result['total_generated']:,}:",
        result["coefficients"],
    )
    _print_estimates(
        f"The population behind {result['events']} exactly measured events, with that fit:",
        result["population"],
    )
    print(f"\nNUTS: largest r_hat {result['r_hat']:.3f}, {result['divergences']} divergences.")
