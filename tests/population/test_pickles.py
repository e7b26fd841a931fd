"""Pickles of the first release open, and give what they gave then."""

import pickle
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxpdet
from tests.population import pickled


@pytest.mark.parametrize("is_saved_again", [False, True])
def test_a_pickle_of_the_first_release_gives_its_results(float64, is_saved_again):
    kept, (log_vt, *sums) = pickle.loads(Path(__file__).with_name("release-1.pickle").read_bytes())
    if is_saved_again:
        kept = pickle.loads(pickle.dumps(kept))
    now, *sums_now = pickled.results(kept)
    assert now == pytest.approx(log_vt, abs=1e-3)  # the quadrature tolerance of both releases
    # The norms of the masses are numerical integrals.
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, atol=1e-4), sums_now, sums)
    assert now == pytest.approx(pickled.results(pickled.objects())[0], abs=1e-12)


def test_a_population_of_distributions_can_be_pickled():
    population = jaxpdet.Population(masses=(dist.Uniform(10.0, 30.0), dist.Uniform(0.5, 1.0)))
    rows = {"mass_1_source": 20.0, "mass_2_source": 15.0, "redshift": 0.1}
    assert pickle.loads(pickle.dumps(population)).log_density(rows) == pytest.approx(np.log(0.1))
