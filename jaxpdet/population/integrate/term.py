"""The selection term of a population: its sensitive volume-time."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Self, Unpack

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxpdet.errors import ConvergenceError, InputError
from jaxpdet.kernels.arrays import is_traced
from jaxpdet.kernels.cosmology import Cosmology
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.model import Model, mode_count, require_model
from jaxpdet.population.describe.factors import Density
from jaxpdet.population.describe.population import Masses, Population, Spins
from jaxpdet.population.describe.ranges import checked_mass_range, checked_z_max, is_positive
from jaxpdet.population.describe.universe import (
    OfRedshift,
    TermKeywords,
    Universe,
    as_universe,
    checked_cosmology,
    read_arguments,
)
from jaxpdet.population.integrate import bins, checks
from jaxpdet.population.integrate import samples as from_samples
from jaxpdet.population.integrate.estimate import Assessment, Estimate
from jaxpdet.population.integrate.integrator import Integrator, Request
from jaxpdet.population.integrate.windows import AXES, Box

_FINEST = {"m1": 32, "q": 16, "z": 16, "spins": 8, "pdet": 3}


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class SelectionTerm:
    """The selection term: how much of a population the searches detect, as a volume-time VT.

    VT is in Gpc^3 yr. If binaries merge at R(0) per Gpc^3 and year at redshift 0, then R(0) VT
    detections are expected. With T the model's observing time::

        VT = T * integral of pdet p(m1, q) p(spins) R(z) / R(0) dVc/dz / (1 + z)

    Build it once, outside the function that is sampled: it keeps a table of pdet. It follows the
    precision of each call, and its methods pass through jit, vmap and grad. A call is "traced"
    inside those. docs/selection-term.md has examples.

    Attributes:
        model: a `Model`: the detection probability, with its observing time.
        mass_range: (lowest, highest) source-frame mass of either body, in Msun.
        z_max: the redshift at which the population ends.
        cosmology: a `Cosmology`, for calls that give none. By default that of the LVK injections.
        resolution: a factor on the number of nodes, or a dict of factors for any of "m1", "q", "z",
            "spins" and "pdet" (the table). `refined` chooses them for you.
        check: whether a `log_vt` that is not traced warns of a large quadrature error, of a
            population that reaches beyond `mass_range`, and of more than 5 % of VT from outside
            the fitted domain. A traced call cannot warn: `estimate` gives the same as numbers.

    Raises:
        InputError: if `mass_range`, `z_max` or `resolution` is traced, or is not positive.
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
        require_model(self.model)
        ends, z_max = checked_mass_range(self.mass_range), checked_z_max(self.z_max)
        checked_cosmology(self.cosmology)
        box = Box(*ends, z_max, _by_axis(self.resolution), self.model.form.sharpness)
        vars(self).update(
            mass_range=box[:2],
            z_max=box.z_max,
            _integrator=Integrator(self.model, box, self.cosmology),
        )

    def log_vt(
        self,
        population: Population | None = None,
        *,
        perturbation: Float[ArrayLike, " modes"] | None = None,
        **keywords: Unpack[TermKeywords],
    ) -> Float[Array, ""]:
        """ln of a population's VT in Gpc^3 yr. If it is not traced, it warns as `check` says.

        Args:
            population: a `Population`. Or give its keywords: `masses`, `rate`, `spins`, `joint`,
                `mixture`, `m_min`, `m_max`, `edges`, `normalised`, `cos_inclination` and
                `sin_declination`.
            perturbation: one number for each of `model.uncertainty.modes`. The result is that of
                `model.perturbed(perturbation)`, to first order; standard normal numbers carry the
                uncertainty of the fit.
            cosmology: a `Cosmology`, which may be traced, in place of the term's.
            luminosity_distance: a function of z that gives the gravitational-wave distance in
                Mpc. The volume must be named too, by `cosmology` or by the next argument.
            differential_comoving_volume: a function of z that gives dVc/dz over the whole sky,
                in Gpc^3.

        Returns:
            ln VT, a scalar. It is -inf if nothing can be detected. Traced code cannot raise, so
            there an impossible parameter, such as an `m_min` below `mass_range`, gives NaN.

        Raises:
            InputError: if the population is malformed, if its limits of mass leave `mass_range`,
                or if one of its functions returns NaN or +inf.
        """
        assessment = self._assess(population, keywords, perturbation)
        if self.check and not is_traced(assessment.log_vt):
            checks.check(self._integrator, assessment)
        return assessment.log_vt

    def estimate(
        self,
        population: Population | None = None,
        *,
        perturbation: Float[ArrayLike, " modes"] | None = None,
        **keywords: Unpack[TermKeywords],
    ) -> Estimate:
        """`log_vt` with its error, and with what it extrapolates or cuts off, under jit too.

        It never warns. Give it to `selection_factor`, and a run can be audited afterwards.

        Args:
            population: a `Population`, as for `log_vt`.
            perturbation: of the fit, as for `log_vt`.
            **keywords: a population's keywords, and any cosmology, as for `log_vt`.

        Returns:
            An `Estimate`, whose fields are scalars.
        """
        return self._assess(population, keywords, perturbation).estimate()

    def quadrature_error(
        self, population: Population | None = None, **keywords: Unpack[TermKeywords]
    ) -> Float[Array, ""]:
        """The numerical error of `log_vt`, estimated on the high side: the `error` of `estimate`.

        Args:
            population: a `Population`, as for `log_vt`.
            **keywords: its keywords in its place, and any cosmology, as for `log_vt`.

        Returns:
            A scalar, with no gradient. It leaves out the error of the fit: see `log_vt_variance`.
        """
        return self._assess(population, keywords).error()

    def refined(
        self,
        population: Population | None = None,
        *,
        tolerance: float = checks.TOLERANCE,
        **keywords: Unpack[TermKeywords],
    ) -> Self:
        """A term with enough nodes for this population.

        It is for a plain function whose error is too large, as an audit may show. Call it outside
        jit and grad.

        Args:
            population: a `Population`, as for `log_vt`.
            tolerance: the largest `quadrature_error` to accept, in ln VT.
            **keywords: a population's keywords, and any cosmology, as for `log_vt`.

        Returns:
            A `SelectionTerm` with a higher `resolution`, or this one if it is good enough.

        Raises:
            ConvergenceError: if no affordable grid will do, as for a jump that is not declared.
            InputError: if the population is traced.
        """
        if not is_positive(tolerance):
            raise InputError(f"tolerance must be a positive number; got {tolerance!r}.")
        term = self
        while True:
            assessment = term._assess(population, keywords)
            if is_traced(assessment.log_vt):
                raise InputError(
                    "refined chooses the sizes of arrays: call it outside jit and grad."
                )
            if (total := float(assessment.error())) <= tolerance:
                return term
            errors = assessment.errors_by_axis()
            worst = max(errors, key=lambda axis: float(errors[axis]))
            box = term._integrator.box.finer(**{worst: 1.5})
            if box.resolution[worst] > _FINEST[worst] or float(sum(errors.values())) < total / 1e3:
                raise ConvergenceError(
                    f"The quadrature error is still {total:.2g}, mostly from the nodes in {worst}, "
                    f"against a tolerance of {tolerance:g}. Declare any jump in the density with "
                    "m_min, m_max or edges, give a narrow feature as a numpyro distribution or a "
                    "Part, or raise tolerance (it cannot go below about 3e-5)."
                )
            term = replace(term, resolution=box.resolution)
            vars(term)["_integrator"] = self._integrator.over(box)  # with the tables made so far

    def outside_domain_fraction(
        self, population: Population | None = None, **keywords: Unpack[TermKeywords]
    ) -> Array:
        """The share of VT from outside `model.domain`, where pdet is an extrapolation.

        The domain's range of chi_eff is applied only to populations that are given in chi_eff.

        Args:
            population: a `Population`, as for `log_vt`.
            **keywords: its keywords in its place, and any cosmology, as for `log_vt`.

        Returns:
            A scalar from 0 to 1, good to about 0.01.
        """
        return self._assess(population, keywords).outside_domain()

    def log_vt_variance(
        self, population: Population | None = None, **keywords: Unpack[TermKeywords]
    ) -> Array:
        """The variance of ln VT that comes from the uncertainty of the fit.

        The error is nearly the same for like populations, so most of it moves the rate and not
        the shape.

        Args:
            population: a `Population`, as for `log_vt`.
            **keywords: its keywords in its place, and any cosmology, as for `log_vt`.

        Returns:
            A scalar. The variance of VT itself is VT^2 times this.

        Raises:
            InputError: if the model has no covariance.
        """
        binaries, universe = read_arguments(population, keywords, self.cosmology)

        def log_vt(normal: Array) -> Array:
            request = Request(universe, normal, exact_modes=True)
            return Assessment(self._integrator, binaries, request).log_vt

        value, slopes = jax.value_and_grad(log_vt)(jnp.zeros(mode_count(self.model)))
        checks.require_defined(value)
        return jnp.where(jnp.isnan(value), jnp.nan, jnp.sum(slopes**2))

    def binned_vt(
        self,
        *,
        mass_1_source: Float[ArrayLike, " _"],
        mass_2_source: Float[ArrayLike, " _"] | None = None,
        mass_ratio: Float[ArrayLike, " _"] | None = None,
        redshift: Float[ArrayLike, " _"] | None = None,
        chi_eff: Float[ArrayLike, " _"] | None = None,
        masses: Masses | None = None,
        rate: Density | None = None,
        spins: Spins | None = None,
    ) -> Floats:
        """The VT of each bin of a grid, for a model whose parameters are the rates of the bins.

        Compute it once: `sum(rates * VT)` detections are then expected. A bin's rate counts all
        its mergers, in Gpc^-3 yr^-1; it is not a density. A bin holds only binaries with
        m2 <= m1 inside `mass_range`. Each set of edges is a rising array. Nothing may be traced.

        Args:
            mass_1_source: the edges of the heavier mass, in the source frame, in Msun.
            mass_2_source: the edges of the lighter mass, likewise.
            mass_ratio: the edges of m2 / m1, in place of `mass_2_source`.
            redshift: the edges of redshift. Without them, one shell reaches `z_max`.
            chi_eff: the edges of chi_eff, in place of `spins`. It is uniform within a bin.
            masses: a smooth ln p(m1, q) that spreads mergers within each bin; its norm does not
                matter. By default they are uniform in the two binned variables.
            rate: ln R(z) / R(0), as for a `Population`. It multiplies the rates of the bins.
            spins: a density of spins, as for a `Population`.

        Returns:
            VT in Gpc^3 yr, as a NumPy float64 array with an axis for each set of edges, in the
            order above. A bin that holds no binary has 0.

        Raises:
            InputError: if edges do not rise, or leave `mass_range` or `z_max`.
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
        samples: Mapping[str, Float[ArrayLike, " samples"]],
        *,
        weights: Float[ArrayLike, " samples"] | None = None,
        rate: OfRedshift | None = None,
        cosmology: Cosmology | None = None,
        luminosity_distance: OfRedshift | None = None,
        differential_comoving_volume: OfRedshift | None = None,
    ) -> Array:
        """ln VT in Gpc^3 yr of weighted samples, from a simulation or a flow. All may be traced.

        Args:
            samples: a dict of columns, each of the shape (N,): `mass_1_source` and `mass_2_source`
                (Msun, in either order, not bound by `mass_range`), and spins as for `Model.pdet`.
                Each sample is integrated to `z_max`, unless there is a `redshift` column.
            weights: each sample's share of the population, 1 / N by default; they are not
                normalised for you. With a `redshift` column they are required: p(masses, spins)
                R(z) / R(0), over N times the density that the samples were drawn from.
            rate: a function of z that gives ln R(z) / R(0), which multiplies the weights.
            cosmology: a `Cosmology`, in place of the term's.
            luminosity_distance: a function of z, in Mpc, as for `log_vt`.
            differential_comoving_volume: a function of z, in Gpc^3, as for `log_vt`.

        Returns:
            ln VT, a scalar.

        Raises:
            InputError: if a column is missing or impossible, or a weight is negative.
        """
        replacements = cosmology, luminosity_distance, differential_comoving_volume
        universe = as_universe(self.cosmology, *replacements)
        return from_samples.log_vt_from_samples(
            self._integrator,
            samples,
            weights,
            rate,
            universe or Universe(self.cosmology),
            check=self.check,
        )

    def _assess(
        self,
        population: Population | None,
        keywords: Mapping[str, object],
        perturbation: ArrayLike | None = None,
    ) -> Assessment:
        binaries, universe = read_arguments(population, keywords, self.cosmology)
        normal = None if perturbation is None else self._checked_perturbation(perturbation)
        assessment = Assessment(self._integrator, binaries, Request(universe, normal))
        checks.require_defined(assessment.log_vt)
        return assessment

    def _checked_perturbation(self, perturbation: ArrayLike) -> Array:
        normal = jnp.asarray(perturbation, float)
        if normal.shape != (mode_count(self.model),):
            raise InputError(
                f"perturbation must be {mode_count(self.model)} numbers, one for each of "
                f"model.uncertainty.modes; got the shape {normal.shape}."
            )
        return normal


def _by_axis(resolution: float | Mapping[str, float]) -> dict[str, float]:
    given = resolution if isinstance(resolution, Mapping) else dict.fromkeys(AXES, resolution)
    if set(given) - set(AXES) or not all(map(is_positive, given.values())):
        raise InputError(
            f"resolution must be a positive number, or a dict of them for any of {', '.join(AXES)};"
            f" got {resolution!r}."
        )
    return {axis: float(given.get(axis, 1)) for axis in AXES}
