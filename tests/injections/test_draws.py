import dataclasses
import json

import h5py
import numpy as np
import pytest
from scipy import integrate, stats

import jaxpdet
from jaxpdet.errors import InputError
from jaxpdet.injections import SpinLaw, draw_law
from jaxpdet.injections.laws import DRAW_LAWS
from jaxpdet.injections.nodes import law_nodes, pdet_sum
from jaxpdet.injections.rows import detector_frame
from tests.campaigns import LAW, real

AXIAL = dataclasses.replace(
    LAW, spin_1=SpinLaw(axial=True), spin_2=SpinLaw(maximum=0.5, axial=True)
)


@pytest.mark.parametrize(
    ("name", "volume", "masses", "density"),
    [
        ("o3-bns", 0.983246, (2.0, 1.3), 8 / 9),
        ("o3-nsbh", 3.961325, (9.0, 1.3), 9**-2.35 * 1.35 / (2.5**-1.35 - 60**-1.35) / 1.5),
        ("o3-bbh", 575.38177, (9.0, 4.0), 9**-2.35 * 1.35 / (2**-1.35 - 100**-1.35) * 8 / 77),
        ("o3-imbh", 365.13785, (200.0, 50.0), 1 / (5.967931 * 200 * 50)),
        ("o4", 1156.1195, (2.0, 1.5), 1 / 3.2930745),
    ],
)
def test_laws_have_their_published_norms(name, volume, masses, density):
    law, (mass_1, mass_2) = draw_law(name), np.array(masses)
    assert law._redshift_norm == pytest.approx(volume, rel=1e-6)
    assert law.mass_1_density(mass_1) * law.mass_2_density(mass_2, mass_1) == pytest.approx(
        density, rel=1e-6
    )


def test_o4_segments_and_spins():
    law, edges = draw_law("o4"), [1, 3, 8, 50, 200, 1000]
    shares = [integrate.quad(law.mass_1_density, *edges[k : k + 2])[0] for k in range(5)]
    np.testing.assert_allclose(
        shares, [0.607335, 0.287654, 0.088039, 0.015764, 0.001208], atol=1e-6
    )
    assert law.spin_1.magnitude_density(0.5) == pytest.approx(np.exp(-0.5) / 0.598144, rel=1e-6)
    assert law.spin_2.tilt_density(0.4) == pytest.approx(0.35 + 0.075 * 1.4**3)


def test_the_o3_law_gives_the_real_stored_density(data):
    with h5py.File(data / "o3-bbh-found.h5") as file:
        ratio = file["prior"][:] / np.exp(draw_law("o3-bbh").log_density(real().found))
    assert np.median(ratio) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("law", [*DRAW_LAWS.values(), AXIAL], ids=[*DRAW_LAWS, "axial"])
def test_nodes_and_samples_have_the_same_moments(law):
    """The nodes use the densities, and the samples the quantiles."""

    def features(binary, distance):
        logs = np.log([binary.mass_1, binary.mass_2 / binary.mass_1, distance])
        chi, chi_p = binary.chi_eff, binary.chi_p
        return np.array(
            [
                *logs,
                *logs**2,
                chi,
                chi**2,
                chi**3,
                chi_p,
                chi_p**2,
                chi**2 * chi_p**2,
                chi_p * logs[1],
            ]
        )

    nodes = law_nodes(law, resolution=1.0, with_chi_p=True)
    sampled = features(*detector_frame(law.sample(300_000, seed=0), law.cosmology))
    assert nodes.weights.sum() == pytest.approx(1, abs=1e-5)
    difference = features(nodes.binary, nodes.table[4]) @ nodes.weights - sampled.mean(axis=1)
    assert (np.abs(difference) <= 4 * sampled.std(axis=1) / np.sqrt(300_000)).all()


def test_tilts_are_drawn_from_their_density():
    cos_tilt = draw_law("o4").sample(50_000, seed=0)["cos_tilt_2"]
    assert stats.kstest(cos_tilt, lambda c: 0.35 * (1 + c) + 0.075 * (1 + c) ** 4 / 4).pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "law", "tolerance"), [("o3", "o3-bbh", 2e-6), ("o4a", "o4", 2e-6)]
)
def test_the_rule_for_scores_has_converged(name, law, tolerance):
    usual, fine = (
        pdet_sum(jaxpdet.load(name), law_nodes(draw_law(law), resolution=r, with_chi_p=False))
        for r in (3, 4.5)
    )
    assert usual == pytest.approx(fine, rel=tolerance)


def test_a_law_from_a_file(tmp_path):
    (tmp_path / "mine.json").write_text(json.dumps(dataclasses.asdict(AXIAL)))
    assert draw_law(tmp_path / "mine.json") == AXIAL
    (tmp_path / "mine.json").write_text('{"zmax": 2}')
    with pytest.raises(InputError, match=r"does not declare a draw law.*zmax"):
        draw_law(tmp_path / "mine.json")
    with pytest.raises(InputError, match=r"Unknown draw law 'o5'.*o3-bbh"):
        draw_law("o5")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mass_1_slopes": (1, 2)}, "one more than"),
        ({"mass_2_range": (7, 9)}, "lightest primary"),
        ({"z_max": 0}, "z_max"),
        ({"z_power": np.nan}, "finite"),
    ],
)
def test_impossible_laws_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        dataclasses.replace(LAW, **change)
