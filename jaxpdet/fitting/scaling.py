"""Rescaling D0 to another run: the paper's recipe where there are too few injections to fit."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpdet._support import PathLike
from jaxpdet.errors import InputError
from jaxpdet.fitting.campaigns import FINE_RESOLUTION, draw_points, found_points
from jaxpdet.fitting.diagnostics import predicted_weights
from jaxpdet.injections.campaign import Campaign
from jaxpdet.injections.draws import DrawLaw
from jaxpdet.injections.laws import draw_law
from jaxpdet.injections.nodes import Points, law_nodes, pdet_sum
from jaxpdet.injections.reference import reweighted
from jaxpdet.model.catalog import sensitivity
from jaxpdet.model.forms import FittableForm
from jaxpdet.model.model import Model
from jaxpdet.model.records import Uncertainty
from jaxpdet.population.forecast.volume import unchecked_volume

Measure = Callable[[Model], float]
_MAX_LOG_SCALE = math.log(1e3)
_NUDGE = 1e-4


def _scaled(model: Model, scale: float) -> Model:
    return model.with_coefficients({"D0": model.coefficients["D0"] * scale})


def matching_scale(model: Model, measure: Measure, target: float, tolerance: float) -> float | None:
    """The factor on D0 at which `measure`, which rises with it, meets the target; None if none."""
    log_scale, slope, previous = 0.0, 3.0, None  # counts go as D0^3 in Euclidean space
    for _ in range(60):
        miss = math.log(max(measure(_scaled(model, math.exp(log_scale))), 1e-300) / target)
        if abs(miss) < tolerance:
            return math.exp(log_scale)
        if previous is not None:
            slope = max((miss - previous[1]) / (log_scale - previous[0]), 1e-3)
        previous = log_scale, miss
        log_scale -= max(-1.0, min(miss / slope, 1.0))
        if abs(log_scale) > _MAX_LOG_SCALE:
            break
    return None


def _rescaled(
    model: Model,
    measure: Measure,
    target: float,
    relative_error: float,
    *,
    observing_time: float,
    name: str | None,
    provenance: dict[str, Any],
) -> Model:
    if not isinstance(model.form, FittableForm):
        raise InputError(
            f"{model.name} has the {model.form.name} form. Only the plain fit of one run can be "
            "rescaled: not one that combines several runs, is oriented, or is a simulated network."
        )
    if not (0 < target < math.inf and 0 < observing_time < math.inf):
        raise InputError(
            "The count or volume to match, and the time, must be positive; got"
            f" {provenance['matched']}."
        )
    with jax.enable_x64(True):
        scale = matching_scale(model, measure, target, 1e-10)
        if scale is None:
            raise InputError(
                f"No D0 within a factor of 1000 lets {model.name} match {provenance['matched']}."
            )
        scaled = _scaled(model, scale)
        uncertainty = _carried_uncertainty(scaled, measure, relative_error)
    weights = sensitivity(scaled) if model.evidence else ()
    return dataclasses.replace(
        scaled,
        name=name or f"{model.name}-rescaled",
        observing_time=observing_time,
        uncertainty=uncertainty,
        evidence=tuple(dataclasses.replace(x, weights=weights) for x in model.evidence),
        far_dependence=None,  # that of the original run's searches
        provenance={
            "summary": f"{model.name} with D0 rescaled to match {provenance['matched']}",
            **provenance,
            "rescaled_from": model.name,
            "scale": scale,
        },
    )


def _carried_uncertainty(
    scaled: Model, measure: Measure, relative_error: float
) -> Uncertainty | None:
    """The shape varies as in the original fit, D0 keeps the match, and the target errs."""
    if scaled.uncertainty is None:
        return None
    centre, modes = math.log(measure(scaled)), scaled.uncertainty.modes

    def slope(moved: Model) -> float:
        return (math.log(measure(moved)) - centre) / _NUDGE

    d0_per_log_measure = float(scaled.coefficients["D0"]) / slope(_scaled(scaled, 1 + _NUDGE))
    row = scaled.coefficient_names.index("D0")
    factor = scaled.uncertainty.factor.copy()
    factor[row] -= d0_per_log_measure * np.array(
        [slope(scaled._along_modes(step)) for step in _NUDGE * np.eye(len(modes))]
    )
    own = np.zeros((len(factor), 1))
    own[row] = d0_per_log_measure * relative_error
    return Uncertainty(modes + Uncertainty.independent(own).modes, np.hstack([factor, own]))


def rescale_to_count(
    model: Model,
    *,
    found: float,
    total_generated: float,
    draw: DrawLaw | PathLike,
    observing_time: float,
    name: str | None = None,
) -> Model:
    """Scale the reach of a model, its coefficient D0, to match a count of found injections.

    Args:
        model: the `Model` of one run: not a catalogue, an oriented model or a forecast.
        found: how many injections were found.
        total_generated: how many were drawn, found or not.
        draw: the `DrawLaw` that they were drawn from, or its name or JSON file.
        observing_time: the years over which they were spread. The result has this time.
        name: that of the result. By default the model's, with "-rescaled".

    Returns:
        A `Model` with the same shape. It keeps any covariance, but no `far_dependence`.

    Raises:
        InputError: if the model cannot be rescaled, or no D0 within a factor of 1000 matches.
    """
    if not 0 < found < total_generated:
        raise InputError(
            f"Expected 0 < found < total_generated; got {found} and {total_generated}."
        )
    law = draw_law(draw)
    nodes = law_nodes(law, resolution=FINE_RESOLUTION, with_chi_p=model.form.uses_chi_p)
    return _rescaled(
        model,
        lambda trial: pdet_sum(trial, nodes),
        found / total_generated,
        math.sqrt(1 / found - 1 / total_generated),
        observing_time=observing_time,
        name=name,
        provenance={"matched": f"{found:,.0f} found of {total_generated:,.0f} {law.name} draws"},
    )


def rescale_to_volume(
    model: Model, *, volume: float, observing_time: float, name: str | None = None, **binary: Any
) -> Model:
    """Scale the reach of a model, its coefficient D0, to match the sensitive volume of a binary.

    Args:
        model: the `Model` of one run: not a catalogue, an oriented model or a forecast.
        volume: what `sensitive_volume` is to give, in Gpc^3.
        observing_time: that of the result, in years.
        name: that of the result. By default the model's, with "-rescaled".
        **binary: the keywords of `sensitive_volume` for one binary, such as `mass_1_source` and
            `mass_2_source` in Msun.

    Returns:
        A `Model` with the same shape. It keeps any covariance, but no `far_dependence`.

    Raises:
        InputError: if the model cannot be rescaled, or no D0 within a factor of 1000 matches.
    """
    return _rescaled(
        model,
        lambda trial: float(unchecked_volume(trial, **binary)),
        volume,
        0.0,
        observing_time=observing_time,
        name=name,
        provenance={"matched": f"a sensitive volume of {volume:g} Gpc^3 at {binary}"},
    )


def rescale(
    model: Model,
    campaign: Campaign,
    *,
    reference: DrawLaw | PathLike = "o3-bbh",
    observing_time: float | None = None,
    name: str | None = None,
) -> Model:
    """Scale the reach of a model, its coefficient D0, to match the VT of a campaign.

    VT is the sensitive volume times the time. Use this where there are too few injections to fit.

    Args:
        model: the `Model` of one run: not a catalogue, an oriented model or a forecast.
        campaign: a `Campaign`.
        reference: a `DrawLaw`, or its name or JSON file. If the campaign's own draw is unknown, its
            injections are reweighted to this law, whose VT is then matched.
        observing_time: that of the result, in years; by default the campaign's. Give the run's own
            time where the campaign's also covers other runs or downtime. VT is matched either way.
        name: that of the result. By default the model's, with "-rescaled".

    Returns:
        A `Model` with the same shape. It keeps any covariance, but no `far_dependence`.

    Raises:
        InputError: if the model cannot be rescaled, or no D0 within a factor of 1000 matches; or
            if the campaign does not cover the reference law.
    """
    known = campaign if campaign.draw is not None else reweighted(campaign, to=reference)
    weights, nodes = known.row_weights, draw_points(known, model.form, FINE_RESOLUTION)
    time = campaign.observing_time if observing_time is None else observing_time
    if not time > 0:
        raise InputError(f"observing_time must be positive, in years; got {time}.")
    count, total = float(weights.sum()), campaign.total_generated
    matched = f"the VT of {len(campaign):,} found injections"
    if known is not campaign:
        matched += f", reweighted to the {known.provenance['reweighted_to']} law"
    rescaled = _rescaled(
        model,
        lambda trial: pdet_sum(trial, nodes) / total,
        count / total * campaign.observing_time / time,
        math.sqrt(max(float(weights @ weights) / count**2 - 1 / total, 0)),
        observing_time=time,
        name=name,
        provenance={
            "matched": matched,
            **{key: campaign.provenance[key] for key in ("runs",) if key in campaign.provenance},
            "campaigns": [
                {**campaign.provenance, "found": len(campaign), "total_generated": total}
            ],
        },
    )
    if known is not campaign:
        _check_covered(rescaled, known, nodes)
    return rescaled


def _check_covered(model: Model, campaign: Campaign, nodes: Points) -> None:
    """Draws that stopped short of the reference law would pass for a lower sensitivity."""
    expected = predicted_weights(model, nodes)
    found = found_points([campaign]).table
    for label, beyond in (
        ("farther", nodes.table[4] > found[4].max()),
        ("of more unequal masses", nodes.table[1] / nodes.table[0] < (found[1] / found[0]).min()),
    ):
        share = expected[beyond].sum() / expected.sum()
        if share > max(0.01, 20 / len(campaign)):
            raise InputError(
                f"The campaign does not cover the law {campaign.provenance['reweighted_to']}:"
                f" {share:.0%} of that law's detections are {label} than any found injection."
                " Choose a reference law (--reference) that it covers."
            )
