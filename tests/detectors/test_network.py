import sys
import warnings

import numpy as np
import pytest
from scipy.stats import ncx2

import jaxpdet
from jaxpdet.detectors import Detector, Network, Site, fit_network, read_noise
from jaxpdet.errors import InputError, MissingExtraError
from tests.detectors.curves import curve
from tests.marks import slow
from tests.support import REFERENCE

BINARY = {"mass_1_detector": 30.0, "mass_2_detector": 24.0}
PLACE = {"cos_inclination": 0.7, "declination": 0.4, "longitude": 4.0, "polarization": 0.3}


def bilby_snr(site, noise, low, binary):
    """By bilby's own detectors, on its even grid of frequencies."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import bilby.gw

    total = binary["mass_1_detector"] + binary["mass_2_detector"]
    duration, time = 16 if total < 300 else 64, 1.4e9
    frequency = np.arange(2048 * duration + 1) / duration
    spins = [
        binary[f"a_{k}"] * np.array([sine * np.cos(turn), sine * np.sin(turn), cosine])
        for k in (1, 2)
        for cosine, turn in [(binary[f"cos_tilt_{k}"], binary[f"azimuth_{k}"])]
        for sine in [np.sqrt(1 - cosine**2)]
    ]
    import lal
    import lalsimulation

    plus, cross = lalsimulation.SimInspiralChooseFDWaveform(
        *(binary[f"mass_{k}_detector"] * lal.MSUN_SI for k in (1, 2)),
        *np.concatenate(spins),
        binary["luminosity_distance"] * 1e6 * lal.PC_SI,
        *(np.arccos(binary["cos_inclination"]), binary["phase"], 0, 0, 0),
        *(1 / duration, low, 2048, min(20, 0.02 / (total * lal.MTSUN_SI))),
        *(lal.CreateDict(), lalsimulation.IMRPhenomXPHM),
    )
    power = np.interp(frequency, noise.frequency, noise.amplitude) ** 2
    power[frequency < low] = np.inf
    sky = binary["longitude"] + lal.GreenwichMeanSiderealTime(time), binary["declination"]
    squared = 0.0
    for name in {"ET": ["E1", "E2", "E3"], "CE": ["H1"]}.get(site, [site]):
        if name[0] in "EI":  # bilby turns the triangle another way, and has another name for I1
            tensor = lal.cached_detector_by_prefix[name].response
            sidereal = sky[0] - binary["longitude"]
            gains = lal.ComputeDetAMResponse(tensor, *sky, binary["polarization"], sidereal)
        else:
            detector = bilby.gw.detector.get_empty_interferometer(name)
            angles = *sky, time, binary["polarization"]
            gains = [detector.antenna_response(*angles, mode) for mode in ("plus", "cross")]
        signal = gains[0] * plus.data.data + gains[1] * cross.data.data
        squared += bilby.gw.utils.optimal_snr_squared(signal, power, duration).real
    return np.sqrt(squared)


def random_binary(random, heaviest):
    total, q = 2.5 * (heaviest / 2.5) ** random.random(), 0.05 ** random.random() ** 2
    binary = {"mass_1_detector": total / (1 + q), "mass_2_detector": total * q / (1 + q)}
    binary |= {"luminosity_distance": 500.0, "declination": np.arcsin(random.uniform(-1, 1))}
    binary |= {name: random.uniform(0, 0.99) for name in ("a_1", "a_2")}
    binary |= {x: random.uniform(-1, 1) for x in ("cos_tilt_1", "cos_tilt_2", "cos_inclination")}
    turns = "azimuth_1", "azimuth_2", "phase", "longitude", "polarization"
    return binary | {name: random.uniform(0, 2 * np.pi) for name in turns}


@pytest.mark.parametrize(
    ("site", "file", "low", "heaviest"),
    [
        ("H1", "o3-h1", 10, 1000),
        *slow(
            ("L1", "o4b-l1", 10, 1000),
            ("V1", "o3-v1", 10, 1000),
            ("K1", "o5-kagra", 10, 1000),
            ("I1", "o5-ligo", 5, 2000),
            ("ET", "et-10km", 2, 10_000),
            ("CE", "ce-40km", 5, 5000),
        ),
    ],
)
def test_snrs_are_those_of_bilby_and_lalsuite(data, site, file, low, heaviest):
    noise, random = read_noise(data / "noise" / f"{file}.txt.gz"), np.random.default_rng(1)
    network = Network(detectors={site: noise}, snr_threshold=10, lowest_frequency=low)
    for binary in (random_binary(random, heaviest) for _ in range(8)):
        expected = bilby_snr(site, noise, low, binary)
        assert network.snrs(**binary)[site] == pytest.approx(expected, rel=0.01)


def test_keywords_broadcast_in_any_frame_and_order():
    network = Network(detectors={"H1": curve()}, snr_threshold=10)
    spins = {"spin_1z": 0.6, "spin_2z": -0.2}
    distance = jaxpdet.Cosmology().luminosity_distance(0.5)
    expected = network.snrs(**BINARY, **spins, **PLACE, luminosity_distance=distance)["H1"]
    swapped = {"mass_1_source": [[16.0]], "mass_2_source": 20.0, "spin_1z": -0.2, "spin_2z": 0.6}
    snrs = network.snrs(**swapped, **PLACE, redshift=[0.5, 0.5])["H1"]
    assert snrs.shape == (1, 2)
    np.testing.assert_allclose(snrs, expected, rtol=1e-5)


def test_one_detector_has_the_distribution_of_finn_and_chernoff():
    network = Network(detectors={"V1": curve()}, snr_threshold=8, optimal_snr=True)
    light = {"mass_1_detector": 1.4, "mass_2_detector": 1.4}
    overhead = {"cos_inclination": 1.0, "declination": 0.761512, "longitude": 0.183338}
    horizon = network.snrs(**light, **overhead, luminosity_distance=1.0)["V1"] / 8
    assert horizon / 2.2648 == pytest.approx(curve().neutron_star_range(), rel=0.05)
    squared, expected = np.loadtxt(REFERENCE / "finn-chernoff.csv", delimiter=",", skiprows=1)[
        ::4
    ].T
    found = network.simulate(
        **light,
        luminosity_distance=horizon * np.sqrt(squared[:, None]) / 4,
        cos_inclination=(np.arange(50) + 0.5) / 50,
        trials=2000,
        seed=0,
    )
    np.testing.assert_allclose(found.mean(axis=1), expected, atol=0.006)


@pytest.mark.parametrize("least", [1, *slow(2)])
def test_noise_and_downtime_act_as_their_distributions_say(least):
    duty, degrees = {"ET": 0.8, "L1": 0.6}, {"ET": 6, "L1": 2}
    detectors = [Detector(name=x, noise=curve(), duty_factor=duty[x]) for x in duty]
    network = Network(detectors=detectors, snr_threshold=9, min_detectors=least)
    # Face-on, no modes beat against each other, so the few bins of a simulation are exact.
    binary = BINARY | PLACE | {"cos_inclination": 1.0, "phase": 0.0}
    binary["luminosity_distance"] = np.geomspace(300, 9000, 12)
    snrs, expected = network.snrs(**binary), 0.0
    for state in (["ET"], ["L1"], ["ET", "L1"])[2 * least - 2 :]:
        share = np.prod([duty[x] if x in state else 1 - duty[x] for x in duty])
        power = sum(snrs[x] ** 2 for x in state)
        expected += share * ncx2.sf(81, sum(degrees[x] for x in state), power)
    assert network.uptime == pytest.approx([0.92, 0.48][least - 1])
    np.testing.assert_allclose(
        network.simulate(**binary, trials=100_000, seed=1), expected, atol=0.007
    )


def test_arms_at_another_angle_lose_its_sine():
    def snr(opening):
        site = Site(latitude=0.4, longitude=4.0, x_arm=1 + opening / 2, y_arm=1 - opening / 2)
        network = Network(detectors=[Detector(name="X", noise=curve(), site=site)], snr_threshold=9)
        return network.snrs(**BINARY, **PLACE, redshift=0.2)["X"]

    assert snr(0.7) / snr(np.pi / 2) == pytest.approx(np.sin(0.7))


def network(**changes):
    return Network(**{"detectors": {"H1": curve()}, "snr_threshold": 10} | changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: network(detectors={"H2": curve()}), "Unknown site 'H2'"),
        (lambda: network(detectors=[]), "list of 1 to 12"),
        (lambda: network(detectors=[Detector(name="H1", noise=curve())] * 2), "name of its own"),
        (lambda: network(min_detectors=2), "from 1 to the 1"),
        (lambda: network(snr_threshold=3), "Noise alone"),
        (lambda: network(snr_threshold=np.nan), "snr_threshold must be positive"),
        (lambda: network(lowest_frequency=0), "lowest_frequency"),
        (lambda: Detector(name="H1", noise=curve(), duty_factor=70), "fraction"),
        (lambda: Detector(name="H1", noise=np.ones((9, 2))), "NoiseCurve"),
        (lambda: Site(latitude=46.4, longitude=0, x_arm=0, y_arm=1), "radians"),
        (lambda: Site(latitude=0, longitude=0, x_arm=0, y_arm=1.57, triangle=True), "60 degrees"),
        (lambda: network().snrs(**BINARY, redshift=0.1), "Pass cos_inclination and"),
        (lambda: network().snrs(**BINARY, **PLACE, redshift=0.1, chi_p=0.2), "not chi_p"),
        (lambda: network().simulate(**BINARY, redshift=0.1, declination=45, seed=0), "radians"),
        (lambda: fit_network(network(), observing_time=3e7), "in years"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.fixture
def without_lalsuite(monkeypatch):
    for module in ("lal", "lalsimulation"):
        monkeypatch.setitem(sys.modules, module, None)


def test_waveforms_need_the_extra(without_lalsuite):
    with pytest.raises(MissingExtraError, match=r"\[detectors\]"):
        fit_network(network(), observing_time=1.0)


@pytest.mark.slow
@pytest.mark.mostly_compiles
def test_forecasts_do_not(without_lalsuite):
    model = jaxpdet.detectors.oriented(jaxpdet.load("et"))
    assert 0 < model.pdet(**BINARY, redshift=3.0, cos_inclination=0.5) < 1


@pytest.mark.parametrize("chi_eff", [-0.95, 0.95])
def test_equal_masses_are_the_limit_of_unequal_ones(chi_eff):
    network = Network(detectors={"H1": curve()}, snr_threshold=10)
    masses = {"mass_1_detector": 60.0, "mass_2_detector": np.array([60.0, 59.99])}
    equal, near = network.snrs(**masses, **PLACE, chi_eff=chi_eff, luminosity_distance=1e3)["H1"]
    assert equal == pytest.approx(near, rel=1e-3)
