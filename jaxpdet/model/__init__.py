"""The model: a fitted detection probability, its forms, and the shipped fits."""

from jaxpdet.model.batch import batch_pdet
from jaxpdet.model.catalog import combine
from jaxpdet.model.domain import Domain, Evidence
from jaxpdet.model.model import Model
from jaxpdet.model.records import Uncertainty
from jaxpdet.model.shipped import load
from jaxpdet.model.thresholds import FarDependence

__all__ = [
    "Domain",
    "Evidence",
    "FarDependence",
    "Model",
    "Uncertainty",
    "batch_pdet",
    "combine",
    "load",
]
