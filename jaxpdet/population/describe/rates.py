"""How the merger rate evolves. Each is a pytree, and gives ln R(z) / R(0)."""

from dataclasses import dataclass

import jax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxpdet.kernels.arrays import floats, on_device, xp
from jaxpdet.kernels.pointwise import linear
from jaxpdet.kernels.smooth import log_logistic
from jaxpdet.population.describe.parameters import Parameters


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class PowerLawRate:
    """A merger rate that grows as R(z) / R(0) = (1 + z)^kappa, for `rate=`.

    R is per comoving volume and source-frame time. Call the model with z for ln R(z) / R(0).

    Attributes:
        kappa: the exponent: one number, which may be traced. 0 is a constant rate.
    """

    kappa: ArrayLike

    def __call__(self, redshift: Float[ArrayLike, " *shape"]) -> Float[Array, " *shape"]:
        """The log rate.

        Args:
            redshift: an array of any shape.

        Returns:
            ln R(z) / R(0), in the same shape.
        """
        return on_device(linear([Parameters(self).kappa], [xp.log1p(floats(redshift))]))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class MadauDickinson:
    """A merger rate that rises and then falls, as star formation does, for `rate=`.

    R(z) follows (1 + z)^gamma / (1 + [(1 + z) / (1 + z_peak)]^kappa), per comoving volume and
    source-frame time. Call the model with z for ln R(z) / R(0). The names are those of
    gwpopulation. Each parameter is one number, and may be traced.

    Attributes:
        gamma: the exponent at low redshift.
        kappa: by how much the exponent falls beyond the peak.
        z_peak: about the redshift at which the rate peaks. It cannot be negative.
    """

    gamma: ArrayLike
    kappa: ArrayLike
    z_peak: ArrayLike

    def __call__(self, redshift: Float[ArrayLike, " *shape"]) -> Float[Array, " *shape"]:
        """The log rate.

        Args:
            redshift: an array of any shape.

        Returns:
            ln R(z) / R(0), in the same shape.
        """
        p = Parameters(self, z_peak="at least 0")
        stretch, peak = xp.log1p(floats(redshift)), xp.log1p(p.z_peak)
        rise = linear([p.gamma, p.or_nan(-log_logistic(-p.kappa * peak))], [stretch, 1.0])
        return on_device(rise + log_logistic(linear([p.kappa, -p.kappa * peak], [stretch, 1.0])))
