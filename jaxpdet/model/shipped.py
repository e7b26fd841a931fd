"""The fits that come with jaxpdet, and `load`."""

import os
from functools import cache
from pathlib import Path

from jaxpdet._support import PathLike, warn
from jaxpdet.errors import InputError
from jaxpdet.model.catalog import combine
from jaxpdet.model.model import Model, read_model

FITS = Path(__file__).parent / "fits"

FORECASTS = ("o5", "et", "ce", "et-ce")  # from noise curves
# A short name follows the recommended fit. The numbers behind a frozen name never change.
RECOMMENDED = {
    name: f"{name}-v2"
    for name in ("o1", "o2", "o3", "o3-precessing", "o4a", "o4b", "gwtc3", "gwtc4", "gwtc5")
} | {name: f"{name}-v1" for name in FORECASTS}
_CATALOGUES = {
    "gwtc3-v1": ("o1-v1", "o2-v1", "o3-v1"),
    "gwtc4-v1": ("o1-v1", "o2-v1", "o3-v1", "o4a-v1"),
    "gwtc5-v1": ("o1-v1", "o2-v1", "o3-v1", "o4a-v1", "o4b-v1"),
    "gwtc3-v2": ("o1-v2", "o2-v2", "o3-v2"),
    "gwtc4-v2": ("o1-observed-v2", "o2-observed-v2", "o3-v2", "o4a-gwtc4-v2"),
    "gwtc5-v2": ("o1-observed-v2", "o2-observed-v2", "o3-v2", "o4a-v2", "o4b-v2"),
}


def frozen_names() -> list[str]:
    """Every shipped fit, the recommended ones first."""
    names = {file.stem for file in FITS.glob("*.json")} | set(_CATALOGUES)
    return [*RECOMMENDED.values(), *sorted(names - set(RECOMMENDED.values()))]


@cache
def shipped_model(frozen_name: str) -> Model:
    if frozen_name in _CATALOGUES:
        return combine([shipped_model(run) for run in _CATALOGUES[frozen_name]], name=frozen_name)
    return read_model(FITS / f"{frozen_name}.json")


def load(model: PathLike, *, far_threshold: float | None = None) -> Model:
    """Load a shipped model by its name, or a saved fit by its path.

    Args:
        model: a name such as "o3" or "gwtc4", or the path of a file from `Model.save`. The command
            `jaxpdet models` lists the names. A short name follows the recommended fit, and may
            change with a release; a frozen one, such as "gwtc4-v2", never does. A shipped name wins
            over a file of that name: write such a file as "./o3".
        far_threshold: a false-alarm rate per year, as for `Model.at_far_threshold`. By default the
            model has that of its fit.

    Returns:
        A `Model`.

    Raises:
        InputError: if there is no such name or file, if the file is damaged or too new, or if the
            model does not cover the threshold.

    Warns:
        JaxpdetWarning: if the fit is known to be wrong, or did not converge.
    """
    if not isinstance(model, str | os.PathLike):
        raise InputError(f"Expected the name of a model or the path of a saved fit; got {model!r}.")
    name = RECOMMENDED.get(model, model) if isinstance(model, str) else None
    if name in frozen_names():
        loaded = shipped_model(name)
    elif Path(model).exists():
        loaded = read_model(model)
    else:
        raise InputError(
            f"{model} is neither a shipped model nor a file that exists. The recommended models "
            f"are {', '.join(RECOMMENDED)}; `jaxpdet models` lists all."
        )
    if "warning" in loaded.provenance:
        warn(loaded.provenance["warning"])
    return loaded if far_threshold is None else loaded.at_far_threshold(far_threshold)
