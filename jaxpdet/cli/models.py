"""`jaxpdet models`."""

import argparse
import dataclasses
from typing import Any

import numpy as np

from jaxpdet.cli.options import add_threshold_option, named_model
from jaxpdet.cli.output import add_json_option, print_json, print_table
from jaxpdet.errors import InputError
from jaxpdet.model.coefficients import flatten
from jaxpdet.model.forms.network import Simulated
from jaxpdet.model.model import Model
from jaxpdet.model.shipped import RECOMMENDED, frozen_names, shipped_model

_MOST_SHOWN = 250  # a catalogue or a simulated network has more coefficients


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model",
        nargs="?",
        help="a shipped name or the JSON file of a saved fit, whose origin, domain and"
        " coefficients are shown. Without one, the shipped models are listed",
    )
    add_threshold_option(parser)
    add_json_option(parser)


def describe(model: Model) -> dict[str, Any]:
    dependence = model.far_dependence
    return {
        "name": model.name,
        "form": model.form.name,
        "observing_time_yr": model.observing_time,
        "domain": dataclasses.asdict(model.domain),
        "evidence": [dataclasses.asdict(each) for each in model.evidence],
        "far_threshold": dependence and dependence.far_threshold,
        "far_limits": dependence and dependence.limits,
        "provenance": dict(model.provenance),
        "coefficients": dict(model.coefficients),
        "errors": model.errors,
    }


def print_coefficients(model: Model) -> None:
    values, errors = flatten(model.form, model.coefficients, np), model.errors
    spreads = np.zeros_like(values) if errors is None else flatten(model.form, errors, np)
    print_table(
        ["coefficient", "value", "error"],
        (
            [name, f"{value: .6g}", f"{error:.2g}" if error else "-"]
            for name, value, error in zip(model.coefficient_names, values, spreads, strict=True)
        ),
    )


def _show_network(network: dict[str, Any]) -> None:
    print(f"min_detectors: {network['min_detectors']}")
    for name, detector in network["detectors"].items():
        print(f"detector {name}:")
        for key, value in detector.items():
            print(f"  {key}{' (radians)' * (key == 'site')}: {value}")


def _show_evidence(model: Model) -> None:
    shown = ("mass_1_source", "mass_2_source", "total_mass_detector", "luminosity_distance")
    print_table(
        ["run", "data", *shown],
        (
            [e.run or model.name, e.kind]
            + ["{:.3g} to {:.5g}".format(*getattr(e.domain, name)) for name in shown]
            for e in model.evidence
        ),
    )
    print("Elsewhere a run has only its prior.\n")


def _show(model: Model) -> None:
    print(f"{model.name}: {model.form.name} form, {model.observing_time:.6g} yr\n")
    for key, value in model.provenance.items():
        if key == "network" and isinstance(model.form, Simulated):
            _show_network(value)
        elif key not in ("parts", "data"):
            print(f"{key}: {value}")
    if dependence := model.far_dependence:
        print("--far-threshold: {:g} to {:g} per year".format(*dependence.limits))
    print()
    ranges = dataclasses.asdict(model.domain).items()
    print_table(
        ["domain", "from", "to"],
        ([name, f"{low:.4g}", f"{high:.5g}"] for name, (low, high) in ranges),
    )
    print()
    if model.evidence:
        _show_evidence(model)
    if (count := len(model.coefficient_names)) > _MOST_SHOWN:
        return print(f"It has {count:,} coefficients, which --json lists.")
    print_coefficients(model)


def run(arguments: argparse.Namespace) -> None:
    if arguments.model is not None:
        model = named_model(arguments)
        return print_json(describe(model)) if arguments.json else _show(model)
    if arguments.far_threshold is not None:
        raise InputError("--far-threshold needs the name of a model.")
    short = {frozen: name for name, frozen in RECOMMENDED.items()}
    models = {short.get(frozen, frozen): shipped_model(frozen) for frozen in frozen_names()}
    if arguments.json:
        return print_json({name: describe(model) for name, model in models.items()})
    print_table(
        ["name", "frozen name", "form", "years", "source"],
        (
            [
                name,
                "same" if name == m.name else m.name,
                m.form.name,
                f"{m.observing_time:.4f}",
                m.provenance["summary"],
            ]
            for name, m in models.items()
        ),
    )
