"""The model: a fitted detection probability, its forms, and the shipped fits."""

from jaxpdet.model.batch import batch_pdet
from jaxpdet.model.catalog import combine
from jaxpdet.model.domain import Domain
from jaxpdet.model.model import Model
from jaxpdet.model.records import Uncertainty
from jaxpdet.model.shipped import load

__all__ = ["Domain", "Model", "Uncertainty", "batch_pdet", "combine", "load"]
