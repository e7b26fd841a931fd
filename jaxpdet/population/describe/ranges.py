"""The check of the masses and redshifts that an integral or a sum covers."""

import math
import numbers

import numpy as np
from jax import Array

from jaxpdet.errors import InputError
from jaxpdet.kernels.arrays import is_traced


def is_positive(value: object) -> bool:
    """Whether it is one fixed, finite number above 0."""
    if not isinstance(value, numbers.Real | np.ndarray | Array) or is_traced(value):
        return False
    return not np.ndim(value) and 0 < float(value) < math.inf  # type: ignore[arg-type]


def checked_mass_range(
    ends: tuple[float, float], *, may_be_open: bool = False
) -> tuple[float, float]:
    if np.shape(ends) != (2,) or not (
        is_positive(ends[0])
        and (is_positive(ends[1]) or (may_be_open and ends[1] == math.inf))
        and ends[0] < ends[1]
    ):
        raise InputError(
            "mass_range must be fixed numbers (low, high) in Msun, with 0 < low < high; got "
            f"{ends!r}. Edges that are parameters belong to the population, as m_min and m_max."
        )
    return float(ends[0]), float(ends[1])


def checked_z_max(z_max: float, *, may_be_open: bool = False) -> float:
    if not (is_positive(z_max) or (may_be_open and z_max == math.inf)):
        raise InputError(f"z_max must be a fixed, positive number; got {z_max!r}.")
    return float(z_max)
