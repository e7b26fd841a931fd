"""How the coefficients of a model change with the false-alarm-rate threshold of its searches."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from jaxpdet.errors import InputError
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.records import Uncertainty

FAR_LIMITS = (0.01, 10.0)  # per year
POWERS = 4


def powers(far_threshold: float, fitted_at: float) -> Floats:
    return math.log10(far_threshold / fitted_at) ** np.arange(1, POWERS + 1)


@dataclass(frozen=True, kw_only=True)
class FarDependence:
    """How a model changes with the threshold on the false-alarm rate (FAR).

    Some coefficients are polynomials in log10(threshold / `fitted_at`); for D0, it is ln D0 that
    is. A fit makes this record, and `Model.at_far_threshold` applies it.

    Attributes:
        far_threshold: that of the model as it is, per year.
        fitted_at: the threshold of its fit, per year.
        limits: the lowest and the highest threshold that the data bear on, per year.
        names: those of `Model.coefficient_names` that change.
        terms: for each of `names` in turn, the factor of each power from 1 to 4.
        uncertainty: an `Uncertainty`, with a row for each of `terms`.
    """

    far_threshold: float
    fitted_at: float
    limits: tuple[float, float]
    names: tuple[str, ...]
    terms: tuple[float, ...] = dataclasses.field(repr=False)
    uncertainty: Uncertainty = dataclasses.field(repr=False)

    def __post_init__(self) -> None:
        size = POWERS * len(self.names)
        if not (len(self.terms) == len(self.uncertainty.factor) == size):
            raise InputError(f"far_dependence needs {size} terms, and a covariance for them.")
        low, high = self.limits
        is_ordered = 0 < low <= self.far_threshold <= high < math.inf and self.fitted_at > 0
        if not (is_ordered and np.isfinite(self.terms).all()):
            raise InputError("far_dependence needs finite terms, and a threshold in its limits.")

    def _moved_to(self, far_threshold: float, model_name: str) -> Self:
        low, high = self.limits
        is_number = np.ndim(far_threshold) == 0 and np.asarray(far_threshold).dtype.kind in "iuf"
        if not (is_number and low * (1 - 1e-6) <= far_threshold <= high * (1 + 1e-6)):
            raise InputError(
                f"The data behind {model_name} cover FAR thresholds from {low:g} to {high:g} per"
                f" year; got {far_threshold!r}. Give one number in that range: per year, not in Hz,"
                " and not an inverse FAR."
            )
        return dataclasses.replace(self, far_threshold=min(max(float(far_threshold), low), high))

    def _applied(
        self,
        far_threshold: float,
        names: Sequence[str],
        vector: Floats,
        uncertainty: Uncertainty | None,
    ) -> tuple[Floats, Uncertainty | None]:
        """The flat coefficients of a model, and their uncertainty, at another threshold."""
        step = powers(far_threshold, self.fitted_at) - powers(self.far_threshold, self.fitted_at)
        by_term = np.zeros((len(names), len(self.terms)))
        by_term[[names.index(name) for name in self.names]] = np.kron(np.eye(len(self.names)), step)
        change = by_term @ self.terms
        is_scale = np.array([name.rpartition("/")[2] == "D0" for name in names])
        gain = np.where(is_scale, np.exp(change), 1)
        moved = np.where(is_scale, vector * gain, vector + change)
        if uncertainty is None:
            return moved, None
        added = np.where(is_scale, moved, 1)[:, None] * by_term @ self.uncertainty.factor
        return moved, Uncertainty.summed(
            [
                Uncertainty(uncertainty.modes, gain[:, None] * uncertainty.factor),
                Uncertainty(self.uncertainty.modes, added),
            ]
        )

    @classmethod
    def _joined(cls, parts: Mapping[str, Self]) -> Self | None:
        """That of a catalogue, from those of its runs by name. None if their thresholds differ."""
        each = list(parts.values())
        if len({(part.far_threshold, part.fitted_at) for part in each}) > 1:
            return None
        modes = list(dict.fromkeys(mode for part in each for mode in part.uncertainty.modes))
        factor = np.concatenate([part.uncertainty.along(modes) for part in each])
        return dataclasses.replace(
            each[0],
            limits=(max(part.limits[0] for part in each), min(part.limits[1] for part in each)),
            names=tuple(f"{run}/{name}" for run, part in parts.items() for name in part.names),
            terms=tuple(term for part in each for term in part.terms),
            uncertainty=Uncertainty(tuple(modes), factor),
        )

    def _as_data(self) -> dict[str, Any]:
        plain = {name: value for name, value in vars(self).items() if name != "uncertainty"}
        return plain | {"modes": self.uncertainty.modes, "factor": self.uncertainty.factor.tolist()}

    @classmethod
    def _from_data(cls, data: Mapping[str, Any]) -> Self:
        low, high = map(float, data["limits"])
        return cls(
            far_threshold=float(data["far_threshold"]),
            fitted_at=float(data["fitted_at"]),
            limits=(low, high),
            names=tuple(data["names"]),
            terms=tuple(map(float, data["terms"])),
            uncertainty=Uncertainty(tuple(data["modes"]), np.array(data["factor"])),
        )
