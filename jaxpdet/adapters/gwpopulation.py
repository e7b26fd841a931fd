"""A selection function for gwpopulation's likelihoods, in place of its `ResamplingVT`."""

import copy
import inspect
import os
import uuid
from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpdet._support import import_extra, warn
from jaxpdet.adapters import _forks
from jaxpdet.adapters import _gwpopulation_cosmology as cosmologies
from jaxpdet.errors import InputError
from jaxpdet.model.inputs import COMPONENT_SPINS, is_traced
from jaxpdet.population.describe.factors import CONDITIONS
from jaxpdet.population.describe.spins import ComponentSpins
from jaxpdet.population.describe.universe import read_arguments
from jaxpdet.population.integrate import checks
from jaxpdet.population.integrate.estimate import Assessment
from jaxpdet.population.integrate.integrator import Request
from jaxpdet.population.integrate.term import SelectionTerm

__all__ = ["SelectionFunction"]

Parameters = Mapping[str, Any]

_VARIABLES = {"mass_1": "m1", "mass_ratio": "q", "redshift": "z"} | {
    name: name for name in ("chi_eff", "chi_p", *COMPONENT_SPINS)
}
_EDGES = {"m1": ("mmin", "mmax"), "m2": ("mmin",), "a": ("amax", "amax_1", "amax_2")}
_ROWS = 4096  # gwpopulation's numpyro model draws one row for each event, without replacement
_NO_FORK = (
    "Forked workers would hang on gwpopulation's JAX backend: JAX does not survive a fork. Use "
    "npool=1 with JittedLikelihood, which is the fastest, or keep the pool and call "
    "gwpopulation.set_backend('numpy')."
)


class SelectionFunction:
    """The detected fraction of a gwpopulation model, for `selection_function=`.

    It works on the NumPy and JAX backends, in `HyperparameterLikelihood`, `RateLikelihood`,
    `JittedLikelihood` and `gwpopulation_likelihood_model`. The first call that is not traced is
    checked as `SelectionTerm.log_vt` is. It can be pickled if its functions can. bilby's `npool`
    works on the NumPy backend; on the JAX backend a pool that forks is refused.

    Args:
        term: its `mass_range` must hold the population, and its `z_max` that of the redshift model.
        model: a gwpopulation `Model` or `CosmoModel`, or a list of its functions. They are
            densities in `mass_1` (source frame), `mass_ratio`, `redshift` and spins. Spin
            magnitudes that no function reads are uniform, and tilts isotropic. Distances follow
            the cosmology of a `CosmoModel`, else the free one of the redshift model, else the
            term's. An `H0`, `Om0` or `w0` that they would ignore is refused.
        edges: takes the parameters to further `edges` of a `Population`. `mmin`, `mmax`, `amax`
            and the redshift model's `z_max` are known already.
    """

    def __init__(
        self,
        term: SelectionTerm,
        model: Any,
        *,
        edges: Callable[[Parameters], Mapping[str, Sequence[Any]]] | None = None,
    ) -> None:
        self._hyperpe = import_extra("gwpopulation.hyperpe", extra="gwpopulation")
        if not isinstance(term, SelectionTerm):
            raise InputError(f"Expected a jaxpdet.SelectionTerm first; got {type(term).__name__}.")
        functions = getattr(model, "models", model)
        if not isinstance(functions, list | tuple) or not all(map(callable, functions)):
            raise InputError(
                f"Expected a gwpopulation Model or a list of functions; got {model!r}."
            )
        redshifts = [f for f in functions if hasattr(f, "normalisation") and hasattr(f, "z_max")]
        if len(redshifts) != 1:
            raise InputError(
                "The model needs one redshift distribution, such as PowerLawRedshift; got "
                f"{len(redshifts)}."
            )
        if redshifts[0].z_max > term.z_max:
            raise InputError(
                f"The redshift model reaches z_max={redshifts[0].z_max}, and the term only "
                f"{term.z_max}. Give both the same z_max."
            )
        self._term, self._source, self._more_edges = term, model, edges
        self._functions, self._redshift = list(functions), redshifts[0]
        self._reads: list[set[str]] = []
        self._is_checked = False
        # gwpopulation's numpyro model sums over injections itself. These stand for the integral.
        self.model = _EqualRows(self)
        self.data = {"prior": self._hyperpe.xp.ones(_ROWS)}
        self.total_injections = float(_ROWS)
        # gwpopulation does this when a model is built, but not when one is unpickled.
        import_extra("wcosmo", extra="gwpopulation").disable_units()
        if self._hyperpe.xp is jnp:
            _watch_forks()

    def __reduce__(self) -> tuple[object, ...]:
        build = partial(type(self), edges=self._more_edges)
        state = {"_is_checked": self._is_checked, "_key": self._key}
        return build, (self._term, _without_caches(self._source, self._functions)), state

    @cached_property
    def _key(self) -> str:
        """The same in every copy, so that a worker makes its table of pdet once."""
        return uuid.uuid4().hex

    def __call__(self, parameters: Parameters) -> tuple[Any, float]:
        """The same as `detection_efficiency`."""
        return self.detection_efficiency(parameters)

    def detection_efficiency(self, parameters: Parameters) -> tuple[Any, float]:
        """The detected fraction of mergers within the redshift model's `z_max`, and its variance.

        The variance is 0: it stands for Monte Carlo noise, and there is none.
        """
        if _forks.is_forked() and self._hyperpe.xp is np:
            return _forks.call_afresh(self._key, self, self._with_defaults(parameters))
        if self._hyperpe.xp is jnp and _watch_forks() != os.getpid():
            raise InputError(_NO_FORK)
        if self._hyperpe.xp is not np:
            return self._fraction(parameters), 0.0
        with jax.enable_x64(True):
            return float(self._fraction(parameters)), 0.0

    def surveyed_hypervolume(self, parameters: Parameters) -> Any:
        """Gpc^3 yr within the redshift model's `z_max`. Times the detected fraction, it is VT."""
        volume = self._redshift.normalisation(self._with_defaults(parameters))
        return volume / 1e9 * self._term.model.observing_time

    def _with_defaults(self, parameters: Parameters) -> dict[str, Any]:
        return {**getattr(self._source, "parameters", {}), **parameters}

    def _fraction(self, parameters: Parameters) -> Array:
        term, parameters = self._term, self._with_defaults(parameters)
        cosmologies.refuse_ignored(parameters, self._source, self._redshift, term.cosmology)
        if not self._reads:
            self._reads = [self._columns_read(f, parameters) for f in self._functions]
        population, universe = read_arguments(None, self._keywords(parameters), term.cosmology)
        assessment = Assessment(term._integrator, population, Request(universe))
        log_vt = assessment.log_vt
        if not (self._is_checked or is_traced(log_vt)):
            for function in self._functions:
                self._refuse_memory(function, parameters)
            xp = self._hyperpe.xp
            warn(*cosmologies.check_model(parameters, self._source, self._redshift, xp))
            self._is_checked = True
            if term.check and log_vt < jnp.inf:  # the likelihood rejects a NaN by itself
                checks.check(term._integrator, assessment)
        return jnp.exp(log_vt) / term.model.observing_time

    def _evaluate(self, function: Any, dataset: Any, parameters: Parameters) -> Any:
        model = self._hyperpe.Model([_without_memory(function)], cache=False)
        with np.errstate(all="ignore"):
            return model.ln_prob(dataset, **parameters)

    def _columns_read(self, function: Any, parameters: Parameters) -> set[str]:
        probe = _Probe(_probe_columns(self._hyperpe.xp))
        self._evaluate(function, probe, parameters)
        return {_VARIABLES[name] for name in probe.read}

    def _refuse_memory(self, function: Any, parameters: Parameters) -> None:
        columns = _probe_columns(self._hyperpe.xp)
        forward = self._evaluate(function, columns, parameters)
        backward = self._evaluate(function, {k: v[::-1] for k, v in columns.items()}, parameters)
        if not np.allclose(forward, np.flip(backward), rtol=1e-5, atol=1e-5, equal_nan=True):
            raise InputError(
                f"{function!r} remembers the first dataset of each shape, but the nodes of this "
                "integral move. Build the distribution inside it with cache=False."
            )

    def _log_density(
        self, members: Sequence[int], own: Sequence[str], parameters: Parameters
    ) -> Callable[..., Any]:
        """The sum of some of the functions, with the signature that `Population` reads."""
        read = {name for index in members for name in self._reads[index]}
        names = [*own, *(name for name in CONDITIONS if name in read and name not in own)]

        def log_density(*values: Array, **given: Array) -> Any:
            xp = self._hyperpe.xp
            arrays = xp.broadcast_arrays(*map(xp.asarray, (*values, *given.values())))
            flat = dict(zip((*own, *given), (array.ravel() for array in arrays), strict=True))
            dataset = {column: flat[name] for column, name in _VARIABLES.items() if name in flat}
            logs = [self._evaluate(self._functions[i], dataset, parameters) for i in members]
            return sum(logs, xp.zeros(arrays[0].size)).reshape(arrays[0].shape)

        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        signature = inspect.Signature([inspect.Parameter(name, kind) for name in names])
        log_density.__signature__ = signature  # type: ignore[attr-defined]
        return log_density

    def _keywords(self, parameters: Parameters) -> dict[str, Any]:
        spins = [i for i, read in enumerate(self._reads) if read - set(CONDITIONS)]
        redshifts = [i for i, read in enumerate(self._reads) if read == {"z"}]
        masses = [i for i in range(len(self._reads)) if i not in spins + redshifts]
        if not {"m1", "q"} <= {name for index in masses for name in self._reads[index]}:
            raise InputError(
                "The model needs a distribution of mass_1 and mass_ratio, in a function that reads "
                "no spins."
            )
        log_p_z = self._log_density(redshifts, ["z"], parameters)
        cosmology = self._term.cosmology

        def rate(z: Array) -> Array:
            # p(z) has gwpopulation's volume in it already, so the term's is divided out.
            return log_p_z(z) - jnp.log(cosmology.differential_comoving_volume(z) / (1 + z))

        edges = {
            name: [parameters[k] for k in keys if k in parameters] for name, keys in _EDGES.items()
        }
        edges["z"] = [self._redshift.z_max]
        for name, places in (self._more_edges(parameters) if self._more_edges else {}).items():
            edges[name] = [*edges.get(name, []), *places]
        keywords = {
            "masses": self._log_density(masses, ["m1", "q"], parameters),
            "rate": rate,
            "spins": self._spins(spins, parameters),
            "edges": edges,
        }
        if owner := cosmologies.owner_of_distances(self._source, self._redshift):
            distance, xp = owner.cosmology(parameters).luminosity_distance, self._hyperpe.xp
            keywords["luminosity_distance"] = lambda z: distance(xp.asarray(z))
            keywords["cosmology"] = cosmology
        return keywords

    def _spins(self, members: Sequence[int], parameters: Parameters) -> Any:
        reads = {index: self._reads[index] - set(CONDITIONS) for index in members}
        read = set().union(*reads.values())
        if read in ({"chi_eff"}, {"chi_eff", "chi_p"}):
            return self._log_density(members, sorted(read), parameters)
        pairs = COMPONENT_SPINS[:2], COMPONENT_SPINS[2:]
        if read not in (set(), *map(set, pairs), set(COMPONENT_SPINS)):
            raise InputError(
                "Expected spins as chi_eff; chi_eff and chi_p; or the magnitudes or tilts of both "
                f"bodies. The model reads {', '.join(sorted(read))}."
            )
        magnitudes, tilts = ([i for i in members if reads[i] <= set(pair)] for pair in pairs)
        if len(magnitudes) + len(tilts) < len(members):
            return self._log_density(members, COMPONENT_SPINS, parameters)
        return ComponentSpins(
            magnitudes=self._log_density(magnitudes, pairs[0], parameters),
            tilts=self._log_density(tilts, pairs[1], parameters) if tilts else None,
        )


class _EqualRows:
    """Rows whose mean is the detected fraction, and whose variance is 0."""

    def __init__(self, selection: SelectionFunction) -> None:
        self._selection = selection

    def prob(self, data: Any, **parameters: Any) -> Array:
        return jnp.full(_ROWS, self._selection(parameters)[0])


class _Probe(dict[str, Any]):
    """A dataset that notes which of its columns are read."""

    def __init__(self, columns: Mapping[str, Any]) -> None:
        super().__init__(columns)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise InputError(
                f"A function of the model reads {name!r}; expected only {', '.join(_VARIABLES)}. "
                "A density in mass_2 becomes one in mass_ratio when multiplied by mass_1."
            )
        if name in _VARIABLES:
            self.read.add(name)
        return super().__getitem__(name)


def _probe_columns(xp: Any) -> dict[str, Any]:
    values = xp.linspace(0.35, 0.95, 7)
    return dict.fromkeys(_VARIABLES, values) | {"mass_1": 150 * values**2 / 3}


def _without_memory(function: Any) -> Any:
    """A copy of a gwpopulation distribution that has kept nothing from another dataset."""
    if inspect.isroutine(function) or not hasattr(function, "__dict__"):
        return function
    fresh = copy.copy(function)
    state = vars(fresh)
    state.pop("_q_interpolant", None)
    if "_data_spline" in state:
        state.update(_norm_spline=None, _data_spline={})
    return fresh


def _without_caches(model: Any, functions: Sequence[Any]) -> Any:
    """A copy for pickling. A model that a likelihood has used holds closures, and even tracers."""
    fresh = [_without_memory(function) for function in functions]
    if not hasattr(model, "models"):
        return fresh
    bare = copy.copy(model)
    caches = [name for name in vars(bare) if name.startswith(("_cached_", "_ln_functions"))]
    vars(bare).update({name: {} for name in caches}, models=fresh)
    return bare


@cache
def _watch_forks() -> int:
    """Begin to watch, once. The result is the process in which JAX then ran."""
    _forks.before_bilby_forks(_refuse_fork)
    return os.getpid()


def _refuse_fork(likelihood: Any) -> None:
    # On this backend the workers would hang in gwpopulation's own sums, before they reach ours.
    selection = getattr(likelihood, "selection_function", None)
    if isinstance(selection, SelectionFunction) and selection._hyperpe.xp is jnp:
        raise InputError(_NO_FORK)
