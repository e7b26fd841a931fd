"""Cross-validation: how well a form predicts found injections that its fit did not see."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxpdet._support import progress_bar
from jaxpdet.errors import InputError
from jaxpdet.fitting import diagnostics
from jaxpdet.fitting.campaigns import expected_found
from jaxpdet.fitting.poisson import FitResult, refit
from jaxpdet.injections.nodes import log_pdet_at
from jaxpdet.kernels.quadrature import Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class CrossValidation:
    """Each found row is judged by the fit that left its fold out.

    Attributes:
        score: held-out S, summed over the folds, so on the scale of `FitResult.score`.
        fold_scores: its parts. Compare forms fold by fold, with the same seed.
        p_values: the held-out KS p-value of each variable.
    """

    score: float
    fold_scores: Floats
    p_values: dict[str, float]


def cross_validate(
    result: FitResult, *, folds: int = 5, seed: int = 0, progress: bool = False
) -> CrossValidation:
    """Repeat a fit without each of `folds` random parts of the found rows in turn."""
    problem = result._problem
    weights, campaigns = problem.found.weights, problem.campaigns
    if not 2 <= folds <= len(weights):
        raise InputError(f"folds must be from 2 to the number of found rows; got {folds}.")
    # Independent labels thin a Poisson process into Poisson processes, each with an equal share.
    fold_of = np.random.default_rng(seed).integers(folds, size=len(weights))
    found, draws = diagnostics.samples(result.model, campaigns)
    predict = {
        name: diagnostics.Cumulative(draws.variables[name]) for name in diagnostics.varying(found)
    }
    quantiles, scores = {name: np.empty(len(weights)) for name in predict}, np.empty(folds)

    with (
        jax.enable_x64(True),
        progress_bar(
            show=progress, description="Cross-validating", unit="fold", total=folds
        ) as bar,
    ):
        for fold in range(folds):
            held_out = fold_of == fold
            model = refit(
                result,
                weights * ~held_out,
                problem.nodes.weights * (1 - 1 / folds),
                f"Fold {fold + 1}",
            )
            log_pdet = log_pdet_at(model, problem.found.table[:, held_out])
            scores[fold] = weights[held_out] @ log_pdet - expected_found(model, campaigns) / folds
            expected = diagnostics.predicted_weights(model, draws.points)
            for name, cumulative in predict.items():
                values = found.variables[name][held_out]
                quantiles[name][held_out] = cumulative.quantiles(expected, values)
            bar.update()

    count = diagnostics.sampled_count(campaigns, expected)
    p_values = {
        name: diagnostics.ks_test(values, weights, count)[1] for name, values in quantiles.items()
    }
    return CrossValidation(score=float(scores.sum()), fold_scores=scores, p_values=p_values)
