"""The few standard populations (arXiv:2111.03634). Each is a pytree and a log density.

Parameters are single numbers and may be traced; use `jax.vmap` for many sets of them.
"""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf, gammaln, log_ndtr
from jax.typing import ArrayLike

from jaxpdet.errors import InputError
from jaxpdet.kernels.cpu import log
from jaxpdet.kernels.quadrature import gauss_legendre
from jaxpdet.kernels.smooth import exprel
from jaxpdet.model.inputs import is_traced
from jaxpdet.population.population import ComponentSpins
from jaxpdet.population.taper import TAPER_END, taper_exponent, taper_integral

_TINY = 1e-18  # its inverse square, which gradients take, still fits in float32
_ONE = 1 + 1e-6  # 1, after rounding in float32

_RULES: dict[str, Any] = {
    "finite": lambda x: True,
    "positive": lambda x: x > 0,
    "at least 0": lambda x: x >= 0,
    "in [0, 1]": lambda x: 0 <= x <= 1,
}


def _check(part: Any, **expected: str) -> None:
    # Not in __post_init__: JAX builds these classes round gradients and batches too.
    for item in filter(lambda item: item.init, dataclasses.fields(part)):
        value, rule = getattr(part, item.name), expected.get(item.name, "finite")
        name = f"{item.name} of {type(part).__name__}"
        if np.ndim(value):
            raise InputError(
                f"{name} must be one number; got the shape {np.shape(value)}. Use jax.vmap for"
                " many populations."
            )
        if not is_traced(value) and not (math.isfinite(value) and _RULES[rule](float(value))):
            raise InputError(f"{name} must be {rule}; got {value}.")


def _floats(value: ArrayLike) -> Array:
    return jnp.asarray(value, jnp.result_type(value, 1.0))


def _softplus(x: Array) -> Array:
    return log(1 + jnp.exp(jnp.where(x > 0, -x, x))) + jnp.where(x > 0, x, 0)


def _between(x: Array, low: Any, high: Any) -> Array:
    """`jnp.clip`, but with the whole gradient on one side at a tie, which is also cheaper."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))


def _log_normal(x: Array, mean: Any, width: Any, low: Any, high: Any) -> Array:
    """ln of a Gaussian that is normalised on [low, high]."""
    ends = (jnp.stack([low, high]) - mean) / width
    # Mirrored so that the difference is of two small numbers, not of two near 1.
    lower, upper = log_ndtr(jnp.where(ends[0] > 0, -ends[::-1], ends))
    log_mass = upper + jnp.log(-jnp.expm1(lower - upper))
    return -0.5 * ((x - mean) * (1 / width)) ** 2 - (
        log_mass + jnp.log(width * math.sqrt(2 * math.pi))
    )


def _log_mixture(first: Array, second: Array, share: Any) -> Array:
    """ln[(1 - share) e^first + share e^second], for a finite `second`."""
    first_leads = first > second
    small = jnp.exp(jnp.where(first_leads, second - first, first - second))
    total = jnp.where(first_leads, 1 - share + share * small, (1 - share) * small + share)
    usable = total > _TINY  # else the leader has no share, and the other is all there is
    return jnp.log(jnp.where(usable, total, 1)) + jnp.where(first_leads == usable, first, second)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class PowerLawPeak:
    """The LVK's Power Law + Peak, for `masses=`: ln p(m1, q), source frame, masses in Msun.

    p(m1) is normalised, and so is p(q given m1). Both masses are tapered above `m_min`.
    The selection term is faster if the `Population` is given that `m_min` too.

    Attributes:
        alpha: the power law is m1^-alpha.
        beta_q: p(q given m1) follows q^beta_q.
        m_min: the least mass of either body.
        m_max: where the power law ends. The peak goes on to `m_limit`.
        lambda_peak: the share of the peak, before the taper.
        mu_m: the centre of the peak.
        sigma_m: its standard deviation.
        delta_m: the taper rises from 0 at m_min to 1 at m_min + delta_m.
        m_limit: no primary is heavier. The LVK's is 100.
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
    def edges(self) -> dict[str, list[Any]]:
        """Where the density jumps or turns fast. `SelectionTerm` splits its integrals there."""
        primary = [self.m_min, self.m_min + self.delta_m, self.m_max, self.m_limit]
        return {"m1": primary, "m2": [self.m_min]}

    def __call__(self, mass_1_source: ArrayLike, mass_ratio: ArrayLike) -> Array:
        """ln p(m1, q), and -inf outside its support. The arguments broadcast."""
        _check(
            self,
            m_min="positive",
            sigma_m="positive",
            lambda_peak="in [0, 1]",
            delta_m="at least 0",
            edge_width="at least 0",
        )
        low, high = _floats(self.m_min), _floats(self.m_max)
        known = not (is_traced(self.m_min) or is_traced(self.m_max))
        if known and not np.asarray(self.m_min) < np.asarray(self.m_max) <= self.m_limit:
            raise InputError(
                f"Expected m_min < m_max <= m_limit; got {self.m_min}, {self.m_max} and"
                f" {self.m_limit}. Raise m_limit for a heavier population."
            )
        density = self._log_density(_floats(mass_1_source), _floats(mass_ratio))
        return density + jnp.where(low < high, 0, jnp.nan)

    @jax.jit
    def _log_density(self, mass_1: Array, q: Array) -> Array:
        inside = (mass_1 * q > self.m_min) & (q <= _ONE) & (q > 0)
        inside &= mass_1 <= self.m_limit * _ONE
        mass_1, q = jnp.where(mass_1 > 0, mass_1, 1), jnp.where(q > 0, q, 1)
        # The primary's taper cancels against the one in the norm of the secondary.
        primary = self._log_untapered(mass_1) - self._log_secondary_norm(mass_1) - self._log_norm()
        secondary = self.beta_q * log(q) + self._log_taper(mass_1 * q)
        return jnp.where(inside, primary + secondary, -jnp.inf)

    @property
    def _width(self) -> Array:
        return jnp.maximum(self.delta_m, 1e-9)

    def _along_taper(self, mass: Array, end: float) -> Array:
        return _between((mass - self.m_min) * (1 / self._width), TAPER_END, end)

    def _log_taper(self, mass: Array) -> Array:
        return -_softplus(taper_exponent(self._along_taper(mass, 1 - TAPER_END)))

    def _log_untapered(self, mass: Array) -> Array:
        low, alpha = jnp.log(self.m_min), _floats(self.alpha)
        span = jnp.log(self.m_max) - low
        log_norm = low + jnp.log(span * exprel((1 - alpha) * span))
        power = -alpha * (jnp.log(mass) - low) - log_norm
        if self.edge_width:
            power -= _softplus((mass - self.m_max) * (1 / self.edge_width))
        else:
            power = jnp.where(mass <= self.m_max, power, -jnp.inf)
        peak = _log_normal(mass, self.mu_m, self.sigma_m, self.m_min, self.m_limit)
        return _log_mixture(power, peak, self.lambda_peak)

    def _log_norm(self) -> Array:
        # Panels that move with the features, so that each edge gets its true gradient.
        features = [self.m_min + self._width * k for k in (0, 0.5, 1)]
        features += [self.mu_m + _floats(self.sigma_m) * k for k in (-7, 7)]
        reach = (-16, 0, 16) if self.edge_width else (0,)
        features += [_floats(self.m_max) + self.edge_width * k for k in reach]
        edges = _between(jnp.stack([*features, self.m_limit]), self.m_min, self.m_limit)
        edges = jnp.log(jnp.sort(edges))[:, None]
        nodes, weights = gauss_legendre(32)
        spans = jnp.diff(edges, axis=0)
        mass = jnp.exp(edges[:-1] + spans * nodes)
        density = jnp.exp(self._log_untapered(mass) + self._log_taper(mass))
        return jnp.log(jnp.sum(spans * weights * mass * density))

    def _log_secondary_norm(self, mass_1: Array) -> Array:
        """ln of the integral of q^beta S(q m1) / S(m1) over q, for the taper S."""
        width, beta, t = self._width, _floats(self.beta_q), self._along_taper(mass_1, 1.0)
        reach = width / self.m_min
        tapered = reach * t * t * taper_integral(beta, reach, t) / (1 + reach * t)
        above = jnp.log(mass_1) - jnp.log(self.m_min + width)
        above = jnp.where(above > 0, above, 0)
        exponent = -(beta + 1) * above
        return jnp.log(tapered * jnp.exp(exponent) + above * exprel(exponent) + _TINY)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class PowerLawRate:
    """For `rate=`: R(z) / R(0) = (1 + z)^kappa, per comoving volume and source time."""

    kappa: ArrayLike

    def __call__(self, redshift: ArrayLike) -> Array:
        """ln R(z) / R(0)."""
        _check(self)
        return jnp.log1p(_floats(redshift)) * self.kappa


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class GaussianChiEff:
    """For `spins=`: a Gaussian in chi_eff, truncated to [-1, 1] and normalised there.

    Attributes:
        mu: its centre, before truncation.
        sigma: its standard deviation, likewise.
    """

    mu: ArrayLike
    sigma: ArrayLike

    def __call__(self, chi_eff: ArrayLike) -> Array:
        """ln p(chi_eff)."""
        _check(self, sigma="positive")
        return self._log_density(_floats(chi_eff))

    @jax.jit
    def _log_density(self, chi_eff: Array) -> Array:
        density = _log_normal(chi_eff, self.mu, self.sigma, -1.0, 1.0)
        return jnp.where(jnp.abs(chi_eff) <= 1, density, -jnp.inf)


@dataclass(frozen=True, kw_only=True, eq=False)
class DefaultSpins(ComponentSpins):
    """The LVK's Default spin model, for `spins=`.

    Attributes:
        alpha_chi: both magnitudes follow Beta(alpha_chi, beta_chi), non-singular above 1.
        beta_chi: see alpha_chi.
        zeta: in this share of binaries both cos tilts follow a Gaussian about 1. In the rest both
            are isotropic.
        sigma_t: the standard deviation of that Gaussian, before truncation to [-1, 1].
    """

    alpha_chi: ArrayLike
    beta_chi: ArrayLike
    zeta: ArrayLike
    sigma_t: ArrayLike
    magnitudes: Any = field(init=False, repr=False)
    tilts: Any = field(init=False, repr=False)

    def __post_init__(self) -> None:
        vars(self).update(magnitudes=self._magnitude, tilts=self._tilts)

    def _magnitude(self, a: Array) -> Array:
        _check(self, alpha_chi="positive", beta_chi="positive")
        alpha, beta = _floats(self.alpha_chi), _floats(self.beta_chi)
        logs = jnp.log(jnp.maximum(a, _TINY)), jnp.log(jnp.maximum(1 - a, _TINY))
        log_norm = gammaln(alpha) + gammaln(beta) - gammaln(alpha + beta)
        density = (alpha - 1) * logs[0] + (beta - 1) * logs[1] - log_norm
        return jnp.where((a >= 0) & (a <= _ONE), density, -jnp.inf)

    def _tilts(self, cos_tilt_1: Array, cos_tilt_2: Array) -> Array:
        _check(self, zeta="in [0, 1]", sigma_t="positive")
        width = _floats(self.sigma_t) * math.sqrt(2)
        log_norm = 2 * jnp.log(width * erf(2 / width) * math.sqrt(math.pi) / 2)
        aligned = -((cos_tilt_1 - 1) ** 2 + (cos_tilt_2 - 1) ** 2) * width**-2 - log_norm
        density = _log_mixture(jnp.full_like(aligned, math.log(1 / 4)), aligned, self.zeta)
        return jnp.where((abs(cos_tilt_1) <= _ONE) & (abs(cos_tilt_2) <= _ONE), density, -jnp.inf)


jax.tree_util.register_dataclass(DefaultSpins, ["alpha_chi", "beta_chi", "zeta", "sigma_t"], [])
