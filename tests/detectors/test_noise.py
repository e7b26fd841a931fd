import h5py
import numpy as np
import pytest

from jaxpdet.detectors import NoiseCurve, read_noise
from jaxpdet.errors import InputError
from tests.detectors.curves import FREQUENCY, amplitude, curve, write

RANGES = {  # Mpc, as the curves' owners state them
    **{"o2-h1": 78, "o2-l1": 97, "o3-h1": 107, "o3-l1": 133, "o3-v1": 50},
    **{"o4a-h1": 140, "o4a-l1": 156, "o4b-h1": 148, "o4b-l1": 158, "o4b-v1": 50},
    **{"o5-ligo": 346, "o5-virgo": 273, "o5-kagra": 134},
}


@pytest.mark.parametrize(("name", "expected"), RANGES.items())
def test_real_curves_have_their_ranges(data, name, expected):
    noise = read_noise(data / "noise" / f"{name}.txt.gz")
    assert noise.neutron_star_range() == pytest.approx(expected, abs=0.55)


@pytest.mark.parametrize(
    ("name", "columns", "options"),
    [
        ("power.txt", [FREQUENCY, amplitude() ** 2], {}),
        ("commas.csv", None, {"delimiter": ",", "header": "f,asd", "comments": ""}),
        ("comments.dat", None, {"header": "Our detector, 2031\nf [Hz]  ASD [1/sqrt(Hz)]"}),
        ("tabs.txt.gz", None, {"delimiter": "\t", "newline": "\t\r\n"}),
        ("squeezed.bz2", [FREQUENCY, amplitude() ** 2], {"delimiter": ";"}),
        ("falling.txt", [FREQUENCY[::-1], amplitude()[::-1]], {}),
        ("swapped.txt", [amplitude(), FREQUENCY], {"header": "strain frequency"}),
        ("zero.txt", [np.append(0, FREQUENCY), np.append(0, amplitude())], {}),
        ("infinite.txt", [np.append(0, FREQUENCY), np.append(np.inf, amplitude())], {}),
        ("padded.txt", [np.append(FREQUENCY, 5000), np.append(amplitude(), 0)], {}),
    ],
)
def test_files_as_users_have_them(tmp_path, name, columns, options):
    noise = read_noise(write(tmp_path / name, columns, **options))
    assert noise.neutron_star_range() == pytest.approx(curve().neutron_star_range(), rel=1e-9)


def test_remarks_and_a_row_of_units(tmp_path):
    rows = [f"{f},{a},checked" for f, a in zip(FREQUENCY, amplitude(), strict=True)]
    (tmp_path / "a.csv").write_text("\n".join(["f,noise,remark", "Hz,1/sqrt(Hz),-", *rows]))
    np.testing.assert_allclose(read_noise(tmp_path / "a.csv").amplitude, amplitude())


def test_one_of_several_columns_must_be_chosen(tmp_path):
    path = write(tmp_path / "a.txt", [FREQUENCY, amplitude(), 2 * amplitude()], header="f new old")
    with pytest.raises(InputError, match=r"several columns.*1 \('new'\), 2 \('old'\)"):
        read_noise(path)
    for column in ("old", 2, "2"):
        np.testing.assert_allclose(read_noise(path, column=column).amplitude, 2 * amplitude())


def test_asks_where_the_header_and_the_numbers_disagree(tmp_path):
    path = write(tmp_path / "a.txt", header="frequency PSD")
    with pytest.raises(InputError, match=r"amplitude or a power.*header says 'PSD'"):
        read_noise(path)
    np.testing.assert_allclose(read_noise(path, kind="amplitude").amplitude, amplitude())
    with pytest.raises(InputError, match="quietest at 2"):
        read_noise(path, kind="power")


def changed(index, value):
    return np.where(np.arange(len(FREQUENCY)) == index, value, amplitude())


@pytest.mark.parametrize(
    ("columns", "header", "message"),
    [
        ([FREQUENCY, amplitude() * 1e-8], "", "amplitude or a power"),
        ([FREQUENCY, amplitude() * 4000], "", "amplitude or a power"),  # in metres
        ([np.log10(FREQUENCY), np.log10(amplitude())], "", "logarithms"),
        ([FREQUENCY / 1000, amplitude()], "f[kHz] asd", "frequency in Hz"),
        ([FREQUENCY * 2 * np.pi, amplitude()], "omega asd", "frequency in Hz"),
        ([FREQUENCY, 0 * amplitude()], "", "Every noise value"),
        (list(np.c_[FREQUENCY, amplitude()]), "", "Transpose it"),
        ([FREQUENCY, amplitude() * FREQUENCY**0.5], "f h_n", "characteristic strain"),
        ([np.roll(FREQUENCY, 9), amplitude()], "", "row 10: frequencies must rise"),
        ([FREQUENCY, changed(99, -1e-23)], "", "row 100: noise cannot be negative"),
        ([FREQUENCY, changed(99, 0)], "", "row 100: the noise at .* must be positive"),
        ([FREQUENCY, changed(99, np.nan)], "", "row 100: the noise at .* must be positive"),
        ([FREQUENCY[:5], amplitude()[:5]], "", "at least 10"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, columns, header, message):
    with pytest.raises(InputError, match=message):
        read_noise(write(tmp_path / "a.txt", columns, header=header)).neutron_star_range()


def test_the_filters_of_a_measured_spectrum_are_not_taken_for_sensitivity():
    f = np.arange(0, 1024.1, 0.25)
    true = amplitude(np.maximum(f, 1))
    filtered = true * np.where(f < 8, 1e-7, 1) * np.where(f > 900, 1e-4, 1)
    ranges = [NoiseCurve(frequency=f, amplitude=x).neutron_star_range() for x in (true, filtered)]
    assert ranges == pytest.approx([curve().neutron_star_range()] * 2, rel=2e-3)


def test_asks_where_a_band_starts_if_that_is_in_doubt(data):
    design, f = read_noise(data / "noise" / "et-10km.txt.gz"), np.arange(1, 2048.0)
    resampled = NoiseCurve(frequency=f, amplitude=np.interp(f, design.frequency, design.amplitude))
    with pytest.raises(InputError, match=r"still quiet at 10 Hz.*--lowest-frequency"):
        resampled.neutron_star_range()
    assert resampled.neutron_star_range(lowest_frequency=1) == pytest.approx(
        design.neutron_star_range(), rel=0.02
    )
    filtered = NoiseCurve(frequency=f, amplitude=amplitude(f) / np.hypot(1, (20 / f) ** 8))
    with pytest.raises(InputError, match="high-pass"):
        filtered.neutron_star_range()


def test_an_index_is_not_taken_for_the_frequency(tmp_path):
    columns = [np.arange(len(FREQUENCY)), FREQUENCY, amplitude()]
    with pytest.raises(InputError, match="could be the frequency"):
        read_noise(write(tmp_path / "a.txt", columns), column=2)
    named = read_noise(write(tmp_path / "b.txt", columns, header="row f asd"), column=2)
    np.testing.assert_allclose(named.frequency, FREQUENCY)


def test_a_spectrum_in_a_release_of_posteriors(tmp_path):
    with h5py.File(tmp_path / "event.h5", "w") as file:
        for site, scale in (("H1", 1), ("L1", 4)):
            file[f"C01/psds/{site}"] = np.transpose([FREQUENCY, scale * amplitude() ** 2])
    with pytest.raises(InputError, match="--key"):
        read_noise(tmp_path / "event.h5")
    noise = read_noise(tmp_path / "event.h5", key="C01/psds/L1")
    np.testing.assert_allclose(noise.amplitude, 2 * amplitude())


def test_a_range_is_the_integral_of_the_inspiral():
    f = np.linspace(25, 1570.4, 200_001)
    # Finn & Chernoff (1993): SNR = 8 Theta (r0 / d) (Mc / 1.2)^(5/6), here from first principles.
    chirp = 1.4 * 2**-0.2 * 1476.625  # metres
    strain = np.sqrt(5 / 24) * np.pi ** (-2 / 3) * chirp ** (5 / 6) * 299_792_458 ** (1 / 6)
    snr_at_a_metre = np.sqrt(4 * np.trapezoid((strain * f ** (-7 / 6) / amplitude(f)) ** 2, f))
    expected = snr_at_a_metre / 8 / 3.085678e22 / 2.2648
    assert curve().neutron_star_range(lowest_frequency=25) == pytest.approx(expected, rel=1e-3)
