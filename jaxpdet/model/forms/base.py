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
    """A formula for pdet, without its fitted numbers. A `Model` is a form and its coefficients.

    To write one, subclass `SigmoidForm` as a frozen dataclass: docs/contributing.md has an example.
    Its fields are its settings. They must be hashable, and are saved with a fit.

    Methods are traced by JAX, and check nothing. Their arguments are:

    - `c`: the coefficients by name, shaped as in `start`;
    - `binary`: a `Binary`, with detector-frame masses in Msun;
    - `distance`: the luminosity distance in Mpc, which broadcasts with `binary`.

    Attributes:
        name: a class that sets it is known by it to `fit`, `load` and the command line.
    """

    name: ClassVar[str]

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            FORMS[cls.name] = cls

    @property
    def uses_chi_p(self) -> bool:
        """Whether pdet depends on chi_p, the effective precessing spin."""
        return False

    @property
    def needs_chi_p(self) -> bool:
        """Whether a caller must give chi_p. Otherwise it is 0 by default."""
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
        """The redshift that its sensitive volumes reach by default, even if its data end sooner."""
        return 3.0  # as far as any LVK campaign has injected

    @abstractmethod
    def start(self) -> dict[str, Any]:
        """Every coefficient by name, at a neutral value from which a fit sets out.

        Each is a number, or a 1-D array for a series. This sets their shapes and their order.
        """

    @abstractmethod
    def pdet(self, c: Coefficients, binary: Binary, distance: Array) -> Array:
        """The detection probability, with the broadcast shape of `binary` and `distance`."""

    @abstractmethod
    def log_pdet(self, c: Coefficients, binary: Binary, distance: Array) -> Array:
        """ln pdet, with the same shape. It must stay finite where pdet underflows."""

    @abstractmethod
    def dmid(self, c: Coefficients, binary: Binary) -> Array:
        """The luminosity distance in Mpc at which pdet is half of `emax`, for each binary."""

    @abstractmethod
    def emax(self, c: Coefficients, binary: Binary) -> Array:
        """The pdet of each binary when it is very near."""

    def settings(self) -> dict[str, Any]:
        """Its fields by name, as plain data for a saved fit."""
        return dataclasses.asdict(self)

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        """The form that has these `settings`, which may have passed through JSON."""
        return cls(**{key: _frozen(value) for key, value in settings.items()})


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value


@dataclass(frozen=True)
class FittableForm(Form):
    """A `Form` of one run that `fit` can fit. Its dmid is proportional to the coefficient D0.

    Attributes:
        held: the names of coefficients that keep their starting values, unless a fit frees them.
        resolution: how many nodes the integral for its expected count needs on each axis, relative
            to the paper's form.
    """

    held: ClassVar[tuple[str, ...]] = ()
    resolution: ClassVar[float] = 1.0

    def adapted(self, found: Binary) -> Self:
        """This form, with any settings that were left open chosen to suit a campaign.

        Args:
            found: a `Binary` of the found injections, in NumPy.
        """
        return self

    def bounds(self) -> dict[str, Bound]:
        """The open interval (low, high) in which a fit keeps a coefficient, by its name.

        A high of None is no limit. A low may be a function of the coefficients.
        """
        return {"D0": (0.0, None)}

    def prior_residuals(self, c: Coefficients) -> Array:
        """The prior on the coefficients, as a 1-D array of misses in standard deviations.

        A fit adds half the sum of their squares to minus the log-likelihood.
        """
        return jnp.zeros(0)

    def threshold_widths(self) -> dict[str, float]:
        """Which coefficients besides D0 may change with the false-alarm-rate threshold.

        Returns:
            For each of their names, such as "mass[0]", roughly its change for a tenfold threshold.
        """
        return {}


@dataclass(frozen=True)
class SigmoidForm(FittableForm):
    """A `FittableForm` that falls with distance as the sigmoid of Lorenzo-Medina and Dent.

    A subclass gives `name`, `start` and `response`. Its coefficients include D0 and alpha, which a
    fit keeps positive.
    """

    @abstractmethod
    def response(self, c: Coefficients, binary: Binary) -> Response:
        """A `Response`: dmid, emax and the shape of the sigmoid, for each binary."""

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
