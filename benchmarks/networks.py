"""The tables of docs/forecast-accuracy.md: python -m benchmarks.networks [NAME ...]."""

import argparse

import jax
import numpy as np

import jaxpdet
from benchmarks import real_runs
from benchmarks.direct import POPULATIONS, far
from benchmarks.harness import print_table
from benchmarks.real_runs import simulated_run
from scripts.make_networks import network_of
from tests.support import DATA

FORECASTS = ("o5", "et", "ce", "et-ce")
ANGLES = [
    *({"cos_inclination": value} for value in (0.0, 0.3, 0.6, 1.0)),
    *({"declination": value} for value in (0.0, 0.7, 1.4)),
    {"cos_inclination": 0.9, "declination": -0.4},
]


def real():
    rows, results = [], {}
    for run in ("o1", "o2", "o3"):
        results[run] = real_runs.against_injections(simulated_run(run), run)
        for name, (ratios, errors) in results[run].items():
            cells = [f"{x:.2f} ± {x * e:.2f}" for x, e in zip(ratios, errors, strict=True)]
            rows.append([run, name, *cells, *[""] * (7 - len(cells))])
    print(real_runs.EDGES)
    print_table(["Run", "By", *"1234567"], rows)
    network = network_of("o3", DATA / "noise")
    shares = real_runs.share_without_higher_modes(simulated_run("o3"), network)
    ratios = results["o3"]["chirp mass"][0]
    print("\no3 by chirp mass, without higher modes:", np.round(ratios * shares, 2))
    for run in real_runs.O4_DRAWS:
        total = real_runs.count_ratio(simulated_run(run), run)
        reach, cells = real_runs.against_counts(simulated_run(run), run)
        print(f"\n{run}: {total:.3f} of the real count, and all of it with distances x {reach:.3f}")
        rows = [[str(cell), f"{x / found:.2f}", str(found)] for cell, (x, found) in cells.items()]
        print_table(["Class and chirp masses", "Rescaled model / real", "Found"], rows)


def direct():
    columns = {}
    for name in FORECASTS:
        model, network = jaxpdet.load(name), network_of(f"{name}-v1", DATA / "noise")
        for label, sources in (POPULATIONS | {"far": far(name)}).items():
            expected, error = sources.direct_vt(network, model)
            ratio = np.exp(sources.term(model).log_vt(sources.population())) / expected
            columns.setdefault(label, []).append(f"{ratio:.3f} ± {error:.3f}")
    print_table(["Population", *FORECASTS], [[label, *row] for label, row in columns.items()])


def angles():
    rows = []
    for name in ("o3", "o5", "ce", "et-ce"):
        model = simulated_run(name) if name == "o3" else jaxpdet.load(name)
        network = network_of(model.name, DATA / "noise")
        for label in ("neutron stars", "neutron star and black hole", "heavy"):
            ratios = [POPULATIONS[label].oriented_ratio(network, model, **x) for x in ANGLES]
            rows.append([name, label, *("{:.3f} ± {:.3f}".format(*pair) for pair in ratios)])
    print_table(["Network", "Population", *map(str, ANGLES)], rows)


if __name__ == "__main__":
    tables = {function.__name__: function for function in (real, direct, angles)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(tables)} (all)")
    with jax.enable_x64(True):
        for table in parser.parse_args().names or tables:
            tables[table]()
