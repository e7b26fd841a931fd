"""Releases that were cut, stripped or saved again. Advice is followed as it is given."""

import re
import warnings
from functools import cache

import h5py
import numpy as np
import pandas as pd
import pytest
from astropy.table import Table

import jaxpdet
from jaxpdet.errors import InputError, JaxpdetWarning
from jaxpdet.fitting import expected_found
from jaxpdet.injections.cuts import abrupt_ends
from jaxpdet.injections.readers import read_injections
from tests.injections import layouts
from tests.injections.layouts import YEARS
from tests.injections.simulated_runs import MODEL, YEAR, population, simulated, vt_of
from tests.injections.test_read_options import from_command_line

LAYOUTS = ["endo3", "gwtc2", "gwtc3", "o4", "cumulative"]


def small(seed, law="o3-bbh"):
    return simulated(law, 120_000, seed)


class Release:
    """The columns and attributes of a file, and what its writer knows of each row."""

    def __init__(self, path, write):
        self.known = write(path)
        with h5py.File(path) as file:
            self.key, self.attributes = next(iter(file)), dict(file.attrs)
            node = file[self.key]
            names = node.dtype.names if self.key == "events" else node
            self.columns = {name: node[name][()] for name in names}
        seconds = self.attributes.get("analysis_time_s") or self.attributes["total_analysis_time"]
        self.stated = {
            "total_generated": float(self.attributes["total_generated"]),
            "observing_time": seconds / YEAR,
        }
        self.path, self.whole = path, read_injections(path)

    def saved(self, keep=slice(None), drop="^$", attributes=True, how="h5py"):
        columns = {k: v[keep] for k, v in self.columns.items() if not re.search(drop, k)}
        texts = {k: v.astype(str) for k, v in columns.items() if v.dtype.kind == "S"}
        path, frame = self.path.with_name("copy"), pd.DataFrame(columns | texts)
        path.unlink(missing_ok=True)
        if how == "astropy":
            Table(columns).write(path, format="hdf5", path="data")
        elif how == "csv":
            pd.DataFrame(columns).to_csv(path)
        elif how in ("fixed", "table"):
            frame.to_hdf(path, key=self.key, format=how)
        else:
            with h5py.File(path, "w") as file:
                if how == "root":
                    file.update(columns)
                elif self.key == "events":
                    file["events"] = Table(columns).as_array()
                else:
                    file.create_group(self.key).update(columns)
                file.attrs.update(self.attributes if attributes is True else attributes or {})
        return path


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    early = {"o1": small(2), "o2": small(3), "o3": small(4)}
    o4 = {"o4a": small(5, "o4"), "o4b": small(6, "o4")}
    writers = {
        "endo3": lambda path: layouts.write_endo3(path, simulated()),
        "gwtc2": lambda path: layouts.write_gwtc2(path, small(2)),
        "gwtc3": lambda path: layouts.write_gwtc3(path, early),
        "o4": lambda path: layouts.write_o4(path, o4, early=2),
        "cumulative": lambda path: layouts.write_cumulative(path, early | o4, polar=False),
    }
    return cache(lambda name: Release(tmp_path_factory.mktemp(name) / name, writers[name]))


def assert_same(campaign, whole):
    assert len(campaign) == len(whole)
    assert campaign.provenance["runs"] == whole.provenance["runs"]
    assert campaign.draw == whole.draw
    assert campaign.total_generated == pytest.approx(whole.total_generated)
    assert campaign.observing_time == pytest.approx(whole.observing_time)
    assert vt_of(campaign) == pytest.approx(vt_of(whole), rel=1e-4)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_found_rows_with_stale_attributes_need_nothing(release, layout):
    own = release(layout)
    assert_same(read_injections(own.saved(own.known["truth"])), own.whole)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("how", ["h5py", "root", "astropy", "fixed", "table", "csv"])
def test_lost_attributes_are_asked_for_and_taken(release, layout, how):
    own = release(layout)
    path = own.saved(own.known["truth"], attributes=False, how=how)
    with pytest.raises(InputError, match=r"give --total-generated.*give --observing-time"):
        read_injections(path)
    assert_same(read_injections(path, **own.stated), own.whole)


@pytest.mark.parametrize("unit", [1, YEAR])
def test_analysis_time_may_be_in_years_or_seconds(release, unit):
    own = release("cumulative")
    total, years = own.stated.values()
    path = own.saved(attributes={"total_generated": total, "analysis_time": years * unit})
    assert_same(read_injections(path), own.whole)


def test_the_command_line_takes_them_too(release):
    own = release("o4")
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in own.stated.items()]
    (campaign,) = from_command_line(own.saved(attributes=False), *flags, "--run", "o4b")
    assert vt_of(campaign) == pytest.approx(small(6, "o4").vt(YEARS["o4b"]), rel=1e-5)


@pytest.mark.parametrize(
    ("layout", "given", "message"),
    [
        ("o4", {"observing_time": 52_962_816}, "is in years"),
        ("o4", {"total_generated": 870_454_872, "observing_time": 1.446}, "spans 1.67829 yr"),
        ("gwtc3", {"observing_time": 0.911, "run": "o3"}, "time of the whole release"),
    ],
)
def test_a_time_that_is_not_that_of_the_draws_is_refused(release, layout, given, message):
    with pytest.raises(InputError, match=message):
        read_injections(release(layout).saved(attributes=False), **release(layout).stated | given)


def test_a_count_of_rows_does_not_pass_for_the_number_generated(release):
    own = release("endo3")
    found = own.known["truth"]
    path = own.saved(found, attributes=own.attributes | {"total_generated": found.sum()})
    with pytest.raises(InputError, match=r"would count as found.*--total-generated"):
        read_injections(path)
    assert_same(read_injections(path, total_generated=1e6), own.whole)
    with pytest.warns(JaxpdetWarning, match="number of rows stored"):
        read_injections(own.saved(attributes=False), **own.stated | {"total_generated": len(found)})


def test_the_caller_settles_attributes_that_disagree(release):
    own = release("endo3")
    with h5py.File(path := own.saved(), "r+") as file:
        file["injections"].attrs["total_generated"] = 5e5
    with pytest.raises(InputError, match=r"contradicts itself.*--total-generated"):
        read_injections(path)
    assert_same(read_injections(path, total_generated=1e6), own.whole)


@pytest.mark.parametrize(
    ("layout", "drop", "says", "step"),
    [
        ("endo3", "pdf", "give --draw", {"draw": "o3-bbh"}),
        ("o4", "lnpdraw|polar", "give --draw", {"draw": "o4"}),
        ("endo3", "far", "--rows 0:", {"rows": slice(None)}),
        ("cumulative", "far|snr", "--rows 0:", {"rows": slice(None)}),
        ("gwtc3", "snr", "--rows 0:", {"rows": slice(None)}),
        ("endo3", "far|snr|astro|detection", "--rows 0:", {"rows": slice(None)}),
        ("o4", "time_geo", "--rows 0:", {"rows": slice(None)}),
        ("endo3", "gps|distance|weight|_sampling_pdf|^ifar", None, {}),
    ],
)
def test_dropped_columns(release, layout, drop, says, step):
    own = release(layout)
    path = own.saved(own.known["truth"], drop)
    if says:
        with pytest.raises((InputError, JaxpdetWarning), match=says):
            read_injections(path)
    assert_same(read_injections(path, **step), own.whole)


def test_aligned_components_alone_serve_a_fit(release):
    own, model = release("endo3"), jaxpdet.load(MODEL)
    campaign = read_injections(own.saved(drop="spin.[xy]$"), draw="o3-bbh")
    score = jaxpdet.fitting.score
    assert score(model, campaign) == pytest.approx(score(model, own.whole), rel=1e-6)


@pytest.mark.parametrize("layout", ["endo3", "o4"])
def test_a_dropped_search_is_named(release, layout):
    own = release(layout)
    path = own.saved(drop="cwb")
    with pytest.raises((InputError, JaxpdetWarning), match="cwb") as said:
        read_injections(path)
    searches = re.search(r"Python\) to (\S+)\.$", str(said.value))[1]
    assert_same(
        read_injections(path, searches=searches), read_injections(own.path, searches=searches)
    )


@pytest.mark.parametrize(("layout", "drop"), [("gwtc3", "^name"), ("cumulative", "time_geo")])
def test_without_the_run_of_each_row_early_runs_are_not_lost_in_silence(release, layout, drop):
    own = release(layout)
    path = own.saved(drop=drop)
    with pytest.raises(InputError, match="tells the run of each row"):
        read_injections(path)
    for run, rows in (("o3", None), ("o1", own.known["run"] == "o1")):
        assert_same(read_injections(path, run=run, rows=rows), read_injections(own.path, run=run))


@pytest.mark.parametrize(
    ("layout", "start", "end"),
    [("endo3", 0, 1.255e9), ("gwtc3", 1.2e9, 2e9), ("o4", 1.39e9, 2e9), ("cumulative", 1.2e9, 2e9)],
)
@pytest.mark.parametrize("attributes", [True, False])
def test_a_cut_to_some_runs_names_them(release, layout, start, end, attributes):
    own = release(layout)
    path = own.saved((own.known["time"] > start) & (own.known["time"] < end), attributes=attributes)
    with pytest.raises(InputError, match="whose time would still count") as said:
        read_injections(path, **own.stated)
    run = str(said.value).removesuffix(".").split()[-1]
    assert_same(read_injections(path, run=run, **own.stated), read_injections(own.path, run=run))


def test_a_half_of_o3_with_no_times(release):
    own = release("endo3")
    path = own.saved(own.known["truth"] & (own.known["time"] < 1.255e9), "gps")
    with pytest.raises(InputError, match=r"--run .* and its rows with --rows"):
        read_injections(path, run="o3a")
    half = read_injections(own.path, run="o3a")
    assert_same(read_injections(path, run="o3a", rows=slice(None)), half)


def test_an_o4_release_keeps_the_time_of_its_runs_however_it_is_read(release):
    own = release("o4")
    slim = own.saved(own.known["truth"], "lnpdraw|_far$")
    assert_same(read_injections(slim, draw="o4", rows=slice(None)), own.whole)
    marked = pd.read_csv(path := own.saved(how="csv"), index_col=0)
    names = [x for x in marked if re.fullmatch("mass._source|z|spin.[xyz]|weights", x)]
    marked[names].assign(found=own.known["truth"]).to_csv(path)
    with pytest.warns(JaxpdetWarning, match="14 % low.*to o4a,o4b"):
        read_injections(path, draw="o4", **own.stated)
    assert_same(read_injections(path, draw="o4", run="o4a,o4b", **own.stated), own.whole)


def test_one_law_does_not_pass_for_a_mixture(release):
    own = release("cumulative")
    path = own.saved(drop="lnpdraw")
    with pytest.raises(InputError, match=r"Several laws made its draws of o1, o2, o3.*to o4a,o4b"):
        read_injections(path, draw="o4")
    late = read_injections(own.path, run="o4a,o4b")
    assert_same(read_injections(path, draw="o4", run="o4a,o4b"), late)
    pd.DataFrame(dict(own.whole.found)).to_csv(path)
    with pytest.warns(JaxpdetWarning, match="several laws"):
        read_injections(path, draw="o4", **own.stated)


def test_run_names_that_pandas_kept_as_bytes(release):
    own = release("gwtc3")
    frame = pd.DataFrame(own.columns | {"name": own.columns["name"].astype(object)})
    with warnings.catch_warnings(action="ignore"):  # that it pickles them
        frame.to_hdf(path := own.path.with_name("bytes.h5"), key="df")
    assert_same(read_injections(path, **own.stated), own.whole)


def test_an_snr_threshold_just_under_the_cut_is_refused(release):
    own = release("cumulative")
    snr = own.columns["semianalytic_observed_phase_maximized_snr_net"]
    rows = np.flatnonzero((snr > 10.3) | (own.known["time"] > 1.2e9))
    path = own.saved(np.tile(rows, 8))  # as many as show so small a gap
    with pytest.raises(InputError, match=r"below an SNR of 10\.[34]") as said:
        read_injections(path)
    read_injections(path, snr_threshold=float(re.search(r"SNR of (\S+),", str(said.value))[1]))


def test_a_threshold_looser_than_the_cut_is_refused(release):
    own = release("endo3")
    far = np.min([own.known[f"far_{name}"] for name in layouts.O3_SEARCHES], axis=0)
    for cut, asked in ((1, 2), (0.1, None)):
        path = own.saved(far < cut)
        with pytest.raises(InputError, match="was cut at a FAR") as said:
            read_injections(path, far_threshold=asked)
        advised = float(re.search(r"to (\S+) or less", str(said.value))[1])
        assert len(read_injections(path, far_threshold=advised)) == np.sum(far < cut)


@pytest.mark.parametrize(
    ("keep", "message"),
    [
        (lambda known: slice(None, None, 2), "not for a cut on FAR"),
        (lambda known: known["snr"] > 10, "not for a cut on FAR"),
        (lambda known: known["truth"] & (known["time"] < 1.263e9), r"span 4\d% of o3b"),
    ],
)
def test_other_cuts_are_pointed_out(release, keep, message):
    path = release("endo3").saved(keep(release("endo3").known))
    with pytest.warns(JaxpdetWarning) as said:
        read_injections(path)
    assert re.search(message, str(said[0].message))
    read_injections(path, rows=slice(None))


def test_a_cut_in_mass_is_pointed_out_until_it_is_stated(release):
    own = release("endo3")
    path = own.saved(own.known["truth"] & (own.known["mass1_source"] < 50))
    with pytest.warns(JaxpdetWarning, match="copy: The found rows look cut") as caught:
        read_injections(path)
    flag = re.findall(r"as in (--cut \S+)", str(caught[0].message))[-1]
    (campaign,) = from_command_line(path, *flag.split())
    assert campaign.draw.mass_1_edges == pytest.approx((2, 50), rel=0.01)
    expected = expected_found(jaxpdet.load(MODEL), campaign)
    assert len(campaign) == pytest.approx(expected, abs=3 * np.sqrt(expected))


CUTS = [
    {"mass_1_source": (20, 60)},
    {"mass_2_source": (10, None)},
    {"mass_2_source": (None, 20), "redshift": (None, 0.5)},
]


def inside(rows, cut):
    return np.all([(rows[k] > (a or 0)) & (rows[k] < (b or 1e9)) for k, (a, b) in cut.items()], 0)


@pytest.mark.parametrize("cut", CUTS)
def test_a_stated_cut_keeps_the_vt_inside_it(release, cut):
    part = simulated()
    campaign = read_injections(release("endo3").path, cut=cut)
    assert vt_of(campaign) == pytest.approx(part.vt(YEARS["o3"], inside(part.rows, cut)), rel=1e-3)
    assert 0.5 < campaign.weights.min() <= campaign.weights.max() < 1.5
    mixed = release("cumulative")
    rows = mixed.whole.found
    ratios = population(rows) * rows["mass_1_source"] / np.exp(mixed.whole.log_draw_density)
    share = np.average(inside(rows, cut), weights=ratios * mixed.whole.weights)
    assert vt_of(read_injections(mixed.path, cut=cut)) == pytest.approx(share * vt_of(mixed.whole))


@pytest.mark.parametrize(
    "cut", [{"chi_eff": (0, 1)}, {"redshift": (0.1, 1)}, {"mass_1_source": (9, 3)}, {"redshift": 1}]
)
def test_a_cut_that_cannot_be_allowed_for(release, cut):
    with pytest.raises(InputError, match="A cut gives rising limits"):
        read_injections(release("endo3").path, cut=cut)


@pytest.fixture
def real(data, tmp_path):
    """Saves the real O3 table, with some of its rows or with other values."""
    with h5py.File(data / "o3-bbh-found.h5") as file:
        columns = {name: file[name][()].astype(float) for name in file}

    def saved(keep=slice(None), **changed):
        with h5py.File(tmp_path / "real", "w") as file:
            file.update({k: v[keep] if len(v) > 1 else v for k, v in (columns | changed).items()})
        return tmp_path / "real"

    saved.columns = columns
    saved.rows = {name: columns[name] for name in ("mass_1_source", "mass_ratio", "redshift")}
    saved.rows["mass_2_source"] = columns["mass_1_source"] * columns["mass_ratio"]
    return saved


@pytest.mark.parametrize("cut", [*CUTS, {"mass_2_source": (3, None)}, {"redshift": (None, 1.0)}])
def test_real_rows_that_were_cut_are_noticed_and_allowed_for(real, cut):
    path = real(inside(real.rows, cut))
    with pytest.warns(JaxpdetWarning, match="look cut to (" + "|".join(cut) + ")"):
        read_injections(path)
    campaign = read_injections(path, cut=cut)
    expected = expected_found(jaxpdet.load("o3"), campaign)
    assert campaign.weights.sum() == pytest.approx(expected, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("law", "total"), [("o4", 12e6), ("o3-imbh", 1e5), ("o3-nsbh", 1e6)])
def test_a_pdet_that_fades_is_not_taken_for_a_cut(law, total):
    rows = simulated(law, total).rows
    assert not abrupt_ends(jaxpdet.injections.draw_law(law), rows)


def test_real_rows_that_were_thinned_or_cut_otherwise(real):
    with pytest.warns(JaxpdetWarning, match="at least 78,864 found.*has 40,559"):
        read_injections(real(slice(None, None, 2)))
    path = real(real.rows["mass_ratio"] > 0.4)
    with pytest.warns(JaxpdetWarning, match=r"mass_ratio=0\.4\d*:.*wholly inside"):
        read_injections(path)
    read_injections(path, cut={"mass_1_source": (None, 50), "mass_2_source": (20, None)})


def test_a_count_that_is_off_is_not_excused_by_another_cut(real):
    for rows, options, message in [
        (slice(None, None, 2), {"cut": {"mass_2_source": ("3", None)}}, "at least 78,864"),
        (real.columns["cos_tilt_1"] > -0.8, {}, "at least 78,864"),
        (np.tile(np.arange(81_117), 2), {}, "there twice"),
    ]:
        with pytest.warns(JaxpdetWarning, match=message):
            read_injections(real(rows), **options)


@pytest.mark.parametrize("value", [0, np.nan])
def test_a_density_that_is_no_number_can_be_overruled(real, value):
    path = real(prior=np.where(np.arange(81_117) == 5, value, real.columns["prior"]))
    with pytest.raises(InputError, match=r"row 5.*--ignore-density"):
        read_injections(path)
    assert len(read_injections(path, draw="o3-bbh", ignore_density=True)) == 81_117


def test_a_table_s_time_in_seconds(real):
    name = next(name for name in real.columns if "time" in name)
    path = real(**{name: np.array([28_749_576.0])})
    with pytest.raises(InputError, match=r"to 0\.911019"):
        read_injections(path)
    assert read_injections(path, observing_time=0.911019).provenance["runs"] == ["o3"]


@pytest.mark.slow
def test_a_cut_with_no_known_law_narrows_the_reference(data):
    def rescaled_volume(cut):
        o2 = {"rows": slice(35465, 39346), "run": "o2"}
        campaign = read_injections(data / "o1o2o3-bbh-found.h5", cut=cut, **o2)
        model = jaxpdet.fitting.rescale(jaxpdet.load(MODEL), campaign)
        return float(jaxpdet.sensitive_volume(model, mass_1_source=20, mass_2_source=20))

    volumes = [rescaled_volume({"mass_2_source": ends}) for ends in [(None, 30), (3, None)]]
    assert volumes == pytest.approx([rescaled_volume(None)] * 2, rel=0.1)


def to_digits(values, digits):
    values = np.asarray(values, float)
    scale = 10 ** (digits - 1 - np.floor(np.log10(np.where(values, np.abs(values), 1))))
    return np.round(values * scale) / scale


def times(factor):
    return lambda c: {"prior": c["prior"] * factor(c, np.arange(len(c["prior"])))}


@pytest.mark.parametrize(
    "change",
    [
        times(lambda c, row: np.where(row == 7, 1.002, 1)),
        times(lambda c, row: np.where(row < 12, 1.064, 1)),
        times(lambda c, row: np.where(row % 30, 1, 1.05)),
        times(lambda c, row: np.where(row < 3, 40, 1)),
        lambda c: {"prior": to_digits(c["prior"], 2)},
        lambda c: {"prior": np.exp(np.log(c["prior"]).round(1))},
        lambda c: {name: to_digits(c[name], 3) for name in c if len(c[name]) > 1},
    ],
    ids=["one", "a dozen", "3 % of rows", "three far off", "2 digits", "ln to 0.1", "all rounded"],
)
def test_stray_or_rounded_densities_keep_the_law(real, change):
    changed = change(real.columns)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        campaign = read_injections(real(**changed))
    assert campaign.draw.name == "o3-bbh"
    assert len(said) == (np.abs(changed["prior"] / real.columns["prior"] - 1).max() > 0.003)


@pytest.mark.parametrize(
    "factor",
    [
        lambda c, row: 0.995,
        lambda c, row: (c["mass_1_source"] / 35) ** 0.01,
        lambda c, row: (1 + c["redshift"]) ** 0.05 / 1.016,
        lambda c, row: 1 + 0.02 * c["cos_tilt_1"],
        lambda c, row: np.where(c["mass_1_source"] > 90, 1.03, 1),
        lambda c, row: np.where(row % 3, 1, 1.05),
        lambda c, row: 1 / c["a_1"] ** 2,
    ],
    ids=["mixture", "mass slope", "z power", "tilts", "heavy end", "two campaigns", "Jacobian"],
)
def test_another_law_is_caught_however_near_and_can_be_overruled(real, factor):
    path = real(**times(factor)(real.columns))
    assert read_injections(path).draw is None
    with pytest.raises(InputError, match=r"disagrees with the stored density.*--ignore-density"):
        read_injections(path, draw="o3-bbh")
    (campaign,) = from_command_line(path, "--draw", "o3-bbh", "--ignore-density")
    ratio = np.exp(campaign.log_draw_density) / real.columns["prior"]
    assert np.median(ratio) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("law", ["o3-bns", "o3-nsbh", "o3-imbh", "o4"])
def test_a_release_of_each_law_may_be_rounded(law, tmp_path):
    part = small(5, law)
    own = Release(
        tmp_path / "file",
        lambda path: (
            layouts.write_o4(path, {"o4a": part})
            if law == "o4"
            else layouts.write_endo3(path, part)
        ),
    )
    for name in own.columns:
        if re.match("mass._source$|spin|redshift$|z$|sampling_pdf|lnpdraw", name):
            own.columns[name] = to_digits(own.columns[name], 3)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*A fit uses the law")
        campaign = read_injections(own.saved())
    assert campaign.draw.name == law
