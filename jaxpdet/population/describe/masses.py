"""The LVK's mass models. Each is a pytree, a log density in (m1, q), and a `Part`.

Parameters are single numbers and may be traced; use `jax.vmap` for many sets of them.

Another model of a continuum and Gaussian peaks under a taper is one more class here, whose
`_masses` checks its parameters and describes it as `TaperedMasses`. That supplies its density, its
norm and its rule. A model of any other shape is one class with the two methods of `Part`.
"""

from dataclasses import dataclass, field
from typing import Protocol

import jax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxpdet.kernels.arrays import Scalar, Values, between, constant, on_device, stacked, xp
from jaxpdet.kernels.pointwise import linear
from jaxpdet.kernels.smooth import log_logistic
from jaxpdet.population.describe.parameters import Parameters
from jaxpdet.population.describe.part import Rule, Window
from jaxpdet.population.describe.secondary import Secondary
from jaxpdet.population.describe.shapes import Gaussian, log_power_law_norm
from jaxpdet.population.describe.taper import Taper
from jaxpdet.population.describe.tapered_masses import Continuum, TaperedMasses


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class PowerLawPeak:
    """The LVK's Power Law + Peak mass model (arXiv:2111.03634), for `masses=`.

    The heavier mass m1 follows a power law plus a Gaussian peak, and the mass ratio q = m2 / m1
    follows a power law. A taper takes both masses smoothly to zero at `m_min`. p(m1) is
    normalised, and so is p(q given m1). Masses are in the source frame, in Msun. Call the model
    with m1 and q for ln p(m1, q).

    Each parameter is one number, and may be traced; use `jax.vmap` for many sets of them. An
    impossible one raises `InputError` when the model is used, or gives NaN if it is traced.

    Attributes:
        alpha: the power law is m1^-alpha.
        beta_q: p(q given m1) follows q^beta_q.
        m_min: the least mass of either body.
        m_max: where the power law ends. The peak goes on to `m_limit`.
        lambda_peak: the share of the peak, from 0 to 1, before the taper.
        mu_m: the centre of the peak.
        sigma_m: the standard deviation of the peak.
        delta_m: the taper rises from 0 at m_min to 1 at m_min + delta_m.
        m_limit: no primary is heavier. The LVK's is 100. It cannot be traced.
        edge_width: 0 for the LVK's sharp end at m_max. Otherwise the power law ends as
            1 / (1 + exp[(m1 - m_max) / edge_width]). To sample m_max with HMC give about 1:
            a sum over samples has no gradient in a sharp edge. It cannot be traced.
    """

    alpha: ArrayLike
    beta_q: ArrayLike
    m_min: ArrayLike
    m_max: ArrayLike
    lambda_peak: ArrayLike
    mu_m: ArrayLike
    sigma_m: ArrayLike
    delta_m: ArrayLike
    m_limit: float = field(default=100.0, metadata={"static": True})
    edge_width: float = field(default=0.0, metadata={"static": True})

    @property
    def edges(self) -> dict[str, list[ArrayLike]]:
        """The masses, in Msun, at which the density jumps or turns fast, under "m1" and "m2".

        If you wrap this model in a function of your own, give these as the `edges` of the
        `Population`.
        """
        primary = [self.m_min, self.m_min + self.delta_m, self.m_max, self.m_limit]
        return {"m1": primary, "m2": [self.m_min]}

    @property
    def mass_limits(self) -> tuple[ArrayLike, ArrayLike]:
        """`(m_min, m_max)` in Msun, which the `mass_range` of a term must hold."""
        return self.m_min, self.m_max

    def __call__(
        self, mass_1_source: Float[ArrayLike, " *shape"], mass_ratio: Float[ArrayLike, " *shape"]
    ) -> Float[Array, " *shape"]:
        """The log density.

        Args:
            mass_1_source: m1, the heavier mass in the source frame, in Msun.
            mass_ratio: q = m2 / m1. It broadcasts with m1.

        Returns:
            ln p(m1, q), per Msun, in the shape of the arguments. It is -inf outside the support.
        """
        return _log_density(self, mass_1_source, mass_ratio)

    def rule(self, window: Window) -> Rule:
        """Nodes and weights that integrate this density over a window. The term calls it for you.

        Args:
            window: the `Window` of m1, in Msun, whose `given` is that of q.

        Returns:
            A `Rule` in m1 and q.
        """
        return self._masses().rule(window)

    def _masses(self) -> TaperedMasses:
        p = Parameters(
            self,
            m_min="positive",
            sigma_m="positive",
            lambda_peak="in [0, 1]",
            delta_m="at least 0",
            edge_width="at least 0",
        )
        p.require(
            (p.m_min < p.m_max) & (p.m_max <= p.m_limit),
            "Expected m_min < m_max <= m_limit; got {}, {} and {}. Raise m_limit for a heavier"
            " population.",
            *(self.m_min, self.m_max, self.m_limit),
        )
        log_norm, span = log_power_law_norm(-p.alpha, p.m_min, p.m_max), xp.log(p.m_max / p.m_min)

        def log_power_law(log_mass: Values, log_low: Scalar) -> Values:
            held, shift = constant(log_low), log_low - constant(log_low)
            x, level = log_mass - held, p.alpha * (span + shift) - log_norm
            density = linear([-p.alpha, level], [x, 1.0])
            if not self.edge_width:
                return density
            numbers = p.m_min * xp.exp(-shift) / p.edge_width, -p.m_max / p.edge_width
            return density + log_logistic(linear(numbers, [xp.exp(x), 1.0]))

        bends = [p.m_max + k * p.edge_width for k in (-6, 0)] if self.edge_width else []
        end = between(p.m_max + 30 * p.edge_width, 0.0, p.m_limit) if self.edge_width else p.m_max
        taper = Taper.of(p.m_min, p.delta_m)
        return TaperedMasses(
            parameters=p,
            continuum=Continuum(log_power_law, bends, end, share=1 - p.lambda_peak),
            peaks=Gaussian.of(p.mu_m[None], p.sigma_m[None], p.m_min, p.m_limit),
            peak_shares=p.lambda_peak[None],
            taper=taper,
            high=p.m_limit,
            secondary=Secondary(p.beta_q, taper),
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class BrokenPowerLawTwoPeaks:
    """The LVK's default mass model of GWTC-4.0 (arXiv:2508.18083), for `masses=`.

    The heavier mass m1 follows a broken power law plus two Gaussian peaks. Each of the three is
    normalised on [m1_low, m_high], and their sum is multiplied by the taper of `PowerLawPeak`.
    p(m1) is normalised, and so is p(q given m1), where q = m2 / m1. Masses are in the source
    frame, in Msun. Call the model with m1 and q for ln p(m1, q).

    Each parameter is one number, and may be traced; use `jax.vmap` for many sets of them. An
    impossible one raises `InputError` when the model is used, or gives NaN if it is traced.

    Attributes:
        alpha_1: the power law is m1^-alpha_1 below `m_break`.
        alpha_2: it is m1^-alpha_2 above `m_break`.
        m_break: the mass at which the two meet.
        mu_1: the centre of the first peak.
        sigma_1: the standard deviation of the first peak.
        mu_2: the centre of the second peak.
        sigma_2: the standard deviation of the second peak.
        lambda_0: the share of the power law, before the taper.
        lambda_1: the share of the first peak. The second has 1 - lambda_0 - lambda_1.
        m1_low: the least primary mass.
        delta_m1: the primary's taper rises from 0 at m1_low to 1 at m1_low + delta_m1.
        m2_low: the least secondary mass. A primary below it has no secondary, and is lost.
        delta_m2: the secondary's taper rises from 0 at m2_low to 1 at m2_low + delta_m2.
        beta_q: p(q given m1) follows q^beta_q, times the secondary's taper.
        m_high: no primary is heavier.
    """

    alpha_1: ArrayLike
    alpha_2: ArrayLike
    m_break: ArrayLike
    mu_1: ArrayLike
    sigma_1: ArrayLike
    mu_2: ArrayLike
    sigma_2: ArrayLike
    lambda_0: ArrayLike
    lambda_1: ArrayLike
    m1_low: ArrayLike
    delta_m1: ArrayLike
    m2_low: ArrayLike
    delta_m2: ArrayLike
    beta_q: ArrayLike
    m_high: ArrayLike = 300.0

    @property
    def mass_limits(self) -> tuple[ArrayLike, None]:
        """`(m2_low, None)`: a term's `mass_range` must hold m2_low, and may cut the heavy tail."""
        return self.m2_low, None

    def __call__(
        self, mass_1_source: Float[ArrayLike, " *shape"], mass_ratio: Float[ArrayLike, " *shape"]
    ) -> Float[Array, " *shape"]:
        """The log density.

        Args:
            mass_1_source: m1, the heavier mass in the source frame, in Msun.
            mass_ratio: q = m2 / m1. It broadcasts with m1.

        Returns:
            ln p(m1, q), per Msun, in the shape of the arguments. It is -inf outside the support.
        """
        return _log_density(self, mass_1_source, mass_ratio)

    def rule(self, window: Window) -> Rule:
        """Nodes and weights that integrate this density over a window. The term calls it for you.

        Args:
            window: the `Window` of m1, in Msun, whose `given` is that of q.

        Returns:
            A `Rule` in m1 and q.
        """
        return self._masses().rule(window)

    def _masses(self) -> TaperedMasses:
        p = Parameters(
            self,
            **dict.fromkeys(["m_break", "sigma_1", "sigma_2", "m1_low", "m2_low"], "positive"),
            **dict.fromkeys(["lambda_0", "lambda_1"], "in [0, 1]"),
            **dict.fromkeys(["delta_m1", "delta_m2"], "at least 0"),
        )
        rest = 1 - p.lambda_0 - p.lambda_1
        p.require(
            rest > -1e-6,
            "lambda_0 and lambda_1 must sum to at most 1, as the second peak has the rest; got {}"
            " and {}.",
            *(self.lambda_0, self.lambda_1),
        )
        p.require(
            (p.m1_low < p.m_high) & (p.m2_low < p.m_high),
            "m1_low and m2_low must be below m_high; got {}, {} and {}.",
            *(self.m1_low, self.m2_low, self.m_high),
        )
        rest = rest - constant(xp.minimum(rest, 0))  # rounding must not make it negative
        knee = xp.log(between(p.m_break, p.m1_low, p.m_high) / p.m1_low)

        def log_power_law(log_mass: Values, log_low: Scalar) -> Values:
            held = constant(knee + log_low)
            x, shift = log_mass - held, knee + log_low - held
            numbers = -p.alpha_1, -p.alpha_2, (p.alpha_1 - p.alpha_2) * shift, p.alpha_2 * shift
            below, above = xp.minimum(x, 0), xp.maximum(x, 0)
            return linear(numbers, [below, above, xp.where(x < 0, 1.0, 0.0), 1.0])

        means, widths = stacked([p.mu_1, p.mu_2]), stacked([p.sigma_1, p.sigma_2])
        return TaperedMasses(
            parameters=p,
            continuum=Continuum(log_power_law, [p.m_break], p.m_high, p.lambda_0, has_norm=False),
            peaks=Gaussian.of(means, widths, p.m1_low, p.m_high),
            peak_shares=stacked([p.lambda_1, rest]),
            taper=Taper.of(p.m1_low, p.delta_m1),
            high=p.m_high,
            secondary=Secondary(p.beta_q, Taper.of(p.m2_low, p.delta_m2)),
        )


class _Tapered(Protocol):
    """All that a model of this kind must supply. It must be a pytree too."""

    def _masses(self) -> TaperedMasses: ...


def _log_density(part: _Tapered, mass_1: ArrayLike, q: ArrayLike) -> Array:
    part._masses()  # outside jit, so that an impossible parameter is named
    return _compiled_log_density(part, on_device(mass_1), on_device(q))


@jax.jit
def _compiled_log_density(part: _Tapered, mass_1: Array, q: Array) -> Array:
    return part._masses().log_density(mass_1, q)
