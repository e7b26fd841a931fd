"""Run notebooks and store their outputs: python notebooks/refresh.py [NOTEBOOK ...].

The manual shows these outputs, and runs nothing. Set JAXPDET_DATA to the real data first.
"""

import argparse
import base64
import hashlib
import io
import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode
from PIL import Image

NOTEBOOKS = sorted(Path(__file__).resolve().parent.glob("*.ipynb"))


def code_cells(notebook: NotebookNode) -> list[NotebookNode]:
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def code_digest(notebook: NotebookNode) -> str:
    """It is stored with the outputs, and shows when the code has changed since."""
    code = "\0".join(cell.source for cell in code_cells(notebook))
    return hashlib.sha256(code.encode()).hexdigest()


def with_palette(png: str) -> str:
    """The same picture, in base64, in 256 colours and a third of the bytes."""
    image, smaller = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB"), io.BytesIO()
    image.quantize(method=Image.Quantize.MAXCOVERAGE).save(smaller, "png", optimize=True)
    return base64.b64encode(smaller.getvalue()).decode()


def refresh(path: Path) -> None:
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:  # for the files that a notebook saves
        NotebookClient(notebook, record_timing=False, coalesce_streams=True).execute(cwd=folder)
    for cell in code_cells(notebook):
        # Standard error has progress bars, and warnings with the paths of this machine.
        errors = "".join(out.text for out in cell.outputs if out.get("name") == "stderr")
        if "JaxpdetWarning" in errors:
            sys.exit(f"{path.name} is left as it was, because it warns:\n{errors}")
        print(errors, end="", file=sys.stderr)
        cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
        for out in cell.outputs:
            if "image/png" in out.get("data", {}):
                out.data["image/png"] = with_palette(out.data["image/png"])
    notebook.metadata.language_info = {"name": "python", "pygments_lexer": "ipython3"}
    notebook.metadata.code_digest = code_digest(notebook)
    nbformat.write(notebook, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=NOTEBOOKS, help="default: all")
    if data := os.environ.get("JAXPDET_DATA"):
        os.environ["JAXPDET_DATA"] = str(Path(data).resolve())  # they run in another folder
    for path in parser.parse_args().notebooks:
        refresh(path)
        print(f"{path.name}: {path.stat().st_size / 1000:.0f} kB")
