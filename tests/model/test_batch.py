import logging

import jax
import numpy as np
import pytest

import jaxpdet
from benchmarks.scale import batch_usage
from jaxpdet.errors import InputError
from jaxpdet.model import batch_pdet
from tests.devices import run_on_devices
from tests.marks import slow

MODEL = jaxpdet.load("o3")


def binaries(count):
    m1, m2, z = np.random.default_rng(0).uniform([5, 5, 0], [80, 80, 1], (count, 3)).T
    return {"mass_1_source": m1, "mass_2_source": m2, "redshift": z}


def test_chunks_equal_one_call_and_compile_once(float64, caplog, capsys):
    rows = binaries(1001)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        pdet = batch_pdet(MODEL, **rows, chunk_size=300, progress=True)
    assert sum("Compiling jit(pdet_kernel)" in line for line in caplog.messages) == 1
    assert "1001/1001" in capsys.readouterr().err
    np.testing.assert_allclose(pdet, MODEL.pdet(**rows), rtol=1e-12)


def test_arguments_broadcast_across_chunks(float64):
    rows = binaries(70) | {"redshift": np.linspace(0, 1, 11)[:, None], "chi_eff": 0.1}
    np.testing.assert_allclose(batch_pdet(MODEL, **rows, chunk_size=97), MODEL.pdet(**rows), 1e-12)
    assert batch_pdet(MODEL, **binaries(0)).shape == (0,)


@pytest.mark.slow
def test_a_long_column_of_prime_length_equals_its_chunks(float64):
    rows = binaries(20_011) | {"chi_eff": np.full((1, 1), 0.2)}
    np.testing.assert_allclose(
        MODEL.pdet(**rows), batch_pdet(MODEL, **rows), rtol=1e-12, strict=True
    )


def test_a_bad_value_is_named_by_its_index_in_the_whole():
    rows = binaries(1001)
    rows["mass_2_source"][777] = -1
    with pytest.raises(InputError, match=r"mass_2_source must be positive.*index 777"):
        batch_pdet(MODEL, **rows, chunk_size=300)


@pytest.mark.parametrize(("devices", "processes"), [(3, 1), *slow((2, 2))])
def test_several_devices_and_processes_equal_one(float64, devices, processes):
    script = """
        from tests.model.test_batch import MODEL, batch_pdet, binaries
        pdet = batch_pdet(MODEL, **binaries(1001), chunk_size=100, devices="all")
        report([jax.device_count(), pdet])
    """
    results = run_on_devices(script, devices=devices, processes=processes)
    assert [count for count, _ in results] == [devices * processes] * processes
    for _, pdet in results:
        np.testing.assert_allclose(pdet, MODEL.pdet(**binaries(1001)), rtol=1e-12)


@pytest.mark.slow
def test_100_million_points_take_under_1_gb_more():
    usage = batch_usage(10**8)
    assert usage.peak - usage.peak_of_setup - 4 * 10**8 < 1e9
