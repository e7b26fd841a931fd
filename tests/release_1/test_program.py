"""A program of the first release gives its numbers, and the files that it saved open."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest

import jaxpdet
from tests.release_1 import program

SAVED = Path(__file__).parent / "saved"
THEN = json.loads((SAVED / "numbers.json").read_text())


@pytest.mark.slow
def test_it_gives_its_numbers(tmp_path):
    now = program.numbers(tmp_path)
    exact, then = now["closed forms"], dict(THEN["closed forms"])
    for name in ("Events", "InjectionTerm"):  # the norm of the masses is an integral
        assert exact[name] == pytest.approx(then.pop(name), abs=1e-4)
    listed, expected = exact["jaxpdet vt"], dict(then.pop("jaxpdet vt"))
    assert listed.pop("binaries")[0] == pytest.approx(expected.pop("binaries")[0], rel=1e-9)
    assert listed == expected
    for name, value in then.items():
        np.testing.assert_allclose(exact[name], value, rtol=1e-10, err_msg=name)
    # These are logs, and the first release held their error below 1e-3.
    for name, value in THEN["integrals"].items():
        np.testing.assert_allclose(now["integrals"][name], value, atol=1e-4, err_msg=name)
    # A fit stops within 0.001 standard errors of its optimum, and here these are 3 % or more.
    for name, value in THEN["fits"].items():
        np.testing.assert_allclose(now["fits"][name], value, rtol=1e-4, err_msg=name)


@pytest.mark.parametrize("name", ["mine", "both"])
def test_its_fits_load_whole(name, float64, tmp_path):
    model = jaxpdet.load(SAVED / f"{name}.json")
    np.testing.assert_allclose(model.pdet(**program.BINARIES), THEN["fits"][name], rtol=1e-10)
    model.save(tmp_path / "again.json")
    before, after = (
        json.loads(x.read_text()) for x in (SAVED / f"{name}.json", *tmp_path.iterdir())
    )
    assert after | {"written_by": ""} == before | {"written_by": ""}


def test_its_pseudo_injections_load_and_are_drawn_again(float64, tmp_path):
    assert len(jaxpdet.read_injections(SAVED / "pseudo.h5")) == THEN["pseudo"]["rows"]
    program.pseudo(tmp_path)
    with h5py.File(SAVED / "pseudo.h5") as before, h5py.File(tmp_path / "pseudo.h5") as after:
        assert len(before) > 8
        for name, column in before.items():
            np.testing.assert_allclose(after[name], column, rtol=1e-9, err_msg=name)
