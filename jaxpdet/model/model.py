"""A fitted detection probability."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdet._support import PathLike
from jaxpdet.errors import InputError
from jaxpdet.kernels.arrays import has_nan, is_traced
from jaxpdet.kernels.cosmology import Cosmology
from jaxpdet.kernels.cpu import in_blocks, wide_jit
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model import inputs, storage
from jaxpdet.model.coefficients import ReadOnly, checked, flat_names, flatten, unflatten
from jaxpdet.model.domain import Domain, Evidence, Support
from jaxpdet.model.forms.base import Coefficients, Form
from jaxpdet.model.inputs import BinaryKeywords
from jaxpdet.model.records import Provenance, Uncertainty
from jaxpdet.model.thresholds import FarDependence

_AT_A_DISTANCE = ("pdet", "log_pdet")


@partial(wide_jit, static_argnums=(0, 1))
def _evaluate(
    form: Form,
    quantity: str,
    coefficients: Coefficients,
    values: dict[str, Array],
    cosmology: Cosmology,
) -> Array:
    def of(values: dict[str, Array]) -> Array:
        binary, distance = inputs.to_detector_frame(values, cosmology)
        c = {name: jnp.asarray(value, distance.dtype) for name, value in coefficients.items()}
        arguments = (c, binary, distance) if quantity in _AT_A_DISTANCE else (c, binary)
        return jnp.where(inputs.are_physical(values), getattr(form, quantity)(*arguments), jnp.nan)

    is_batched = any(map(np.ndim, jax.tree.leaves(cosmology)))
    return of(values) if is_batched else in_blocks(of, values)


@partial(jax.jit, static_argnums=0)
def _outside(support: Support, values: dict[str, Array], cosmology: Cosmology | None) -> Array:
    redshift = values.get("redshift") if cosmology is None else None
    excluded = support.excludes(
        *inputs.to_detector_frame(values, cosmology or Cosmology()), redshift
    )
    return excluded | ~inputs.are_physical(values)


@jax.tree_util.register_pytree_with_keys_class
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Model:
    """The probability that the searches detect a binary that merges during `observing_time`.

    Get one from `jaxpdet.load` or `jaxpdet.fit`. It cannot be changed: methods return copies. It
    is a JAX pytree whose leaves are its coefficients, so it passes through jit, vmap and grad::

        model = jaxpdet.load("gwtc4")
        model.pdet(mass_1_source=35.0, mass_2_source=30.0, redshift=0.5)

    Attributes:
        form: the formula, a `Form`.
        coefficients: the numbers in that formula, by name. Each is a number, or a 1-D array for a
            series.
        observing_time: in years. pdet is an average over this time, and is only right with it.
        domain: a `Domain`: where the fit had data.
        name: a label for tables and plots.
        provenance: a mapping of plain data: the injections, thresholds and method behind the fit.
        uncertainty: an `Uncertainty`: the covariance of the coefficients. None if it is unknown.
        evidence: a tuple of `Evidence`: which data constrain it where. If it is empty, `domain`
            alone says where it had data.
        far_dependence: a `FarDependence`: how it changes with the threshold on the false-alarm rate
            (FAR). None if that is unknown.

    Raises:
        InputError: if the coefficients are not those of the form, or are not finite, or if the time
            is not positive.
    """

    form: Form
    coefficients: Coefficients
    observing_time: float
    domain: Domain
    name: str = "unnamed"
    provenance: Mapping[str, Any] = field(default_factory=dict)
    uncertainty: Uncertainty | None = None
    evidence: tuple[Evidence, ...] = ()
    far_dependence: FarDependence | None = None
    _takes_angles = False

    def __post_init__(self) -> None:
        if not 0 < self.observing_time < math.inf:
            raise InputError(
                f"observing_time must be positive, in years; got {self.observing_time}."
            )
        if self.uncertainty and len(self.uncertainty.factor) != len(self.coefficient_names):
            raise InputError(
                f"The covariance has {len(self.uncertainty.factor)} rows for "
                f"{len(self.coefficient_names)} coefficients."
            )
        if self.far_dependence and (
            unknown := set(self.far_dependence.names) - set(self.coefficient_names)
        ):
            raise InputError(f"far_dependence moves {min(unknown)}, which the form lacks.")
        object.__setattr__(self, "coefficients", ReadOnly(checked(self.form, self.coefficients)))
        object.__setattr__(self, "observing_time", float(self.observing_time))
        object.__setattr__(self, "provenance", Provenance(self.provenance))
        object.__setattr__(self, "evidence", tuple(self.evidence))

    def pdet(self, **binary: Unpack[BinaryKeywords]) -> Array:
        """The detection probability, averaged over sky position, orientation and observing time.

        Give one pair of masses, one distance, and any one set of spins, all by keyword. Each is a
        number or an array, and they broadcast together. Either body may be the heavier.

        Keyword Args:
            mass_1_source, mass_2_source: source-frame masses, in Msun.
            mass_1_detector, mass_2_detector: detector-frame masses in Msun, in their place. These
                are the source-frame masses times 1 + redshift.
            redshift: of the source.
            luminosity_distance, comoving_distance: in Mpc, in place of the redshift.
            chi_eff: the effective spin along the orbit, in [-1, 1]. It is 0 if no spin is given.
            spin_1z, spin_2z: each body's spin along the orbit, in [-1, 1], in place of `chi_eff`.
            chi_p: the effective precessing spin, in [0, 1], with either of those. A precessing fit
                needs it, a forecast takes it, and other models ignore it.
            a_1, a_2, cos_tilt_1, cos_tilt_2: the magnitudes of the spins, in [0, 1], and the
                cosines of their angles to the orbit's axis, in place of all other spins.
            cosmology: a `Cosmology`, which may be traced. By default that of the LVK's injections.

        Returns:
            Probabilities in [0, 1], with the broadcast shape and the precision of the arguments.

        Raises:
            InputError: if a keyword is unknown, missing or one too many, or if a value is
                impossible, such as a negative mass. Under jit, vmap or grad an impossible value
                cannot raise, and gives NaN.
        """
        return self._compute("pdet", binary)

    def log_pdet(self, **binary: Unpack[BinaryKeywords]) -> Array:
        """The natural logarithm of pdet. It is finite even where pdet underflows to 0.

        The arguments, the shape of the result and the errors are those of `pdet`.
        """
        return self._compute("log_pdet", binary)

    def dmid(self, **binary: Unpack[BinaryKeywords]) -> Array:
        """The luminosity distance in Mpc at which pdet is half of `emax`.

        It is that for fixed detector-frame masses. The arguments, the shape of the result and the
        errors are those of `pdet`, but a distance is needed only to redshift source-frame masses.
        """
        return self._compute("dmid", binary)

    def emax(self, **binary: Unpack[BinaryKeywords]) -> Array:
        """The pdet of a very near binary. It is below 1, as detectors are not always on.

        The arguments, the shape of the result and the errors are those of `dmid`.
        """
        return self._compute("emax", binary)

    def outside_domain(self, **binary: Unpack[BinaryKeywords]) -> Array:
        """Whether the fit had no data like each binary, so that its pdet is an extrapolation.

        The arguments and the errors are those of `pdet`.

        Returns:
            Booleans, with the broadcast shape of the arguments.
        """
        values, cosmology = inputs.split_keywords(binary, needs_distance=True, needs_chi_p=False)
        outside = _outside(self._support, values, binary.get("cosmology") and cosmology)
        if not is_traced(outside):
            inputs.check_values(values)
        return outside

    @property
    def _support(self) -> Support:
        return Support(self.domain, self.evidence)

    def _compute(self, quantity: str, binary: Mapping[str, Any]) -> Array:
        values, cosmology = inputs.split_keywords(
            binary,
            needs_distance=quantity in _AT_A_DISTANCE,
            needs_chi_p=self.form.needs_chi_p and quantity != "emax",
        )
        result = _evaluate(self.form, quantity, dict(self.coefficients), values, cosmology)
        if not is_traced(result) and has_nan(result):
            inputs.check_values(values)
            raise InputError(
                f"{quantity} is undefined here. Check that {cosmology} is possible, that no "
                "comoving_distance lies beyond its horizon, and that masses are in Msun."
            )
        return result

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        """A name for each single coefficient, in the order of the rows of `covariance`.

        The terms of a series are named like `mass[3]`.
        """
        return flat_names(self.form)

    @property
    def covariance(self) -> Floats | None:
        """The covariance matrix of the coefficients, in NumPy, or None if it is unknown.

        It has a row and a column for each of `coefficient_names`. Those of held ones are zero.
        """
        return (
            None
            if self.uncertainty is None
            else self.uncertainty.factor @ self.uncertainty.factor.T
        )

    @property
    def errors(self) -> dict[str, Any] | None:
        """Standard errors, named and shaped like `coefficients`, or None if unknown."""
        covariance = self.covariance
        return None if covariance is None else unflatten(self.form, np.sqrt(np.diag(covariance)))

    def with_coefficients(self, changes: Mapping[str, ArrayLike]) -> Self:
        """A copy with some coefficients replaced. All else is kept, the covariance too.

        Args:
            changes: new values by name, each with the shape of the old one. They may be traced.

        Raises:
            InputError: if a name is unknown, or a value has the wrong shape or is not finite.
        """
        return dataclasses.replace(self, coefficients={**self.coefficients, **changes})

    def perturbed(self, normal: ArrayLike) -> Self:
        """A copy of the model, moved within the uncertainty of its fit.

        In the broadband forms dmid is also corrected at second order, so that the logarithm of a
        sensitive volume moves in proportion to `normal`.

        Args:
            normal: how many standard deviations to move along each of `uncertainty.modes`, with the
                shape (modes,). Standard normal numbers give a draw from the covariance of the fit.
                It may be traced.

        Raises:
            InputError: if the model has no covariance, or `normal` has another shape.
        """
        return self.with_coefficients(self.form._moved(self.coefficients, self._shift(normal)))

    def _along_modes(self, normal: ArrayLike) -> Self:
        """`perturbed` to first order, which is quicker to differentiate."""
        return self.with_coefficients(
            Form._moved(self.form, self.coefficients, self._shift(normal))
        )

    def _shift(self, normal: ArrayLike) -> dict[str, Any]:
        if self.uncertainty is None:
            raise InputError(f"The model {self.name} has no covariance to draw from.")
        if np.shape(normal) != (len(self.uncertainty.modes),):
            raise InputError(
                f"Expected {len(self.uncertainty.modes)} numbers, one for each mode of the "
                f"covariance; got the shape {np.shape(normal)}."
            )
        factor = self.uncertainty.factor.view()  # see ReadOnly
        shift = jnp.matmul(factor, jnp.asarray(normal), precision="highest")
        return unflatten(self.form, shift)

    def at_far_threshold(self, far_threshold: float) -> Self:
        """The model for searches that keep events below another false-alarm rate (FAR).

        Its covariance includes the error of the change. In a catalogue, runs whose injections are
        found by SNR (O1 and O2) stay as they are.

        Args:
            far_threshold: one number, per year, within `far_dependence.limits`. Those are 0.01 and
                10 for the shipped models.

        Raises:
            InputError: if the model has no `far_dependence`, if the threshold is outside its
                limits, or if the model or the threshold is traced.
        """
        dependence = self.far_dependence
        if dependence is None:
            raise InputError(
                f"The model {self.name} has no dependence on the FAR threshold. The recommended"
                " models of O3, O4 and the catalogues have one, as do fits to injections with FARs."
                " O1, O2 and forecasts go by SNR, and the -v1, cbc_pdet and rescaled fits have one"
                " threshold. To combine runs, give each its threshold first."
            )
        if is_traced(self, far_threshold):
            raise InputError(
                "The FAR threshold cannot be changed in traced code. Do it before jit."
            )
        moved = dependence._moved_to(far_threshold, self.name)
        if moved == dependence:
            return self
        vector, uncertainty = dependence._applied(
            moved.far_threshold,
            self.coefficient_names,
            flatten(self.form, self.coefficients, np),
            self.uncertainty,
        )
        stem = self.name.removesuffix(f"-far{dependence.far_threshold:g}")
        return dataclasses.replace(
            self,
            coefficients=unflatten(self.form, vector),
            uncertainty=uncertainty,
            far_dependence=moved,
            name=f"{stem}-far{moved.far_threshold:g}",
            provenance={
                **self.provenance,
                "threshold": f"FAR < {moved.far_threshold:g}/yr, in the searches of {stem}",
            },
        )

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the model to a JSON file, which `jaxpdet.load` reads.

        The file is written whole or not at all.

        Args:
            path: of the file.
            overwrite: replace a file that exists.

        Raises:
            InputError: if the file exists and `overwrite` is False, or if the model could not be
                loaded again, as for a batch of models from vmap.
        """
        document = storage.to_document(vars(self))
        # A gradient or a batch of models has this type too, but would not load.
        Model(**storage.to_fields(document))
        storage.write(document, path, overwrite=overwrite)

    def __repr__(self) -> str:
        return f"<Model {self.name}: {self.form.name} form, {self.observing_time:.4g} yr>"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        leaves = [(jax.tree_util.DictKey(name), value) for name, value in self.coefficients.items()]
        return leaves, (tuple(self.coefficients), *(getattr(self, name) for name in _STATIC))

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: Any) -> Self:
        # JAX puts gradients, batches and placeholders in the leaves, so they go unchecked.
        model = object.__new__(cls)
        coefficients = ReadOnly(dict(zip(static[0], leaves, strict=True)))
        vars(model).update(zip(_STATIC, static[1:], strict=True), coefficients=coefficients)
        return model


_STATIC = tuple(item.name for item in dataclasses.fields(Model) if item.name != "coefficients")


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError(
            'Expected a model, such as jaxpdet.load("o3"), jaxpdet.load("fit.json") or'
            f" fit(...).model; got a {type(model).__name__}."
        )


def mode_count(model: Model) -> int:
    """The length of a perturbation."""
    require_model(model)
    if model.uncertainty is None:
        raise InputError(
            f"The model {model.name} has no covariance to sample. Only jaxpdet's fits to"
            " injections, such as o3, have one; forecasts do not."
        )
    return len(model.uncertainty.modes)


def read_model(path: PathLike) -> Model:
    return storage.read(path, Model)
