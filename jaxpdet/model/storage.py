"""Saved fits: readable JSON with a format version. Every released version must stay readable.

A model comes and goes as its fields by name, so that `Model` can depend on this file.
"""

import dataclasses
import json
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from jaxpdet._support import PathLike, atomic_write, existing_file
from jaxpdet._version import __version__
from jaxpdet.errors import InputError
from jaxpdet.model.coefficients import flat_names
from jaxpdet.model.domain import Domain, Evidence
from jaxpdet.model.forms.base import FORMS
from jaxpdet.model.records import Uncertainty
from jaxpdet.model.thresholds import FarDependence

FORMAT = "jaxpdet-fit"
FORMAT_VERSION = 2  # adds "evidence" and "far_dependence"
MAX_BYTES = 64 * 2**20
Built = TypeVar("Built")


def to_document(fields: Mapping[str, Any]) -> dict[str, Any]:
    form, uncertainty, dependence = fields["form"], fields["uncertainty"], fields["far_dependence"]
    # Older releases can read a fit that needs nothing newer.
    newer = {
        "evidence": [dataclasses.asdict(each) for each in fields["evidence"]],
        "far_dependence": dependence and dependence._as_data(),
    }
    is_newer = any(newer.values())
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION if is_newer else 1,
        "written_by": f"jaxpdet {__version__}",
        "name": fields["name"],
        "form": form.name,
        "form_settings": form.settings(),
        "observing_time_yr": fields["observing_time"],
        "coefficients": {
            name: np.asarray(value).tolist() for name, value in fields["coefficients"].items()
        },
        "domain": dataclasses.asdict(fields["domain"]),
        "provenance": dict(fields["provenance"]),
        "uncertainty": (
            uncertainty
            and {
                "modes": uncertainty.modes,
                "factor": dict(zip(flat_names(form), uncertainty.factor.tolist(), strict=True)),
            }
        ),
    } | (newer if is_newer else {})


def _domain(ranges: dict[str, Any]) -> Domain:
    return Domain(**{name: (float(low), float(high)) for name, (low, high) in ranges.items()})


def to_fields(document: dict[str, Any]) -> dict[str, Any]:
    if document["form"] not in FORMS:
        raise InputError(
            f"its form {document['form']!r} is not one of {', '.join(sorted(FORMS))}. Upgrade "
            "jaxpdet, or import the module that defines the form."
        )
    form = FORMS[document["form"]].from_settings(document["form_settings"])
    fields = {
        "form": form,
        "coefficients": document["coefficients"],
        "observing_time": document["observing_time_yr"],
        "domain": _domain(document["domain"]),
        "name": str(document["name"]),
        "provenance": document["provenance"],
    }
    if document["format_version"] >= 2:
        fields["evidence"] = [
            Evidence(**each | {"domain": _domain(each["domain"])}) for each in document["evidence"]
        ]
        dependence = document["far_dependence"]
        fields["far_dependence"] = dependence and FarDependence._from_data(dependence)
    if (stored := document["uncertainty"]) is not None:
        factor = np.array([stored["factor"][name] for name in flat_names(form)])
        fields["uncertainty"] = Uncertainty(tuple(stored["modes"]), factor)
    return fields


def _layout(value: Any, indent: str = "") -> str:
    """JSON with an entry a line, and each list of numbers or words on one."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{inner}{json.dumps(key)}: {_layout(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + ",\n".join(inner + _layout(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value)


def write(document: dict[str, Any], path: PathLike, *, overwrite: bool) -> None:
    with atomic_write(path, overwrite=overwrite) as scratch:
        scratch.write_text(_layout(document) + "\n", encoding="utf-8")


def read(path: PathLike, build: Callable[..., Built]) -> Built:
    """`build(**fields)` of a saved fit. If that refuses them, the error names the file."""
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
        return build(**to_fields(document))
    except KeyError as error:
        raise InputError(f"{file} is damaged: it lacks the entry {error}.") from None
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{file} cannot be loaded: {error}") from None
