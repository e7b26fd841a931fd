"""Populations: their selection term, their likelihood, and what would be detected of them."""

from jaxpdet.population.events import Events, EventsEstimate
from jaxpdet.population.mock import expected_count, mock_catalog
from jaxpdet.population.population import ComponentSpins, Population
from jaxpdet.population.prediction import predict
from jaxpdet.population.reweighting import InjectionEstimate, InjectionTerm
from jaxpdet.population.selection import SelectionTerm
from jaxpdet.population.standard import DefaultSpins, GaussianChiEff, PowerLawPeak, PowerLawRate
from jaxpdet.population.volume import sensitive_volume

__all__ = [
    "ComponentSpins",
    "DefaultSpins",
    "Events",
    "EventsEstimate",
    "GaussianChiEff",
    "InjectionEstimate",
    "InjectionTerm",
    "Population",
    "PowerLawPeak",
    "PowerLawRate",
    "SelectionTerm",
    "expected_count",
    "mock_catalog",
    "predict",
    "sensitive_volume",
]
