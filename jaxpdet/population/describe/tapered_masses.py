"""What the LVK's mass models share: a continuum and Gaussian peaks in m1, under a taper."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpdet.kernels.arrays import Values, between, log_weighted_sum, stacked, xp
from jaxpdet.kernels.derivatives import in_forward_mode, reciprocal
from jaxpdet.population.describe.parameters import Parameters
from jaxpdet.population.describe.part import Rule, Window, inserted
from jaxpdet.population.describe.shapes import Gaussian
from jaxpdet.population.describe.taper import Secondary, Taper

_NODES = 14  # on each smooth stretch of each component
_ONE = 1 + 1e-6  # 1, after rounding in float32


class Continuum(NamedTuple):
    """The broad component.

    Attributes:
        log_density: ln p(m1), of ln(m1 / the lowest primary mass).
        bends: the masses at which it turns.
        end: the mass at which it stops.
        share: its weight before the taper.
        has_norm: whether `log_density` is normalised already.
    """

    log_density: Callable[[Values], Values]
    bends: Sequence[Values]
    end: Values
    share: Values
    has_norm: bool = True


class _Primaries(NamedTuple):
    masses: Float[Values, " n"]
    weights: Float[Values, " n"]
    continuum_norm: Values | float
    peak_norms: Float[Values, " peaks"]  # in standard units
    tapered_norm: Values


@dataclass(frozen=True, kw_only=True)
class TaperedMasses:
    parameters: Parameters
    continuum: Continuum
    peaks: Gaussian  # with an axis for the peaks
    peak_shares: Float[Values, " peaks"]
    taper: Taper
    high: Values
    secondary: Secondary

    def rule(self, window: Window) -> Rule:
        # A primary that has no secondary counts in the norm, but not in the integral.
        inside = window.within(self.secondary.taper.low, np.inf)
        masses, weights = in_forward_mode(lambda: self._primaries(inside)[:2])
        (q,), shares, _ = self.secondary.rule(window.given(masses), masses)
        return Rule((masses, q), self.parameters.or_nan(weights) * shares)

    def log_density(self, mass: Array, q: Array) -> Array:
        low = self.taper.low
        inside = (mass > low) & (mass * q > self.secondary.taper.low) & (q <= _ONE) & (q > 0)
        inside &= mass <= self.high * _ONE
        mass, q = jnp.where(mass > 0, mass, 1), jnp.where(q > 0, q, 1)

        norms = self._primaries(Window(low, self.high, fineness=2.0))
        broad = self.continuum.log_density(jnp.log(mass) - xp.log(low))
        broad = jnp.where(mass <= self.continuum.end * _ONE, broad, -np.inf)
        terms = [(self.continuum.share, broad - xp.log(norms.continuum_norm))]
        for index, share in enumerate(self.peak_shares):
            peak = Gaussian(*(x[index] for x in self.peaks))
            log_norm = xp.log(norms.peak_norms[index] * peak.width)
            terms.append((share, peak.log_height(peak.standard(mass)) - log_norm))
        primary = log_weighted_sum(terms) + self.taper.log(mass - low) - xp.log(norms.tapered_norm)
        density = jnp.where(inside, primary + self.secondary.log_density(mass, q), -np.inf)
        return jnp.asarray(self.parameters.or_nan(density))

    def _primaries(self, window: Window) -> _Primaries:
        """Each component has nodes of its own, so none need resolve another."""
        (low, width), continuum, peaks = self.taper, self.continuum, self.peaks
        both = window.beside(low, self.high)

        bounds = [low, between(low + width, low, continuum.end), continuum.end]
        for bend in continuum.bends:
            bounds = inserted(bend, bounds)
        # All in one array, as each logarithm would be compiled by itself.
        ends = [between(x, both.low, both.high) for x in bounds]
        in_logs = xp.log(stacked(ends) * reciprocal(low))
        cuts = tuple(xp.log(xp.maximum(x, 1e-9) / low) for x in both.cuts)
        logs, widths = Window(-np.inf, np.inf, cuts, both.fineness).panels(list(in_logs), _NODES)
        logs, widths = logs.T, widths.T  # XLA vectorises along the last axis
        stretch = xp.exp(logs)
        broad = widths * low * stretch * xp.exp(continuum.log_density(logs))
        continuum_norm = 1.0 if continuum.has_norm else broad[0].sum()
        broad = broad * self.taper(low * (stretch - 1))

        steps, heights = Gaussian(*(x[:, None] for x in peaks)).panels(both, _NODES, [low + width])
        steps, heights = steps.T, heights.T
        peak_norms = heights[0].sum(axis=-1)
        excess = (peaks.centre - low)[:, None] + peaks.width[:, None] * steps
        heights = heights * self.taper(excess)

        shares = (
            continuum.share * reciprocal(continuum_norm),
            self.peak_shares * reciprocal(peak_norms),
        )
        norm = shares[0] * broad[0].sum() + (shares[1] * heights[0].sum(axis=-1)).sum()
        masses = xp.concatenate([low * stretch[-1], *(low + excess[-1])])
        weights = xp.concatenate([shares[0] * broad[-1], *(shares[1][:, None] * heights[-1])])
        return _Primaries(masses, weights * reciprocal(norm), continuum_norm, peak_norms, norm)
