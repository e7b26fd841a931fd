"""The audit of a finished run, from what `selection_factor` recorded with each draw."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxpdet.errors import InputError
from jaxpdet.population.describe.ranges import is_positive
from jaxpdet.population.integrate.checks import LOOSE_TOLERANCE, MOST_OUTSIDE_DOMAIN

_MOST_NAMED = 8


class Record(NamedTuple):
    """What is kept of each draw. `count` is how fast ln L falls with ln VT."""

    log_vt: Float[np.ndarray, " draws"]
    error: Float[np.ndarray, " draws"]
    outside_domain: Float[np.ndarray, " draws"]
    beyond_range: Float[np.ndarray, " draws"]
    count: Float[np.ndarray, " draws"]  # type: ignore[assignment]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Audit:
    """Which draws of a run cannot be trusted. Print it. Draws count from 0, chain after chain.

    Attributes:
        inaccurate: the draws whose ln VT has an error above the tolerance, worst first.
        extrapolated: those with too much of their VT from outside the fitted domain, likewise.
        cut_off: those of which `mass_range` cuts off more VT than the tolerance, likewise. A
            draw whose error is above 1 is left out, as its VT is unknown.
        error_shift: for every draw, the most by which the error of ln VT moves ln L.
        extrapolation_shift: by how much ln L would rise if nothing outside the domain could be
            detected. An extrapolation that is 10 % off moves it by a tenth of this.
        cut_off_shift: by how much ln L would fall if the VT beyond `mass_range` counted.
        variance: for every draw, the Monte Carlo variance of ln L. Without `likelihood_factor` it
            is empty.
        removed: the draws beyond `max_variance`, which are no part of the posterior. No other
            attribute names them.
        removed_share: how much of the posterior without that cut lies beyond it. It errs low,
            as the chains are turned back there, and is noisy if they seldom go far.
    """

    inaccurate: Int[np.ndarray, " _"]
    extrapolated: Int[np.ndarray, " _"]
    cut_off: Int[np.ndarray, " _"]
    error_shift: Float[np.ndarray, " draws"]
    extrapolation_shift: Float[np.ndarray, " draws"]
    cut_off_shift: Float[np.ndarray, " draws"]
    variance: Float[np.ndarray, " draws"] = field(default_factory=lambda: np.zeros(0))
    removed: Int[np.ndarray, " _"] = field(default_factory=lambda: np.zeros(0, int))
    removed_share: float = 0.0

    @property
    def is_clean(self) -> bool:
        """Whether no draw is inaccurate, extrapolated or cut off."""
        return not (self.inaccurate.size or self.extrapolated.size or self.cut_off.size)

    def __repr__(self) -> str:
        total = len(self.error_shift) - self.removed.size
        lines = [
            f"{'Clean' if self.is_clean else 'Not clean'}: {total:,} draws. The error of ln VT"
            f" moves ln L by {np.max(self.error_shift):.2g} at most."
        ]
        for draws, shifts, problem, advice in (
            (
                self.inaccurate,
                self.error_shift,
                "have an inaccurate ln VT",
                "Declare edges, give narrow features as parts or numpyro distributions, or use"
                " term.refined on the worst draw. For an InjectionTerm this is Monte Carlo noise,"
                " which only more injections lessen.",
            ),
            (
                self.extrapolated,
                self.extrapolation_shift,
                "have much of their VT from outside the fitted domain",
                "Use a model that covers them, or end the population sooner.",
            ),
            (
                self.cut_off,
                self.cut_off_shift,
                "reach beyond mass_range",
                "Widen it, or pass m_min and m_max if the population is meant to stop there.",
            ),
        ):
            if draws.size:
                named = ", ".join(f"{i} ({shifts[i]:.2g})" for i in draws[:_MOST_NAMED])
                lines.append(
                    f"{draws.size:,} {problem}. The worst, and the ln L at stake: {named}. {advice}"
                )
        if self.removed.size:
            lines.append(
                f"The cut on the variance of ln L removes {self.removed.size:,} more draws, and"
                f" about {self.removed_share:.0%} or more of the posterior without it."
            )
        if (kept := np.delete(self.variance, self.removed)).size:
            advice = " Above 1 that can bias the result: use more samples, or max_variance."
            lines.append(
                f"The Monte Carlo variance of ln L is {np.median(kept):.2g} at the median, and"
                f" {kept.max():.2g} at most.{advice * bool(kept.max() > 1)}"
            )
        return "\n".join(lines)


def samples_of(run: Any, **options: bool) -> Mapping[str, Any]:
    has_run = hasattr(run, "get_samples") and getattr(run, "last_state", None) is not None
    samples = run.get_samples(**options) if has_run else run
    if not isinstance(samples, Mapping):
        raise InputError(
            f"Expected an MCMC that has run, or its samples by name; got {type(run).__name__}."
        )
    return samples


def weights_without_cut(penalty: Float[np.ndarray, " draws"]) -> Float[np.ndarray, " draws"]:
    weights = np.exp(penalty - penalty.max())
    return weights / weights.sum()


def audit(
    run: Any,
    *,
    name: str = "selection",
    tolerance: float = LOOSE_TOLERANCE,
    most_outside_domain: float = MOST_OUTSIDE_DOMAIN,
) -> Audit:
    """Name the draws whose ln VT was off or extrapolated, and say by how much ln L moves.

    The model must have called `likelihood_factor`, or given `term.estimate(population)` to
    `selection_factor`.

    Args:
        run: a numpyro `MCMC` that has run, or its samples by name, grouped by chain or not.
        name: that of the factor.
        tolerance: the largest error of ln VT that passes.
        most_outside_domain: the largest share of VT from outside the fitted domain that passes.
    """
    for label, value in (("tolerance", tolerance), ("most_outside_domain", most_outside_domain)):
        if not is_positive(value):
            raise InputError(f"{label} must be a positive number; got {value!r}.")
    samples = samples_of(run)
    sites = [f"{name}_{field}" for field in Record._fields]
    if missing := [site for site in sites if site not in samples]:
        raise InputError(
            f"The samples have no site {missing[0]}. Call selection_factor(log_vt="
            f"term.estimate(population), ..., name={name!r}) in the model: term.log_vt records "
            "nothing. numpyro's Predictive gives those sites for draws that you have already."
        )
    record = Record(*(np.ravel(np.asarray(samples[site], float)) for site in sites))
    if not record.count.size:
        raise InputError("The run has no draws.")

    penalty = np.ravel(
        np.asarray(samples.get(f"{name}_penalty", np.zeros(record.count.size)), float)
    )

    def failing(values: np.ndarray, most: float) -> np.ndarray:
        order = np.argsort(-np.nan_to_num(values, nan=np.inf), kind="stable")
        return order[~(values[order] <= most) & (penalty[order] == 0)]

    # A share of a VT that is itself unknown says nothing. Such a draw is named as inaccurate.
    beyond_range = np.where(record.error > max(tolerance, 1), 0, record.beyond_range)
    with np.errstate(all="ignore"):
        return Audit(
            inaccurate=failing(record.error, tolerance),
            extrapolated=failing(record.outside_domain, most_outside_domain),
            cut_off=failing(beyond_range, tolerance),
            error_shift=record.count * record.error,
            extrapolation_shift=-record.count * np.log1p(-record.outside_domain),
            cut_off_shift=record.count * np.log1p(record.beyond_range),
            variance=np.ravel(np.asarray(samples.get(f"{name}_variance", []), float)),
            removed=np.flatnonzero(penalty),
            removed_share=float(weights_without_cut(penalty)[penalty > 0].sum()),
        )
