"""Saved fits: readable JSON with a format version. Every released version must stay readable."""

import dataclasses
import json
from typing import Any

import numpy as np

from jaxpdet._support import PathLike, atomic_write, existing_file
from jaxpdet._version import __version__
from jaxpdet.errors import InputError
from jaxpdet.model.domain import Domain, Evidence
from jaxpdet.model.forms.base import FORMS
from jaxpdet.model.model import Model
from jaxpdet.model.records import Uncertainty
from jaxpdet.model.thresholds import FarDependence

FORMAT = "jaxpdet-fit"
FORMAT_VERSION = 2  # adds "evidence" and "far_dependence"
MAX_BYTES = 64 * 2**20


def to_document(model: Model) -> dict[str, Any]:
    uncertainty, dependence = model.uncertainty, model.far_dependence
    # Older releases can read a fit that needs nothing newer.
    newer = {
        "evidence": [dataclasses.asdict(each) for each in model.evidence],
        "far_dependence": dependence and dependence._as_data(),
    }
    is_newer = any(newer.values())
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION if is_newer else 1,
        "written_by": f"jaxpdet {__version__}",
        "name": model.name,
        "form": model.form.name,
        "form_settings": model.form.settings(),
        "observing_time_yr": model.observing_time,
        "coefficients": {
            name: np.asarray(value).tolist() for name, value in model.coefficients.items()
        },
        "domain": dataclasses.asdict(model.domain),
        "provenance": dict(model.provenance),
        "uncertainty": (
            uncertainty
            and {
                "modes": uncertainty.modes,
                "factor": dict(
                    zip(model.coefficient_names, uncertainty.factor.tolist(), strict=True)
                ),
            }
        ),
    } | (newer if is_newer else {})


def _domain(ranges: dict[str, Any]) -> Domain:
    return Domain(**{name: (float(low), float(high)) for name, (low, high) in ranges.items()})


def from_document(document: dict[str, Any]) -> Model:
    if document["form"] not in FORMS:
        raise InputError(
            f"its form {document['form']!r} is not one of {', '.join(sorted(FORMS))}. Upgrade "
            "jaxpdet, or import the module that defines the form."
        )
    model = Model(
        form=FORMS[document["form"]].from_settings(document["form_settings"]),
        coefficients=document["coefficients"],
        observing_time=document["observing_time_yr"],
        domain=_domain(document["domain"]),
        name=str(document["name"]),
        provenance=document["provenance"],
    )
    if document["format_version"] >= 2:
        dependence = document["far_dependence"]
        model = dataclasses.replace(
            model,
            evidence=tuple(
                Evidence(**each | {"domain": _domain(each["domain"])})
                for each in document["evidence"]
            ),
            far_dependence=dependence and FarDependence._from_data(dependence),
        )
    stored = document["uncertainty"]
    if stored is None:
        return model
    factor = np.array([stored["factor"][name] for name in model.coefficient_names])
    return dataclasses.replace(model, uncertainty=Uncertainty(tuple(stored["modes"]), factor))


def _layout(value: Any, indent: str = "") -> str:
    """JSON with an entry a line, and each list of numbers or words on one."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{json.dumps(key)}: {_layout(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + ",\n".join(inner + _layout(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value)


def write_model(model: Model, path: PathLike, *, overwrite: bool) -> None:
    document = to_document(model)
    from_document(document)  # a gradient or a batch of models has the type, but would not load
    with atomic_write(path, overwrite=overwrite) as scratch:
        scratch.write_text(_layout(document) + "\n", encoding="utf-8")


def read_model(path: PathLike) -> Model:
    file = existing_file(path)
    if file.stat().st_size > MAX_BYTES:
        raise InputError(f"{file} is not a saved fit: it is larger than {MAX_BYTES // 2**20} MB.")
    try:
        document = json.loads(file.read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{file} is damaged or is not a saved fit: it is not JSON ({error})."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f'{file} is not a saved fit: it lacks "format": "{FORMAT}".')
    version = document.get("format_version")
    if type(version) is not int or version < 1:
        raise InputError(f"{file} is damaged: its format_version is {version!r}.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{file} has format version {version}, from a newer jaxpdet; this one reads up to "
            f"version {FORMAT_VERSION}. Upgrade jaxpdet."
        )
    try:
        return from_document(document)
    except KeyError as error:
        raise InputError(f"{file} is damaged: it lacks the entry {error}.") from None
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{file} cannot be loaded: {error}") from None
