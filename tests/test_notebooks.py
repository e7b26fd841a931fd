"""The tutorials, as a reader would run them."""

import subprocess
import sys

import nbformat
import pytest

from tests.support import DATA, ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("notebook", "real"),
    [
        pytest.param(notebook, real, id=f"{notebook.stem}-{'real' if real else 'simulated'}")
        for notebook in NOTEBOOKS
        for real in ([False, True] if "JAXPDET_DATA" in notebook.read_text() else [False])
    ],
)
def test_a_notebook_runs_from_top_to_bottom(notebook, real, request, tmp_path, monkeypatch):
    if real:
        request.getfixturevalue("data")
    monkeypatch.setenv("JAXPDET_DATA", str(DATA.resolve() if real else tmp_path))
    monkeypatch.setenv("JAXPDET_QUICK", "1")
    monkeypatch.setenv("PATH", f"{sys.prefix}/bin", prepend=":")
    copy = tmp_path / notebook.name
    copy.write_bytes(notebook.read_bytes())
    execute = "from nbclient.cli import main; main()"
    subprocess.run([sys.executable, "-c", execute, "--inplace", copy], check=True)
    outputs = [out for cell in nbformat.read(copy, 4).cells for out in cell.get("outputs", [])]
    text = "".join(out.get("text", "") for out in outputs)
    assert any("image/png" in out.get("data", {}) for out in outputs)
    assert "JaxpdetWarning" not in text
    if "JAXPDET_DATA" in notebook.read_text():
        assert ("Real data" if real else "Simulated data") in text


def test_the_way_from_files_to_figures_is_under_40_lines():
    cells = nbformat.read(ROOT / "notebooks" / "3-population-inference.ipynb", 4).cells
    code = [x.source for x in cells if x.cell_type == "code" and "tags" not in x.metadata]
    assert all(word in "".join(code) for word in ("read_events(folder", "plots.population_bands"))
    assert len([line for line in "\n".join(code).splitlines() if line]) < 40
