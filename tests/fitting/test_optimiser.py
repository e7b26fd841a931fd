"""L-BFGS on the host, on functions whose minima are known."""

from functools import partial

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from jaxpdet.fitting.optimiser import descend, minimise


def minimum(function, start, information=lambda at: np.eye(len(at)), **options):
    return minimise(partial(descend, function), np.array(start), information, **options)


@pytest.mark.parametrize("offset", [0, 1e9])  # the second hides the last changes in its rounding
def test_follows_a_curved_valley(offset):
    descent, status = minimum(
        lambda x: (offset + rosen(x), rosen_der(x)), [-1.2, 1.0], tolerance=1e-6
    )
    assert status == "converged"
    assert descent.steps < 80
    np.testing.assert_allclose(descent.position, 1, atol=1e-5)


def test_steps_back_from_where_the_loss_is_not_finite():
    descent, status = minimum(lambda x: ((x - 0.01 * np.log(x)).sum(), 1 - 0.01 / x), [0.5])
    assert status == "converged"
    np.testing.assert_allclose(descent.position, 0.01, rtol=2e-3)


def test_a_direction_that_the_data_leave_free_is_no_obstacle():
    descent, status = minimum(
        lambda x: ((x.sum() - 3) ** 2 / 2, np.full(2, x.sum() - 3)),
        [0.0, 0.0],
        lambda at: np.array([[1, 1 + 1e-12], [1 + 1e-12, 1]]),  # just short of positive
    )
    assert (status, descent.position.sum()) == ("converged", pytest.approx(3, abs=1e-3))


@pytest.mark.parametrize(
    ("function", "expected"),
    [(lambda x: (np.nan, x), "not-finite"), (lambda x: (x @ x, -x), "max-steps")],
)
def test_a_loss_that_cannot_be_lowered_is_not_called_converged(function, expected):
    assert minimum(function, [1.0], max_steps=3)[1] == expected
