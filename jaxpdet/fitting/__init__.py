"""Fitting pdet to injections, and checking the fit."""

from jaxpdet.fitting.approximation import approximate
from jaxpdet.fitting.binned import BinnedFit, fit_binned
from jaxpdet.fitting.campaigns import expected_found, score
from jaxpdet.fitting.cell_checks import CellCheck, check_summary
from jaxpdet.fitting.diagnostics import VARIABLES, CumulativeCounts, diagnose
from jaxpdet.fitting.likelihood import log_likelihood_function
from jaxpdet.fitting.poisson import FitResult, fit
from jaxpdet.fitting.resampling import Bootstrap, bootstrap
from jaxpdet.fitting.scaling import rescale, rescale_to_count, rescale_to_volume
from jaxpdet.fitting.summaries import SummaryFit, fit_summaries
from jaxpdet.fitting.validation import CrossValidation, cross_validate

__all__ = [
    "VARIABLES",
    "BinnedFit",
    "Bootstrap",
    "CellCheck",
    "CrossValidation",
    "CumulativeCounts",
    "FitResult",
    "SummaryFit",
    "approximate",
    "bootstrap",
    "check_summary",
    "cross_validate",
    "diagnose",
    "expected_found",
    "fit",
    "fit_binned",
    "fit_summaries",
    "log_likelihood_function",
    "rescale",
    "rescale_to_count",
    "rescale_to_volume",
    "score",
]
