"""Gravitational-wave detection probabilities and selection terms in JAX."""

from jaxpdet._version import __version__
from jaxpdet.errors import JaxpdetError, JaxpdetWarning
from jaxpdet.fitting import fit
from jaxpdet.injections import Campaign, DrawLaw, simulate
from jaxpdet.kernels.cosmology import Cosmology
from jaxpdet.model.combine import combine
from jaxpdet.model.model import Model
from jaxpdet.model.shipped import load

__all__ = [
    "Campaign",
    "Cosmology",
    "DrawLaw",
    "JaxpdetError",
    "JaxpdetWarning",
    "Model",
    "__version__",
    "combine",
    "fit",
    "load",
    "simulate",
]
