"""The functional forms of pdet. Every module of this folder is imported, so its forms register."""

import importlib
import pkgutil

from jaxpdet.errors import InputError
from jaxpdet.kernels.binary import Binary
from jaxpdet.kernels.sigmoid import Response
from jaxpdet.model.forms.base import FORMS, FittableForm, Form, SigmoidForm
from jaxpdet.model.forms.broadband import Broadband, BroadbandPrecessing
from jaxpdet.model.forms.flexible import Flexible, Precessing

__all__ = [
    "Binary",
    "Broadband",
    "BroadbandPrecessing",
    "FittableForm",
    "Flexible",
    "Form",
    "Precessing",
    "Response",
    "SigmoidForm",
]

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")


def fittable_forms() -> dict[str, type[FittableForm]]:
    return {name: form for name, form in FORMS.items() if issubclass(form, FittableForm)}


def form_to_fit(form: str | Form) -> FittableForm:
    """A form given by name, with its default settings, or as an object."""
    if isinstance(form, FittableForm):
        return form
    choices = fittable_forms()
    if not isinstance(form, str) or form not in choices:
        raise InputError(f"Unknown form {form!r}. Choose one of: {', '.join(sorted(choices))}.")
    return choices[form]()
