import jax
import numpy as np

from jaxpdet.kernels.cpu import log, wide_jit


def test_the_logarithm_matches_numpy_over_all_floats(float64):
    x = np.concatenate([np.geomspace(1e-300, 1e300, 10_001), np.linspace(0.5, 2, 10_001)])
    np.testing.assert_allclose(log(x), np.log(x), rtol=3e-15)
    special = log(np.array([0, -1, np.inf, np.nan, 1]))
    np.testing.assert_array_equal(special, [-np.inf, np.nan, np.inf, np.nan, 0])
    assert jax.grad(jax.grad(log))(2.0) == -0.25


def test_a_wide_function_can_be_called_inside_any_trace():
    double = wide_jit(lambda x: 2 * x)
    assert double(1.0) == jax.grad(double)(1.0) == jax.jit(lambda: double(1.0))() == 2
