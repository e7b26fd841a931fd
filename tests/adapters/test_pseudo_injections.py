"""Pseudo-injections against a direct integral of pdet."""

import h5py
import jax
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from scipy.stats import qmc

import jaxpdet
from jaxpdet.adapters.pseudo_injections import draw_pseudo_injections, write_pseudo_injections
from jaxpdet.errors import InputError
from jaxpdet.injections.readers import read_injections
from tests.injections.simulated_runs import MODEL, volume_element

RANGES = {"mass_range": (3.0, 90.0), "z_max": 1.9}
SPINS = ("a_1", "a_2", "cos_tilt_1", "cos_tilt_2")
LOW, HIGH = 6.0, 70.0


def drawn(frame="source", count=200_000, seed=1, **changes):
    options = {"frame": frame, "count": count, "seed": seed, **RANGES, **changes}
    return draw_pseudo_injections(jaxpdet.load(MODEL), **options)


def spin_density(rows):
    """Beta(2, 3) magnitudes, and tilts that lean towards the orbit."""
    a_1, a_2, cos_1, cos_2 = (rows[name] for name in SPINS)
    return 144 * a_1 * a_2 * ((1 - a_1) * (1 - a_2)) ** 2 * (1 + cos_1) * (1 + cos_2) / 4


def mergers(m1, m2, z, rows, volume=volume_element):
    """Per unit rate and year: m1^-3, m2^1 above LOW, and a rate that goes as (1 + z)^2.5."""
    inside = (m2 >= LOW) & (m1 <= HIGH)
    masses = 2 * m1**-3.0 / (LOW**-2 - HIGH**-2) * 2 * m2 / np.where(inside, m1**2 - LOW**2, np.inf)
    return masses * spin_density(rows) * volume(z) * (1 + z) ** 1.5


def direct_vt(volume=volume_element, **cosmology):
    """On Sobol points of its own, good to 1e-3."""
    u, model = qmc.Sobol(7, seed=0).random_base2(18).T, jaxpdet.load(MODEL)
    m1, z = LOW * (HIGH / LOW) ** u[0], 1.9 * u[2] ** 2
    m2 = LOW + (m1 - LOW) * u[1]
    spins = dict(zip(SPINS, (u[3], u[4], 2 * u[5] - 1, 2 * u[6] - 1), strict=True))
    jacobian = m1 * np.log(HIGH / LOW) * (m1 - LOW) * 3.8 * u[2] * 4
    with jax.enable_x64(True):
        pdet = model.pdet(mass_1_source=m1, mass_2_source=m2, redshift=z, **spins, **cosmology)
    return model.observing_time * np.mean(
        np.asarray(pdet) * mergers(m1, m2, z, spins, volume) * jacobian
    )


def estimate(injections, density):
    """VT and its standard error."""
    terms = injections["analysis_time"] * density / injections["prior"]
    return terms.sum() / injections["total_generated"], terms.std() / np.sqrt(len(terms))


def in_source_frame(rows):
    m1 = rows["mass_1"]
    return mergers(m1, m1 * rows["mass_ratio"], rows["redshift"], rows) * m1


@pytest.fixture(scope="module")
def truth():
    return direct_vt()


def loaded(path):
    with h5py.File(path) as file:
        return {name: dataset[()] for name, dataset in file.items()}


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")
def test_gwpopulation_gets_the_right_vt_from_the_file(truth, tmp_path):
    pytest.importorskip("gwpopulation")
    from gwpopulation.models.mass import power_law_primary_mass_ratio
    from gwpopulation.models.redshift import PowerLawRedshift
    from gwpopulation.models.spin import iid_spin_magnitude_beta
    from gwpopulation.vt import ResamplingVT

    def tilts(dataset):
        return (1 + dataset["cos_tilt_1"]) * (1 + dataset["cos_tilt_2"]) / 4

    write_pseudo_injections(drawn(count=800_000), tmp_path / "pseudo.h5")
    redshift = PowerLawRedshift(z_max=1.9, cosmo_model="FlatLambdaCDM")
    models = [power_law_primary_mass_ratio, iid_spin_magnitude_beta, tilts, redshift]
    selection = ResamplingVT(models, loaded(tmp_path / "pseudo.h5"), n_events=69)
    parameters = {"alpha": 3.0, "beta": 1.0, "mmin": LOW, "mmax": HIGH, "lamb": 2.5}
    parameters |= {"amax": 1.0, "alpha_chi": 2.0, "beta_chi": 3.0, "H0": 67.9, "Om0": 0.3065}
    fraction, variance = selection(parameters)
    assert np.sqrt(variance) / fraction < 0.004
    vt = fraction * selection.surveyed_hypervolume(parameters)
    assert vt == pytest.approx(truth, rel=3 * np.sqrt(variance) / fraction)


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    path = tmp_path_factory.mktemp("lvk") / "pseudo.hdf"
    write_pseudo_injections(drawn(), path, layout="lvk")
    return path


def test_the_lvk_layout_gives_the_right_vt_in_cartesian_spins(truth, release):
    with h5py.File(release) as file:
        events, stated = file["events"][()], dict(file.attrs)
    far = np.min([events[name] for name in events.dtype.names if "far" in name], axis=0)
    assert np.all((far < 1) & (far > 0.99))
    assert not events["semianalytic_observed_phase_maximized_snr_net"].any()
    assert stated["analysis_time"] == stated["total_analysis_time"]

    axes, spins, shells = [f"spin{body}{axis}" for body in "12" for axis in "xyz"], {}, 1
    for body, names in (("1", axes[:3]), ("2", axes[3:])):
        size = np.linalg.norm([events[name] for name in names], axis=0)
        spins |= {f"a_{body}": size, f"cos_tilt_{body}": events[names[2]] / size}
        shells = shells * 2 * np.pi * size**2
    binary = "mass1_source", "mass2_source", "redshift"
    rows = {
        "prior": np.exp(events["_".join(["lnpdraw", *binary, *axes])]) / events["weights"],
        "analysis_time": stated["total_analysis_time"] / (365.25 * 86400),
        "total_generated": stated["total_generated"],
    }
    vt, error = estimate(rows, mergers(*(events[name] for name in binary), spins) / shells)
    assert error < 0.01 * vt
    assert vt == pytest.approx(truth, abs=3 * error)
    assert vt == pytest.approx(estimate(drawn(), in_source_frame(drawn()))[0], rel=1e-9)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")
def test_gwpopulation_pipe_reads_the_lvk_layout(release, tmp_path):
    load = pytest.importorskip("gwpopulation_pipe.vt_helper").load_injection_data
    theirs, ours = load(str(release)).to_dict(), drawn()
    for name in ours.keys() - {"log_prior"}:
        np.testing.assert_allclose(theirs[name], ours[name], rtol=1e-9, err_msg=name)
    with pytest.raises(ValueError, match="No sensitivity injections pass"):
        load(str(release), ifar_threshold=4)
    write_pseudo_injections(drawn(count=9), tmp_path / "4.hdf", layout="lvk", far_threshold=0.25)
    assert len(load(str(tmp_path / "4.hdf"), ifar_threshold=4).prior) == 9


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")
def test_the_likelihood_of_gwax_gets_the_right_vt(truth, float64):
    ingredients = pytest.importorskip("gwax.likelihood").shape_likelihood_ingredients
    rows = drawn()
    names = {"weight": 1 / rows["prior"], "total": rows["total_generated"]}
    injections = rows | names | {"time": rows["analysis_time"]}
    event = {name: x[None, :99] for name, x in injections.items() if np.ndim(x)} | {"total": 99}
    log_vt = ingredients(event, injections, lambda data, _: in_source_frame(data), {})["ln_vt"]
    assert np.exp(log_vt) == pytest.approx(truth, abs=3 * estimate(rows, in_source_frame(rows))[1])


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        ("detector", {"layout": "lvk"}, "Draw with frame='source'"),
        ("source", {"layout": "gwax"}, "'columns' or 'lvk'"),
        ("source", {"far_threshold": 0.25}, "only labels"),
        ("source", {"layout": "lvk", "far_threshold": 0}, "must be a positive"),
    ],
)
def test_a_file_that_would_mislead_is_not_written(frame, options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        write_pseudo_injections(drawn(frame, count=9), tmp_path / "pseudo.h5", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("H0", "Om0"), [(67.9, 0.3065), (80.0, 0.2)])
def test_the_detector_frame_serves_any_cosmology(H0, Om0):
    rows, universe = drawn("detector", count=400_000, z_max=2.4), FlatLambdaCDM(H0, Om0)
    grid = np.linspace(0, 4, 8001)
    distances = universe.luminosity_distance(grid).value
    volumes = 4e-9 * np.pi * universe.differential_comoving_volume(grid).value

    def volume(z):
        return np.interp(z, grid, volumes) * (z <= 1.9)

    z = np.interp(rows["luminosity_distance"], distances, grid)
    density = mergers(rows["mass_1"] / (1 + z), rows["mass_2"] / (1 + z), z, rows, volume)
    vt, error = estimate(
        rows, density / (1 + z) ** 2 / np.interp(z, grid, np.gradient(distances, grid))
    )
    assert error < 0.006 * vt
    expected = direct_vt(volume, cosmology=jaxpdet.Cosmology(H0=H0, Om0=Om0))
    assert vt == pytest.approx(expected, abs=3 * error)


@pytest.mark.slow
def test_the_usual_error_estimate_matches_the_scatter(truth):
    runs = (drawn(count=5000, seed=seed) for seed in range(40))
    values, errors = np.transpose([estimate(rows, in_source_frame(rows)) for rows in runs])
    assert np.std(values, ddof=1) == pytest.approx(errors.mean(), rel=0.3)
    assert values.mean() == pytest.approx(truth, abs=3 * errors.mean() / np.sqrt(40))


def test_a_wide_range_is_covered_and_finite_in_float32():
    rows = drawn(mass_range=(1.0, 300.0), z_max=5.0)
    assert np.isfinite(rows["prior"].astype(np.float32)).all()
    assert rows["prior"].astype(np.float32).min() > 0
    np.testing.assert_allclose(np.exp(rows["log_prior"]), rows["prior"])
    secondary = rows["mass_1"] * rows["mass_ratio"]
    assert 1 - 1e-12 <= secondary.min() < 1.01
    assert 299 < rows["mass_1"].max() <= 300
    assert 4.9 < rows["redshift"].max() <= 5

    # Neutron stars are seen only nearby, and still get one point in a hundred.
    stars = (rows["mass_1"] < 2) * rows["mass_1"] * volume_element(rows["redshift"].clip(max=3))
    value, error = estimate(rows, stars)
    assert (value / error) ** 2 > rows["total_generated"] / 100


def test_a_seed_fixes_the_points_and_files_are_not_overwritten(tmp_path):
    path, first, second = tmp_path / "pseudo.h5", drawn(count=100), drawn(count=100, seed=2)
    write_pseudo_injections(first, path)
    with pytest.raises(InputError, match="already exists"):
        write_pseudo_injections(second, path)
    with pytest.raises(TypeError):
        write_pseudo_injections(second | {"note": object()}, path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]
    np.testing.assert_equal(loaded(path), drawn(count=100))
    assert not np.array_equal(first["mass_1"], second["mass_1"])


def test_the_reader_takes_the_source_frame_and_never_mistakes_the_other(tmp_path):
    for frame in ("source", "detector"):
        write_pseudo_injections(drawn(frame, count=100), tmp_path / frame)
    campaign = read_injections(tmp_path / "source")
    np.testing.assert_array_equal(campaign.log_draw_density, drawn(count=100)["log_prior"])
    with pytest.raises(InputError, match="frame of a bare"):
        read_injections(tmp_path / "detector")
    write_pseudo_injections(drawn(count=100), tmp_path / "lvk", layout="lvk")
    with pytest.raises(InputError, match="pseudo"):  # it must not pass for a real release
        read_injections(tmp_path / "lvk")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"frame": "lab"}, "'source' .* or 'detector'"),
        ({"mass_range": (50, 5)}, "0 < low < high"),
        ({"z_max": float("nan")}, "z_max must be a fixed, positive"),
        ({"count": 0}, "count must be an integer from 1"),
        ({"count": 10**9}, "to 20,000,000"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(InputError, match=message):
        drawn(**change)
