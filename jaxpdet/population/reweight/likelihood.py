"""The whole hierarchical likelihood: both halves, for one population, within one set of limits."""

import copy
from typing import Any, NamedTuple, TypeVar, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdet.errors import InputError
from jaxpdet.kernels.arrays import is_traced
from jaxpdet.population.describe.population import Population
from jaxpdet.population.describe.ranges import is_positive
from jaxpdet.population.describe.universe import TermKeywords
from jaxpdet.population.integrate.estimate import Estimate
from jaxpdet.population.integrate.term import SelectionTerm
from jaxpdet.population.reweight.dates import check_dates
from jaxpdet.population.reweight.events import Events, EventsEstimate
from jaxpdet.population.reweight.injections import InjectionEstimate, InjectionTerm

Half = TypeVar("Half", Events, InjectionTerm)


class LikelihoodEstimate(NamedTuple):
    """The log-likelihood ln L, and what it is made of, from `Likelihood.estimate`.

    Attributes:
        log_likelihood: ln L, a scalar, before any cut on the variance.
        variance: the Monte Carlo variance of ln L, from the events' samples and any injections.
        events: the `EventsEstimate` of that half.
        selection: the `Estimate` or `InjectionEstimate` of the selection term.
    """

    log_likelihood: Array
    variance: Array
    events: EventsEstimate
    selection: Estimate | InjectionEstimate


@jax.tree_util.register_static
class Likelihood:
    """The likelihood of a population, given the detected events and their selection.

    It has two halves, the events and the selection term. Both end at one `mass_range` and one
    `z_max`: a half that names none takes the other's. docs/numpyro.md shows how to sample it.

    Args:
        events: the posterior samples, as `Events` or from `read_events`.
        term: a `SelectionTerm`, or an `InjectionTerm`.
        max_variance: the LVK's cut, which is 1 in GWTC-4.0. A population whose ln L has a larger
            Monte Carlo variance is excluded. By default nothing is.

    Attributes:
        events: that half, with the shared limits.
        term: the other half, with the shared limits.
        mass_range: (lowest, highest) source-frame mass of either body, in Msun.
        z_max: the redshift at which the population ends.
        cosmology: for calls that give none.

    Raises:
        InputError: if the halves differ in their limits or cosmology, if neither has limits, or
            if an event has no sample within them.

    Warns:
        JaxpdetWarning: if the dates in the events' names are not those of the model's runs.
    """

    def __init__(
        self,
        events: Events,
        term: SelectionTerm | InjectionTerm,
        *,
        max_variance: float | None = None,
    ) -> None:
        if not isinstance(events, Events) or not isinstance(term, SelectionTerm | InjectionTerm):
            raise InputError(
                "Expected Events, and then a SelectionTerm or an InjectionTerm; got"
                f" {type(events).__name__} and {type(term).__name__}."
            )
        if max_variance is not None and not is_positive(max_variance):
            raise InputError(f"max_variance must be a positive number; got {max_variance!r}.")
        theirs = vars(term) if isinstance(term, SelectionTerm) else term._importance.limits
        self.mass_range, self.z_max, self.cosmology = (
            _shared(name, own, theirs[name]) for name, own in events._importance.limits.items()
        )
        self.events, self.max_variance = self._cut(events), max_variance
        self.term = term if isinstance(term, SelectionTerm) else self._cut(term)
        if problem := self.events._beyond_limits():
            raise InputError(problem)
        if isinstance(term, InjectionTerm):
            term._check_reach(  # of the limits that are new to it
                None if theirs["mass_range"] else self.mass_range,
                None if theirs["z_max"] else self.z_max,
            )
        else:
            check_dates(events.names, term.model)

    def _cut(self, half: Half) -> Half:
        half = copy.copy(half)
        half._importance = half._importance.within(self.mass_range, self.z_max)
        return half

    def __repr__(self) -> str:
        return (
            f"<Likelihood of {len(self.events)} events: mass_range={self.mass_range},"
            f" z_max={self.z_max}, max_variance={self.max_variance}>"
        )

    def estimate(
        self,
        population: Population | None = None,
        *,
        local_rate: ArrayLike | None = None,
        perturbation: ArrayLike | None = None,
        **keywords: Unpack[TermKeywords],
    ) -> LikelihoodEstimate:
        """ln L before any cut, with its variance and both halves. It never warns.

        Args:
            population: a `Population`.
            local_rate: R(z = 0) in Gpc^-3 yr^-1, as for `log_likelihood`.
            perturbation: of the fit, as for `SelectionTerm.log_vt`.
            **keywords: a population's keywords, and any cosmology, as for `SelectionTerm.log_vt`.

        Returns:
            A `LikelihoodEstimate`.
        """
        more: dict[str, Any] = {} if perturbation is None else {"perturbation": perturbation}
        if more and isinstance(self.term, InjectionTerm):
            raise InputError("A perturbation is of a fit, and an InjectionTerm has none.")
        events = self.events.estimate(population, **keywords)
        selection = self.term.estimate(population, **keywords, **more)
        factor, count = selection_half(selection.log_vt, len(self.events), local_rate)
        variance = events.variance
        if isinstance(selection, InjectionEstimate):
            variance += count**2 * selection.log_vt_variance
        return LikelihoodEstimate(events.log_likelihood + factor, variance, events, selection)

    def log_likelihood(
        self,
        population: Population | None = None,
        *,
        local_rate: ArrayLike | None = None,
        perturbation: ArrayLike | None = None,
        **keywords: Unpack[TermKeywords],
    ) -> Array:
        """ln L, up to a constant, and -inf beyond `max_variance`.

        If it is not traced, it warns of any event that has no sample inside the population, and of
        all that `SelectionTerm.log_vt` warns of.

        Args:
            population: a `Population`, or its keywords, with any cosmology, as for
                `SelectionTerm.log_vt`.
            local_rate: R(z = 0) in Gpc^-3 yr^-1, or 1 if the population holds its rates. With None
                the rate is marginalised under a log-uniform prior.
            perturbation: of the fit's coefficients, as for `SelectionTerm.log_vt`.

        Returns:
            ln L, a scalar.

        Raises:
            InputError: if `local_rate` is not one positive number, or if an `InjectionTerm` is
                given a perturbation; and for whatever either half refuses.
        """
        estimate = self.estimate(
            population, local_rate=local_rate, perturbation=perturbation, **keywords
        )
        self.events._warn_of_empty(estimate.events)
        if isinstance(self.term, SelectionTerm) and not is_traced(estimate.selection):
            self.term.log_vt(population, **keywords)  # for its checks
        if self.max_variance is None:
            return estimate.log_likelihood
        is_cut = estimate.variance > self.max_variance
        return estimate.log_likelihood + jnp.where(is_cut, -np.inf, 0)


def selection_half(log_vt: ArrayLike, n_events: Any, local_rate: Any) -> tuple[Array, Any]:
    """N ln R - R VT, or -N ln VT with no rate, and how fast that falls with ln VT."""
    for label, value in (("log_vt", log_vt), ("n_events", n_events), ("local_rate", local_rate)):
        if isinstance(value, tuple) or np.ndim(value):
            raise InputError(f"{label} must be one number; got {value!r}.")
    log_vt = jnp.asarray(log_vt)
    if local_rate is None:
        # A population that cannot be detected cannot have given these events.
        return jnp.where(log_vt == -jnp.inf, -jnp.inf, -log_vt * n_events), n_events
    if not is_traced(local_rate) and not np.asarray(local_rate) > 0:
        raise InputError(f"local_rate must be positive (not a log); got {local_rate}.")
    count = jnp.exp(jnp.log(local_rate) + log_vt)
    return n_events * jnp.log(local_rate) - count, count


def _shared(name: str, of_events: Any, of_term: Any) -> Any:
    if of_events is None and of_term is None:
        raise InputError(
            f"Neither half has a {name}, so the events would count what the injections never drew."
            f" Give InjectionTerm a {name} that the draws cover."
        )
    if of_events is None or of_term is None:
        return of_events or of_term
    if not np.allclose(jax.tree.leaves(of_events), jax.tree.leaves(of_term), rtol=1e-6, atol=0):
        raise InputError(
            f"The halves differ in their {name}: {of_events} for the events, and {of_term} for the"
            f" selection term. Give Events or read_events the term's {name}."
        )
    return of_term
