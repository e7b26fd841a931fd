"""The modules under which the first release knew our classes, as its pickles name them."""

import sys
from types import ModuleType

from jaxpdet.population.describe import factors, masses, population, rates, spins
from jaxpdet.population.integrate import integrator, term, windows
from jaxpdet.population.reweight import events, importance, injections

_HELD: dict[str, list[type]] = {
    "events": [events.Events, events.EventsEstimate],
    "factors": [factors.Factor],
    "grids": [windows.Box],
    "importance": [importance.Importance],
    "integrator": [integrator.Integrator],
    "population": [population.Population, spins.ComponentSpins],
    "reweighting": [injections.InjectionTerm, injections.InjectionEstimate],
    "selection": [term.SelectionTerm],
    "standard": [masses.PowerLawPeak, rates.PowerLawRate, spins.DefaultSpins, spins.GaussianChiEff],
}


def register() -> None:
    for name, classes in _HELD.items():
        module = ModuleType(f"{__package__}.{name}")
        vars(module).update({each.__name__: each for each in classes})
        sys.modules[module.__name__] = module
    vars(sys.modules[f"{__package__}.population"])["_isotropic"] = spins.IsotropicTilt()
