"""How the verbs print."""

import argparse
import json
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any


def add_json_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON, for scripts")


def print_json(result: Any) -> None:
    print(json.dumps(result, indent=2, default=lambda array: array.tolist()))


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], to: Callable[[str], None] = print
) -> None:
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        to("  ".join(map(str.ljust, line, widths)).rstrip())


def note(message: str) -> None:
    """Progress and remarks, on standard error."""
    print(message, file=sys.stderr, flush=True)
