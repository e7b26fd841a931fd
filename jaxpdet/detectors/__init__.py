"""Models of any network from its noise curves, and pdet by inclination and declination."""

from jaxpdet.detectors.emulation import fit_network
from jaxpdet.detectors.network import Detector, Network
from jaxpdet.detectors.noise import NoiseCurve
from jaxpdet.detectors.noise_files import read_noise
from jaxpdet.detectors.orientation import OrientedModel, oriented
from jaxpdet.detectors.sites import Site

__all__ = [
    "Detector",
    "Network",
    "NoiseCurve",
    "OrientedModel",
    "Site",
    "fit_network",
    "oriented",
    "read_noise",
]
