"""The README and the manual, as a reader would run them."""

import contextlib
import gc
import io
import multiprocessing
import re
import shlex
import types
import warnings
from concurrent.futures import ProcessPoolExecutor

import h5py
import jax
import numpy as np
import pytest

import jaxpdet
from jaxpdet.cli import build_parser
from jaxpdet.injections.readers import layouts
from tests.support import ROOT

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
OPTIMISED = {"README.md", "networks.md", "orientation.md", "fitting.md", "summaries.md"}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def run_page(page, folder):
    """What a page's code writes to standard output and to standard error."""
    code = compile("\n".join(blocks(page, "python")), f"the code of {page.name}", "exec")
    # Most pages call their code so few times that optimising it would cost more than it saves.
    jax.config.update("jax_disable_most_optimizations", page.name not in OPTIMISED)
    with (
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(io.StringIO()) as err,
        warnings.catch_warnings(),  # so that one that an earlier page gave is shown again
    ):
        exec(code, {"__name__": "__main__"})
    return out.getvalue(), err.getvalue()


@pytest.fixture(scope="module")
def python():
    """One process for all pages. They share compiled code, and leave no trace in other tests."""
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, gc.set_threshold, gc.get_threshold()) as process:
        yield process


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.parent != ROOT))
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_the_code_of_a_page_runs_without_a_warning(page, python, tmp_path):
    out, err = python.submit(run_page, page, tmp_path).result()
    assert out
    assert "Warning" not in err
    assert "nan" not in out


def test_the_example_of_a_reader_reads_its_layout(tmp_path):
    (code,) = blocks(DOCS / "contributing.md", "py")
    layout = types.ModuleType("mdc")
    exec(code, vars(layout))
    columns = {
        "mass1_source": [30.0, 20.0, 10.0],
        "mass2_source": [15.0, 18.0, 9.0],
        "z": [0.3, 0.2, 0.9],
        "ln_p_mdc": [-7.0, -6.0, -5.0],
        "far_mine": [1e-3, 0.5, 1e3],
    }
    with h5py.File(tmp_path / "mdc.h5", "w") as file:
        file.attrs.update(total_generated=100, duration_s=365.25 * 86400)
        file.create_group("injections").update(columns)
    layouts.LAYOUTS.append(layout)
    try:
        campaign = jaxpdet.read_injections(tmp_path / "mdc.h5")
    finally:
        layouts.LAYOUTS.remove(layout)
    assert (campaign.total_generated, campaign.observing_time) == pytest.approx((100, 1))
    assert campaign.log_draw_density == pytest.approx(np.log([30, 20]) - [7, 6])  # dm2 = m1 dq


def test_every_command_parses():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [shlex.split(line, comments=True) for line in lines if line.startswith("jaxpdet ")]
    assert commands
    parser = build_parser()
    for words in commands:
        assert parser.parse_args(words[1:]).verb == words[1]


def links_of(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    return {(page.parent / link).resolve() for link in links}


def test_every_link_leads_somewhere_and_every_page_is_listed():
    assert [link for page in PAGES for link in links_of(page) if not link.exists()] == []
    listed = links_of(ROOT / "README.md") | links_of(DOCS / "formats.md") | {DOCS / "index.md"}
    assert {*PAGES[1:], *(ROOT / "notebooks").glob("*.ipynb")} - listed == set()
