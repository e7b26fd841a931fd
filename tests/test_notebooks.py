"""The tutorials, as a reader would run them, and the outputs that the manual shows of them."""

import io
import re
import subprocess
import sys
import tempfile

import jax
import matplotlib.pyplot as plt
import nbformat
import pytest

from jaxpdet.model.forms import Flexible
from notebooks.refresh import NOTEBOOKS, code_cells, code_digest
from tests.support import DATA, ROOT

SMALL_FORM = Flexible(mass_terms=6, slope_terms=2, curvature_terms=1, shape_terms=2)
# These replace the values in a notebook's cell that is tagged "parameters".
SMALLER = {
    "2-fitting-injections": {"SIMULATED": 4e6, "BINS": 8, "REPLICATES": 5, "FORM": SMALL_FORM},
    "3-population-inference": {"WARMUP": 25, "DRAWS": 20},
    "4-spectral-sirens": {"WARMUP": 25, "DRAWS": 20},
    "6-future-detectors": {"BINARIES": 1024},
}
MOSTLY_COMPILE = {
    "1-pdet-and-gradients-simulated",
    "2-fitting-injections-simulated",
    "3-population-inference-simulated",
    "3-population-inference-real",
    "4-spectral-sirens-simulated",
}
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def reads_data(path):
    return "JAXPDET_DATA" in path.read_text(encoding="utf-8")


def outputs(*cells):
    return [out for cell in cells for out in cell.outputs]


def printed(cells):
    return "".join(out.get("text", "") for out in outputs(*cells))


def figure_count(*cells):
    return sum("image/png" in out.get("data", {}) for out in outputs(*cells))


def assert_says_which_data(text, *, real):
    assert ("Real data" in text, "Simulated data" in text) == (real, not real)


def assert_fit_to_show(path):
    notebook = nbformat.read(path, 4)
    cells = code_cells(notebook)
    advice = f"Run: python notebooks/refresh.py notebooks/{path.name}"
    assert notebook.metadata.get("code_digest") == code_digest(notebook), advice
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1)), advice
    assert {out.get("name", out.output_type) for out in outputs(*cells)} == {
        "stdout",
        "display_data",
    }
    assert figure_count(*cells)
    assert not re.findall(r"(?<![\w.])/\w\S*/|[A-Z]:\\|Warning|\bnan\b", printed(cells))
    assert path.stat().st_size < 350_000


@each_notebook
def test_the_stored_outputs_are_those_of_the_present_code_on_real_data(path):
    assert_fit_to_show(path)
    if reads_data(path):
        assert_says_which_data(printed(code_cells(nbformat.read(path, 4))), real=True)


@each_notebook
def test_every_link_leads_somewhere(path):
    prose = "\n".join(x.source for x in nbformat.read(path, 4).cells if x.cell_type == "markdown")
    links = re.findall(r"\]\((?!http)([^)#]+)", prose)
    assert links
    assert [link for link in links if not (path.parent / link).exists()] == []


def test_the_way_from_files_to_figures_is_under_40_lines():
    cells = code_cells(nbformat.read(ROOT / "notebooks" / "3-population-inference.ipynb", 4))
    code = [cell.source for cell in cells if "stand-in" not in cell.metadata.get("tags", [])]
    assert all(word in "".join(code) for word in ("read_events(folder", "plots.population_bands"))
    assert len([line for line in "\n".join(code).splitlines() if line]) < 40


@pytest.fixture
def drawn_figures():
    """A function that draws and closes the open figures, as Jupyter does, and counts them."""

    def draw():
        numbers = plt.get_fignums()
        for number in numbers:
            plt.figure(number).savefig(io.BytesIO(), format="png", dpi=30)
        plt.close("all")
        return len(numbers)

    plt.switch_backend("agg")
    plt.close("all")
    yield draw
    plt.close("all")


def runs():
    for path in NOTEBOOKS:
        for real in [False, True] if reads_data(path) else [False]:
            name = f"{path.stem}-{'real' if real else 'simulated'}"
            marks = [pytest.mark.mostly_compiles] * (name in MOSTLY_COMPILE)
            yield pytest.param(path, real, id=name, marks=marks)


@pytest.mark.slow
@pytest.mark.parametrize(("path", "real"), list(runs()))
def test_a_notebook_runs_from_top_to_bottom(
    path, real, request, tmp_path, monkeypatch, capsys, drawn_figures
):
    """In this process, where a warning is an error and two runs share what they compile."""
    if real:
        request.getfixturevalue("data")
    monkeypatch.setenv("JAXPDET_DATA", str(DATA.resolve() if real else tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    cells, names, figures = code_cells(nbformat.read(path, 4)), {"__name__": "__main__"}, []
    smaller, x64 = SMALLER.get(path.stem, {}), jax.config.jax_enable_x64
    for number, cell in enumerate(cells, 1):
        exec(compile(cell.source, f"<{path.stem}, cell {number}>", "exec"), names)
        if "parameters" in cell.metadata.get("tags", []):
            assert smaller.keys() <= names.keys()
            names |= smaller
        figures.append(drawn_figures())
    assert jax.config.jax_enable_x64 == x64
    assert figures == [figure_count(cell) for cell in cells]
    text = capsys.readouterr().out
    assert not re.findall(r"\bnan\b", text)
    if reads_data(path):
        assert_says_which_data(text, real=real)


def refresh(notebook, path, monkeypatch):
    monkeypatch.setenv("PATH", f"{sys.prefix}/bin", prepend=":")
    nbformat.write(notebook, path)
    command = [sys.executable, ROOT / "notebooks" / "refresh.py", path]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.slow
def test_refresh_runs_a_notebook_in_a_kernel_and_stores_its_outputs(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPDET_DATA", str(tmp_path))
    notebook = nbformat.read(ROOT / "notebooks" / "5-population-synthesis.ipynb", 4)
    progress = "import sys; print('50%|#####     |', file=sys.stderr)"
    notebook.cells.append(nbformat.v4.new_code_cell(progress))
    done = refresh(notebook, copy := tmp_path / "copy.ipynb", monkeypatch)
    assert done.returncode == 0, done.stderr
    assert_fit_to_show(copy)
    assert_says_which_data(printed(code_cells(nbformat.read(copy, 4))), real=False)


@pytest.mark.slow
def test_refresh_does_not_hide_a_warning_of_ours(tmp_path, monkeypatch):
    code = "import warnings, jaxpdet; warnings.warn('extrapolated', jaxpdet.JaxpdetWarning)"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    done = refresh(notebook, path := tmp_path / "warns.ipynb", monkeypatch)
    assert done.returncode == 1
    assert "JaxpdetWarning: extrapolated" in done.stderr
    assert nbformat.read(path, 4) == notebook
