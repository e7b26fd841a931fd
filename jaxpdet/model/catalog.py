"""One model from several runs."""

from collections.abc import Sequence

import numpy as np

from jaxpdet.errors import InputError
from jaxpdet.model.domain import Domain
from jaxpdet.model.forms.combined import Combined, Run
from jaxpdet.model.model import Model
from jaxpdet.model.records import Uncertainty


def combine(models: Sequence[Model], *, name: str | None = None) -> Model:
    """The model of a catalogue: its runs' pdet averaged by observing time, and their times added.

    Each run keeps its own kind of time, live or calendar, so VT adds up exactly. The domain is
    what all runs share. A run with no covariance counts as exact, and the provenance lists it.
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
    return Model(
        form=Combined(tuple(Run(m.name, m.form, m.observing_time / time) for m in models)),
        coefficients={
            f"{m.name}/{key}": value for m in models for key, value in m.coefficients.items()
        },
        observing_time=time,
        domain=Domain._shared_by([model.domain for model in models]),
        name=name or "+".join(labels),
        provenance={
            "summary": f"{', '.join(labels)} combined by observing time",
            "runs": runs,
            "without_covariance": [model.name for model in models if model.uncertainty is None],
            "parts": {model.name: model.provenance for model in models},
        },
        uncertainty=_joint_uncertainty(models),
    )


def _joint_uncertainty(models: Sequence[Model]) -> Uncertainty | None:
    modes = list(
        dict.fromkeys(mode for m in models if m.uncertainty for mode in m.uncertainty.modes)
    )
    if not modes:
        return None
    blocks = []
    for model in models:
        block = np.zeros((len(model.coefficient_names), len(modes)))
        if model.uncertainty:
            block[:, [modes.index(mode) for mode in model.uncertainty.modes]] = (
                model.uncertainty.factor
            )
        blocks.append(block)
    return Uncertainty(tuple(modes), np.concatenate(blocks))
