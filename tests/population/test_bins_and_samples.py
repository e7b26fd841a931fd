import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpdet
from jaxpdet.errors import InputError
from tests.population import brute_force as brute
from tests.population.terms import assert_right, term_of

pytestmark = pytest.mark.usefixtures("float64")


def test_bins_of_both_masses_and_redshift():
    edges = [5.0, 20.0, 60.0]
    vt = term_of().binned_vt(mass_1_source=edges, mass_2_source=edges, redshift=[0, 0.3, 1.9])
    assert vt.shape == (2, 2, 2)
    assert not vt[0, 1].any()  # the secondary would be the heavier
    for i, j, area in [(0, 0, 15**2 / 2), (1, 0, 40 * 15), (1, 1, 40**2 / 2)]:
        for k, shell in enumerate([(0, 0.3), (0.3, 0.7, 1.9)]):
            expected = brute.log_vt(
                term_of().model,
                lambda m1, q, z, area=area: np.log(m1 / area),
                m1=edges[i : i + 2],
                m2=[edges[j]],
                m2_max=edges[j + 1],
                z=shell,
            )
            assert np.log(vt[i, j, k]) == pytest.approx(expected, abs=1e-3)


def test_bins_of_mass_ratio_and_spin_with_a_shape_inside():
    vt = term_of().binned_vt(
        mass_1_source=[20, 50],
        mass_ratio=[0.2, 0.5, 1],
        chi_eff=[-0.5, 0, 0.4],
        masses=lambda m1, q: -jnp.log(m1),
        rate=lambda z: 2 * jnp.log1p(z),
    )
    expected = brute.log_vt(
        term_of().model,
        lambda m1, q, z, chi_eff: 2 * np.log1p(z) - np.log(m1 * np.log(2.5) * 0.5 * 0.4),
        m1=[20, 50],
        m2=lambda m1: [m1 / 2],
        spins=brute.chi_eff_rule(0, 0.4),
    )
    assert vt.shape == (1, 2, 2)
    assert np.log(vt[0, 1, 1]) == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_weighted_samples():
    m1, m1_weights = brute.rule([20.0, 50.0], 12)
    q, q_weights = brute.rule([0.5, 1.0], 6)
    samples = {"mass_2_source": np.repeat(m1, 6), "mass_1_source": np.outer(m1, q).ravel()}

    def log_vt(p):
        weights = np.outer(m1_weights, q_weights).ravel() * samples["mass_2_source"] ** -p[0]
        return term_of().log_vt_from_samples(
            samples | {"chi_eff": p[2]}, weights=weights, rate=lambda z: p[1] * jnp.log1p(z)
        )

    expected = brute.log_vt(
        term_of().model,
        lambda m1, q, z, chi_eff: 2.5 * np.log1p(z) - 2 * np.log(m1),
        m1=[20, 50],
        m2=lambda m1: [m1 / 2],
        spins=({"chi_eff": np.array([0.2])}, 1.0),
    )
    assert_right(log_vt, [2.0, 2.5, 0.2], expected)


def test_samples_with_redshifts_and_without_weights_give_one_volume():
    binary, term = {"mass_1_source": np.array([30.0]), "mass_2_source": 20.0}, term_of()
    z, weights = brute.rule([0.0, 1.9], 40)
    expected = jaxpdet.sensitive_volume(term.model, **binary, z_max=1.9) * term.model.observing_time
    for value in (
        term.log_vt_from_samples(binary),
        jax.jit(term.log_vt_from_samples)(binary | {"redshift": z}, weights=weights),
    ):
        assert value == pytest.approx(np.log(expected[0]), abs=1e-5)


def test_mistakes_are_named():
    term, binary = term_of(), {"mass_1_source": [30.0], "mass_2_source": [20.0]}
    with pytest.raises(InputError, match="either mass_2_source or mass_ratio"):
        term.binned_vt(mass_1_source=[5, 10])
    with pytest.raises(InputError, match=r"rising bin edges within \[2, 100\]"):
        term.binned_vt(mass_1_source=[5, 200], mass_ratio=[0, 1])
    with pytest.raises(InputError, match="need weights"):
        term.log_vt_from_samples(binary | {"redshift": [0.1]})
    with pytest.raises(InputError, match="not logarithms"):
        term.log_vt_from_samples(binary, weights=[-1.0])
