"""`jaxpdet network`."""

import argparse
import math
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

from jaxpdet._support import check_writable
from jaxpdet.cli.output import add_json_option, note, print_json, print_table
from jaxpdet.detectors import Detector, Network, Site, fit_network, read_noise
from jaxpdet.detectors.emulation import BINARIES
from jaxpdet.detectors.noise_files import KINDS
from jaxpdet.detectors.sites import SITES
from jaxpdet.errors import InputError
from jaxpdet.model.model import Model
from jaxpdet.population.forecast.volume import unchecked_volume

_SHOWN_MASSES = (1.4, 10.0, 30.0, 100.0)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--detector",
        action="append",
        required=True,
        metavar="NAME=FILE",
        help="a detector, and a table of its noise: frequency in Hz, and strain per root Hz or"
        f" its square. Repeat it for each. NAME is a known site ({', '.join(SITES)}), or that of a"
        " --site-degrees",
    )
    add(
        "--snr-threshold",
        type=float,
        metavar="SNR",
        help="a binary is found if the network's signal-to-noise ratio is above this. A model"
        " needs it",
    )
    add(
        "--observing-time",
        type=float,
        metavar="YEARS",
        help="the length of the run, downtime included. A model needs it",
    )
    add(
        "--out",
        metavar="FILE",
        help="make the model, and save it in this JSON file. Without it, only each detector's"
        " range is shown",
    )
    add(
        "--optimal-snr",
        action="store_true",
        help="leave noise out of the SNR. By default it is the SNR that is observed in Gaussian"
        " noise",
    )
    add(
        "--min-detectors",
        type=int,
        default=1,
        metavar="N",
        help="nothing is found while fewer than N detectors observe (default: 1)",
    )
    add(
        "--lowest-frequency",
        type=float,
        metavar="HZ",
        help="where the signals start to count (default: where each curve starts, or 10 for a"
        " measured spectrum that starts near 0)",
    )
    for flag, value, meaning in (
        ("--duty-factor", "SHARE", "the share of the time that a detector observes (default: 1)"),
        ("--noise-kind", "KIND", f"{' or '.join(KINDS)}, where a file's numbers do not tell which"),
        ("--noise-column", "COLUMN", "the column of the noise, by header or by position from 0"),
        ("--key", "KEY", "the dataset of the noise, in an HDF5 file that holds several"),
    ):
        meaning += ". With NAME= it is for that detector, and without it for all others"
        add(flag, action="append", metavar=f"[NAME=]{value}", help=meaning)
    add(
        "--site-degrees",
        action="append",
        metavar="NAME=LAT,LON,X,Y",
        help="a site of your own, in degrees: latitude, east longitude, and the bearing of each"
        " arm clockwise from north. Add ,triangle for three interferometers",
    )
    add("--name", help="the name of the model (default: that of the --out file)")
    add(
        "--binaries",
        type=int,
        default=BINARIES,
        metavar="N",
        help="how many binaries to simulate. Fewer are quicker and rougher (default: %(default)s)",
    )
    add("--seed", type=int, default=0, help="the random seed of the simulation (default: 0)")
    add("--overwrite", action="store_true", help="replace the --out file if it exists")
    add_json_option(parser)


def _by_name(
    flag: str, entries: Sequence[str] | None, names: Collection[str], read: Callable[[str], Any]
) -> dict[str, Any]:
    """The values of NAME=VALUE. One with no name is for all the other detectors."""
    values: dict[str, Any] = {}
    for entry in entries or ():
        name, _, text = entry.partition("=") if "=" in entry else ("", "", entry)
        if name in values or (name and name not in names):
            raise InputError(f"{flag} {entry}: expected each of {', '.join(names)} at most once.")
        try:
            values[name] = read(text)
        except ValueError as error:
            raise InputError(f"{flag} {entry}: {error}") from None
    shared = dict.fromkeys(names, values.pop("")) if "" in values else {}
    return shared | values


def _site(text: str) -> Site:
    cells = text.removesuffix(",triangle").split(",")
    if len(cells) != 4:
        raise InputError("expected four angles in degrees, with commas between them.")
    latitude, longitude, x_arm, y_arm = (math.radians(float(cell)) for cell in cells)
    if abs(latitude) > math.pi / 2:
        raise InputError("the latitude comes first, and must be within 90 degrees of 0.")
    triangle = text.endswith(",triangle")
    return Site(latitude=latitude, longitude=longitude, x_arm=x_arm, y_arm=y_arm, triangle=triangle)


def _detectors(arguments: argparse.Namespace) -> list[Detector]:
    pairs = [entry.partition("=")[::2] for entry in arguments.detector]
    if not all(map(all, pairs)) or not all("=" in entry for entry in arguments.site_degrees or ()):
        raise InputError("Name each detector: --detector H1=FILE, --site-degrees X1=LAT,LON,X,Y.")
    names = [name for name, _ in pairs]
    duty = _by_name("--duty-factor", arguments.duty_factor, names, float)
    kinds = _by_name("--noise-kind", arguments.noise_kind, names, str)
    columns = _by_name("--noise-column", arguments.noise_column, names, str)
    keys = _by_name("--key", arguments.key, names, str)
    sites = _by_name("--site-degrees", arguments.site_degrees, names, _site)
    return [
        Detector(
            name=name,
            # A shell does not expand ~ after an equals sign.
            noise=read_noise(
                Path(file).expanduser(),
                kind=kinds.get(name),
                column=columns.get(name),
                key=keys.get(name),
            ),
            duty_factor=duty.get(name, 1.0),
            site=sites.get(name),
        )
        for name, file in pairs
    ]


def _volumes(model: Model) -> list[dict[str, float]]:
    masses = list(_SHOWN_MASSES)
    volumes = unchecked_volume(model, mass_1_source=masses, mass_2_source=masses).tolist()
    return [{"mass_source": m, "volume_gpc3": v} for m, v in zip(masses, volumes, strict=True)]


def run(arguments: argparse.Namespace) -> None:
    if arguments.out is not None:
        if arguments.snr_threshold is None or arguments.observing_time is None:
            raise InputError("A model needs --snr-threshold and --observing-time.")
        check_writable(arguments.out, overwrite=arguments.overwrite)
    network = Network(
        detectors=_detectors(arguments),
        # Ranges are for an SNR of 8, whatever the threshold.
        snr_threshold=100.0 if arguments.snr_threshold is None else arguments.snr_threshold,
        optimal_snr=arguments.optimal_snr,
        min_detectors=arguments.min_detectors,
        lowest_frequency=arguments.lowest_frequency,
    )
    result: dict[str, Any] = {"detectors": network._record()["detectors"]}
    rows = [
        [
            name,
            d["noise"],
            "{:g} to {:g}".format(*d["band_hz"]),
            f"{d['duty_factor']:g}",
            f"{d['neutron_star_range_mpc']:.1f}",
        ]
        for name, d in result["detectors"].items()
    ]
    header = ["detector", "noise", "band in Hz", "duty factor", "neutron-star range in Mpc"]
    # At once, so that a wrong file shows before the wait.
    print_table(header, rows, to=note if arguments.json else lambda line: print(line, flush=True))
    if arguments.out is None:
        note("No model was made: that needs --out.")
        return print_json(result) if arguments.json else None
    model = fit_network(
        network,
        observing_time=arguments.observing_time,
        name=arguments.name or Path(arguments.out).stem,
        binaries=arguments.binaries,
        seed=arguments.seed,
        progress=True,
    )
    model.save(arguments.out, overwrite=arguments.overwrite)
    note(f"Saved {model.name} to {arguments.out}: {model.provenance['summary']}.")
    volumes = _volumes(model)
    if arguments.json:
        return print_json(result | {"model": model.name, "out": arguments.out, "volumes": volumes})
    print()
    print_table(
        ["masses in Msun", "sensitive volume in Gpc^3"],
        (
            ["{0:g} + {0:g}".format(row["mass_source"]), f"{row['volume_gpc3']:.4g}"]
            for row in volumes
        ),
    )
