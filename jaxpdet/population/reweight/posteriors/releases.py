"""The LVK's layouts: GWTC-1's, and PESummary's, which every later catalogue has."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxpdet._hdf5 import rows_of
from jaxpdet._support import as_text
from jaxpdet.errors import InputError
from jaxpdet.kernels.cosmology import Cosmology
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.inputs import DISTANCES
from jaxpdet.population.reweight.posteriors.bilby_priors import (
    COSMOLOGICAL,
    Prior,
    UnknownPriorError,
    read_cosmology,
)
from jaxpdet.population.reweight.posteriors.priors import MASS_NAMES, NAMED_MASSES, named_distance
from jaxpdet.population.reweight.posteriors.stored import Stored
from jaxpdet.tables.base import listed

if TYPE_CHECKING:
    import h5py

_GWTC1_COLUMNS = {
    "mass_1": "m1_detector_frame_Msun",
    "mass_2": "m2_detector_frame_Msun",
    "luminosity_distance": "luminosity_distance_Mpc",
    "a_1": "spin1",
    "a_2": "spin2",
    "cos_tilt_1": "costilt1",
    "cos_tilt_2": "costilt2",
}
# Of GWTC-2 to GWTC-3, each of which was released both as sampled and reweighted in distance.
_RELEASE_LABEL = re.compile(r"C0\d:|PublicationSamples|(Precessing|Aligned|Zero)Spin")
_IS_REWEIGHTED = re.compile(r"(?<![a-z])(cosmo|comoving)(?![a-z])", re.IGNORECASE)
_IS_AS_SAMPLED = re.compile(r"(?<![a-z])no[-_]?cosmo(?![a-z])", re.IGNORECASE)


def chosen(labels: Sequence[str], analysis: str | Sequence[str] | None) -> str:
    """The only analysis, or the first of those asked for that the file holds."""
    if analysis is None and len(labels) == 1:
        return labels[0]
    wanted = [analysis] if isinstance(analysis, str) else list(analysis or [])
    if found := [label for label in wanted if label in labels]:
        return found[0]
    problem = f"It has no analysis {listed(wanted)}" if wanted else "It has several analyses"
    raise InputError(
        f"{problem}. Choose among {listed(labels)} with analysis=, which takes a name, a list in"
        " order of preference, or a dict by event."
    )


def _fields(node: "h5py.HLObject | None") -> tuple[str, ...]:
    return getattr(getattr(node, "dtype", None), "names", None) or ()


def gwtc1_analyses(root: "h5py.Group", analysis: str | Sequence[str] | None) -> list[str]:
    """Its posteriors. Its draws from the prior count only if they are asked for."""
    has_layout = (name for name in root if _GWTC1_COLUMNS["mass_1"] in _fields(root.get(name)))
    return [name for name in has_layout if "prior" not in name or name == analysis]


def from_gwtc1(root: "h5py.Group", label: str) -> Stored:
    """These files name no prior. The release has one, but for the largest spins."""
    priors = named_distance("euclidean", Cosmology()) | NAMED_MASSES["detector-components"]
    origins = dict.fromkeys(["distance", "mass"], "as in all of GWTC-1")
    draws = root.get(label.replace("posterior", "prior")) or root.get("prior")
    if {"spin1", "spin2"} <= set(_fields(draws)) and len(draws) >= 1000:
        origins["spin"] = "as in all of GWTC-1, with the ends of its prior samples"
        for body in "12":
            largest = float(np.ceil(100 * draws[f"spin{body}"].max() - 1e-6)) / 100
            priors[f"a_{body}"] = Prior("Uniform", {"minimum": 0, "maximum": largest})
            priors[f"cos_tilt_{body}"] = Prior("Uniform", {"minimum": -1, "maximum": 1})
            # GW170817's prior samples, unlike its posteriors, have a sine too many in each tilt.
            if "prior" in label and np.mean(root[label][f"costilt{body}"] ** 2) < 0.29:
                semicircle = {"alpha": 1.5, "beta": 1.5, "minimum": -1, "maximum": 1}
                priors[f"cos_tilt_{body}"] = Prior("Beta", semicircle)
                origins["spin"] = "as these prior samples have it, which is not isotropic"

    def read(names: Sequence[str]) -> dict[str, Floats]:
        rows = rows_of(root[label], fields=[_GWTC1_COLUMNS[name] for name in names])
        return {name: rows[_GWTC1_COLUMNS[name]] for name in names}

    names = [name for name, own in _GWTC1_COLUMNS.items() if own in _fields(root[label])]
    return Stored(label=f"GWTC-1 {label}", names=names, read=read, priors=priors, origins=origins)


def pesummary_analyses(root: "h5py.Group") -> list[str]:
    groups = (name for name in root if hasattr(root.get(name), "keys"))
    return [name for name in groups if "posterior_samples" in root[name]]


def from_pesummary(root: "h5py.Group", label: str, file: Path) -> Stored:
    group = root[label]
    samples = group["posterior_samples"]
    if not (names := _fields(samples)):  # the older form, a matrix
        names = tuple(map(as_text, samples["parameter_names"][()]))

    def read(wanted: Sequence[str]) -> dict[str, Floats]:
        if not _fields(samples):
            return {name: samples["samples"][:, names.index(name)] for name in wanted}
        rows = rows_of(samples, fields=wanted)
        return {name: rows[name] for name in wanted}

    stored = Stored(label=f"PESummary {label}", names=names, read=read, priors=_analytic(group))
    with suppress(UnknownPriorError):
        stored.cosmology = read_cosmology(_word(group, "meta_data/meta_data/cosmology"))
    _correct_distance_prior(stored, group, file, is_release=bool(_RELEASE_LABEL.match(label)))
    if not any(name in stored.priors for name in MASS_NAMES):
        others = {name: _analytic(root[name]) for name in pesummary_analyses(root)}
        if said := [name for name, priors in others.items() if priors.keys() & set(MASS_NAMES)]:
            shown = (*MASS_NAMES, "a_1", "a_2", "chi_1", "chi_2")
            stored.hint += (
                f" Its analysis {said[0]} has: "
                + ", ".join(
                    f"{name} {prior} to {prior.ends[1]:g}"
                    for name, prior in others[said[0]].items()
                    if name in shown and prior.is_sampled
                )
                + "."
            )
    return stored


def _word(group: "h5py.Group", path: str) -> str | None:
    """PESummary keeps a string as an array of one."""
    node = group.get(path)
    return as_text(np.ravel(node[()])[0]) if getattr(node, "size", None) == 1 else None


def _analytic(group: "h5py.Group") -> dict[str, Prior]:
    names = group["priors/analytic"] if hasattr(group.get("priors/analytic"), "keys") else ()
    words = {name: _word(group, f"priors/analytic/{name}") for name in names}
    return {name: Prior.of(word) for name, word in words.items() if word not in (None, "None")}


def _correct_distance_prior(
    stored: Stored, group: "h5py.Group", file: Path, *, is_release: bool
) -> None:
    """A file whose samples were reweighted in distance keeps the prior of the sampler."""
    said = {name: stored.priors.pop(name) for name in DISTANCES if name in stored.priors}
    own = said.values()
    is_euclidean = [(x.kind, x.number("alpha")) for x in own if x.is_sampled] == [("PowerLaw", 2)]
    is_cosmological = any(prior.kind in COSMOLOGICAL for prior in own)
    marker = _word(group, "meta_data/meta_data/reweighting")
    if marker == "uniform_in_comoving_volume" and is_euclidean:
        # In spite of its name, that option weights by comoving volume and source-frame time.
        stored.priors |= named_distance("source-frame", read_cosmology("Planck15"))
        stored.origins["distance"] = "as PESummary reweighted it"
    elif marker not in (None, "None"):
        stored.hint = f"Its samples were reweighted with PESummary's {marker}."
    elif is_cosmological or (_IS_AS_SAMPLED.search(file.name) and said):
        stored.priors |= said
    elif is_release and _IS_AS_SAMPLED.search(file.name):
        stored.priors |= named_distance("euclidean", Cosmology())
        stored.origins["distance"] = "as the LVK's nocosmo files have it"
    elif is_release and (tag := _IS_REWEIGHTED.search(file.name)):
        stored.priors |= named_distance("source-frame", Cosmology())
        stored.origins["distance"] = f"to which the LVK reweighted its {tag[0]} files"
    elif is_release or _IS_REWEIGHTED.search(file.name):
        stored.hint = (
            "Nothing inside a file shows if the LVK reweighted it, so a stored distance prior may"
            ' be stale. Its cosmo and comoving files, and those of O4, are "source-frame"; its'
            ' nocosmo files, and the plain ones of GWTC-2, are "euclidean".'
        )
    else:
        stored.priors |= said
