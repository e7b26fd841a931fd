"""Bring notebooks/ into the manual, and keep the links that work in the repository working."""

from pathlib import Path


def copy_notebooks(app, config):
    docs = Path(app.srcdir)
    copies = docs / "notebooks"
    copies.mkdir(exist_ok=True)
    texts = {
        copies / path.name: path.read_text(encoding="utf-8").replace("](../docs/", "](../")
        for path in (docs.parent / "notebooks").glob("*.ipynb")
    }
    for stale in set(copies.glob("*.ipynb")) - set(texts):
        stale.unlink()
    for copy, text in texts.items():
        if not copy.exists() or copy.read_text(encoding="utf-8") != text:
            copy.write_text(text, encoding="utf-8")


def link_to_the_copies(app, page, source):
    source[0] = source[0].replace("../notebooks/", "notebooks/")


def setup(app):
    app.connect("config-inited", copy_notebooks)
    app.connect("source-read", link_to_the_copies)
    return {"parallel_read_safe": True}
