"""What the tests of the selection term share."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpdet
from jaxpdet.population import SelectionTerm


def mostly_slow(values, *quick):
    """Values of a test's parameter, of which only `quick` are in the default set."""
    return [x if x in quick else pytest.param(x, marks=pytest.mark.slow) for x in values]


# For a test that compiles for long in each precision.
float64_is_slow = pytest.mark.parametrize(
    "precision", mostly_slow(["float32", "float64"], "float32"), indirect=True
)


@cache
def term_of(name="o3"):
    return SelectionTerm(jaxpdet.load(name), mass_range=(2.0, 100.0), z_max=1.9, check=False)


def normal(x, mean, width):
    return -0.5 * ((x - mean) / width) ** 2


def bump(m1, q):
    return normal(m1, 35.0, 6.0) + 2 * jnp.log(q)


def assert_right(log_vt, start, expected):
    """The value under jit, a batch under vmap, and the gradient against finite differences."""
    start, step, log_vt = np.array(start, float), 1e-4, jax.jit(log_vt)  # traced once for both
    value, slopes = jax.jit(jax.value_and_grad(log_vt))(start)
    assert value == pytest.approx(expected, abs=1e-3)
    steps = step * np.eye(len(start))
    moved = jax.jit(jax.vmap(log_vt))(np.concatenate([start + steps, start - steps]))
    above, below = moved.reshape(2, -1)
    np.testing.assert_allclose((above + below) / 2, value, atol=1e-5)
    np.testing.assert_allclose(slopes, (above - below) / (2 * step), rtol=1e-4, atol=1e-6)
    assert np.all(slopes != 0)
    return slopes
