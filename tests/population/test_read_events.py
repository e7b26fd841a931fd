"""Files of every layout, what is asked of the user, and what the user is told."""

import copy
import gzip
import pickle
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest

import jaxpdet
from benchmarks import gwtc3_model
from jaxpdet.errors import InputError, JaxpdetWarning
from jaxpdet.injections import SpinLaw
from jaxpdet.population import Events, GaussianChiEff
from tests.population import posterior_files as files

USUAL = {"mass_prior": "detector-components", "spin_prior": SpinLaw(maximum=0.99)}
TABLE = USUAL | {"distance_prior": "euclidean", "frame": "detector"}
RELEASE = "IGWN-GWTC3p0-v2-GW200129_065458_PEDataRelease_mixed_{}.h5"


def score(events, alpha=2.0):
    """It depends on each column and on the prior, but not on the prior's norm."""

    def of(alpha, mean):
        return events.estimate(
            masses=lambda m1, q: q - alpha * m1 / 30,
            rate=lambda z: alpha * z,
            spins=GaussianChiEff(mu=mean, sigma=0.2),
        ).per_event

    return np.asarray(of(alpha, 0.2) - of(0.0, 0.0))


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """As the LVK's are: the mixed samples have no priors, and the others those of the sampler."""
    analyses = dict.fromkeys(["C01:IMRPhenomXPHM", "C01:Mixed"], files.result())
    path = tmp_path_factory.mktemp("release") / "release.h5"
    return files.write_pesummary(path, analyses, without_priors=["C01:Mixed"])


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    """By hand, for each distance prior."""
    rows = files.result().posterior
    names = "mass_ratio", "luminosity_distance", "a_1", "a_2"
    table = {name: rows[name] for name in names} | {"mass_1_detector": rows["mass_1"]}
    table |= {f"cos_tilt_{body}": np.cos(rows[f"tilt_{body}"]) for body in "12"}
    return {
        kind: score(
            Events(
                [
                    table
                    | {
                        "log_prior": np.log(rows["mass_1"])
                        + files.DISTANCES[kind]()["luminosity_distance"].ln_prob(
                            rows["luminosity_distance"].to_numpy()
                        )
                    }
                ],
                prior_spins=USUAL["spin_prior"],
            )
        )
        for kind in ("euclidean", "source-frame")
    }


@pytest.mark.parametrize("analysis", ["C01:IMRPhenomXPHM", "C01:Mixed"])
@pytest.mark.parametrize(("tag", "kind"), [("nocosmo", "euclidean"), ("cosmo", "source-frame")])
def test_the_name_of_a_release_file_tells_its_distance_prior(
    release, expected, tag, kind, analysis, tmp_path, capsys
):
    shutil.copy(release, tmp_path / RELEASE.format(tag))
    events = jaxpdet.read_events(tmp_path, analysis=["C00:Mixed", analysis], **USUAL)
    assert events.names == ("GW200129_065458",)
    assert score(events) == pytest.approx(expected[kind], abs=1e-4)
    assert abs(expected["euclidean"] - expected["source-frame"]) > 0.05
    told = capsys.readouterr()
    assert (told.out, told.err) == (
        "",
        f"GW200129_065458: {events.assumptions[events.names[0]]}.\n",
    )
    assert ("reweighted its cosmo files" in told.err) == (tag == "cosmo")


def test_a_renamed_release_file_is_asked_about(release, expected):
    with pytest.raises(InputError, match=r"several analyses.*'C01:IMRPhenomXPHM', 'C01:Mixed'"):
        jaxpdet.read_events(release)
    with pytest.raises(InputError, match=r"Give distance_prior=.*may be stale"):
        jaxpdet.read_events(release, analysis="C01:IMRPhenomXPHM")
    with pytest.raises(
        InputError, match=r"mass_prior=.*spin_prior=.*XPHM has: .*a_1 Uniform to 0.99"
    ):
        jaxpdet.read_events(release, analysis="C01:Mixed")
    told = jaxpdet.read_events(release, analysis="C01:IMRPhenomXPHM", distance_prior="source-frame")
    assert score(told) == pytest.approx(expected["source-frame"], abs=1e-4)


@pytest.mark.slow
def test_samples_that_pesummary_reweighted(tmp_path):
    analyses = {"mine": files.result(count=4000)}
    np.random.seed(0)  # noqa: NPY002
    path = files.write_pesummary(tmp_path / "e.h5", analyses, reweight="uniform_in_comoving_volume")
    events = jaxpdet.read_events(path)
    assert "UniformSourceFrame(H0=67.74, Om0=0.3089) (as PESummary" in events.assumptions["e"]
    with h5py.File(path) as file:
        distances = file["mine/posterior_samples"]["luminosity_distance"]
    prior = files.distance(files.gw.UniformSourceFrame)["luminosity_distance"]
    assert abs(prior.cdf(distances).mean() - 0.5) < 3 / np.sqrt(12 * len(distances))


@pytest.mark.parametrize("form", ["e.json", "e.json.gz", "e.hdf5", "e.csv", "e.dat", "e.h5"])
def test_every_layout_gives_one_likelihood(form, expected, tmp_path):
    path, rows = tmp_path / form, files.result().posterior
    if form == "e.json.gz":
        path.write_bytes(gzip.compress(files.write_bilby(tmp_path / "e.json").read_bytes()))
    elif form in ("e.json", "e.hdf5"):
        files.write_bilby(path)
    elif form == "e.h5":
        rows.to_hdf(path, key="samples")
    else:
        rows.to_csv(path, index=False, sep="," if form == "e.csv" else "\t")
    assert score(jaxpdet.read_events(path, **TABLE)) == pytest.approx(
        expected["euclidean"], abs=1e-4
    )


def test_only_the_needed_columns_are_read(expected, tmp_path):
    path = files.write_bilby(tmp_path / "e.hdf5")
    with h5py.File(path, "a") as file:
        for name in ("log_likelihood", "chirp_mass"):
            del file["posterior"][name]
            file["posterior"].create_dataset(name, (500,), float, external=[("gone.bin", 0, 4000)])
    assert score(jaxpdet.read_events(path)) == pytest.approx(expected["euclidean"], abs=1e-4)


def test_the_real_files(data):
    path = data / "GW170817_GWTC-1.hdf5"
    with pytest.raises(
        InputError, match=r"highSpin_posterior', 'IMRPhenomPv2NRT_lowSpin_posterior' w"
    ):
        jaxpdet.read_events(path)
    events = jaxpdet.read_events(path, analysis="IMRPhenomPv2NRT_lowSpin_posterior")
    assert "8,078 samples" in repr(events)
    assert "isotropic and uniform to 0.05" in events.assumptions["GW170817"]

    events = jaxpdet.read_events(data / "bilby-result.json.gz")
    assert "its spins were fixed, and are left out" in events.assumptions["bilby-result"]
    # bilby recorded ln of its prior, a density in m1, m2 and dL, as -12.1007 at every sample.
    rows = events._importance._rows
    z = rows["redshift"][0, 0]
    jacobian = (
        rows["mass_1_source"][0, 0]
        * (1 + z) ** 2
        * jaxpdet.Cosmology().luminosity_distance_slope(z)
    )
    log_prior = events._importance._log_density[0, 0] - np.log(2013 * jacobian)
    assert log_prior == pytest.approx(-12.100712, abs=1e-5)


def test_signed_chi_is_an_aligned_component(tmp_path):
    result = files.result(spins="aligned")
    assert result.posterior["chi_1"].min() < -0.3
    assert "a_1" in result.posterior  # as bilby derives it
    result.posterior.to_csv(tmp_path / "all.csv", index=False)
    result.posterior[result.search_parameter_keys].to_csv(tmp_path / "sampled.csv", index=False)
    files.write_bilby(tmp_path / "bilby.json", result)
    events = jaxpdet.read_events(tmp_path, **TABLE | {"spin_prior": SpinLaw(maximum=0.9)})
    for row in events._importance._rows["spin_1z"]:
        np.testing.assert_allclose(row[:500], result.posterior["chi_1"])


def test_a_catalogue_of_unlike_files(expected, tmp_path):
    files.write_bilby(tmp_path / "GW150914.json")
    files.write_bilby(
        tmp_path / "GW200115_042309.hdf5", files.result("source-frame", spins="aligned")
    )
    files.result().posterior.to_csv(tmp_path / "GW190412.csv", index=False)
    (tmp_path / "GW190412_prior.npy").write_bytes(b"x")
    with pytest.raises(
        InputError, match=r"GW200115_042309.hdf5. Its distance prior is .*as a dict"
    ):
        jaxpdet.read_events(tmp_path, **TABLE)
    answers = {name: {"*.csv": value} for name, value in TABLE.items()}
    with pytest.raises(
        InputError, match=r'differ in their spins.*spin_2z in GW200115_042309.*"aligned"'
    ):
        jaxpdet.read_events(tmp_path, **answers)
    scores = score(jaxpdet.read_events(tmp_path, spins="aligned", **answers))
    assert scores[:2] == pytest.approx([expected["euclidean"][0]] * 2, abs=1e-4)
    assert scores[2] == pytest.approx(score(jaxpdet.read_events(tmp_path / "*.hdf5"))[0], abs=1e-5)


def test_weights_count_as_repeated_rows(tmp_path):
    rows, weights = files.result().posterior, np.arange(500) % 3
    rows.assign(weights=weights).to_csv(tmp_path / "a.csv", index=False)
    rows.loc[rows.index.repeat(weights)].to_csv(tmp_path / "b.csv", index=False)
    events = jaxpdet.read_events(tmp_path, **TABLE)
    assert "are 0 for 167 more samples" in events.assumptions["a"]
    assert score(events)[0] == pytest.approx(score(events)[1], abs=1e-5)


def test_the_frame_of_bare_masses_follows_only_from_the_same_masses(expected, tmp_path):
    rows = files.result().posterior
    others = rows[["luminosity_distance", "a_1", "a_2", "tilt_1", "tilt_2"]]
    z = jaxpdet.Cosmology().redshift_at_luminosity_distance(rows["luminosity_distance"].to_numpy())
    detector = {name: rows[name] for name in ("mass_1", "mass_2")}
    source = {name: mass / (1 + np.asarray(z)) for name, mass in detector.items()}
    others.assign(**source, chirp_mass_source=20.0).to_csv(tmp_path / "a.csv", index=False)
    others.assign(**detector, mass_1_source=source["mass_1"]).to_csv(
        tmp_path / "b.csv", index=False
    )
    with pytest.raises(InputError, match=r"a\.csv.*frame of a bare 'mass_1'"):
        jaxpdet.read_events(tmp_path, **TABLE | {"frame": None})
    events = jaxpdet.read_events(tmp_path, **TABLE | {"frame": {"a": "source"}})
    assert score(events) == pytest.approx([expected["euclidean"][0]] * 2, abs=1e-3)


def test_source_masses_are_redshifted_by_the_redshifts_beside_them(expected, tmp_path):
    rows = files.result().posterior
    z = rows["luminosity_distance"] / 4000  # of no cosmology that could be assumed
    source = {f"{name}_source": rows[name] / (1 + z) for name in ("mass_1", "mass_2")}
    others = rows[["luminosity_distance", "a_1", "a_2", "tilt_1", "tilt_2"]]
    others.assign(**source, redshift=z).to_csv(tmp_path / "e.csv", index=False)
    assert score(jaxpdet.read_events(tmp_path, **TABLE)) == pytest.approx(
        expected["euclidean"], abs=1e-4
    )


def test_a_prior_cosmology_must_agree_with_the_file_or_replace_it(tmp_path):
    path = files.write_bilby(tmp_path / "e.json", files.result("source-frame"))
    other = jaxpdet.Cosmology(H0=50.0, Om0=0.5)
    with pytest.raises(InputError, match=r"H0=67.9.*but you gave .*H0=50.*prior_cosmology"):
        jaxpdet.read_events(path, prior_cosmology=other)
    own, agreeing, replaced, both = (
        score(jaxpdet.read_events(path, **answers))
        for answers in (
            {},
            {"prior_cosmology": jaxpdet.Cosmology()},
            {"prior_cosmology": {"e": other}},
            {"prior_cosmology": other, "distance_prior": {"e": "source-frame"}},
        )
    )
    assert own == agreeing != replaced == both


def test_a_plain_answer_does_not_replace_a_prior_that_cannot_be_read(expected, tmp_path):
    result = copy.deepcopy(files.result())
    result.priors["luminosity_distance"] = files.core.LogNormal(7, 1, "luminosity_distance")
    path = files.write_bilby(tmp_path / "e.json", result)
    for answer in (None, "euclidean"):
        with pytest.raises(InputError, match=r"LogNormal, is not one that can be read.*log_prior"):
            jaxpdet.read_events(path, distance_prior=answer)
    replaced = jaxpdet.read_events(path, distance_prior={"e": "euclidean"})
    assert score(replaced) == pytest.approx(expected["euclidean"], abs=1e-4)


def test_two_columns_for_one_quantity_are_refused(tmp_path):
    rows = files.result().posterior.rename(columns={"luminosity_distance": "distance"})
    rows.assign(dL=2 * rows["distance"]).to_csv(tmp_path / "e.csv", index=False)
    with pytest.raises(InputError, match=r"could be luminosity_distance: 'distance'.*'dL'"):
        jaxpdet.read_events(tmp_path, **TABLE)


def test_max_samples_are_drawn_at_random(tmp_path):
    files.result().posterior.sort_values("luminosity_distance").to_csv(
        tmp_path / "e.csv", index=False
    )
    first, again, other = (
        jaxpdet.read_events(tmp_path, max_samples=100, seed=seed, **TABLE) for seed in (1, 1, 2)
    )
    assert "100 of its 500 samples" in first.assumptions["e"]
    assert first._importance._rows["redshift"].max() > 1.2
    assert score(first) == score(again) != score(other)


def test_an_event_is_not_counted_twice(tmp_path):
    for name in ("GW190521_cosmo.json", "GW190521_074359.json", "GW150914.json"):
        files.write_bilby(tmp_path / name)
    assert len(jaxpdet.read_events(tmp_path)) == 3
    files.write_bilby(tmp_path / "GW150914_095045.json")
    with pytest.warns(JaxpdetWarning, match="GW150914 and GW150914_095045 may be one event"):
        jaxpdet.read_events(tmp_path)
    files.write_bilby(tmp_path / "GW190521_nocosmo.json")
    with pytest.raises(InputError, match="are both of GW190521"):
        jaxpdet.read_events(tmp_path)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("A pickle was loaded.",)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("e.pkl", pickle.dumps(Trap()), "is a pickle"),
        ("e.json.gz", gzip.compress(pickle.dumps(Trap())), "is a pickle"),
        ("e.json", b'{"posterior": {"content": {"mass_1": [1', "truncated or damaged"),
        ("e.json", b'{"label": "x"}', "no bilby result"),
        ("e.csv", b"", "is empty"),
        ("e.csv", b"mass_1,mass_2\n30,20\n", "no distance"),
        ("e.csv", b"mass_1,mass_2,distance,a_1\n30,20,900,0.1\n", "only some of the spin"),
        ("e.csv", b"m1,m2,dl,chi_eff\n30,20,900,0\n31,21,900,0.1\n", "same luminosity_distance"),
        ("e.csv", b"m1,m2,dl,a1z,a2z\n30,20,900,0.1,0\n", "no spins under a known name.*'a1z'"),
        ("e.csv", b"m1,m2,dl,chi1,chi2,tilt1,tilt2\n30,20,900,.1,.2,1,2\n", "name them a_1"),
        ("e.csv", b"m1,m2,dl,log_weight\n30,20,900,-1\n", "'log_weight' looks like weights"),
        ("e.csv", b"m1,m2,dl,logwt\n30,20,900,-1\n", "'logwt' looks like weights"),
        ("e.csv", b"mass_1,mass_2,distance\n30,20,900\n31,nan,800\n", "row 2.*mass_2"),
        ("e.csv", b"mass_1,q,distance\n30,1.4,900\n", "lighter mass over the heavier"),
        ("e.csv", b"m1,m2,dl,chi_1,chi_2\n30,20,900,0.999,0\n31,21,800,0,-0.1\n", "spin is 0.999"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_a_bad_file_is_named(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"Cannot read {name}.*{message}"):
        jaxpdet.read_events(tmp_path, **TABLE)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"frame": None}, "frame of a bare 'mass_1'"),
        ({"distance_prior": None}, "distance prior is not known"),
        ({"distance_prior": "flat"}, "must be one of 'euclidean'"),
        ({"mass_prior": {"GW1": "detector-components"}}, "matches no event"),
        ({"spin_prior": 0.99}, "must be a jaxpdet.injections.SpinLaw"),
        ({"spin_prior": SpinLaw(axial=True)}, "spin_prior is axial, but its spins are tilted"),
        ({"prior_cosmology": "Planck15"}, "prior_cosmology must be a jaxpdet.Cosmology"),
        ({"spins": "zero"}, "spins must be one of"),
        ({"max_samples": 0}, "positive whole number"),
    ],
)
def test_a_bad_argument_is_named(change, message, tmp_path):
    files.result().posterior.to_csv(tmp_path / "e.csv", index=False)
    with pytest.raises(InputError, match=message):
        jaxpdet.read_events(tmp_path, **TABLE | change)


def test_the_named_priors_are_those_that_the_real_gwtc3_samples_came_with(data, tmp_path):
    tables = dict(list(gwtc3_model.read_tables(data).items())[::10])
    for name, table in tables.items():
        pd.DataFrame(table).to_csv(tmp_path / f"{name}.csv", index=False)
    law = SpinLaw(maximum=1.0)
    with pytest.raises(InputError, match="does not say which variables that is a density in"):
        jaxpdet.read_events(tmp_path)
    events = jaxpdet.read_events(tmp_path, **TABLE | {"spin_prior": law})
    assert events.names == tuple(tables)
    # The stored prior has another cosmology, which moves it by 1e-3.
    assert score(events) == pytest.approx(score(Events(tables, prior_spins=law)), abs=2e-3)


def test_distances_in_gpc_and_an_unused_prior_are_named(tmp_path):
    columns = np.random.default_rng(0).uniform([30, 0.5, 1, -9], [40, 1, 2, -8], (50, 4))
    header, path = "mass_1 mass_ratio luminosity_distance{} log_prior", tmp_path / "one.txt"
    options = TABLE | {"spin_prior": None, "quiet": True}
    np.savetxt(path, columns, header=header.format(""))
    with pytest.warns(JaxpdetWarning, match="one would be nearer than 15 Mpc"):
        jaxpdet.read_events(path, **options)
    np.savetxt(path, columns, header=header.format("_Gpc"))
    assert "prior is not used" in jaxpdet.read_events(path, **options).assumptions["one"]
