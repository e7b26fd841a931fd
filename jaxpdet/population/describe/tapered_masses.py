"""What the LVK's mass models share: a continuum and Gaussian peaks in m1, under a taper."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpdet.kernels.arrays import Scalar, Values, between, constant, stacked, xp
from jaxpdet.kernels.derivatives import kept, reciprocal
from jaxpdet.kernels.pointwise import capped_exp, linear, log_over
from jaxpdet.population.describe.parameters import Parameters
from jaxpdet.population.describe.part import Rule, Window, inserted
from jaxpdet.population.describe.secondary import Secondary
from jaxpdet.population.describe.shapes import Gaussian
from jaxpdet.population.describe.taper import Taper

_NODES = 14  # on each smooth stretch of each component
_LOWEST = -1e30
_ONE = 1 + 1e-6  # 1, after rounding in float32


class Continuum(NamedTuple):
    """The broad component.

    Attributes:
        log_density: ln p(m1), of ln(m1 / a unit) and ln(the lowest primary mass / that unit).
        bends: the masses at which it turns.
        end: the mass at which it stops.
        share: its weight before the taper.
        has_norm: whether `log_density` is normalised already.
    """

    log_density: Callable[[Values, Scalar], Values]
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
    """p(m1) p(q given m1), both normalised, with the rule and the density that follow from them.

    Attributes:
        parameters: those of the model, which turn the results into NaN if they are impossible.
        continuum: the broad component of p(m1).
        peaks: its Gaussian components, with an axis for the peaks.
        peak_shares: their weights before the taper.
        taper: of the primary.
        high: no primary is heavier.
        secondary: p(q given m1).
    """

    parameters: Parameters
    continuum: Continuum
    peaks: Gaussian
    peak_shares: Float[Values, " peaks"]
    taper: Taper
    high: Values
    secondary: Secondary

    def rule(self, window: Window) -> Rule:
        # A primary that has no secondary counts in the norm, but not in the integral.
        inside = window.within(self.secondary.taper.low, np.inf)
        masses, weights, *_ = self._primaries(inside)
        (q,), shares, *_ = self.secondary.rule(window.given(masses), masses)
        return Rule((masses, q), kept(self.parameters.or_nan(weights)) * shares)

    def log_density(self, mass: Array, q: Array) -> Array:
        low = self.taper.low
        inside = (mass > low) & (mass * q > self.secondary.taper.low) & (q <= _ONE) & (q > 0)
        inside &= mass <= self.high * _ONE
        mass, q = jnp.where(mass > 0, mass, 1), jnp.where(q > 0, q, 1)

        top, mixed = self._mixture(mass)
        first, first_divisor = self.taper.log(mass)
        second, second_divisor = self.secondary.log_density(mass, q)
        density = top + first + second + log_over(mixed, first_divisor * second_divisor)
        return jnp.asarray(self.parameters.inside(density, inside))

    def _mixture(self, mass: Array) -> tuple[Values, Values]:
        """p(m1) / S(m1) as a pair, exp(`top`) `mixed`, where `top` has no gradient."""
        continuum, low = self.continuum, self.taper.low
        norms = self._primaries(Window(low, self.high, fineness=2.0))
        heights = self.peaks.held_height / (norms.peak_norms * self.peaks.width)
        shares = [continuum.share / norms.continuum_norm, *(self.peak_shares * heights)]
        shares = [share / norms.tapered_norm for share in shares]
        peaks = [Gaussian(*fields) for fields in zip(*self.peaks, strict=True)]
        broad = continuum.log_density(jnp.log(mass), xp.log(low))
        broad += jnp.where(mass <= continuum.end * _ONE, 0, -np.inf)
        # From another formula than the one below, or XLA would store each peak for both.
        logs = constant([broad, *(peak.log_height(peak.standard(mass)) for peak in peaks)])
        tops = map(jnp.add, logs, map(xp.log, constant(shares)))
        top = kept(jnp.maximum(reduce(jnp.maximum, tops), _LOWEST))
        logs = [broad, *(peak.log_shape(mass) for peak in peaks)]
        return top, linear(shares, [capped_exp(log - top) for log in logs])

    def _primaries(self, window: Window) -> _Primaries:
        """Each component has panels of its own, so none need resolve another.

        All panels share one array, which compiles into far fewer loops than one array for each.
        A panel is measured from the origin of its component, in that component's unit.
        """
        (low, width), continuum, peaks = self.taper, self.continuum, self.peaks
        bounds = [0.0, between(width, 0.0, continuum.end - low), continuum.end - low]
        for bend in continuum.bends:
            bounds = inserted(bend - low, bounds)
        count = len(self.peak_shares)
        owner = np.array([0] * (len(bounds) - 1) + [*range(1, count + 1)] * 2)
        is_peak, members = owner > 0, np.equal.outer(np.arange(count + 1), owner)

        def by_panel(broad: Scalar, narrow: Values) -> Float[Values, " panels"]:
            return xp.concatenate([broad + np.zeros(len(bounds) - 1), narrow, narrow])

        origin, unit = by_panel(low, peaks.centre), by_panel(low, peaks.width)
        sharpness = reciprocal(unit)
        broad, reach = stacked(bounds) * sharpness[0], peaks.reach
        split = between((low + width - peaks.centre) * sharpness[-count:], -reach, reach)
        start = xp.concatenate([broad[:-1], -reach, split])
        end = xp.concatenate([broad[1:], split, reach])

        def coordinate(x: Values) -> Values:
            return xp.where(is_peak, x, xp.log1p(xp.where(is_peak, 0, x)))

        both = window.beside(low, self.high).mapped(lambda x: (x[..., None] - origin) * sharpness)
        ends = kept(coordinate(both._ends(stacked([start, end]))))
        steps, widths = Window(-np.inf, np.inf, (), both.fineness).panels(list(ends), _NODES)
        logs = xp.where(is_peak, 0, steps)
        excess = (origin - low) + unit * xp.where(is_peak, steps, xp.expm1(logs))
        narrow = -steps * (steps / 2 + by_panel(0.0, peaks.offset))
        broad = logs + continuum.log_density(logs, 0.0)
        heights = widths * xp.exp(xp.where(is_peak, narrow, broad))
        sums = (heights[:, 0].sum(axis=0) * members).sum(axis=1)
        norms = xp.where((np.arange(count + 1) == 0) & continuum.has_norm, sharpness[0], sums)
        shares = xp.concatenate([continuum.share[None], self.peak_shares]) * reciprocal(norms)
        weights = kept(heights * self.taper(excess) * (shares[:, None] * members).sum(axis=0))
        norm = weights[:, 0].sum()
        masses, weights = kept((low + excess[:, -1]).ravel()), weights[:, -1] * reciprocal(norm)
        return _Primaries(masses, weights.ravel(), norms[0] * low, norms[1:], norm)
