"""`jaxpdet fit`."""

import argparse
import dataclasses
import json
from pathlib import Path
from typing import Any

from jaxpdet import fitting
from jaxpdet._support import check_writable
from jaxpdet.cli import fit_tables, summary_options
from jaxpdet.cli.campaign_options import add_campaign_options, read_campaigns
from jaxpdet.cli.fit_tables import Checks, Result
from jaxpdet.cli.models import describe, print_coefficients
from jaxpdet.cli.options import A_MODEL, given, refuse
from jaxpdet.cli.output import add_json_option, note, print_json
from jaxpdet.cli.summary_options import CellTable
from jaxpdet.errors import InputError
from jaxpdet.fitting.optimiser import MAX_STEPS
from jaxpdet.injections import Campaign, reweighted
from jaxpdet.model.catalog import combine
from jaxpdet.model.forms import FittableForm, fittable_forms, form_to_fit
from jaxpdet.model.model import Model
from jaxpdet.model.shipped import load

_NEED_A_FIT = ("form", "set", "fix", "free", "start", "bootstrap", "cross_validate")


def _assignment(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    try:
        numbers = [json.loads(n) if n.strip().isdecimal() else float(n) for n in value.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected NAME=NUMBER, such as alpha=2.05; got {text!r}"
        ) from None
    return name.strip(), numbers[0] if len(numbers) == 1 else tuple(numbers)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", metavar="FILE", help="save the model in this JSON file")
    add("--name", help="the name of the model (default: that of the --out file)")
    add(
        "--overwrite",
        action="store_true",
        help="replace the --out file and the figures, if they exist",
    )
    add("--quiet", action="store_true", help="show no progress bars")
    add_json_option(parser)
    _add_fit_options(parser)
    _add_options_without_a_fit(parser)
    _add_checks(parser)
    add_campaign_options(parser)
    summary_options.add_options(parser)


def _add_fit_options(parser: argparse.ArgumentParser) -> None:
    pairs: dict[str, Any] = {"action": "append", "type": _assignment, "metavar": "NAME=VALUE"}
    add = parser.add_argument_group(
        "the fit", "Repeat --set, --fix, --free and --start for each name."
    ).add_argument
    add(
        "--form",
        choices=sorted(fittable_forms()),
        help="the formula for pdet (default: flexible; with --prior, a broadband form)",
    )
    add("--set", **pairs, help="change a setting of the form, such as mass_terms=8")
    add("--fix", **pairs, help="hold a coefficient at this value")
    add(
        "--free",
        action="append",
        metavar="NAME",
        help="fit a coefficient that the form holds by default, such as alpha",
    )
    add("--start", **pairs, help="start a coefficient from this value. None is needed")
    add(
        "--max-steps",
        type=int,
        default=MAX_STEPS,
        metavar="N",
        help="give up if the fit has not converged after N steps (default: %(default)s)",
    )
    add(
        "--all-devices",
        action="store_true",
        help="share the work among every device that JAX finds",
    )


def _add_options_without_a_fit(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "models made or checked without a fit", f"MODEL is {A_MODEL}."
    )
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--rescale",
        metavar="MODEL",
        help="keep this model's shape, and scale its distances (D0) to give the VT of the"
        " injections",
    )
    add("--check", metavar="MODEL", help="compare this model, as it is, with the injections")
    add = group.add_argument
    add(
        "--run-time",
        type=float,
        metavar="YEARS",
        help="the observing time of the rescaled model, where the file's time also covers other"
        " runs or downtime (default: the file's)",
    )
    add(
        "--reference",
        default="o3-bbh",
        metavar="LAW",
        help="injections of an unknown draw law are reweighted to this one (default: %(default)s)",
    )
    add(
        "--combine",
        action="append",
        metavar="MODEL",
        help="join the result with this model of another run, each weighted by its observing"
        " time, and save that. Repeat it for each run",
    )


def _add_checks(parser: argparse.ArgumentParser) -> None:
    count: dict[str, Any] = {"type": int, "nargs": "?", "metavar": "N"}
    add = parser.add_argument_group("checks").add_argument
    add(
        "--diagnose",
        action="store_true",
        help="compare the found injections with those that the model predicts, by a"
        " Kolmogorov-Smirnov (KS) test in each variable",
    )
    add(
        "--diagnose-by",
        choices=fitting.VARIABLES,
        metavar="VARIABLE",
        help="make those tests in bins of one variable: %(choices)s",
    )
    add(
        "--bootstrap",
        **count,
        const=100,
        help="repeat the fit on N resampled campaigns, to check its errors (without N: %(const)s)",
    )
    add(
        "--cross-validate",
        **count,
        const=5,
        help="split the data into N parts, and test on each part a fit to the others (without N:"
        " %(const)s)",
    )
    add(
        "--bins",
        **count,
        const=14,
        help="fit dmid, the distance at which pdet halves, and emax, the pdet of a near binary,"
        " in each of N by N mass bins (without N: %(const)s)",
    )
    add(
        "--seed",
        type=int,
        default=0,
        help="the random seed of --bootstrap and --cross-validate (default: 0)",
    )
    add(
        "--report",
        metavar="DIR",
        help="write figures of the model and its checks to this folder. It needs the plot extra",
    )


def _form(arguments: argparse.Namespace) -> FittableForm:
    form = form_to_fit(arguments.form or ("broadband" if arguments.prior else "flexible"))
    settings = dict(arguments.set or [])
    if unknown := settings.keys() - form.settings().keys():
        known = ", ".join(form.settings()) or "none"
        raise InputError(f"The {form.name} form has no setting {unknown.pop()!r}. It has: {known}.")
    return dataclasses.replace(form, **settings)


def _refuse_early(arguments: argparse.Namespace) -> None:
    """Whatever can be refused before the long work."""
    summary_options.refuse_early(arguments)
    if arguments.rescale or arguments.check:
        refuse(arguments, _NEED_A_FIT, "needs a fit, so not --rescale or --check")
    if arguments.run_time is not None and not arguments.rescale:
        raise InputError("--run-time goes with --rescale.")
    if arguments.rescale and len(arguments.files) > 1:
        raise InputError("--rescale takes one injection file.")
    if arguments.seed < 0:
        raise InputError(f"--seed cannot be negative; got {arguments.seed}.")
    if arguments.out is not None:
        out = check_writable(arguments.out, overwrite=arguments.overwrite)
        inputs = (*arguments.files, arguments.counts, arguments.volumes)
        if out.resolve() in {Path(file).resolve() for file in inputs if file}:
            raise InputError(f"--out {out} is one of the injection files.")
    if arguments.report is not None:
        from jaxpdet.plots.report import check_report_folder

        check_report_folder(arguments.report, overwrite=arguments.overwrite)


def _named(name: str, far_threshold: float | None) -> Model:
    """At the threshold of the injections, if it has that one. They may be compared regardless."""
    model = load(name)
    if far_threshold is None:
        return model
    try:
        return model.at_far_threshold(far_threshold)
    except InputError:
        note(
            f"{model.name} does not follow --far-threshold {far_threshold:g}. It is used as it is."
        )
        return model


def _model(
    arguments: argparse.Namespace, campaigns: list[Campaign], tables: list[CellTable]
) -> tuple[Model, Result | None]:
    name = arguments.name or (Path(arguments.out).stem if arguments.out else None)
    if arguments.check:
        return _named(arguments.check, arguments.far_threshold), None
    if arguments.rescale:
        options = {"reference": arguments.reference, "observing_time": arguments.run_time}
        model = _named(arguments.rescale, arguments.far_threshold)
        return fitting.rescale(model, campaigns[0], name=name, **options), None
    common: dict[str, Any] = {
        "name": name,
        "max_steps": arguments.max_steps,
        "devices": "all" if arguments.all_devices else None,
        "progress": not arguments.quiet,
    }
    result: Result
    if arguments.prior:
        result = fitting.fit_summaries(
            [*campaigns, *tables],
            prior=load(arguments.prior),
            form=_form(arguments) if arguments.form or arguments.set else None,
            far_threshold=arguments.far_threshold,
            **given(arguments, "drift", "uptime") | common,
        )
    else:
        result = fitting.fit(
            campaigns,
            form=_form(arguments),
            fixed=dict(arguments.fix or []),
            free=arguments.free or (),
            start=dict(arguments.start or []),
            **common,
        )
    return result.model, result


def _checks(
    arguments: argparse.Namespace,
    model: Model,
    result: Result | None,
    campaigns: list[Campaign],
) -> Checks:
    checks = Checks()
    common = {"seed": arguments.seed, "progress": not arguments.quiet}
    if campaigns and (arguments.diagnose or arguments.check or arguments.report):
        checks.counts = fitting.diagnose(model, campaigns)
    if arguments.diagnose_by:
        checks.counts_in_bins = fitting.diagnose(model, campaigns, by=arguments.diagnose_by)
    if arguments.bins is not None:
        checks.binned = fitting.fit_binned(campaigns, bins=arguments.bins)
    elif arguments.report:
        checks.binned = fitting.fit_binned(campaigns)
    if isinstance(result, fitting.FitResult) and arguments.bootstrap is not None:
        devices: Any = "all" if arguments.all_devices else None
        checks.bootstrap = fitting.bootstrap(
            result, replicates=arguments.bootstrap, devices=devices, **common
        )
    if result and arguments.cross_validate is not None:
        checks.cross_validation = fitting.cross_validate(
            result, folds=arguments.cross_validate, **common
        )
    return checks


def run(arguments: argparse.Namespace) -> None:
    _refuse_early(arguments)
    other_runs = [_named(name, arguments.far_threshold) for name in arguments.combine or []]
    beside = [_named(name, arguments.far_threshold) for name in arguments.other_run or []]
    campaigns = read_campaigns(arguments)
    tables = summary_options.read_tables(arguments, campaigns, beside)
    model, result = _model(arguments, campaigns, tables)
    final = combine([*other_runs, model], name=model.name) if other_runs else model
    if arguments.out is not None:  # before the checks, so that none of them can lose the fit
        final.save(arguments.out, overwrite=arguments.overwrite)
        note(f"Saved {arguments.out}")

    if any(campaign.draw is None for campaign in campaigns):
        note(f"Counts below are for the injections reweighted to the {arguments.reference} law.")
        campaigns = [
            reweighted(c, to=arguments.reference) if c.draw is None else c for c in campaigns
        ]
    summary = fit_tables.summary(model, result, campaigns, tables)
    if not arguments.json:
        print_coefficients(model)
        fit_tables.print_summary(summary)

    checks = _checks(arguments, model, result, campaigns)
    if arguments.report is not None:
        from jaxpdet.plots import write_report

        files = write_report(
            model,
            arguments.report,
            counts=checks.counts,
            counts_in_bins=checks.counts_in_bins,
            binned=checks.binned,
            bootstrap=checks.bootstrap,
            overwrite=arguments.overwrite,
        )
        note(f"Wrote {len(files)} figures to {arguments.report}")
    if arguments.bins is None:  # they were fitted only for the figure
        checks.binned = None
    if arguments.json:
        print_json(summary | {"model": describe(final)} | fit_tables.as_data(model, checks))
    else:
        fit_tables.print_checks(model, checks)
