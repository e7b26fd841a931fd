"""VT as a plain sum over found injections, with no fit: the check on `SelectionTerm`."""

import math
from typing import NamedTuple, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdet._devices import Devices
from jaxpdet._support import warn
from jaxpdet.errors import InputError
from jaxpdet.injections.campaign import Campaign
from jaxpdet.injections.draws import DrawLaw, SpinLaw
from jaxpdet.kernels.cpu import BLOCK
from jaxpdet.population.describe.population import Population
from jaxpdet.population.describe.universe import TermKeywords
from jaxpdet.population.reweight.blocks import in_blocks
from jaxpdet.population.reweight.importance import Importance
from jaxpdet.population.reweight.induced_spins import spin_laws


class InjectionEstimate(NamedTuple):
    """A sum over injections and its Monte Carlo noise, from `InjectionTerm.estimate`.

    Attributes:
        log_vt: ln of VT in Gpc^3 yr.
        log_vt_variance: Var(ln VT). Var(VT) is VT^2 times this. The share of the selection term in
            Var(ln L) is this times the square of the number of events: the number observed if the
            rate is marginalised, and the number expected if it is sampled.
        n_eff: the effective number of injections, VT^2 / Var(VT). It is customary to ask for four
            times the number of events.
    """

    log_vt: Array
    log_vt_variance: Array
    n_eff: Array


class InjectionTerm:
    """The selection term by reweighting the found injections of a campaign.

    It counts only what the campaign could draw: any part of a population beyond the draw law's
    masses, spins or redshifts is left out, and its variance does not show that.

    Args:
        campaign: a `Campaign`, with its `log_draw_density`. Its weights are applied.
        mass_range: (lowest, highest) source-frame mass of either body, in Msun. The population
            ends there. By default, where the draws do.
        z_max: the redshift at which the population ends, likewise.
        draw_spins: the `SpinLaw` of each body's spin, or a pair. Needed only for a population in
            fewer spin coordinates than the rows have, when the campaign has no `DrawLaw`. The spin
            coordinates that the population leaves open then follow that law.
        devices: "all", or a list of JAX devices, to share the rows among.

    Raises:
        InputError: if the campaign has no `log_draw_density`, or drew its spins from another law.

    Warns:
        JaxpdetWarning: if `mass_range` or `z_max` reaches beyond the injections.
    """

    _drawn_z_max = math.inf  # unless the campaign has a draw law

    def __init__(
        self,
        campaign: Campaign,
        *,
        mass_range: tuple[float, float] | None = None,
        z_max: float | None = None,
        draw_spins: SpinLaw | tuple[SpinLaw, SpinLaw] | None = None,
        devices: Devices = None,
    ) -> None:
        if not isinstance(campaign, Campaign):
            raise InputError(
                f"Expected a Campaign, as from read_injections; got {type(campaign).__name__}."
            )
        if campaign.log_draw_density is None:
            raise InputError(
                "Reweighting needs the density that each injection was drawn with. Give the "
                "campaign its log_draw_density, or its draw law and component spins."
            )
        laws = spin_laws(draw_spins, "draw_spins")
        if isinstance(campaign.draw, DrawLaw):
            own = campaign.draw.spin_1, campaign.draw.spin_2
            if laws not in (None, own):
                raise InputError(f"The campaign drew its spins from {own}. Leave out draw_spins.")
            laws = own if campaign.draw._spin_columns else None
            self._drawn_z_max = campaign.draw.z_max
        self._total = campaign.total_generated
        self._log_scale = math.log(campaign.observing_time / self._total)
        with np.errstate(divide="ignore"):
            log_density = campaign.log_draw_density - np.log(campaign.row_weights)
        # Whole blocks stay in vector instructions.
        index, is_real, _ = in_blocks(np.array([len(campaign)]), BLOCK)
        self._importance = Importance(
            {name: column[index] for name, column in campaign.found.items()},
            np.where(is_real, log_density[index], np.inf),
            cosmology=campaign.cosmology,
            laws=[laws] * len(index),
            keyword="draw_spins",
            devices=devices,
        ).within(mass_range, z_max)
        self._check_reach(*(self._importance.limits[name] for name in ("mass_range", "z_max")))

    def estimate(
        self, population: Population | None = None, **keywords: Unpack[TermKeywords]
    ) -> InjectionEstimate:
        """`log_vt` with its variance and effective number of injections.

        Args:
            population: a `Population`.
            **keywords: its keywords in its place, and any cosmology, as for
                `SelectionTerm.log_vt`.

        Returns:
            An `InjectionEstimate`, whose fields are scalars.
        """
        groups = np.zeros(len(self._importance._log_density), int)
        log_sum, squares = self._importance.log_sums(population, keywords, groups)
        variance = jnp.maximum(squares[0] - 1 / self._total, 0)
        return InjectionEstimate(log_sum[0] + self._log_scale, variance, 1 / variance)

    def log_vt(
        self, population: Population | None = None, **keywords: Unpack[TermKeywords]
    ) -> Array:
        """ln of a population's VT in Gpc^3 yr.

        A sum over rows is a staircase in a sharp edge, so the gradient there misses the edge.

        Args:
            population: a `Population`.
            **keywords: its keywords in its place, and any cosmology, as for
                `SelectionTerm.log_vt`.

        Returns:
            A scalar. It is -inf if no injection lies inside the population.

        Raises:
            InputError: if the injections' spins cannot be converted to the population's, or if
                the population holds a point mass.
        """
        return self.estimate(population, **keywords).log_vt

    def _check_reach(self, mass_range: tuple[float, float] | None, z_max: float | None) -> None:
        rows, gaps = self._importance._rows, []
        lightest, heaviest = rows["mass_2_source"].min(), rows["mass_1_source"].max()
        low, high = mass_range or (lightest, heaviest)
        if low < lightest / 1.1 or high > 1.1 * heaviest:
            gaps.append(
                f"mass_range is {low:g} to {high:g} Msun, but the found injections span"
                f" {lightest:.4g} to {heaviest:.4g}."
            )
        if z_max and z_max > self._drawn_z_max:
            gaps.append(f"z_max is {z_max:g}, but the draws end at {self._drawn_z_max:g}.")
        if gaps:
            warn(" ".join([*gaps, "Any of the population beyond them is left out of VT."]))
