"""The promises of a release: its names, its files, its layers and its wheel."""

import ast
import graphlib
import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
import zipfile

import pytest

import jaxpdet
from jaxpdet.detectors.orientation import SIMULATED_RUNS
from jaxpdet.errors import MissingExtraError
from jaxpdet.model.shipped import FITS, FORECASTS
from tests import interface
from tests.support import ROOT

LAYERS = [
    "kernels",
    "model",
    "quantities",
    "tables",
    "injections",
    "population.describe",
    "population.integrate",
    "population.reweight",
    "population.forecast",
    "fitting",
    "detectors",
    "adapters",
    "plots",
    "cli",
]


def test_the_public_interface_is_as_pinned():
    assert list(interface.lines()) == (ROOT / "tests" / "interface.txt").read_text().splitlines()


def test_benchmarks_use_public_names_only():
    public = {f"{module}.{name}" for module, name, _ in interface.public_objects()}
    public |= {*interface.MODULES, "jaxpdet.cli.main"}  # the last is the command
    for file in (ROOT / "benchmarks").glob("*.py"):
        text = file.read_text(encoding="utf-8")  # and not its tree: some code is held in strings
        imports = re.findall(r"from (jaxpdet[\w.]*) import (\([^)]*\)|[\w, ]*)", text)
        first_words = re.compile(r"(\w+)(?: as \w+)?").findall
        used = {f"{path}.{name}" for path, names in imports for name in first_words(names)}
        called = re.findall(r"\bjaxpdet(?:\.[a-z]+)?\.[a-zA-Z]\w*(?=\()", text)
        assert {*used, *called} - public == set(), file.name
        assert re.findall(r"(?<!self)\._(?!_|replace|asdict|fields)\w+", text) == [], file.name


def test_no_modules_import_each_other_in_a_circle():
    files = {
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
        for file in (ROOT / "jaxpdet").rglob("*.py")
    }
    graph = {module: set() for module in files}
    for module, file in files.items():
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):  # inside functions too
            if isinstance(node, ast.ImportFrom) and node.module in files:
                named = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[module] |= {name if name in files else node.module for name in named}
    assert "jaxpdet.model.model" in graph["jaxpdet.model.shipped"]
    graphlib.TopologicalSorter(graph).prepare()  # raises, and names the circle


@pytest.mark.parametrize("version", [1, 2])
def test_a_fit_of_each_format_loads_whole(float64, tmp_path, version):
    path = ROOT / "tests" / "model" / f"format-{version}.json"
    model, stored = jaxpdet.load(path), json.loads(path.read_text())
    check = model.provenance["check"]  # written with the file, for every released form
    assert model.pdet(**check["binaries"]).tolist() == pytest.approx(check["pdet"], rel=1e-11)
    if version > 1:
        looser = model.at_far_threshold(5).pdet(**check["binaries"])
        assert looser.tolist() == pytest.approx(check["pdet_at_far_5"], rel=1e-11)
    model.save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    assert again | {"written_by": ""} == stored | {"written_by": ""}


def digest_of(files):
    digest = hashlib.sha256()
    for file in sorted(files):
        fit = json.loads(file.read_text())
        keys = "name", "form", "form_settings", "observing_time_yr", "coefficients", "uncertainty"
        kept = [fit[key] for key in (*keys, "far_dependence") if key in fit]
        digest.update(json.dumps(kept).encode())
    return digest.hexdigest()[:16]


def test_frozen_fits_keep_their_numbers():
    forecasts = {FITS / f"{name}-v1.json" for name in FORECASTS}
    fits = {*FITS.glob("*-v1.json"), *FITS.glob("cbc_pdet-202[46]-*.json")} - forecasts
    assert digest_of(fits) == "7181f713c8dcc7a4"
    assert digest_of([*forecasts, *SIMULATED_RUNS.glob("*.json")]) == "156e34af5bf58ae3"
    assert digest_of(FITS.glob("*-v2.json")) == "3c475dbe552897cc"


def test_importing_changes_nothing():
    script = (
        "import sys, jax; before = dict(jax.config.values); import jaxpdet;"
        "assert jax.config.values == before;"
        "heavy = {'matplotlib', 'pandas', 'numpyro', 'optax', 'h5py', 'requests', 'lal'};"
        "heavy |= {'pyarrow', 'yaml', 'astropy', 'scipy.linalg'};"
        "heavy &= set(sys.modules);"
        "assert not heavy, heavy;"
        "jax.config.update('jax_num_cpu_devices', 3)"  # fails once a backend has started
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    imported = set()
    for file in (ROOT / "jaxpdet" / layer.replace(".", "/")).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxpdet"):
                imported |= {f"{node.module}.{alias.name}." for alias in node.names}
    allowed = [
        *LAYERS[: LAYERS.index(layer) + 1],
        "errors",
        "_support",
        "_devices",
        "_hdf5",
        "_version",
    ]
    allowed += ["population"] * ("population.forecast" in allowed[: LAYERS.index(layer)])
    allowed += ["_demo"] * (layer == "cli")
    assert imported
    assert {x for x in imported if not any(x.startswith(f"jaxpdet.{y}.") for y in allowed)} == set()


def test_a_missing_extra_is_named(monkeypatch):
    from jaxpdet.adapters.gwpopulation import SelectionFunction

    monkeypatch.setitem(sys.modules, "gwpopulation.hyperpe", None)
    with pytest.raises(MissingExtraError, match=r'pip install "\.\[gwpopulation\]"'):
        SelectionFunction(None, [])


@pytest.mark.slow
def test_the_wheel_holds_every_file_and_runs_outside_the_checkout(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "jaxpdet", source / "jaxpdet", ignore=shutil.ignore_patterns("__py*"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel"]
    subprocess.run(build, cwd=source, check=True)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        files = {path.relative_to(source).as_posix() for path in source.glob("jaxpdet/**/*.*")}
        assert files <= set(wheel.namelist())
        assert "jaxpdet/py.typed" in files
        wheel.extractall(tmp_path / "site")
    (tmp_path / "table.csv").write_text("m1_source,m2_source,z\n35,30,0.5\n")
    command = [sys.executable, "-m", "jaxpdet", "predict", "table.csv", "--model", "gwtc5"]
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    out = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
    expected = jaxpdet.load("gwtc5").pdet(mass_1_source=35, mass_2_source=30, redshift=0.5)
    assert float(out.split(",")[-1]) == pytest.approx(float(expected), rel=1e-5)
