"""Make every shipped fit of a real run, from the LVK's figures and the published coefficients.

    python scripts/make_fits.py DATA OUT [--version 2]

docs/contributing.md says what DATA holds. The shipped fits are frozen: write to another folder,
and compare.
"""

import argparse
from pathlib import Path

from first_fits import first_fits
from run_fits import run_fits

VERSIONS = {1: first_fits, 2: run_fits}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--version", type=int, choices=VERSIONS, help="default: all")
    arguments = parser.parse_args()
    arguments.out.mkdir(exist_ok=True)
    for version in [arguments.version] if arguments.version else VERSIONS:
        for model in VERSIONS[version](arguments.data):
            model.save(arguments.out / f"{model.name}.json")
            print(model.name, model.provenance["summary"], sep=": ")


if __name__ == "__main__":
    main()
