"""The `jaxpdet` command. Each verb is a module with `add_arguments` and `run`."""

import argparse
import gc
import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jax

from jaxpdet._version import __version__
from jaxpdet.errors import JaxpdetError, JaxpdetWarning

_VERBS = {
    "demo": "simulate a campaign, fit it, and infer a mock population with the fit",
    "models": "list the shipped models, or describe one",
    "fit": "fit the detection probability, pdet, to injections",
    "predict": "add the detection probability, pdet, to a table of binaries",
    "vt": "give the sensitive volume, and its product with time (VT), at given masses",
    "network": "make the model of a detector network from its noise curves",
    "download": "fetch a public LVK injection release",
}


def build_parser(verbs: Sequence[str] = tuple(_VERBS)) -> argparse.ArgumentParser:
    """The parser, with the options of `verbs` only: the others need not be imported."""
    parser = argparse.ArgumentParser(
        prog="jaxpdet",
        description="Gravitational-wave detection probabilities in JAX.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jaxpdet {__version__}")
    choices = parser.add_subparsers(dest="verb", required=True, metavar="VERB")
    for verb, summary in _VERBS.items():
        # No abbreviations: a later option must not change what a script's command means.
        options = choices.add_parser(verb, help=summary, description=summary, allow_abbrev=False)
        if verb in verbs:
            module = importlib.import_module(f"{__name__}.{verb}")
            module.add_arguments(options)
            options.set_defaults(run=module.run)
    return parser


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"jaxpdet: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one verb in float64. Results go to standard output, all else to standard error."""
    words = list(sys.argv[1:] if argv is None else argv)
    arguments = build_parser(words[:1]).parse_args(words)
    if argv is None:  # the process is ours: spare it searching JAX's modules for garbage
        gc.freeze()
    try:
        with warnings.catch_warnings(), jax.enable_x64(True):
            warnings.simplefilter("default", JaxpdetWarning)
            warnings.showwarning = _show_warning
            arguments.run(arguments)
            sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (JaxpdetError, OSError) as error:
        print(f"jaxpdet: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("jaxpdet: interrupted", file=sys.stderr)
        return 130
    return 0
