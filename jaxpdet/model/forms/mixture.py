"""The form that Lorenzo-Medina and Dent publish with cbc_pdet 2, and a safe version of it."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxpdet.kernels.binary import Binary
from jaxpdet.kernels.sigmoid import Response
from jaxpdet.kernels.smooth import level_off
from jaxpdet.model.forms.base import Bound, Coefficients
from jaxpdet.model.forms.paper import FLOOR, PublishedForm, asymmetry_term


def _log_bump(log_mass: Array, centre: Array, width: Array) -> Array:
    return -jnp.square((log_mass - jnp.log(centre)) / width) / 2


@dataclass(frozen=True)
class Mixture(PublishedForm):
    """A falling exponential plus a log-normal bump in dmid, and a log-normal dip in emax.

    `ceiling` is the fraction of the run in which any detector was observing. It is held at O3's.
    """

    name = "mixture"
    held: ClassVar[tuple[str, ...]] = ("alpha", "ceiling")
    resolution = 1.5

    def start(self) -> dict[str, Any]:
        return (
            super().start()
            | {"B": 0.004, "L": 0.0, "C": 0.3, "mu": 200.0, "sigma": 0.8}
            | dict.fromkeys(["a01", "a11", "a21", "c01", "c11", "d11"], 0.0)
            | {"b1": 0.5, "muM": 400.0, "sigmaM": 0.5, "ceiling": 0.967}
        )

    def bounds(self) -> dict[str, Bound]:
        positive: dict[str, Bound] = dict.fromkeys(
            ["C", "mu", "sigma", "muM", "sigmaM"], (0.0, None)
        )
        return super().bounds() | positive | {"b1": (0.0, 1.0), "ceiling": (0.0, 1.0)}

    def prior_residuals(self, c: Coefficients) -> Array:
        # Where the data end before a bump does, its height, place and width run off together.
        start = self.start()
        sizes = [
            jnp.log(c[name] / start[name]) / 3 for name in ("C", "mu", "sigma", "muM", "sigmaM")
        ]
        depth = jnp.log(c["b1"] / (1 - c["b1"])) / 3
        return jnp.concatenate([super().prior_residuals(c), jnp.stack([*sizes, depth])])

    def _correction_mass(self, total_mass: Array) -> Array:
        return total_mass

    def response(self, c: Coefficients, binary: Binary) -> Response:
        log_total = jnp.log(binary.total_mass)
        decay = jnp.minimum(-c["B"] * binary.total_mass - c["L"] * log_total, 20)
        factor = jnp.exp(decay) + c["C"] * jnp.exp(_log_bump(log_total, c["mu"], c["sigma"]))
        mass = self._correction_mass(binary.total_mass)
        spin = (c["c01"] + c["c11"] * mass + c["d11"] * jnp.log(mass)) * binary.chi_eff
        emax = c["ceiling"] * (1 - c["b1"] * jnp.exp(_log_bump(log_total, c["muM"], c["sigmaM"])))
        return self._response(
            c, jnp.maximum(factor, FLOOR), asymmetry_term(c, mass, binary) + spin, emax
        )


@dataclass(frozen=True)
class LevelledMixture(Mixture):
    """The mixture form, with its mass-ratio and spin terms levelled off at high total mass.

    It equals `mixture` up to `exact_below` (Msun, detector frame). Unlevelled, the M^2 term wins
    in the end, and makes very heavy unequal binaries visible across the Universe.
    """

    name = "levelled-mixture"
    exact_below: float = 800.0
    level: float = 1000.0

    def _correction_mass(self, total_mass: Array) -> Array:
        return level_off(total_mass, self.exact_below, self.level)
