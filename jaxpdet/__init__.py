"""Gravitational-wave detection probabilities and selection terms in JAX."""

from jaxpdet._version import __version__
from jaxpdet.errors import JaxpdetError, JaxpdetWarning
from jaxpdet.fitting import fit
from jaxpdet.injections import Campaign, read_injections
from jaxpdet.kernels.cosmology import Cosmology
from jaxpdet.model import Model, combine, load
from jaxpdet.population import Population, SelectionTerm, predict, sensitive_volume

__all__ = [
    "Campaign",
    "Cosmology",
    "JaxpdetError",
    "JaxpdetWarning",
    "Model",
    "Population",
    "SelectionTerm",
    "__version__",
    "combine",
    "fit",
    "load",
    "predict",
    "read_injections",
    "sensitive_volume",
]
