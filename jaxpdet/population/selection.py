"""The selection term of a population: its sensitive volume-time."""

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import reduce
from typing import Any, Self, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdet.errors import ConvergenceError, InputError
from jaxpdet.kernels.cosmology import Cosmology
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.inputs import is_traced
from jaxpdet.model.model import Model
from jaxpdet.population import bins, trust
from jaxpdet.population import samples as from_samples
from jaxpdet.population.grids import AXES, Box, most_points
from jaxpdet.population.integrator import Integrator, Request
from jaxpdet.population.pdet_table import Universe
from jaxpdet.population.population import Population, PopulationKeywords, as_population

_FINEST = {"m1": 64, "q": 32, "z": 16, "spins": 32, "pdet": 3}
_MOST_POINTS = 5e7


class TermKeywords(PopulationKeywords, total=False):
    """The keywords of a population, and those that replace the term's cosmology."""

    cosmology: Cosmology | None
    luminosity_distance: Callable[[Array], Any] | None
    differential_comoving_volume: Callable[[Array], Any] | None


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class SelectionTerm:
    """VT = T * integral of pdet p(m1, q) p(spins) R(z) / R(0) dVc/dz / (1 + z), in Gpc^3 yr.

    Build it once, outside the function that is sampled: it keeps a table of pdet. It follows the
    precision of each call, and its methods pass through jit, vmap and grad.

    Attributes:
        model: the detection probability, with its observing time.
        mass_range: (lowest, highest) source-frame mass of either body, in Msun.
        z_max: the redshift at which the population ends.
        cosmology: for calls that give none. By default that of the LVK injections.
        resolution: a factor on the number of nodes, or a dict of factors for any of "m1", "q", "z",
            "spins" and "pdet" (the table). `refined` chooses them for you.
        check: whether a `log_vt` that is not traced checks itself, and warns of a quadrature error
            above 1e-3, of a population that reaches beyond `mass_range`, and of more than 5 % of
            VT from outside the fitted domain. Traced calls are never checked.
    """

    model: Model
    _: KW_ONLY
    mass_range: tuple[float, float]
    z_max: float
    cosmology: Cosmology = field(default_factory=Cosmology)
    resolution: float | Mapping[str, float] = 1.0
    check: bool = True
    _integrator: Integrator = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise InputError(f'Expected a model, such as jaxpdet.load("o3"); got {self.model!r}.')
        ends = self.mass_range
        if np.shape(ends) != (2,) or not (all(map(_is_positive, ends)) and ends[0] < ends[1]):
            raise InputError(
                "mass_range must be fixed numbers (low, high) in Msun, with 0 < low < high; got "
                f"{ends!r}. Edges that are parameters go to log_vt, as m_min and m_max."
            )
        if not _is_positive(self.z_max):
            raise InputError(f"z_max must be a fixed, positive number; got {self.z_max!r}.")
        _check_cosmology(self.cosmology)
        box = Box(float(ends[0]), float(ends[1]), float(self.z_max), _by_axis(self.resolution))
        vars(self).update(
            mass_range=box[:2],
            z_max=box.z_max,
            _integrator=Integrator(self.model, box, self.cosmology),
        )

    def log_vt(
        self,
        population: Population | None = None,
        *,
        perturbation: ArrayLike | None = None,
        **keywords: Unpack[TermKeywords],
    ) -> Array:
        """ln of VT in Gpc^3 yr, a scalar: R(0) VT detections are expected.

        Args:
            population: a `Population`. Or give its keywords: `masses`, `rate`, `spins`, `joint`,
                `mixture`, `m_min`, `m_max` and `edges`. A traced `m_min` or `m_max` that leaves
                `mass_range` gives NaN.
            perturbation: one number for each of `model.uncertainty.modes`. The result is that of
                `model.perturbed(perturbation)`, to first order; standard normal numbers carry the
                uncertainty of the fit.
            cosmology: a `Cosmology`, which may be traced, in place of the term's.
            luminosity_distance: a function of z that gives the gravitational-wave distance in
                Mpc. The volume must be named too, by `cosmology` or by the next argument.
            differential_comoving_volume: a function of z that gives dVc/dz over the whole sky,
                in Gpc^3.
        """
        request = self._request(population, keywords)
        if perturbation is None:
            value = unperturbed = self._integrator.log_vt(request)
        else:
            normal = self._checked_perturbation(perturbation)
            value = unperturbed = self._integrator.log_vt(request._replace(perturbation=normal))
            if self.check and not is_traced(value):
                unperturbed = self._integrator.log_vt(request)
        if not is_traced(value):
            trust.require_defined(value)
            if self.check:
                trust.check(self._integrator, request, unperturbed)
        return value

    def quadrature_error(
        self, population: Population | None = None, **keywords: Unpack[TermKeywords]
    ) -> Array:
        """An estimate of the numerical error of ln VT, from finer nodes in each variable.

        It errs on the high side, and leaves out the error of the fit. Arguments as for `log_vt`.
        """
        return reduce(jnp.add, self._errors(self._request(population, keywords)).values())

    def refined(
        self,
        population: Population | None = None,
        *,
        tolerance: float = trust.TOLERANCE,
        **keywords: Unpack[TermKeywords],
    ) -> Self:
        """A term whose `quadrature_error` for this population is within `tolerance`.

        Give the narrowest population that a sampler will meet; it cannot be traced. Raises
        `ConvergenceError` if no affordable grid will do.
        """
        if not _is_positive(tolerance):
            raise InputError(f"tolerance must be a positive number; got {tolerance!r}.")
        request, term = self._request(population, keywords), self
        while True:
            errors = term._errors(request)
            if any(map(is_traced, errors.values())):
                raise InputError(
                    "refined chooses the sizes of arrays: call it outside jit and grad."
                )
            if (total := sum(map(float, errors.values()))) <= tolerance:
                return term
            worst = max(errors, key=lambda axis: float(errors[axis]))
            box = term._integrator.box
            resolution = {**box.resolution, worst: box.resolution[worst] * 1.5}
            points = most_points(request.population, box._replace(resolution=resolution))
            if resolution[worst] > _FINEST[worst] or points > _MOST_POINTS:
                raise ConvergenceError(
                    f"The quadrature error is still {total:.2g}, mostly from the nodes in {worst}, "
                    f"against a tolerance of {tolerance:g}. Declare any jump in the density with "
                    "m_min, m_max or edges, narrow mass_range, or raise tolerance (float32 cannot "
                    "go below about 3e-5)."
                )
            term = replace(term, resolution=resolution)

    def outside_domain_fraction(
        self, population: Population | None = None, **keywords: Unpack[TermKeywords]
    ) -> Array:
        """The share of VT from outside `model.domain`, to about 0.01. Arguments as for `log_vt`.

        The domain's range of chi_eff is applied only to populations that are given in chi_eff.
        """
        request = self._request(population, keywords)
        return trust.outside_domain(self._integrator, request, self._defined(request))

    def log_vt_variance(
        self, population: Population | None = None, **keywords: Unpack[TermKeywords]
    ) -> Array:
        """The variance of ln VT under the covariance of the fit. Arguments as for `log_vt`.

        That of VT is VT^2 times this. The error is nearly the same for like populations, so most
        of it moves the rate and not the shape.
        """
        request = self._request(population, keywords)._replace(exact_modes=True)
        value, slopes = jax.value_and_grad(
            lambda normal: self._integrator.log_vt(request._replace(perturbation=normal))
        )(jnp.zeros(self._mode_count()))
        if not is_traced(value):
            trust.require_defined(value)
        return jnp.where(jnp.isnan(value), jnp.nan, jnp.sum(slopes**2))

    def binned_vt(
        self,
        *,
        mass_1_source: ArrayLike,
        mass_2_source: ArrayLike | None = None,
        mass_ratio: ArrayLike | None = None,
        redshift: ArrayLike | None = None,
        chi_eff: ArrayLike | None = None,
        masses: Any = None,
        rate: Any = None,
        spins: Any = None,
    ) -> Floats:
        """The VT of each bin in Gpc^3 yr, to compute once: sum(rates * VT) detections are expected.

        A bin's rate counts all its mergers, in Gpc^-3 yr^-1; it is not a density. A bin holds only
        binaries with m2 <= m1 inside `mass_range`, and one with none has a VT of 0. Nothing may be
        traced. The result is float64, with an axis for each set of edges, in the order below.

        Args:
            mass_1_source: rising bin edges of the heavier mass, in Msun.
            mass_2_source, mass_ratio: the edges of one of these.
            redshift: edges. Without them, one shell reaches `z_max`.
            chi_eff: edges, in place of `spins`. chi_eff is uniform within a bin.
            masses: a smooth ln p(m1, q) that spreads mergers within each bin; its norm does not
                matter. By default they are uniform in the two binned variables.
            rate: as for `log_vt`. It multiplies the rates of the bins.
            spins: as for `log_vt`.
        """
        edges = {
            "mass_1_source": mass_1_source,
            "mass_2_source": mass_2_source,
            "mass_ratio": mass_ratio,
            "redshift": redshift,
            "chi_eff": chi_eff,
        }
        return bins.binned_vt(self._integrator, edges, masses=masses, rate=rate, spins=spins)

    def log_vt_from_samples(
        self,
        samples: Mapping[str, ArrayLike],
        *,
        weights: ArrayLike | None = None,
        rate: Callable[[Array], Any] | None = None,
        cosmology: Cosmology | None = None,
        luminosity_distance: Callable[[Array], Any] | None = None,
        differential_comoving_volume: Callable[[Array], Any] | None = None,
    ) -> Array:
        """ln VT in Gpc^3 yr of weighted samples, from a simulation or a flow. All may be traced.

        Args:
            samples: columns `mass_1_source` and `mass_2_source` (Msun, either order, not bound by
                `mass_range`) and spins as for `Model.pdet`. Each is integrated to `z_max`, unless
                there is a `redshift` column.
            weights: each sample's share of the population, 1 / N by default; they are not
                normalised for you. With a `redshift` column they are required: p(masses, spins)
                R(z) / R(0), over N times the density that the samples were drawn from.
            rate: ln R(z) / R(0), which multiplies the weights.
            cosmology, luminosity_distance, differential_comoving_volume: as for `log_vt`.
        """
        universe = self._universe(cosmology, luminosity_distance, differential_comoving_volume)
        return from_samples.log_vt_from_samples(
            self._integrator,
            samples,
            weights,
            rate,
            universe or Universe(self.cosmology),
            check=self.check,
        )

    def _defined(self, request: Request) -> Array:
        value = self._integrator.log_vt(request)
        if not is_traced(value):
            trust.require_defined(value)
        return value

    def _errors(self, request: Request) -> dict[str, Array]:
        return trust.errors_by_axis(self._integrator, request, self._defined(request))

    def _request(self, population: Population | None, keywords: Mapping[str, Any]) -> Request:
        rest = dict(keywords)
        universe = self._universe(*(rest.pop(name, None) for name in Universe._fields))
        return Request(as_population(population, rest), universe)

    def _universe(self, cosmology: Any, distance: Any, volume: Any) -> Universe | None:
        if cosmology is None and distance is None and volume is None:
            return None
        for name, function in zip(Universe._fields[1:], (distance, volume), strict=True):
            if function is not None and not callable(function):
                raise InputError(f"{name} must be a function of redshift; got {function!r}.")
        if cosmology is not None:
            _check_cosmology(cosmology)
        elif distance is None or volume is None:
            raise InputError(
                "A distance law does not fix the volume, nor the reverse. Give both "
                "luminosity_distance and differential_comoving_volume for your own expansion "
                "history, or add cosmology=..., which supplies the other (as for modified "
                "gravitational-wave propagation)."
            )
        return Universe(self.cosmology if cosmology is None else cosmology, distance, volume)

    def _mode_count(self) -> int:
        if self.model.uncertainty is None:
            raise InputError(
                f"The model {self.model.name} has no covariance. Load one that has, such as o3."
            )
        return len(self.model.uncertainty.modes)

    def _checked_perturbation(self, perturbation: ArrayLike) -> Array:
        normal = jnp.asarray(perturbation, float)
        if normal.shape != (self._mode_count(),):
            raise InputError(
                f"perturbation must be {self._mode_count()} numbers, one for each of "
                f"model.uncertainty.modes; got the shape {normal.shape}."
            )
        return normal


def _is_positive(value: Any) -> bool:
    is_number = isinstance(value, numbers.Real | np.ndarray | Array)
    return is_number and not (np.ndim(value) or is_traced(value)) and 0 < float(value) < math.inf


def _by_axis(resolution: Any) -> dict[str, float]:
    given = resolution if isinstance(resolution, Mapping) else dict.fromkeys(AXES, resolution)
    if set(given) - set(AXES) or not all(map(_is_positive, given.values())):
        raise InputError(
            f"resolution must be a positive number, or a dict of them for any of {', '.join(AXES)};"
            f" got {resolution!r}."
        )
    return {axis: float(given.get(axis, 1)) for axis in AXES}


def _check_cosmology(cosmology: Any) -> None:
    if not isinstance(cosmology, Cosmology):
        raise InputError(
            "cosmology must be a jaxpdet.Cosmology(H0=..., Om0=...); got "
            f"{type(cosmology).__name__}. For any other, give log_vt the functions "
            "luminosity_distance and differential_comoving_volume."
        )
    values: tuple[Any, Any] = cosmology.H0, cosmology.Om0
    H0, Om0 = values
    if any(map(np.ndim, values)) or not (
        (is_traced(H0) or _is_positive(H0)) and (is_traced(Om0) or 0 <= float(Om0) <= 1)
    ):
        raise InputError(
            f"Expected one cosmology, with H0 > 0 and 0 <= Om0 <= 1; got {cosmology}. Use jax.vmap "
            "for several."
        )
