"""Populations: their selection term, their likelihood, and what would be detected of them."""

from jaxpdet.population import _moved
from jaxpdet.population.describe.gridded import Interpolated, Pixels
from jaxpdet.population.describe.masses import BrokenPowerLawTwoPeaks, PowerLawPeak
from jaxpdet.population.describe.part import Part, Rule, Window
from jaxpdet.population.describe.population import Population
from jaxpdet.population.describe.rates import MadauDickinson, PowerLawRate
from jaxpdet.population.describe.spins import (
    AlignedSpins,
    ComponentSpins,
    DefaultSpins,
    GaussianChiEff,
    GaussianSpins,
)
from jaxpdet.population.forecast.mock import expected_count, mock_catalog
from jaxpdet.population.forecast.prediction import predict
from jaxpdet.population.forecast.volume import sensitive_volume
from jaxpdet.population.integrate.estimate import Estimate
from jaxpdet.population.integrate.term import SelectionTerm
from jaxpdet.population.reweight.events import Events, EventsEstimate
from jaxpdet.population.reweight.injections import InjectionEstimate, InjectionTerm

__all__ = [
    "AlignedSpins",
    "BrokenPowerLawTwoPeaks",
    "ComponentSpins",
    "DefaultSpins",
    "Estimate",
    "Events",
    "EventsEstimate",
    "GaussianChiEff",
    "GaussianSpins",
    "InjectionEstimate",
    "InjectionTerm",
    "Interpolated",
    "MadauDickinson",
    "Part",
    "Pixels",
    "Population",
    "PowerLawPeak",
    "PowerLawRate",
    "Rule",
    "SelectionTerm",
    "Window",
    "expected_count",
    "mock_catalog",
    "predict",
    "sensitive_volume",
]

_moved.register()
