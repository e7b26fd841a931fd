"""What a model carries besides its coefficients. Hashable, so that it can be static under jit."""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpdet.errors import InputError
from jaxpdet.kernels.quadrature import Floats


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    raise InputError(f"Provenance must be plain data that JSON can hold; got {value!r}.")


class Provenance(Mapping[str, Any]):
    """A read-only mapping of plain data: where a fit or a campaign came from."""

    def __init__(self, entries: Mapping[str, Any]) -> None:
        self._text = json.dumps(dict(entries), default=_plain)

    def __getitem__(self, key: str) -> Any:
        return json.loads(self._text)[key]

    def __iter__(self) -> Iterator[str]:
        return iter(json.loads(self._text))

    def __len__(self) -> int:
        return len(json.loads(self._text))

    def __hash__(self) -> int:
        return hash(frozenset(self))

    def __repr__(self) -> str:
        return repr(json.loads(self._text))


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The covariance of the coefficients of a model, as independent ways in which they may err.

    Each way is a *mode*. The coefficients vary as `factor @ normal`, where `normal` holds a
    standard normal number for each mode. Their covariance is thus `factor @ factor.T`.

    Attributes:
        modes: a label for each mode. Models that stem from one fit share labels, which keeps them
            correlated when they are combined.
        factor: a NumPy array, with a row for each of `Model.coefficient_names` and a column for
            each mode.

    Raises:
        InputError: if `factor` is not finite, or lacks a column for each mode.
    """

    modes: tuple[str, ...]
    factor: Floats

    def __post_init__(self) -> None:
        factor = np.array(self.factor, dtype=float)
        factor.flags.writeable = False
        if factor.ndim != 2 or factor.shape[1] != len(self.modes) or not np.isfinite(factor).all():
            raise InputError(f"Expected a finite covariance factor with {len(self.modes)} columns.")
        object.__setattr__(self, "factor", factor)

    @classmethod
    def independent(cls, factor: Floats) -> "Uncertainty":
        """An `Uncertainty` with new modes, which no other fit shares.

        Args:
            factor: with the shape (coefficients, modes). A digest of it labels the modes.
        """
        digest = hashlib.sha256(np.ascontiguousarray(factor).tobytes()).hexdigest()[:8]
        return cls(tuple(f"{digest}.{k}" for k in range(factor.shape[1])), factor)

    @classmethod
    def summed(cls, parts: Sequence["Uncertainty"]) -> "Uncertainty":
        """The `Uncertainty` of a sum of errors in the same coefficients.

        Args:
            parts: a list of `Uncertainty`. A mode that they share moves them together.
        """
        modes = list(dict.fromkeys(mode for part in parts for mode in part.modes))
        return cls(tuple(modes), np.sum([part.along(modes) for part in parts], axis=0))

    def along(self, modes: Sequence[str]) -> Floats:
        """The factor in a longer list of modes, with the shape (coefficients, len(modes)).

        Args:
            modes: labels, which must include all of its own. The others get columns of zeros.
        """
        columns = {mode: index for index, mode in enumerate(modes)}
        factor = np.zeros((len(self.factor), len(modes)))
        factor[:, [columns[mode] for mode in self.modes]] = self.factor
        return factor

    def __hash__(self) -> int:
        return hash(self.modes)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Uncertainty)
            and self.modes == other.modes
            and np.array_equal(self.factor, other.factor)
        )
