"""Tables of injections, as columns that `Model.pdet` takes."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxpdet.errors import InputError
from jaxpdet.injections.draws import Columns
from jaxpdet.kernels.binary import Binary, effective_spin, spins_from_components
from jaxpdet.kernels.cosmology import Cosmology, host_distances
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model import inputs

REQUIRED = ("mass_1_source", "mass_2_source", "redshift")


def frozen_column(values: ArrayLike, name: str, count: int | None = None) -> Floats:
    """A private, read-only float64 copy of a one-dimensional column."""
    column = np.array(inputs.as_arrays({name: values})[name], dtype=float)
    if column.ndim != 1 or count not in (None, len(column)):
        raise InputError(
            f"{name} must be a column of {count or 'some'} values; got the shape {column.shape}."
        )
    column.flags.writeable = False
    return column


def finite_column(values: ArrayLike, name: str, count: int, *, signed: bool = False) -> Floats:
    """A `frozen_column` whose values are finite and, unless `signed`, not negative."""
    column = frozen_column(values, name, count)
    if (bad := ~(np.isfinite(column) & (signed | (column >= 0)))).any():
        expected = "finite" if signed else "finite and not negative"
        raise InputError(
            f"{name} must be {expected}; got {column[bad][0]} at index {bad.argmax()}."
        )
    return column


def check_years(observing_time: float) -> None:
    """The upper limit catches a time in seconds."""
    if not 0 < observing_time < 1000:
        raise InputError(f"observing_time must be positive, in years; got {observing_time}.")


def checked_rows(rows: Mapping[str, Any], what: str) -> Columns:
    """Source-frame masses with the heavier first, redshift and any spins, all valid."""
    try:
        inputs.check_names(rows.keys(), needs_distance=True, needs_chi_p=False)
        if missing := [name for name in REQUIRED if name not in rows]:
            raise InputError(f"Missing the columns {', '.join(missing)}.")
        count = np.size(rows["redshift"])
        columns = {name: frozen_column(values, name, count) for name, values in rows.items()}
        inputs.check_values(columns)
        if (swapped := columns["mass_2_source"] > columns["mass_1_source"] * (1 + 1e-6)).any():
            raise InputError(
                "mass_1_source must be the heavier mass, as draw densities assume; it is not at"
                f" index {swapped.argmax()}."
            )
        if count == 0:
            raise InputError("There are no rows.")
    except InputError as error:
        raise InputError(f"Cannot use the {what}. {error}") from None
    return MappingProxyType(columns)


def detector_frame(rows: Columns, cosmology: Cosmology) -> tuple[Binary, Floats]:
    """Binaries and luminosity distances in NumPy float64. Spins that the rows lack are 0."""
    masses, z = (rows["mass_1_source"], rows["mass_2_source"]), rows["redshift"]
    chi_eff, chi_p = rows.get("chi_eff", np.zeros_like(z)), rows.get("chi_p", np.zeros_like(z))
    if "a_1" in rows:
        a_1, a_2, cos_tilt_1, cos_tilt_2 = (rows[name] for name in inputs.COMPONENT_SPINS)
        chi_eff, chi_p = spins_from_components(*masses, a_1, a_2, cos_tilt_1, cos_tilt_2, np)
    elif "spin_1z" in rows:
        chi_eff = effective_spin(*masses, rows["spin_1z"], rows["spin_2z"])
    columns: list[Any] = [masses[0] * (1 + z), masses[1] * (1 + z), chi_eff, chi_p]
    return Binary(*columns), host_distances(cosmology, z).luminosity_distance


def count_shared(rows: Columns, others: Columns) -> int:
    """How many of the rows are among the others, even if one table was stored in float32."""

    def keys(table: Columns) -> NDArray[np.uint64]:
        mass_1, z = (
            table[name].astype(np.float32).view(np.uint32) for name in ("mass_1_source", "redshift")
        )
        return (mass_1.astype(np.uint64) << np.uint64(32)) | z

    return int(np.isin(keys(rows), keys(others)).sum())
