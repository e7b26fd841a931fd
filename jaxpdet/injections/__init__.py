"""Injection campaigns: their draw laws, files and simulation."""

from jaxpdet.injections.campaign import Campaign, DrawSamples
from jaxpdet.injections.download import download_injections
from jaxpdet.injections.draws import DrawLaw, SpinLaw
from jaxpdet.injections.laws import draw_law
from jaxpdet.injections.readers import read_injections
from jaxpdet.injections.reference import reweighted
from jaxpdet.injections.simulation import simulate

__all__ = [
    "Campaign",
    "DrawLaw",
    "DrawSamples",
    "SpinLaw",
    "download_injections",
    "draw_law",
    "read_injections",
    "reweighted",
    "simulate",
]
