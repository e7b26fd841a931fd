"""What a form is. To add one, subclass `SigmoidForm` in a new file of this folder."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxpdet.kernels import sigmoid
from jaxpdet.kernels.binary import Binary
from jaxpdet.kernels.sigmoid import Response

Coefficients = Mapping[str, Any]
# (low, high). A low that depends on the other coefficients is a function of them.
Bound = tuple[float | Callable[[Coefficients], Array], float | None]

FORMS: dict[str, type["Form"]] = {}


@dataclass(frozen=True)
class Form(ABC):
    """A functional form of pdet: static, hashable, and free of fitted numbers.

    Dataclass fields are its settings, and are saved with a fit. A subclass that sets `name` is
    known by that name to fitting, saving and the command line.
    """

    name: ClassVar[str]

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            FORMS[cls.name] = cls

    @property
    def uses_chi_p(self) -> bool:
        return False

    @property
    def needs_chi_p(self) -> bool:
        """Whether chi_p must be given. Otherwise it is 0 by default."""
        return self.uses_chi_p

    @property
    def sharpness(self) -> float:
        """How many nodes in distance its integral needs, relative to a fit to real searches."""
        return 1.0

    def _moved(self, c: Coefficients, change: Coefficients) -> dict[str, Any]:
        """The coefficients after a step along the modes of their covariance."""
        return {name: jnp.asarray(value) + change[name] for name, value in c.items()}

    @property
    def least_z_max(self) -> float:
        """How far its volumes go by default, even if the domain of its model ends sooner."""
        return 3.0  # as far as any LVK campaign has injected

    @abstractmethod
    def start(self) -> dict[str, Any]:
        """Every coefficient at a neutral value, from which a fit sets out."""

    @abstractmethod
    def pdet(self, c: Coefficients, binary: Binary, distance: Array) -> Array: ...

    @abstractmethod
    def log_pdet(self, c: Coefficients, binary: Binary, distance: Array) -> Array: ...

    @abstractmethod
    def dmid(self, c: Coefficients, binary: Binary) -> Array: ...

    @abstractmethod
    def emax(self, c: Coefficients, binary: Binary) -> Array: ...

    def settings(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        return cls(**{key: _frozen(value) for key, value in settings.items()})


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value


@dataclass(frozen=True)
class FittableForm(Form):
    """The form of one run, with a dmid proportional to the coefficient D0."""

    held: ClassVar[tuple[str, ...]] = ()
    """Coefficients that stay at their starting values unless a fit frees them."""

    resolution: ClassVar[float] = 1.0
    """How many quadrature nodes its expected count needs, relative to the paper's form."""

    def adapted(self, found: Binary) -> Self:
        """This form with any open settings chosen to suit the found injections."""
        return self

    def bounds(self) -> dict[str, Bound]:
        """Open intervals that a fit keeps its coefficients in."""
        return {"D0": (0.0, None)}

    def prior_residuals(self, c: Coefficients) -> Array:
        """A fit adds half the sum of their squares to minus the log-likelihood."""
        return jnp.zeros(0)

    def threshold_widths(self) -> dict[str, float]:
        """Besides D0: coefficients that a tenfold FAR threshold may move, and roughly how far."""
        return {}


@dataclass(frozen=True)
class SigmoidForm(FittableForm):
    """A form that falls with distance as the paper's sigmoid."""

    @abstractmethod
    def response(self, c: Coefficients, binary: Binary) -> Response:
        """dmid, emax and the shape of the sigmoid for each binary."""

    def bounds(self) -> dict[str, Bound]:
        return super().bounds() | {"alpha": (0.0, None)}

    def pdet(self, c: Coefficients, binary: Binary, distance: Array) -> Array:
        return sigmoid.pdet(self.response(c, binary), binary, distance)

    def log_pdet(self, c: Coefficients, binary: Binary, distance: Array) -> Array:
        return sigmoid.log_pdet(self.response(c, binary), binary, distance)

    def dmid(self, c: Coefficients, binary: Binary) -> Array:
        return sigmoid.dmid(self.response(c, binary), binary)

    def emax(self, c: Coefficients, binary: Binary) -> Array:
        return self.response(c, binary).emax
