"""Injection campaigns: their draw laws, files and simulation."""

from jaxpdet.injections.campaign import Campaign, Candidates, DrawSamples
from jaxpdet.injections.download import download_injections
from jaxpdet.injections.draws import DrawLaw, SpinLaw
from jaxpdet.injections.laws import draw_law
from jaxpdet.injections.readers import read_injections
from jaxpdet.injections.readers.summaries import read_counts, read_volumes
from jaxpdet.injections.reference import reweighted
from jaxpdet.injections.simulation import simulate
from jaxpdet.injections.summaries import BinnedVolumes, FoundCounts

__all__ = [
    "BinnedVolumes",
    "Campaign",
    "Candidates",
    "DrawLaw",
    "DrawSamples",
    "FoundCounts",
    "SpinLaw",
    "download_injections",
    "draw_law",
    "read_counts",
    "read_injections",
    "read_volumes",
    "reweighted",
    "simulate",
]
