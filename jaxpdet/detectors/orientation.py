"""Any model, by inclination and declination."""

import dataclasses
from collections.abc import Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdet.errors import InputError
from jaxpdet.kernels.arrays import Values, has_nan, is_traced
from jaxpdet.kernels.binary import Binary
from jaxpdet.kernels.cosmology import Cosmology
from jaxpdet.model import inputs
from jaxpdet.model.forms.base import Coefficients, Form
from jaxpdet.model.forms.combined import Combined, runs_of
from jaxpdet.model.forms.network import Simulated
from jaxpdet.model.forms.oriented import Oriented, has_angles, in_chunks, log_pdet_by_angle
from jaxpdet.model.forms.pattern import AVERAGE_NODES, Pattern, half_rule
from jaxpdet.model.inputs import BinaryKeywords
from jaxpdet.model.model import Model, read_model, require_model
from jaxpdet.model.shipped import FORECASTS, load

SIMULATED_RUNS = Path(__file__).parent / "runs"
RUNS = ("o1", "o2", "o3", "o4a", "o4b")
_HALVES = {"o3a": "o3", "o3b": "o3"}


@jax.tree_util.register_pytree_with_keys_class
class OrientedModel(Model):
    """A `Model` whose pdet also takes the inclination and the declination of a source.

    Get one from `oriented`. Its attributes and its other methods are those of `Model`.
    """

    _takes_angles = True

    def pdet(
        self,
        *,
        cos_inclination: ArrayLike | None = None,
        declination: ArrayLike | None = None,
        **binary: Unpack[BinaryKeywords],
    ) -> Array:
        """`Model.pdet`, averaged only over the angles that are left out.

        Right ascension and polarization are always averaged. The result is even in both angles.

        Args:
            cos_inclination: of the orbit to the line of sight: 1 or -1 is face-on.
            declination: of the source, in radians, in [-pi/2, pi/2].
            **binary: the keywords of `Model.pdet`. They broadcast with the angles.

        Returns:
            Probabilities, with the broadcast shape and the precision of the arguments.

        Raises:
            InputError: as `Model.pdet` does, or if an angle is outside its range.
        """
        if cos_inclination is None and declination is None:
            return super().pdet(**binary)
        angles = {"cos_inclination": cos_inclination, "declination": declination}
        return jnp.exp(self.log_pdet(**angles, **binary))

    def log_pdet(
        self,
        *,
        cos_inclination: ArrayLike | None = None,
        declination: ArrayLike | None = None,
        **binary: Unpack[BinaryKeywords],
    ) -> Array:
        """ln pdet, finite even where pdet underflows. The arguments are those of `pdet`."""
        pairs = zip(inputs.ANGLES, (cos_inclination, declination), strict=True)
        if not (angles := {name: value for name, value in pairs if value is not None}):
            return super().log_pdet(**binary)
        values, cosmology = inputs.split_keywords(
            binary, needs_distance=True, needs_chi_p=self.form.needs_chi_p
        )
        values = inputs.as_arrays(values | angles)
        result = _log_pdet(self.form, dict(self.coefficients), values, cosmology)
        if not is_traced(result) and has_nan(result):
            inputs.check_values(values)
            super().log_pdet(**binary)  # it names any other cause
        return result


@partial(jax.jit, static_argnums=0)
def _log_pdet(
    form: Form, coefficients: Coefficients, values: dict[str, Array], cosmology: Cosmology
) -> Array:
    binary, distance = inputs.to_detector_frame(values, cosmology)
    c = {name: jnp.asarray(value, distance.dtype) for name, value in coefficients.items()}
    given = {
        name: jnp.asarray(values[name], distance.dtype) for name in values.keys() & inputs.ANGLES
    }

    def of(binary: Binary, distance: Array, angles: dict[str, Array]) -> Array:
        cosines: Values
        sines: Values
        (cosines, first), (sines, second) = map(half_rule, AVERAGE_NODES)
        if "cos_inclination" in angles:
            cosines, first = angles["cos_inclination"][..., None], np.ones(1)
        if "declination" in angles:
            sines, second = jnp.sin(angles["declination"])[..., None], np.ones(1)
        logs = log_pdet_by_angle(form, c, binary, distance, cosines[..., None], sines[..., None, :])
        weights = jnp.asarray(np.outer(first, second), logs.dtype)
        top = jax.lax.stop_gradient(logs.max(axis=(-2, -1)))
        return top + jnp.log((weights * jnp.exp(logs - top[..., None, None])).sum(axis=(-2, -1)))

    result = in_chunks(of, binary, distance, given)
    return jnp.where(inputs.are_physical(values), jnp.minimum(result, 0), jnp.nan)


def oriented(model: Model, *, like: Model | str | None = None) -> OrientedModel:
    """Give a model a `pdet` that also takes `cos_inclination` and `declination`.

    Its average over both is the model itself. How detections divide between the angles comes from
    a simulation of the network, and never from real injections. A `SelectionTerm` of the result
    takes populations with a density in either angle. See docs/orientation.md.

    Args:
        model: a shipped `Model`, one from `fit_network`, a fit to the injections of one LVK run, or
            any of these combined.
        like: whose detectors to assume where the model does not say: "o1", "o2", "o3", "o4a",
            "o4b", a shipped forecast such as "et", or a model from `fit_network`.

    Returns:
        An `OrientedModel`.

    Raises:
        InputError: if the model does not say which detectors it describes and `like` is missing, or
            if it does and `like` says otherwise.
    """
    require_model(model)
    network = like
    if isinstance(like, str) and like in (*RUNS, *FORECASTS):
        network = simulated_run(like) if like in RUNS else load(like)
    fallback = None
    if isinstance(network, Model) and isinstance(network.form, Simulated):
        fallback = network.form.pattern
    elif like is not None:
        raise InputError(
            f"like must be {', '.join(RUNS + FORECASTS)} or a model from fit_network; got {like!r}."
        )
    fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(Model)}
    fields["form"] = _with_patterns(model.form, model.name, model.provenance, fallback)
    patterns = [run.pattern for _, run, _ in runs_of(fields["form"], model.coefficients)]
    if fallback is not None and fallback not in patterns:
        raise InputError(f"{model.name} already says which detectors it describes. Remove like=.")
    return OrientedModel(**fields)


def _with_patterns(
    form: Form, name: str, provenance: Mapping[str, Any], fallback: Pattern | None
) -> Form:
    if has_angles(form):
        return form
    if isinstance(form, Combined):
        parts = provenance.get("parts", {})
        return Combined(
            tuple(
                run._replace(
                    form=_with_patterns(run.form, run.label, parts.get(run.label, {}), fallback)
                )
                for run in form.runs
            )
        )
    runs = {_HALVES.get(run, run) for run in provenance.get("runs", [])}
    if len(runs) == 1 and runs <= set(RUNS):
        return Oriented(form, _run_pattern(runs.pop()))
    if fallback is None:
        raise InputError(
            f"The model {name} does not say which detectors it describes. Pass like=, with one of "
            f"{', '.join(RUNS)}, or with a model of your network from fit_network."
        )
    return Oriented(form, fallback)


@cache
def simulated_run(run: str) -> Model:
    """The model of one of `RUNS` from its noise curves alone."""
    return read_model(SIMULATED_RUNS / f"{run}.json")


def _run_pattern(run: str) -> Pattern:
    form = simulated_run(run).form
    assert isinstance(form, Simulated)
    return form.pattern
