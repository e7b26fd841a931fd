"""`jaxpdet download`."""

import argparse

from jaxpdet.cli.output import add_json_option, note, print_json, print_table
from jaxpdet.injections.download import RELEASES, download_injections


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name",
        nargs="?",
        metavar="NAME",
        help="the release to fetch, such as o3-bbh. Its path is printed. Without a name, the"
        " releases are listed",
    )
    parser.add_argument(
        "--folder",
        help="the folder to keep it in (default: $JAXPDET_CACHE, else the user's cache folder)",
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")
    add_json_option(parser)


def _list(as_json: bool) -> None:
    if as_json:
        return print_json({name: {**r._asdict(), "url": r.url} for name, r in RELEASES.items()})
    print_table(
        ["name", "MB", "Zenodo record", "file"],
        (
            [name, f"{r.size / 1e6:,.0f}" if r.size else "?", str(r.record), r.file]
            for name, r in RELEASES.items()
        ),
    )


def run(arguments: argparse.Namespace) -> None:
    if arguments.name is None:
        return _list(arguments.json)
    path = download_injections(
        arguments.name, folder=arguments.folder, progress=not arguments.quiet
    )
    md5 = RELEASES[arguments.name].md5
    if md5 is None:
        note(f"jaxpdet has no checksum for {path.name}, and checked only that it is whole.")
    if arguments.json:
        return print_json({"name": arguments.name, "path": str(path), "md5": md5})
    print(path)
