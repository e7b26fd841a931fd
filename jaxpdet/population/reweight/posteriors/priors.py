"""The sampling prior as a density in m1 (detector frame), q, luminosity distance and spins.

Each function takes priors under bilby's names, and raises `UnknownPriorError` if they do not serve.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxpdet.errors import InputError
from jaxpdet.injections.draws import Columns, SpinLaw
from jaxpdet.kernels.cosmology import Cosmology, distance_slope, host_redshift
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.inputs import DISTANCES
from jaxpdet.population.reweight import induced_spins
from jaxpdet.population.reweight.posteriors.bilby_priors import (
    COSMOLOGICAL,
    Prior,
    UnknownPriorError,
    distance_and_slope,
)
from jaxpdet.population.reweight.posteriors.stored import MASS_SHAPES, RATIOS

Priors = Mapping[str, Prior]
MASS_NAMES = (*MASS_SHAPES, *(f"{name}_source" for name in MASS_SHAPES), *RATIOS)
_FLAT = Prior("Uniform")
NAMED_MASSES = {
    "detector-components": {"mass_1": _FLAT, "mass_2": _FLAT},
    "source-components": {"mass_1_source": _FLAT, "mass_2_source": _FLAT},
    "chirp-mass-and-ratio": {"chirp_mass": _FLAT, "mass_ratio": _FLAT},
}
NAMED_DISTANCES = {
    "euclidean": "PowerLaw",
    "comoving": "UniformComovingVolume",
    "source-frame": "UniformSourceFrame",
}


class NoPriorError(UnknownPriorError):
    """The file names no prior, as opposed to one that cannot be read."""


class PriorFactor(NamedTuple):
    """The prior of the distance, of the masses or of the spins, at each sample."""

    log_density: Floats
    text: str
    laws: induced_spins.Laws | None = None


def named_distance(name: str, cosmology: Cosmology) -> dict[str, Prior]:
    arguments = {"alpha": 2, "cosmology": {"H0": cosmology.H0, "Om0": cosmology.Om0}}
    return {"luminosity_distance": Prior(NAMED_DISTANCES[name], arguments)}


def name_in_volume(priors: Priors) -> str | None:
    """What a user calls the distance prior among these, if it depends on a cosmology."""
    kinds = {priors[name].kind for name in DISTANCES if name in priors} & COSMOLOGICAL.keys()
    return next((name for name, kind in NAMED_DISTANCES.items() if kind in kinds), None)


def _sampled(priors: Priors, names: tuple[str, ...], count: int) -> list[str]:
    sampled = [name for name in names if name in priors and priors[name].is_sampled]
    if not sampled:
        raise NoPriorError
    if len(sampled) != count:
        raise UnknownPriorError(
            f"it has priors of {', '.join(sampled)}, where {count} are expected"
        )
    return sampled


def _text(priors: Priors, names: list[str]) -> str:
    return ", ".join(f"{name} {priors[name]}" for name in names)


def of_distance(priors: Priors, rows: Columns, cosmology: Cosmology) -> PriorFactor:
    (name,) = _sampled(priors, DISTANCES, 1)
    value, jacobian = rows["luminosity_distance"], np.ones(())
    if name != "luminosity_distance":
        z = host_redshift(cosmology, value)
        value, slope = distance_and_slope(cosmology, name, z)
        jacobian = slope / distance_slope(cosmology, z)
    return PriorFactor(
        priors[name].log_density(name, value) + np.log(jacobian), _text(priors, [name])
    )


def of_masses(priors: Priors, rows: Columns, cosmology: Cosmology) -> PriorFactor:
    """Given the distance, on which a prior in the source frame depends."""
    names = _sampled(priors, MASS_NAMES, 2)
    mass_1, q = rows["mass_1_detector"], rows["mass_2_detector"] / rows["mass_1_detector"]
    total, slopes = np.zeros(()), []
    for name in names:
        shape = (MASS_SHAPES | RATIOS)[name.removesuffix("_source")]
        scale = np.ones_like(q) if name in RATIOS else mass_1
        if name.endswith("_source"):
            scale = scale / (1 + host_redshift(cosmology, rows["luminosity_distance"]))
        value = scale * shape(q)
        by_q = scale * shape(q + 1e-20j).imag * 1e20  # a complex step, which is exact
        slopes.append((value / mass_1 * (name not in RATIOS), by_q))
        total = total + priors[name].log_density(name, value)
    with np.errstate(divide="ignore"):
        jacobian = np.log(np.abs(slopes[0][0] * slopes[1][1] - slopes[0][1] * slopes[1][0]))
    return PriorFactor(total + jacobian, _text(priors, names))


def of_spins(priors: Priors, rows: Columns) -> PriorFactor:
    """With the `SpinLaw` of each body, if the prior is one."""
    if "chi_eff" in rows:
        raise NoPriorError
    first, second = (_of_one_spin(priors, rows, body) for body in (1, 2))
    laws = first.laws and second.laws and (first.laws[0], second.laws[0])
    if laws and laws[0].axial == laws[1].axial:
        return of_laws(laws, rows)
    return PriorFactor(first.log_density + second.log_density, f"{first.text}, {second.text}")


def of_laws(laws: induced_spins.Laws, rows: Columns) -> PriorFactor:
    if laws[0].axial and rows.keys() & {"a_1", "chi_p"}:
        raise InputError("spin_prior is axial, but its spins are tilted.")
    q = rows["mass_2_detector"] / rows["mass_1_detector"]
    density = induced_spins.density(rows, q, laws)
    for body, law in enumerate(laws, start=1):
        size = np.abs(rows.get(f"a_{body}", rows.get(f"spin_{body}z", 0 * q)))
        density = np.where(size <= law.maximum * (1 + 1e-6), density, 0)
    texts = [
        f"{'uniform along the orbit' if law.axial else 'isotropic and uniform'} to {law.maximum:g}"
        if not (law.falloff or law.aligned_fraction)
        else str(law)
        for law in laws
    ]
    with np.errstate(divide="ignore"):
        return PriorFactor(np.log(density), ", and ".join(dict.fromkeys(texts)), laws)


def _of_one_spin(priors: Priors, rows: Columns, body: int) -> PriorFactor:
    size, along, plane = f"a_{body}", f"chi_{body}", f"chi_{body}_in_plane"
    tilts, law = (f"cos_tilt_{body}", f"tilt_{body}"), None
    if size not in rows:
        (name,) = _sampled(priors, (along, f"spin_{body}z"), 1)
        prior, (low, high) = priors[name], priors[name].ends
        if prior.kind == "Uniform" and 0 < -low == high <= 1:
            law = SpinLaw(maximum=high, axial=True)
        elif (largest := prior.largest_isotropic_spin) and min(-low, high) >= largest * (1 - 1e-6):
            law = SpinLaw(maximum=largest)
        log_density = prior.log_density(name, rows[f"spin_{body}z"])
        return PriorFactor(log_density, _text(priors, [name]), (law, law) if law else None)
    if along in priors and plane in priors and priors[plane].kind == "ConditionalChiInPlane":
        # bilby's way to sample an isotropic spin in cylindrical coordinates.
        if not (largest := priors[along].largest_isotropic_spin):
            raise UnknownPriorError(f"its prior of {along} is not that of an isotropic spin")
        law = SpinLaw(maximum=largest)
        return PriorFactor(np.full_like(rows[size], -np.log(2 * largest)), str(law), (law, law))
    names = _sampled(priors, (size,), 1) + _sampled(priors, tilts, 1)
    magnitude, tilt, cosine = priors[size], priors[names[1]], rows[tilts[0]]
    if names[1] == tilts[0]:
        log_tilt = tilt.log_density(names[1], cosine)
    else:
        angle = np.clip(np.arccos(np.clip(cosine, -1, 1)), 1e-8, np.pi - 1e-8)
        log_tilt = tilt.log_density(names[1], angle) - np.log(np.sin(angle))
    kind, ends = ("Uniform", (-1, 1)) if names[1] == tilts[0] else ("Sine", (0, np.pi))
    is_isotropic = tilt.kind == kind and np.allclose(tilt.ends, ends, atol=1e-2)
    if is_isotropic and magnitude.kind == "Uniform" and magnitude.ends[0] == 0:
        law = SpinLaw(maximum=magnitude.ends[1])
    log_density = magnitude.log_density(size, rows[size]) + log_tilt
    return PriorFactor(log_density, _text(priors, names), (law, law) if law else None)
