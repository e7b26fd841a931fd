"""The built manual holds every public name, and needs no network."""

import re
import subprocess
import sys

import pytest

from tests import interface
from tests.support import ROOT

PINNED = (ROOT / "tests" / "interface.txt").read_text().splitlines()


def test_every_export_has_a_docstring_and_is_listed():
    pages = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs/api").glob("*.md"))
    listed = set(re.findall(r"^\.\. \S+:: \S+\.(\w+)$", pages, re.M))
    for _, name, item in interface.public_objects():
        assert name in listed
        assert item.__doc__, name


@pytest.mark.slow
def test_the_built_manual_has_every_name_and_option_and_loads_nothing_from_elsewhere(tmp_path):
    from sphinx.util.inventory import InventoryFile  # the default tests run without Sphinx

    site = tmp_path / "site"
    build = [sys.executable, "-m", "sphinx", "-q", "-W", "--keep-going", ROOT / "docs", site]
    done = subprocess.run(build, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr

    inventory = InventoryFile.loads((site / "objects.inv").read_bytes(), uri="").data
    entries = {name for kind, names in inventory.items() if kind[:3] == "py:" for name in names}
    names = {line.split("(")[0] for line in PINNED if line.startswith("jaxpdet.")}
    assert names - entries == set()

    page = (site / "command-line.html").read_text(encoding="utf-8")
    sections = dict(re.findall(r'<section id="jaxpdet-(\w+)">(.*?)</section>', page, re.S))
    options = [line.split()[1:3] for line in PINNED if re.match(r"jaxpdet \w+ -", line)]
    assert options
    assert [x for x in options if not re.search(rf"<dt>[^\n]*>{x[1]}<", sections[x[0]])] == []

    remote = re.compile(r'<(?:script|link|img)\b[^>]*\b(?:src|href)="(?:https?:)?//')
    assert [x.name for x in site.rglob("*.html") if remote.search(x.read_text("utf-8"))] == []
