"""Spin models: the ways to give each body's spin, and those of the LVK's analyses."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxpdet.kernels.arrays import Scalar, Values, floats, on_device, summed_terms, xp
from jaxpdet.kernels.pointwise import capped_exp, linear, log_over
from jaxpdet.population.describe import shapes
from jaxpdet.population.describe.factors import Density
from jaxpdet.population.describe.parameters import Parameters
from jaxpdet.population.describe.part import Rule, Window

_TINY = 1e-18  # its inverse square, which gradients take, still fits in float32
_ONE = 1 + 1e-6  # 1, after rounding in float32
_NODES = 16


@dataclass(frozen=True, kw_only=True, eq=False)
class ComponentSpins:
    """Spins by their magnitudes and their tilts, which are independent, for `spins=`.

    A magnitude `a` is the dimensionless spin, from 0 to 1. A tilt is the angle between a spin and
    the orbital angular momentum. Body 1 is the heavier.

    Each attribute is a function that returns a log density, a `Part` or a numpyro distribution.
    One of a single variable, `lambda a: ...`, holds for each body independently. One of two is
    joint, and the name of its second argument ends in 2: `lambda a_1, a_2: ...`. A function may
    then ask for `m1`, `q` or `z` by name, as `Population` describes.

    Attributes:
        magnitudes: ln p(a), or ln p(a_1, a_2), on [0, 1].
        tilts: ln p(cos_tilt), or ln p(cos_tilt_1, cos_tilt_2), on [-1, 1]. Isotropic by default.
    """

    magnitudes: Density
    tilts: Density | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class AlignedSpins:
    """Spins along the orbital angular momentum, for `spins=`. chi_p is then 0.

    Attributes:
        components: ln p(spin_z) of each body independently, or ln p(spin_1z, spin_2z) of both,
            where body 1 is the heavier. Each is a dimensionless spin in [-1, 1], and is negative
            if it points against the orbit. Give a function, a `Part` or a numpyro distribution.
    """

    components: Density


class IsotropicTilt:
    """The part for one cos(tilt) that prefers no direction."""

    def __call__(self, cos_tilt: Values) -> float:
        return -math.log(2)

    def rule(self, window: Window) -> Rule:
        # In the angle, as a spin in the orbital plane goes as its sine.
        angles = window.mapped(lambda x: xp.arccos(-xp.clip(x, -1, 1)))
        nodes, widths = angles.panels([0.0, math.pi], _NODES)
        return Rule((-xp.cos(nodes),), widths * xp.sin(nodes) / 2)


class _CutGaussian(NamedTuple):
    """A Gaussian in one spin, normalised on [low, 1]."""

    parameters: Parameters
    mean: Scalar
    width: Scalar
    low: float

    def __call__(self, spin: ArrayLike) -> Array:
        x, (peak, height) = floats(spin), shapes.cut_gaussian(self.mean, self.width, self.low, 1.0)
        density = peak.log_shape(x, level=xp.log(height))
        return on_device(self.parameters.inside(density, (x >= self.low * _ONE) & (x <= _ONE)))

    def rule(self, window: Window) -> Rule:
        rule = shapes.truncated_gaussian(window, self.mean, self.width, self.low, 1.0, _NODES)
        return Rule(rule.nodes, self.parameters.or_nan(rule.weights))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class GaussianChiEff:
    """A Gaussian in chi_eff, cut to [-1, 1] and normalised there, for `spins=`.

    chi_eff is the mass-weighted mean of the two spins along the orbit. Call the model with
    chi_eff for ln p(chi_eff).

    Each parameter is one number, and may be traced; use `jax.vmap` for many sets of them. An
    impossible one raises `InputError` when the model is used, or gives NaN if it is traced.

    Attributes:
        mu: the centre, before the cut.
        sigma: the standard deviation, before the cut.
    """

    mu: ArrayLike
    sigma: ArrayLike

    def __call__(self, chi_eff: Float[ArrayLike, " *shape"]) -> Float[Array, " *shape"]:
        """ln p(chi_eff), in the shape of the argument. It is -inf outside [-1, 1]."""
        return self._gaussian()(chi_eff)

    def rule(self, window: Window) -> Rule:
        """Nodes and weights that integrate this density over a window. The term calls it for you.

        Args:
            window: the `Window` of chi_eff.

        Returns:
            A `Rule` in chi_eff.
        """
        return self._gaussian().rule(window)

    def _gaussian(self) -> _CutGaussian:
        p = Parameters(self, sigma="positive")
        return _CutGaussian(p, p.mu, p.sigma, -1.0)


@dataclass(frozen=True, kw_only=True, eq=False)
class DefaultSpins(ComponentSpins):
    """The LVK's Default spin model of GWTC-3 (arXiv:2111.03634), for `spins=`.

    It is a `ComponentSpins` in which each magnitude follows Beta(alpha_chi, beta_chi).

    Each parameter is one number, and may be traced; use `jax.vmap` for many sets of them. An
    impossible one raises `InputError` when the model is used, or gives NaN if it is traced.

    Attributes:
        alpha_chi: the first exponent of the Beta density. Below 1 that is infinite at a = 0.
        beta_chi: the second exponent. Below 1 the density is infinite at a = 1.
        zeta: in this share of binaries, the cosines of both tilts follow a Gaussian about 1. In
            the rest both tilts are isotropic.
        sigma_t: the standard deviation of that Gaussian, before it is cut to [-1, 1].
        magnitudes: the density of one magnitude, made from the parameters. `magnitudes(a)` is
            ln p(a).
        tilts: the density of both tilts. `tilts(cos_tilt_1, cos_tilt_2)` is its logarithm.
    """

    alpha_chi: ArrayLike
    beta_chi: ArrayLike
    zeta: ArrayLike
    sigma_t: ArrayLike
    magnitudes: Density = field(init=False, repr=False)
    tilts: Density = field(init=False, repr=False)

    def __post_init__(self) -> None:
        vars(self).update(magnitudes=self._magnitude, tilts=self._tilts)

    # Pickles of the first release ask for these two by name.
    _magnitude = property(lambda self: _BetaMagnitude(self))
    _tilts = property(lambda self: _PartlyAlignedTilts(self))


@dataclass(frozen=True, kw_only=True, eq=False)
class GaussianSpins(ComponentSpins):
    """The LVK's default spin model of GWTC-4.0 (arXiv:2508.18083), for `spins=`.

    It is a `ComponentSpins` in which each magnitude follows a Gaussian, cut to [0, 1].

    Each parameter is one number, and may be traced; use `jax.vmap` for many sets of them. An
    impossible one raises `InputError` when the model is used, or gives NaN if it is traced.

    Attributes:
        mu_chi: the centre of the Gaussian of the magnitudes, before the cut.
        sigma_chi: its standard deviation, before the cut.
        mu_t: the centre of a Gaussian in the cosine of a tilt, which is cut to [-1, 1].
        sigma_t: its standard deviation, before the cut.
        zeta: in this share of binaries both tilts follow it. In the rest both are isotropic.
        magnitudes: the density of one magnitude, made from the parameters. `magnitudes(a)` is
            ln p(a).
        tilts: the density of both tilts. `tilts(cos_tilt_1, cos_tilt_2)` is its logarithm.
    """

    mu_chi: ArrayLike
    sigma_chi: ArrayLike
    mu_t: ArrayLike
    sigma_t: ArrayLike
    zeta: ArrayLike
    magnitudes: Density = field(init=False, repr=False)
    tilts: Density = field(init=False, repr=False)

    def __post_init__(self) -> None:
        vars(self).update(magnitudes=_GaussianMagnitude(self), tilts=_PartlyAlignedTilts(self))


jax.tree_util.register_dataclass(DefaultSpins, ["alpha_chi", "beta_chi", "zeta", "sigma_t"], [])
jax.tree_util.register_dataclass(
    GaussianSpins, ["mu_chi", "sigma_chi", "mu_t", "sigma_t", "zeta"], []
)


@dataclass(frozen=True)
class _GaussianMagnitude:
    spins: GaussianSpins

    def __call__(self, a: Float[ArrayLike, " *shape"]) -> Float[Array, " *shape"]:
        return self._gaussian()(a)

    def rule(self, window: Window) -> Rule:
        return self._gaussian().rule(window)

    def _gaussian(self) -> _CutGaussian:
        p = Parameters(self.spins, sigma_chi="positive")
        return _CutGaussian(p, p.mu_chi, p.sigma_chi, 0.0)


@dataclass(frozen=True)
class _BetaMagnitude:
    spins: DefaultSpins

    def __call__(self, a: Float[ArrayLike, " *shape"]) -> Float[Array, " *shape"]:
        p, x = Parameters(self.spins, alpha_chi="positive", beta_chi="positive"), floats(a)
        logs = xp.log(xp.maximum(x, _TINY)), xp.log(xp.maximum(1 - x, _TINY))
        log_norm = gammaln(p.alpha_chi) + gammaln(p.beta_chi) - gammaln(p.alpha_chi + p.beta_chi)
        density = linear([p.alpha_chi - 1, p.beta_chi - 1, -log_norm], [*logs, 1.0])
        return on_device(p.inside(density, (x >= 0) & (x <= _ONE)))

    def rule(self, window: Window) -> Rule:
        p = Parameters(self.spins, alpha_chi="positive", beta_chi="positive")
        nodes, weights, *_ = shapes.beta(window, p.alpha_chi, p.beta_chi, 3 * _NODES)
        return Rule(nodes, p.or_nan(weights))


@dataclass(frozen=True)
class _PartlyAlignedTilts:
    """Two tilts that both follow one Gaussian, or else are both isotropic."""

    spins: DefaultSpins | GaussianSpins

    def _parameters(self) -> Parameters:
        p = Parameters(self.spins, zeta="in [0, 1]", sigma_t="positive")
        vars(p).setdefault("mu_t", 1.0)
        return p

    def __call__(
        self, cos_tilt_1: Float[ArrayLike, " *shape"], cos_tilt_2: Float[ArrayLike, " *shape"]
    ) -> Float[Array, " *shape"]:
        p, tilts = self._parameters(), (floats(cos_tilt_1), floats(cos_tilt_2))
        peak, height = shapes.cut_gaussian(p.mu_t, p.sigma_t, -1.0, 1.0)
        aligned, near, far = peak.log_shape(*tilts), p.zeta * height**2, (1 - p.zeta) / 4
        # The isotropic part keeps the sum from underflowing. Without it, the other is taken out.
        is_alone = xp.where(far > 0, 0.0, 1.0)
        shares = [xp.where(far > 0, near, far), xp.where(far > 0, far, near)]
        mixed = linear(shares, [capped_exp((1 - 2 * is_alone) * aligned), 1.0])
        is_inside = (abs(tilts[0]) <= _ONE) & (abs(tilts[1]) <= _ONE)
        return on_device(p.inside(is_alone * aligned + log_over(mixed), is_inside))

    def rule(self, window: Window) -> Rule:
        p = self._parameters()
        (peaked,), near, *_ = shapes.truncated_gaussian(
            window, p.mu_t, p.sigma_t, -1.0, 1.0, _NODES
        )
        (even,), far, *_ = IsotropicTilt().rule(window)
        nodes = xp.concatenate([peaked, even])
        is_peaked = np.arange(len(nodes)) < len(peaked)
        both = xp.concatenate([near, far])
        near, far = both * is_peaked, both * ~is_peaked
        products = (p.or_nan(p.zeta) * near, near), ((1 - p.zeta) * far, far)
        weights = summed_terms(first * second[:, None] for first, second in products)
        return Rule((nodes, nodes[:, None]), weights, products)
