"""Any model in the broadband form, so that it can be the prior of a fit."""

import jax
import numpy as np

from jaxpdet._devices import device_mesh
from jaxpdet.errors import InputError
from jaxpdet.fitting.scoring import RowTerm, Unknowns, solve
from jaxpdet.injections.nodes import Points, log_pdet_at
from jaxpdet.kernels.binary import spins_from_components
from jaxpdet.kernels.quadrature import Floats
from jaxpdet.model.forms import FittableForm, Form, form_to_fit
from jaxpdet.model.forms.broadband import Broadband
from jaxpdet.model.model import Model, require_model

_SOBOL_POWER = 15
_LOG_DISTANCES = (-3.0, 1.6)  # over dmid
_LIGHTEST = 0.9  # Msun
_LEAST_MASS_RATIO = 0.01
_NEUTRAL_DRIFT = 5.0
_TOLERANCE = 0.1


def broadband_form(form: str | Form) -> Broadband:
    if not isinstance(chosen := form_to_fit(form), Broadband):
        raise InputError(
            f"A prior needs the form broadband or broadband-precessing; got {chosen.name}."
        )
    return chosen


def _binaries(form: Broadband) -> tuple[Floats, Floats]:
    """Rows of `Binary` over the form's whole range, and a uniform number for each."""
    from scipy.stats import qmc

    u = qmc.Sobol(7, rng=0).random_base2(_SOBOL_POWER).T
    low, high = max(form.mass_range[0], 2 * _LIGHTEST), form.mass_range[1] / 2
    total = low * (high / low) ** u[0]
    q = np.maximum(_LEAST_MASS_RATIO, _LIGHTEST / (total - _LIGHTEST)) ** (u[1] ** 2)
    masses = total / (1 + q), total * q / (1 + q)
    spins = spins_from_components(*masses, u[3], u[4], 2 * u[5] - 1, 2 * u[6] - 1, np)
    return np.array([*masses, *spins]), u[2]


def approximate(model: Model, *, form: str | FittableForm | Model = "broadband") -> Model:
    """Put any model in a broadband form, as `fit_summaries` does with its prior.

    Args:
        model: a `Model`.
        form: "broadband", "broadband-precessing" or such a form; or a model in one, from which the
            result then departs least.

    Returns:
        The `Model` in that form which best predicts the detections of `model` at every mass. It has
        no covariance. A model that has the form already comes back as it is.

    Raises:
        InputError: if the form is not a broadband one.
        ConvergenceError: if the fit to the model does not converge.
    """
    require_model(model)
    near, chosen = (form, form.form) if isinstance(form, Model) else (None, form)
    if (form := broadband_form(chosen)) == model.form:
        return model
    binaries, uniform = _binaries(form)
    if near is None:  # a form may run wild above its data
        is_kept = binaries[:2].sum(axis=0) <= model.domain.total_mass_detector[1]
        binaries, uniform = binaries[:, is_kept], uniform[is_kept]
    named = dict(
        zip(("mass_1_detector", "mass_2_detector", "chi_eff", "chi_p"), binaries, strict=True)
    )
    with jax.enable_x64(True):
        reach = np.asarray(model.dmid(**named))
        ratio = np.exp(np.interp(uniform, (0, 1), _LOG_DISTANCES))
        table = np.vstack([binaries, reach * ratio])
        # Between equal weights for each decade of distance and for each volume. The heaviest
        # binaries are hard to follow and barely seen, and must not bend the rest.
        total = binaries[:2].sum(axis=0)
        weights = ratio**1.5 / (1 + (total / total[reach.argmax()] / 2) ** 2)
        found = weights * np.exp(log_pdet_at(model, table))
        scale = np.median(reach * total ** (1 / 6) / np.sqrt(binaries[:2].prod(axis=0)))
        neutral = form.start() | {"D0": scale, "uptime": float(model.emax(**named).max())}
        centre = Model(
            form=form,
            coefficients=near.coefficients if near else neutral,
            observing_time=model.observing_time,
            domain=model.domain,
            name=model.name,
            provenance={**model.provenance, "summary": f"{model.name} in the {form.name} form"},
        )
        unknowns = Unknowns(centre, 1.0 if near else _NEUTRAL_DRIFT)
        term = RowTerm(unknowns, Points(table, found), Points(table, weights), device_mesh(None))
        start = np.zeros(unknowns.size)
        return unknowns.model(solve(unknowns, [term], start, tolerance=_TOLERANCE).position)
