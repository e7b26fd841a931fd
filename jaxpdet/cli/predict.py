"""`jaxpdet predict`."""

import argparse
import itertools
import os
import sys
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpdet._support import check_writable, progress_bar
from jaxpdet.cli.options import (
    add_model_options,
    add_table_options,
    columns_of,
    cosmology_of,
    named_model,
)
from jaxpdet.cli.output import note, print_json
from jaxpdet.cli.predict_output import output
from jaxpdet.errors import InputError
from jaxpdet.model.inputs import DISTANCES
from jaxpdet.population.forecast.prediction import SPINS, Predicted, Request
from jaxpdet.quantities.names import angles_among, quantity_of, simplified
from jaxpdet.tables.base import Table, listed
from jaxpdet.tables.columns import Choice
from jaxpdet.tables.reading import open_table

_ADDED = {"pdet": "pdet", "sensitive_volume": "sensitive_volume_gpc3"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "table",
        help="a table with one binary a row: text (CSV, TSV or columns, also compressed), HDF5,"
        " Parquet, FITS or npz",
    )
    add_model_options(parser)

    group = parser.add_argument_group("for a table with no redshift")
    add = group.add_mutually_exclusive_group().add_argument
    add("--redshift", type=float, metavar="Z", help="put every binary at this redshift")
    add(
        "--sensitive-volume",
        action="store_true",
        help="give each row's sensitive volume in Gpc^3, in place of pdet",
    )

    add = parser.add_argument_group("reading the table").add_argument
    add_table_options(add, SPINS, extras="weight, for a weighted total")
    add(
        "--keep-blank",
        action="store_true",
        help="give a row with a blank cell an empty result, in place of an error",
    )
    add(
        "--every-row",
        action="store_true",
        help="take every row for a merger. By default a row gets 0 if its population-synthesis"
        " code does not count it as one",
    )

    add = parser.add_argument_group("output").add_argument
    add(
        "--out",
        metavar="FILE",
        help="write the table to this .csv, .csv.gz, .parquet or .h5 file (default: CSV on"
        " standard output)",
    )
    add("--overwrite", action="store_true", help="replace the --out file if it exists")
    add(
        "--out-column",
        metavar="NAME",
        help="the name of the new column (default: pdet, or sensitive_volume_gpc3)",
    )
    add(
        "--json",
        action="store_true",
        help="print the counts and totals as JSON. The table is then written only with --out",
    )


@dataclass
class _Totals:
    rows: int = 0
    rows_not_merging: int = 0
    rows_blank: int = 0
    rows_outside_domain: int = 0
    total: float = 0.0
    weighted_total: float = 0.0
    sum_of_weights: float = 0.0
    extrapolated: float = 0.0

    def add(self, part: Predicted) -> None:
        weights, values = part.weights, np.nan_to_num(part.values)
        self.rows += len(values)
        self.rows_not_merging += int((~part.merges).sum())
        self.rows_blank += int(np.isnan(part.values).sum())
        self.rows_outside_domain += int(part.is_outside.sum())
        self.total += float(values.sum())
        self.weighted_total += float((weights * values).sum())
        self.sum_of_weights += float(weights.sum())
        self.extrapolated += float((weights * part.extrapolated).sum())

    def summary(self, *, weighted: bool) -> dict[str, Any]:
        return {
            "rows": self.rows,
            "rows_not_merging": self.rows_not_merging,
            "rows_blank": self.rows_blank,
            "rows_outside_domain": self.rows_outside_domain,
            "share_outside_domain": self.extrapolated / (self.weighted_total or 1),
            "total": self.total,
            "weighted_total": self.weighted_total if weighted else None,
            "sum_of_weights": self.sum_of_weights if weighted else None,
        }


def _say_what_is_read(table: Table, choice: Choice) -> None:
    def source_of(name: str, column: str) -> str:
        source = name if column == name else f"{name} from {column!r}"
        unit = table.units.get(column, "").strip("-")
        return f"{source} in {unit}" if unit else source

    read = [source_of(name, table.header[at]) for name, at in choice.positions.items()]
    spins = choice.spins
    if not any(name.startswith(("a_", "chi_", "spin_")) for name in choice.positions):
        spins = "zero"
    assumed = f"; spins taken as {spins}" if spins else ""
    note(f"{table.label}: {', '.join(read)}; {choice.frame}-frame masses{assumed}.")
    distances = [name for name in table.header if quantity_of(name) in DISTANCES]
    if distances and choice.positions.keys().isdisjoint(DISTANCES):
        note(f"Not used, as --redshift or --sensitive-volume is given: {listed(distances)}.")
    if angles := angles_among(table.header):
        note(f"Not used, as pdet is averaged over all angles: {listed(angles)}.")
    if table.left_out:
        note(f"Not written, as they are not plain columns: {listed(table.left_out)}.")


def _say_totals(summary: dict[str, Any]) -> None:
    name, weighted = _ADDED[summary["quantity"]], summary["weighted_total"] is not None
    share = (
        f", with {100 * summary['share_outside_domain']:.3g}% of the {'weighted ' * weighted}total"
    )
    note(
        f"{summary['rows']:,} rows; {summary['rows_outside_domain']:,} outside the fitted domain of"
        f" {summary['model']}{share if summary['rows_outside_domain'] else ''}."
    )
    if summary["rows_blank"]:
        note(f"{summary['rows_blank']:,} rows have a blank cell, and are not in the total.")
    note(f"Total {name}: {summary['total']:.8g}, for {summary['observing_time_yr']:.6g} yr.")
    if summary["quantity"] == "sensitive_volume":
        note("That is a volume. Multiply it by the time for VT.")
    if weighted:
        note(
            f"Weighted total {name}: {summary['weighted_total']:.8g}; the weights add up to"
            f" {summary['sum_of_weights']:.8g}."
        )


def _check_not_the_input(arguments: argparse.Namespace) -> None:
    for kind in ("table", "model"):
        paths = arguments.out, getattr(arguments, kind)
        if arguments.out and all(map(os.path.exists, paths)) and os.path.samefile(*paths):
            raise InputError(f"--out {arguments.out} is the {kind} itself. Choose another name.")


def run(arguments: argparse.Namespace) -> None:
    request = Request(
        model=named_model(arguments),
        quantity="sensitive_volume" if arguments.sensitive_volume else "pdet",
        redshift=arguments.redshift,
        kappa=arguments.kappa,
        z_max=arguments.z_max,
        cosmology=cosmology_of(arguments),
        keep_blank=arguments.keep_blank,
        every_row=arguments.every_row,
    )
    _check_not_the_input(arguments)
    if arguments.out:
        check_writable(arguments.out, overwrite=arguments.overwrite)
    columns, totals = columns_of(arguments), _Totals()
    added = arguments.out_column or _ADDED[request.quantity]
    writes = bool(arguments.out) or not arguments.json
    with open_table(
        arguments.table, key=arguments.key, encoding=arguments.encoding, expected=columns.values()
    ) as table:
        choice = request.choose(
            table, columns=columns, frame=arguments.frame, spins=arguments.spins, weighted=True
        )
        if writes and simplified(added) in map(simplified, table.header):
            raise InputError(
                f"{table.label} already has a column {added!r}, which is never replaced. Give the"
                " new one another name with --out-column."
            )
        _say_what_is_read(table, choice)
        # A bar would tangle with a table on the same terminal, and clutter a log.
        show = sys.stderr.isatty() and not (writes and not arguments.out and sys.stdout.isatty())
        parts = request.results(table, choice, every_column=writes)
        first = list(itertools.islice(parts, 1))  # so that most errors come before any output
        written = output(arguments.out, table, choice, added, overwrite=arguments.overwrite)
        with (
            written if writes else nullcontext(lambda *_: None) as write,
            progress_bar(show=show, description=added, unit=" rows", total=table.length) as bar,
        ):
            for part in itertools.chain(first, parts):
                write(part.block, part.values)
                totals.add(part)
                bar.update(len(part.values))
    sys.stdout.flush()
    summary = {
        "model": request.model.name,
        "observing_time_yr": request.model.observing_time,
        "quantity": request.quantity,
        "columns": {name: table.header[position] for name, position in choice.positions.items()},
    } | totals.summary(weighted="weight" in choice.positions)
    _say_totals(summary)
    if arguments.json:
        print_json(summary)
