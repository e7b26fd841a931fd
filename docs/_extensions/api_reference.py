"""Tidy what autodoc writes, and link each public name in the text to its entry."""

import inspect
import pkgutil
import re
import sys
from collections import defaultdict

from docutils import nodes
from sphinx import addnodes
from sphinx.util.nodes import make_refnode


def skip_member(app, kind, name, member, skip, options):
    """Leave out JAX's hooks, and fields, which the docstring of their class describes."""
    is_code = inspect.isroutine(member) or isinstance(member, property)
    is_field = not is_code or type(member).__name__ == "_tuplegetter"
    return skip or name.startswith("tree_") or is_field


def tidy_signature(app, kind, name, item, options, signature, returns):
    """Drop private arguments and long defaults, and name the class that a call returns."""
    if not signature:
        return None
    signature = re.sub(r", _\w+=[^,)]+", "", signature)
    signature = re.sub(r"=(<factory>|\w+\([^()]*\)|\([^()]{30,}\))", "=...", signature)
    result = getattr(item, "__annotations__", {}).get("return")
    is_ours = inspect.isclass(result) and result.__module__.startswith("jaxpdet")
    return signature, result.__name__ if is_ours else None


def attributes_of(item):
    if not inspect.isclass(item) or issubclass(item, Exception):
        return []
    names = {*vars(item), *getattr(item, "__dataclass_fields__", ())}
    return [name for name in names if not name.startswith(("_", "tree_"))]


def add_other_names(app, env):
    """Point a second export of an object, and a field with no entry, at the entry that has it."""
    objects = env.domains["py"].objects
    exports = defaultdict(list)
    for path, module in list(sys.modules.items()):
        for name in getattr(module, "__all__", ()) if path.startswith("jaxpdet") else ():
            exports[id(getattr(module, name))].append(f"{path}.{name}")
    for name, entry in list(objects.items()):
        if entry.aliased or entry.objtype not in ("class", "exception", "function"):
            continue
        item = pkgutil.resolve_name(name)
        for other in exports[id(item)]:
            objects.setdefault(other, entry._replace(aliased=True))
        for attribute in attributes_of(item):
            objects.setdefault(f"{name}.{attribute}", entry._replace(objtype="attribute"))


def entries_by_ending(objects):
    """`Model.pdet` finds jaxpdet.Model.pdet. An ending that two entries share finds neither."""
    found = defaultdict(set)
    for name, entry in objects.items():
        parts = name.split(".")
        # Alone, the name of an attribute is more often that of an argument or a column.
        shortest = 2 if entry.objtype in ("attribute", "property") else 1
        for k in range(len(parts) - shortest + 1):
            found[".".join(parts[k:])].add((entry.docname, entry.node_id))
    return {ending: places.pop() for ending, places in found.items() if len(places) == 1}


def link_names(app, tree, page):
    entries = entries_by_ending(app.env.domains["py"].objects)
    unlinked = nodes.reference, nodes.title, addnodes.desc_signature
    for literal in list(tree.findall(nodes.literal)):
        name = literal.astext()
        parent = literal.parent
        while parent is not None and not isinstance(parent, unlinked):
            parent = parent.parent
        # A plain word such as `fit` may as well be a verb of the command.
        if parent is None and name in entries and not (name.isalpha() and name.islower()):
            link = make_refnode(app.builder, page, *entries[name], literal.deepcopy())
            literal.replace_self(link)


def setup(app):
    app.connect("autodoc-skip-member", skip_member)
    app.connect("autodoc-process-signature", tidy_signature)
    app.connect("env-updated", add_other_names)
    app.connect("doctree-resolved", link_names)
    return {"parallel_read_safe": True}
