"""What the flexible and broadband forms share: corrections that are series in ln of a mass."""

from collections.abc import Collection, Mapping

import jax.numpy as jnp
from jax import Array

from jaxpdet.kernels.binary import Binary
from jaxpdet.kernels.derivatives import junction
from jaxpdet.kernels.smooth import chebyshev_series

# Roughly how far a tenfold FAR threshold may move the terms of ln dmid.
THRESHOLD_WIDTHS = {
    "mass[0]": 0.02,
    "mass[1]": 0.012,
    "mass[2]": 0.007,
    "mass[3]": 0.004,
    "asymmetry[0]": 0.01,
    "chi_eff[0]": 0.01,
}


def series_at(
    coefficients: Mapping[str, Array], t: Array, *, no_constant: Collection[str]
) -> dict[str, Array]:
    """Each Chebyshev series at `t`. Those named in `no_constant` start at the first degree."""
    whole = {k: jnp.pad(c, (1, 0)) if k in no_constant else c for k, c in coefficients.items()}
    return {name: junction(value) for name, value in chebyshev_series(whole, junction(t)).items()}


def log_correction(series: Mapping[str, Array], binary: Binary) -> Array:
    """Of dmid: the series "mass", plus any of those below, each times what it is named for."""
    e, chi, precession = binary.asymmetry, binary.chi_eff, binary.chi_p**2
    factors = {
        "asymmetry": e,
        "chi_eff": chi,
        "asymmetry2": e * e,
        "asymmetry6": e**6,
        "asymmetry_chi_eff": e * chi,
        "chi_eff2": chi * chi,
        "chi_p2": precession,
        "asymmetry_chi_p2": e * precession,
    }
    terms = (factor * series[name] for name, factor in factors.items() if name in series)
    return sum(terms, series["mass"])
