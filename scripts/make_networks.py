"""Make every shipped model that comes from noise curves, in a few minutes each.

    python scripts/make_networks.py NOISE OUT [NAME ...]

NOISE is the folder of curves (see docs/contributing.md). The forecasts belong in
jaxpdet/model/fits, and the LVK's past runs, which give `oriented` its patterns, in
jaxpdet/detectors/runs. The shipped ones are frozen: write to another folder, and compare.
"""

import argparse
import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

from jaxpdet import Model
from jaxpdet.detectors import Detector, Network, fit_network

# The observed SNR at which O3's curves give the number of O3 injections with a FAR below 1/yr.
O3_THRESHOLD = 9.4
FORECAST = (
    "A forecast from projected noise: nothing here was fitted to real searches. The threshold is"
    " the one that gives O3's real count of black-hole injections from O3's noise. From O4's noise"
    " it gives 0.77 (O4a) and 0.79 (O4b) of the real count, with too few heavy black holes and"
    " too many neutron stars. The noise curves of a future detector are more uncertain than that."
)
LVK = "Noise curves by the LVK, as shipped with gwcosmo 3.1.0."
NEXT = "Design curves by the Einstein Telescope and Cosmic Explorer projects, from gwfast 1.1.2."


class Recipe(NamedTuple):
    detectors: dict[str, tuple[str, float]]  # the file and the duty factor of each site
    years: float
    credit: str = LVK
    threshold: float = O3_THRESHOLD
    optimal_snr: bool = False


def _lvk(run: str, **duty: float) -> dict[str, tuple[str, float]]:
    return {site: (f"{run}-{site.lower()}", share) for site, share in duty.items()}


_ET, _CE = {"ET": ("et-10km", 0.85)}, {"CE": ("ce-40km", 0.85)}
_O5 = {"H1": "o5-ligo", "L1": "o5-ligo", "V1": "o5-virgo", "K1": "o5-kagra"}
FORECASTS = {
    "o5-v1": Recipe({site: (file, 0.7) for site, file in _O5.items()}, 1.0),
    "et-v1": Recipe(_ET, 1.0, NEXT),
    "ce-v1": Recipe(_CE, 1.0, NEXT),
    "et-ce-v1": Recipe(_ET | _CE, 1.0, NEXT),
}
# O1 and O2 are as the LVK's semi-analytic injections define them, over coincident live time.
RUNS = {
    "o1": Recipe(_lvk("o1", H1=1, L1=1), 48.6 / 365.25, threshold=10, optimal_snr=True),
    "o2": Recipe(_lvk("o2", H1=1, L1=1), 118 / 365.25, threshold=10, optimal_snr=True),
    "o3": Recipe(_lvk("o3", H1=0.743, L1=0.763, V1=0.758), 0.911019),
    "o4a": Recipe(_lvk("o4a", H1=0.674, L1=0.690), 0.648985),
    "o4b": Recipe(_lvk("o4b", H1=0.480, L1=0.677, V1=0.710), 0.796943),
}
RECIPES = FORECASTS | RUNS


def network_of(name: str, noise: Path) -> Network:
    recipe = RECIPES[name]
    detectors = [
        Detector(name=site, noise=noise / f"{file}.txt.gz", duty_factor=duty)
        for site, (file, duty) in recipe.detectors.items()
    ]
    return Network(
        detectors=detectors, snr_threshold=recipe.threshold, optimal_snr=recipe.optimal_snr
    )


def make(name: str, noise: Path) -> Model:
    recipe = RECIPES[name]
    model = fit_network(network_of(name, noise), observing_time=recipe.years, name=name)
    notes: dict[str, Any] = {"credit": recipe.credit}
    if name in FORECASTS:
        notes["forecast"] = FORECAST
    return dataclasses.replace(model, provenance={**model.provenance, **notes})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("noise", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(RECIPES)} (all)")
    arguments = parser.parse_args()
    arguments.out.mkdir(exist_ok=True)
    for name in arguments.names or RECIPES:
        model = make(name, arguments.noise)
        model.save(arguments.out / f"{name}.json")
        print(name, model.provenance["summary"], sep=": ", flush=True)


if __name__ == "__main__":
    main()
