"""A finished run of `likelihood_factor`: its draws, and what follows from them."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpdet._support import PathLike, warn
from jaxpdet.adapters import _exports
from jaxpdet.adapters._audit import Record, audit, samples_of, weights_without_cut
from jaxpdet.errors import InputError
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.population import InjectionTerm, Likelihood, Population
from jaxpdet.population.describe.ranges import is_positive
from jaxpdet.population.describe.universe import population_of
from jaxpdet.population.forecast import marginals
from jaxpdet.population.forecast.marginals import MarginalRates
from jaxpdet.population.forecast.predictive import PredictiveCheck, predictive_check

_RECORDED = (*Record._fields, "variance", "per_event", "n_eff", "rate", "modes", "penalty")
_MOST_NAMED, _LONGEST_SHOWN = 3, 12
_NORM_TOLERANCE = 0.05


def local_rates(log_vt: Floats, *, n_events: int, seed: int) -> Floats:
    """Draws of a rate that was marginalised under a log-uniform prior, one for each ln VT."""
    return np.random.default_rng(seed).gamma(n_events, size=log_vt.shape) * np.exp(-log_vt)


class PopulationPosterior:
    """The posterior of a population, from a run of `likelihood_factor`. Print it for its checks.

    Args:
        run: a numpyro `MCMC` that has run, or its samples by name, grouped by chain or not.
        likelihood: that of the run.
        population: takes one draw, a dict by site, to its `Population`. With a sampled cosmology
            it gives a dict: `{"population": ..., "cosmology": ...}`.
        name: that of `likelihood_factor`.
        seed: of a marginalised rate, and of the draws that are chosen below.

    Attributes:
        draws: every site of the model, chain after chain, without the draws beyond `max_variance`.
            `local_rate` is R(z = 0) in Gpc^-3 yr^-1. If it was marginalised, it is drawn here.
            If it was given as 1, for a population that holds its rates, it is left out. For one
            that is not normalised it is only a factor, and a warning says so.
        records: what `likelihood_factor` recorded with those draws.
        audit: of the run.
        removed_shift: for each parameter, by how many standard deviations its mean would move
            without the cut, as far as the chains went beyond it.
        likelihood: that of the run.
    """

    def __init__(
        self,
        run: Any,
        *,
        likelihood: Likelihood,
        population: Callable[[Mapping[str, Any]], Population | Mapping[str, Any]],
        name: str = "selection",
        seed: int = 0,
    ) -> None:
        if not isinstance(likelihood, Likelihood) or not callable(population):
            raise InputError(
                "Expected a jaxpdet.Likelihood, and a function from a draw to its Population; got"
                f" {type(likelihood).__name__} and {type(population).__name__}."
            )
        samples = samples_of(run, group_by_chain=True)
        if f"{name}_n_eff" not in samples:
            raise InputError(
                f"The samples have no site {name}_n_eff. Call likelihood_factor(..., name={name!r})"
                " in the model, and give the run or all of its get_samples(): neither draws nor"
                " to_arviz() holds enough."
            )
        self.likelihood, self._population, self._seed = likelihood, population, seed
        self.audit, shape = audit(samples, name=name), np.shape(samples[f"{name}_log_vt"])
        sites = {
            site: np.reshape(np.asarray(x), (-1, *np.shape(x)[len(shape) :]))
            for site, x in samples.items()
            if np.size(x)  # Predictive gives each factor as an empty site
        }
        records = {x: sites.pop(f"{name}_{x}") for x in _RECORDED if f"{name}_{x}" in sites}
        if hasattr(run, "get_extra_fields"):
            records |= {
                x: np.ravel(y) for x, y in run.get_extra_fields().items() if np.ndim(y) == 1
            }
        penalty = records.pop("penalty", np.zeros(len(records["count"]))).astype(float)
        if not (kept := penalty == 0).any():
            raise InputError(
                f"Every draw lies beyond max_variance={likelihood.max_variance}: the least variance"
                f" is {records['variance'].min():.4g}. Use more samples of each event."
            )
        self.draws = {site: column[kept] for site, column in sites.items()}
        self.records = {field: column[kept] for field, column in records.items()}
        # Of every draw, since a chain can stick beyond the cut.
        self._diverging = records.get("diverging")
        self._chains = (np.arange(len(kept)) // shape[-1])[kept]
        uncut = weights_without_cut(penalty)
        self._uncut_draws = 1 / (uncut @ uncut)
        self.removed_shift = {
            site: float((uncut @ x - x[kept].mean()) / x[kept].std())
            for site, x in _exports.by_element(sites).items()
            if np.ptp(x[kept])
        }
        total = self._check_likelihood()
        self._set_rate()
        if "local_rate" in self.draws and abs(total - 1) > _NORM_TOLERANCE:
            warn(
                f"At the first draw the population integrates to {total:.3g} at z = 0, and not to"
                " 1. So local_rate is only a factor on it. Take the merger rate from rates(), or"
                " normalise the population."
            )

    def _check_likelihood(self) -> float:
        """A population or a term that is not the model's would give every figure of another.

        The result is the population's integral, which shares the compilation.
        """
        modes = self.records.pop("modes", [None])[0]

        def logs_and_total(draw: Mapping[str, Any]) -> tuple[jax.Array, jax.Array]:
            arguments = self._arguments(draw)
            estimate = self.likelihood.estimate(**arguments, perturbation=modes)
            total = marginals.total_at_zero(population_of(arguments), self.likelihood.mass_range)
            return jnp.append(estimate.events.per_event, estimate.selection.log_vt), total

        logs, total = jax.jit(logs_and_total)(self._draw(0))
        recorded = np.append(self.records["per_event"][0], self.records["log_vt"][0])
        if logs.shape != recorded.shape or not np.allclose(logs, recorded, atol=2e-3):
            raise InputError(
                "At the first draw, this population and likelihood do not give the weights that the"
                " run recorded. Give the same likelihood, and the function that the model calls."
                ' With a sampled cosmology, let it return {"population": ..., "cosmology": ...}.'
            )
        return float(total)

    def _set_rate(self) -> None:
        rate = self.records.pop("rate", None)
        if rate is None:
            count = len(self.likelihood.events)
            rate = local_rates(
                self.records["log_vt"].astype(float), n_events=count, seed=self._seed
            )
        self._rate = rate
        if (rate != 1).any():
            self.draws.setdefault("local_rate", rate)

    def __len__(self) -> int:
        return len(self._chains)

    def __repr__(self) -> str:
        lines = [f"{'':<16}{'5 %':>10}{'median':>10}{'95 %':>10}"]
        for site, values in self.draws.items():
            if values[0].size > _LONGEST_SHOWN:
                lines.append(f"{site:<16}{f'{values[0].size:,} numbers, not shown':>30}")
                continue
            for label, column in _exports.by_element({site: values}).items():
                points = np.quantile(column, [0.05, 0.5, 0.95])
                lines.append(f"{label:<16}" + "".join(f"{x:>10.3g}" for x in points))
        lines.append(repr(self.audit))
        if self.audit.removed.size:
            most = sorted(self.removed_shift.items(), key=lambda pair: -abs(pair[1]))[:_MOST_NAMED]
            shifts = ", ".join(f"{site} by {shift:+.2f}" for site, shift in most)
            lines.append(
                f"Without the cut, these move most, in standard deviations: {shifts}. That, and the"
                f" share removed, rest on {self._uncut_draws:.0f} effective draws."
            )
        if isinstance(self.likelihood.term, InjectionTerm):
            share = (self.records["count"] * self.records["error"]) ** 2 / self.records["variance"]
            lines.append(f"The injections give {np.median(share):.0%} of the variance of ln L.")
        n_eff, names = np.median(self.records["n_eff"], axis=0), self.likelihood.events.names
        fewest = ", ".join(f"{names[i]} ({n_eff[i]:.0f})" for i in np.argsort(n_eff)[:_MOST_NAMED])
        lines.append(f"The events with the fewest effective samples: {fewest}.")
        if self._diverging is not None:
            count = self._diverging.sum()
            beyond = count - self.records["diverging"].sum()
            where = f", with {beyond:,} in the removed draws" if beyond else ""
            lines.append(f"Divergent transitions: {count:,}{where}.")
        return "\n".join(lines)

    def _draw(self, index: Any) -> dict[str, jax.Array]:
        return {site: jnp.asarray(column[index]) for site, column in self.draws.items()}

    def _arguments(self, draw: Mapping[str, Any]) -> dict[str, Any]:
        given = self._population(dict(draw))
        return {"population": None} | (
            dict(given) if isinstance(given, Mapping) else {"population": given}
        )

    def _some(self, count: int) -> np.ndarray:
        if not is_positive(count) or count % 1:
            raise InputError(f"draws must be a positive whole number; got {count!r}.")
        random = np.random.default_rng(self._seed)
        return np.sort(random.choice(len(self), min(int(count), len(self)), replace=False))

    def _require_own(self, result: Any, kind: type[Any], method: str) -> None:
        if result is None:
            return
        if not isinstance(result, kind) or [*result.draws] != [*self._some(len(result.draws))]:
            raise InputError(f"Expected the result of this posterior's own {method}().")

    def rates(self, *, redshift: float = 0.2, draws: int = 300) -> MarginalRates:
        """The merger rate along m1, q and each spin, and along z, for `plots.population_bands`.

        Args:
            redshift: at which the rates along masses and spins are given.
            draws: how many draws of the posterior to use. They are chosen at random.
        """
        limits, chosen = (self.likelihood.mass_range, self.likelihood.z_max), self._some(draws)
        if not np.isfinite([*limits[0], limits[1]]).all() or not 0 <= redshift <= limits[1]:
            raise InputError(
                f"Expected finite limits and a redshift within them; got {limits} and {redshift}."
            )

        def population(draw: Mapping[str, Any]) -> Population:
            return population_of(self._arguments(draw))

        def of_draw(draw: Mapping[str, Any]) -> dict[str, jax.Array]:
            return marginals.marginal_rates(population(draw), *limits, redshift)

        shapes = jax.jit(lambda many: jax.lax.map(of_draw, many))(self._draw(chosen))
        grids = marginals.grids(population(self._draw(0)), *limits)
        rates: dict[str, Floats] = {
            name: np.asarray(shapes[name], float) * self._rate[chosen, None] for name in grids
        }
        return MarginalRates(draws=chosen, redshift=redshift, grids=grids, rates=rates)

    def predictive_check(self, *, draws: int = 200) -> PredictiveCheck:
        """The events beside catalogues that the posterior predicts, through the selection term.

        A population model that fits gives catalogues that look like the events. Print the result
        for its p-values, or give it to `plots.predictive_checks`.

        Args:
            draws: how many draws of the posterior to use. Each gives one catalogue.
        """
        chosen = {int(index): self._draw(index) for index in self._some(draws)}
        return predictive_check(self.likelihood, self._arguments, chosen, self._seed)

    def to_arviz(self) -> Any:
        """The draws for ArviZ, with the records as `sample_stats`. It needs the `results` extra.

        ArviZ takes chains of one length, so after a cut each ends with the shortest.
        """
        return _exports.to_arviz(
            self.draws, self.records, self._chains, self.likelihood.events.names
        )

    def save_popsummary(
        self,
        path: PathLike,
        *,
        rates: MarginalRates | None = None,
        check: PredictiveCheck | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write the LVK's popsummary format, with that package. It needs the `results` extra.

        Args:
            path: of the HDF5 file.
            rates: from `rates`, to be saved as rates on grids.
            check: from `predictive_check`, to be saved as reweighted event samples and injections.
            overwrite: whether a file that exists is replaced.
        """
        self._require_own(rates, MarginalRates, "rates")
        self._require_own(check, PredictiveCheck, "predictive_check")
        _exports.save_popsummary(
            path, self.draws, self.likelihood, rates, check, overwrite=overwrite
        )
