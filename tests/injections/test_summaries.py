"""Tables of counts and VTs: how they are read, what they refuse, and their quadrature."""

import numpy as np
import pytest

import jaxpdet
from jaxpdet.errors import InputError
from jaxpdet.injections import BinnedVolumes, FoundCounts, draw_law, read_counts, read_volumes
from jaxpdet.injections.cells import Cells, cell_nodes
from tests.campaigns import LAW, simulated
from tests.summaries import grid, inside, volumes_of

DETAILS = {"draw": "o4", "total_generated": 1e6, "observing_time": 0.5}
COUNTS = """run,source_class,chirp_mass_low,chirp_mass_high,far_threshold,found
o3a,BNS,1,2,1,10
o3a,NSBH,1,2,1,20
o3b,BNS,1,2,1,1
o3b,NSBH,1,2,1,2
o4a,heavy,0,inf,0.25,7
"""


@pytest.mark.parametrize("name", ["o3-bbh", "o3-bns", "o3-nsbh", "o3-imbh", "o4"])
def test_the_nodes_of_a_cell_hold_its_share_of_the_draws(name):
    law = draw_law(name)
    rows = law.sample(400_000, seed=0)
    middle = {key: np.median(rows[key]) for key in ("mass_1_source", "mass_2_source", "redshift")}
    chirp = np.sqrt(middle["mass_1_source"] * middle["mass_2_source"]) * (1 + middle["redshift"])
    edges = {k: [0, x, np.inf] for k, x in (middle | {"chirp_mass_detector": chirp}).items()}
    ranges = grid(**edges)
    nodes = cell_nodes(Cells.of(ranges, 16), law)
    expected = inside(rows, ranges).mean(axis=1)
    shares = np.bincount(nodes.cell, nodes.points.weights, 16)
    assert (np.abs(shares - expected) < 4 * np.sqrt(expected / 4e5) + 0.005 * expected + 1e-5).all()


def test_classes_become_ranges_and_the_halves_of_a_run_are_added(tmp_path):
    (path := tmp_path / "counts.csv").write_text(COUNTS)
    o3 = read_counts(path, run="O3", **DETAILS)
    assert o3.found.tolist() == [11, 22]
    assert o3.ranges["mass_1_source"].tolist() == [[0, 2.5], [2.5, 100]]
    assert o3.ranges["mass_2_source"].tolist() == [[0, 2.5], [0, 2.5]]
    assert dict(o3.provenance) == {"file": "counts.csv", "runs": ["o3"]}
    heavy = read_counts(path, run="o4a", heavy_min=80, **DETAILS)
    assert heavy.ranges["mass_1_source"].tolist() == [[80, np.inf]]
    assert heavy.far_threshold.tolist() == [0.25]
    assert o3[1].found.tolist() == [22]


@pytest.mark.parametrize(
    ("old", "new", "options", "message"),
    [
        ("", "", {"run": None}, "has the runs o3a, o3b, o4a. Choose one"),
        ("", "", {"run": "o5"}, "but not o5"),
        ("", "", {"far_threshold": 1}, "states its own thresholds"),
        ("", "", {"total_generated": 15}, "20 found of only 15 draws"),
        ("", "", {"floor": 1.5}, "floor is a fraction"),
        ("", "", {"observing_time": 2e7}, "in years"),
        ("NSBH", "BNS", {}, "is a repeat"),
        ("o3b,BNS,1,2", "o3b,BNS,1,3", {}, "do not list the same cells"),
        ("NSBH", "gap", {}, "source_class must be"),
        (",10\n", ",10.5\n", {}, "whole numbers"),
        (",10\n", ",-10\n", {}, "not negative"),
        (",10\n", ",\n", {}, "found"),
        ("o3a,BNS,1,2", "o3a,BNS,2,1", {}, "0 <= low < high in chirp_mass_detector"),
        ("chirp_mass_low", "chi_eff_low", {}, "looks like the edge of a cell"),
        ("chirp_mass_low", "note", {}, "only one end"),
        ("found", "number", {}, "found"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*columns were not read")
def test_a_bad_table_of_counts_is_named(tmp_path, old, new, options, message):
    (path := tmp_path / "counts.csv").write_text(COUNTS.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_counts(path, **{"run": "o3"} | DETAILS | options)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"z_hi": [np.inf, 1]}, "finite redshift"),
        ({"sigma": [0, 0.1]}, "a VT but no sigma"),
        ({"z_lo": [0, 0.4]}, "overlaps an earlier one"),
        ({"m2_lo": [30, 5], "m2_hi": [40, 10]}, "mass 2 is the heavier"),
        ({"vt": [np.nan, 1]}, "vt"),
    ],
)
def test_a_bad_table_of_volumes_is_named(changes, message):
    table = {"m1_lo": [10, 10], "m1_hi": [20, 20], "m2_lo": [5, 5], "m2_hi": [10, 10]}
    table |= {"z_lo": [0, 0.5], "z_hi": [0.5, 1], "vt": [2, 1], "sigma": [0.1, 0.1]}
    assert read_volumes(table, observing_time=1).vt.tolist() == [2, 1]
    with pytest.raises(InputError, match=message):
        read_volumes(table | changes, observing_time=1)


def test_numbers_of_draws_must_add_up():
    with pytest.raises(InputError, match="the laws have 30 draws"):
        FoundCounts(
            ranges={}, found=[1], draw={"o4": 10, LAW: 20}, total_generated=40, observing_time=1
        )


def test_the_rows_of_one_run_come_out_of_the_volumes_of_two():
    first, second = (volumes_of(simulated(seed)) for seed in (0, 1))
    both = BinnedVolumes(
        ranges=first.ranges,
        vt=first.vt + second.vt,
        sigma=np.hypot(first.sigma, second.sigma),
        observing_time=1,
        spins=first.spins,
    )
    rest = both.without(simulated(0))
    assert (np.abs(rest.vt - second.vt) <= 1e-3 * both.vt).all()
    assert np.median(rest.sigma[second.vt > 0] / second.sigma[second.vt > 0]) == pytest.approx(
        1, 1e-3
    )
    with pytest.raises(InputError, match="does not hold these rows"):
        second.without(simulated(0))


def test_the_real_counts_of_o3_black_holes_are_those_of_its_rows(data):
    counts = read_counts(
        data / "found-counts.csv", run="o3", draw={"o3-bbh": None}, observing_time=1
    )
    rows = dict(jaxpdet.read_injections(data / "o3-bbh-found.h5").found)
    own = (counts.far_threshold == 1) & (counts.ranges["mass_2_source"][:, 0] == 2.5)
    # Heavier cells also hold injections of the IMBH set.
    own &= (counts.ranges["chirp_mass_detector"][:, 1] <= 20) & (counts.found > 100)
    assert own.sum() >= 3
    np.testing.assert_allclose(
        inside(rows, counts[own].ranges).sum(axis=1), counts.found[own], 1e-3
    )


@pytest.mark.parametrize(
    "names", ["z_lower z_upper far", "min_z max_z FAR", "z_from z_to far_threshold"]
)
def test_other_spellings_are_read(names):
    table = dict(zip(names.split(), ([0.1], [0.5], [0.25]), strict=True)) | {"found": [7]}
    counts = read_counts(table, **DETAILS)
    assert counts.ranges["redshift"].tolist() == [[0.1, 0.5]]
    assert counts.far_threshold.tolist() == [0.25]


def test_a_column_that_is_not_read_is_named():
    with pytest.warns(jaxpdet.JaxpdetWarning, match="not read: 'z1', 'z2', 'ifar'"):
        read_counts({"z1": [0], "z2": [1], "ifar": [4], "found": [7]}, **DETAILS)
