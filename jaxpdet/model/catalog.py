"""One model from several runs."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxpdet.errors import InputError
from jaxpdet.model.domain import WEIGHT_MASSES, Evidence, bounding_box, intersection
from jaxpdet.model.forms.broadband import VOLUME_POWER
from jaxpdet.model.forms.combined import Combined, Run
from jaxpdet.model.model import Model
from jaxpdet.model.records import Uncertainty
from jaxpdet.model.thresholds import FarDependence


def combine(models: Sequence[Model], *, name: str | None = None) -> Model:
    """Join the models of several runs into the model of a catalogue.

    Its pdet is theirs, averaged by observing time, and its time is the sum of theirs. Each run
    keeps its own kind of time, live or calendar, so VT (sensitive volume times time) adds exactly.

    A binary is inside the domain where runs with two thirds of the sensitivity at its mass have
    data; if no model has `evidence`, where all have. A run with no covariance counts as exact, and
    the provenance lists it.

    Args:
        models: a list of `Model`, each with a name of its own.
        name: that of the result. By default theirs, joined by "+".

    Returns:
        A `Model`, whose coefficients are named like "o3-v2/D0".

    Raises:
        InputError: if two models have the same name, or cover the same run.
    """
    labels = [model.name for model in models]
    if not models or len(set(labels)) < len(labels):
        raise InputError(
            f"Expected models with different names; got {labels}. Name them when fitting, or with "
            "dataclasses.replace(model, name=...)."
        )
    runs = [run for model in models for run in model.provenance.get("runs", [])]
    for run in runs:
        if runs.count(run) > 1 or (run == "o3" and {"o3a", "o3b"} & set(runs)):
            raise InputError(f"More than one of {labels} covers {run}: its time would count twice.")
    time = sum(model.observing_time for model in models)
    evidence, domains = _joint_evidence(models, time), [model.domain for model in models]
    return Model(
        form=Combined(tuple(Run(m.name, m.form, m.observing_time / time) for m in models)),
        coefficients={
            f"{m.name}/{key}": value for m in models for key, value in m.coefficients.items()
        },
        observing_time=time,
        domain=bounding_box(domains) if evidence else intersection(domains),
        name=name or "+".join(labels),
        provenance={
            "summary": f"{', '.join(labels)} combined by observing time",
            "runs": runs,
            "without_covariance": [model.name for model in models if model.uncertainty is None],
            "parts": {model.name: model.provenance for model in models},
        },
        uncertainty=_joint_uncertainty(models),
        evidence=evidence,
        far_dependence=_joint_dependence(models),
    )


def _joint_uncertainty(models: Sequence[Model]) -> Uncertainty | None:
    modes = list(
        dict.fromkeys(mode for m in models if m.uncertainty for mode in m.uncertainty.modes)
    )
    if not modes:
        return None
    blocks = [
        m.uncertainty.along(modes)
        if m.uncertainty
        else np.zeros((len(m.coefficient_names), len(modes)))
        for m in models
    ]
    return Uncertainty(tuple(modes), np.concatenate(blocks))


def sensitivity(model: Model) -> tuple[float, ...]:
    """Roughly the volume at each of `WEIGHT_MASSES`, in a unit of its own."""
    half = np.array(WEIGHT_MASSES) / 2
    binary: Any = {"mass_1_detector": half, "mass_2_detector": half, "chi_eff": 0.0, "chi_p": 0.0}
    with jax.ensure_compile_time_eval():
        reach, most = np.array([model.dmid(**binary), model.emax(**binary)], float)
    volumes = np.fmax(most * (reach / 1000) ** VOLUME_POWER, 1e-20)
    return tuple(float(f"{volume:.3g}") for volume in volumes)


def _joint_evidence(models: Sequence[Model], time: float) -> tuple[Evidence, ...]:
    if not any(model.evidence for model in models):
        return ()
    joint = []
    for model in models:
        kind = "simulation" if _is_forecast(model) else "rows"
        for own in model.evidence or [
            Evidence(kind=kind, domain=model.domain, weights=sensitivity(model))
        ]:
            weights = tuple(weight * model.observing_time / time for weight in own.weights)
            joint.append(dataclasses.replace(own, run=own.run or model.name, weights=weights))
    return tuple(joint)


def _joint_dependence(models: Sequence[Model]) -> FarDependence | None:
    """None unless every run that has a FAR threshold has the same one, and can change it."""
    by_far = [model for model in models if model.far_dependence or not _goes_by_snr(model)]
    parts = {model.name: model.far_dependence for model in by_far if model.far_dependence}
    return FarDependence._joined(parts) if parts and len(parts) == len(by_far) else None


def _goes_by_snr(model: Model) -> bool:
    runs = model.provenance.get("runs") or []
    is_early = bool(runs) and set(runs) <= {"o1", "o2"}
    return is_early or _is_forecast(model)


def _is_forecast(model: Model) -> bool:
    return "network" in model.provenance
