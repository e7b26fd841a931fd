"""Cross-validation: how well a fit predicts found injections and cells that it did not see."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import jax
import numpy as np

from jaxpdet._support import progress_bar
from jaxpdet.errors import InputError
from jaxpdet.fitting import diagnostics, scoring
from jaxpdet.fitting.campaigns import expected_found, found_points
from jaxpdet.fitting.cell_checks import CellCheck, cell_checks
from jaxpdet.fitting.poisson import FitResult, refit
from jaxpdet.fitting.summaries import SummaryFit
from jaxpdet.injections.campaign import Campaign
from jaxpdet.injections.cells import Indices
from jaxpdet.injections.nodes import log_pdet_at
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.model import Model


@dataclass(frozen=True, kw_only=True, eq=False)
class CrossValidation:
    """What `cross_validate` returns. Each injection and cell is judged by a fit that left it out.

    Attributes:
        score: the held-out log-likelihood S, summed over the folds, so on the scale of
            `FitResult.score`. Higher is better. It is 0 for a fit to tables alone.
        fold_scores: its parts, with the shape (folds,). Compare forms fold by fold, with one seed.
        p_values: for each variable by name, the held-out p-value of the test of `diagnose`.
        cells: for a fit to summaries, as `SummaryFit.cells`. A chi-squared near 1 says that both
            the fit and its covariance are right.
    """

    score: float
    fold_scores: Floats
    p_values: dict[str, float]
    cells: tuple[CellCheck, ...] = ()


def cross_validate(
    result: FitResult | SummaryFit, *, folds: int = 5, seed: int = 0, progress: bool = False
) -> CrossValidation:
    """Test how well a fit predicts data that it did not see.

    The found injections, and the cells of any tables, are dealt at random into parts, or *folds*.
    The fit is repeated without each fold in turn, and is judged on that fold.

    Args:
        result: a `FitResult` or a `SummaryFit`.
        folds: how many parts; at least 2.
        seed: the same seed gives the same folds.
        progress: show a bar on standard error.

    Returns:
        A `CrossValidation`.

    Raises:
        InputError: if there are fewer than 2 folds, or more than there are data.
        ConvergenceError: if the fit without a fold does not converge.
    """
    if not isinstance(result, FitResult | SummaryFit):
        raise InputError(
            f"Expected the result of fit or fit_summaries; got a {type(result).__name__}."
        )
    campaigns, random = result._problem.campaigns, np.random.default_rng(seed)
    rows = sum(map(len, campaigns))
    cells = sum(len(check.used) for check in result.cells) if isinstance(result, SummaryFit) else 0
    if not 2 <= folds <= rows + cells:
        raise InputError(f"folds must be from 2 to the number of found rows or cells; got {folds}.")
    # Independent labels thin a Poisson process into Poisson processes, each with an equal share.
    row_folds, cell_folds = random.integers(folds, size=rows), random.permutation(cells) % folds

    with (
        jax.enable_x64(True),
        progress_bar(
            show=progress, description="Cross-validating", unit="fold", total=folds
        ) as bar,
    ):
        checks: tuple[CellCheck, ...] = ()
        if isinstance(result, SummaryFit):
            models, checks = _summary_folds(result, row_folds, cell_folds, folds, bar.update)
        else:
            models = list(_row_folds(result, row_folds, folds, bar.update))
        scores, p_values = np.zeros(folds), dict[str, float]()
        if campaigns:
            scores, p_values = _judge_rows(result.model, campaigns, models, row_folds)
    return CrossValidation(
        score=float(scores.sum()), fold_scores=scores, p_values=p_values, cells=checks
    )


def _row_folds(
    result: FitResult, fold_of: Indices, folds: int, tick: Callable[[], object]
) -> Iterator[Model]:
    weights, exposure = result._problem.found.weights, result._problem.nodes.weights
    for fold in range(folds):
        yield refit(
            result, weights * (fold_of != fold), exposure * (1 - 1 / folds), f"Fold {fold + 1}"
        )
        tick()


def _summary_folds(
    result: SummaryFit,
    row_folds: Indices,
    cell_folds: Indices,
    folds: int,
    tick: Callable[[], object],
) -> tuple[list[Model], tuple[CellCheck, ...]]:
    problem, models = result._problem, []
    expected, variance = np.empty(len(cell_folds)), np.empty(len(cell_folds))
    for fold in range(folds):
        held_out, terms = cell_folds == fold, list[scoring.Term]()
        if problem.rows:
            terms.append(problem.rows.thinned(row_folds != fold, 1 - 1 / folds))
        if problem.cells:
            terms.append(problem.cells.without(held_out))
        solution = scoring.solve(problem.unknowns, terms, result._position)
        models.append(problem.unknowns.model(solution.position))
        if problem.cells:
            mean, slopes, noise, _ = problem.cells.linearised(solution.position)
            errors = slopes[held_out] @ scoring.error_factor(problem.unknowns, terms, solution)
            expected[held_out] = mean[held_out]
            variance[held_out] = noise[held_out] + np.square(errors).sum(axis=1)
        tick()
    return models, cell_checks(problem.cells, expected, np.sqrt(variance)) if problem.cells else ()


def _judge_rows(
    whole: Model, campaigns: Sequence[Campaign], models: Sequence[Model], fold_of: Indices
) -> tuple[Floats, dict[str, float]]:
    table, weights = found_points(campaigns)
    found, draws = diagnostics.samples(whole, list(campaigns))
    predict = {
        name: diagnostics.Cumulative(draws.variables[name]) for name in diagnostics.varying(found)
    }
    quantiles, scores = {name: np.empty(len(weights)) for name in predict}, np.empty(len(models))
    for fold, model in enumerate(models):
        held_out = fold_of == fold
        log_pdet = log_pdet_at(model, table[:, held_out])
        scores[fold] = weights[held_out] @ log_pdet - expected_found(model, campaigns) / len(models)
        expected = diagnostics.predicted_weights(model, draws.points)
        for name, cumulative in predict.items():
            values = found.variables[name][held_out]
            quantiles[name][held_out] = cumulative.quantiles(expected, values)
    count = diagnostics.sampled_count(list(campaigns), expected)
    return scores, {
        name: diagnostics.ks_test(values, weights, count)[1] for name, values in quantiles.items()
    }
