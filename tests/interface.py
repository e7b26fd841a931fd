"""The public interface as lines of text: python -m tests.interface."""

import argparse
import dataclasses
import importlib
import inspect

from jaxpdet.cli import build_parser
from jaxpdet.model.forms import FittableForm, SigmoidForm
from jaxpdet.model.inputs import BinaryKeywords
from jaxpdet.population.describe.universe import TermKeywords

MODULES = [
    "jaxpdet",
    *(
        f"jaxpdet.{name}"
        for name in [
            "model",
            "model.forms",
            "population",
            "injections",
            "fitting",
            "detectors",
            "tables",
            "plots",
            "errors",
            "adapters.numpyro",
            "adapters.gwpopulation",
            "adapters.pseudo_injections",
        ]
    ),
]


def public_objects():
    """(module, name, object), for every export."""
    for path in MODULES:
        module = importlib.import_module(path)
        yield from ((path, name, getattr(module, name)) for name in module.__all__)


def _signature(function):
    parameters = inspect.signature(function).parameters.values()
    public = [p.replace(annotation=p.empty) for p in parameters if not p.name.startswith("_")]
    return str(inspect.Signature(public))


def _members(cls):
    fields = (
        [field.name for field in dataclasses.fields(cls)]
        if hasattr(cls, "__dataclass_fields__")
        else []
    )
    inherited = vars(FittableForm) if cls is SigmoidForm else {}  # it was released with these
    for name in sorted({*vars(cls), *fields, *inherited}):
        member = getattr(cls, name, None)
        if not name.startswith(("_", "tree_")):
            yield name + (_signature(member) if callable(member) else "")


def lines():
    described = set()
    for path, name, item in public_objects():
        is_error = isinstance(item, type) and issubclass(item, Exception)
        if not callable(item) or is_error or id(item) in described:
            yield f"{path}.{name}"
            continue
        described.add(id(item))
        yield f"{path}.{name}{_signature(item)}"
        if isinstance(item, type):
            yield from (f"{path}.{name}.{member}" for member in _members(item))
    yield from (f"keyword of a binary: {name}" for name in BinaryKeywords.__annotations__)
    yield from (f"keyword of a population: {name}" for name in TermKeywords.__annotations__)
    verbs = next(a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for verb, parser in verbs.choices.items():
        for action in parser._actions[1:]:
            yield f"jaxpdet {verb} {' '.join(action.option_strings) or action.dest.upper()}"


if __name__ == "__main__":
    print(*lines(), sep="\n")
