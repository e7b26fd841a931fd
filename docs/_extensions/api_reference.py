"""Tidy what autodoc writes, and link each public name in the text to its entry."""

import inspect
import pkgutil
import re
import sys
from collections import defaultdict
from itertools import product

from docutils import nodes
from sphinx import addnodes
from sphinx.util.nodes import make_refnode

COLON = "\N{RATIO}"


def skip_member(app, kind, name, member, skip, options):
    """Leave out JAX's hooks, and fields, which the docstring of their class describes."""
    is_code = inspect.isroutine(member) or isinstance(member, property)
    return skip or name.startswith("tree_") or not is_code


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
    """Those that the entry of a class shows: in its signature, or in its own or a base's text."""
    if not inspect.isclass(item) or issubclass(item, Exception):
        return set()
    shown = " ".join([*inspect.signature(item).parameters, *(x.__doc__ or "" for x in item.mro())])
    names = {*vars(item), *getattr(item, "__dataclass_fields__", ())}
    return names & set(re.findall(r"\b[A-Za-z]\w*", shown))


def add_other_names(app, env):
    """Point a second export, a field and an inherited member at the entry that describes it."""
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
        for base in getattr(item, "__mro__", ())[1:]:
            for path, member in product(exports[id(base)], vars(base)):
                if inherited := objects.get(f"{path}.{member}"):
                    objects.setdefault(f"{name}.{member}", inherited._replace(aliased=True))


def entries_by_ending(objects):
    """`Model.pdet` finds jaxpdet.Model.pdet. An ending that two entries share finds neither."""
    found = defaultdict(set)
    for name, entry in objects.items():
        parts = name.split(".")
        # Alone, the name of a member is more often that of an argument or a column.
        shortest = 2 if entry.objtype in ("attribute", "property", "method") else 1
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


def hide_colons(app, kind, name, item, options, lines):
    """Of a property or a result, napoleon would take the words before a colon for a type."""
    for k, line in enumerate(lines):
        if (kind == "property" and k == 0) or (k and lines[k - 1] == "Returns:"):
            lines[k] = line.replace(":", COLON)


def restore_colons(app, kind, name, item, options, lines):
    lines[:] = [line.replace(COLON, ":") for line in lines]


def link_pages(app, kind, name, item, options, lines):
    lines[:] = [re.sub(r"\bdocs/([\w-]+)\.md\b", r":doc:`/\1`", line) for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", link_pages, priority=700)
    app.connect("autodoc-process-docstring", hide_colons, priority=400)  # napoleon's is 500
    app.connect("autodoc-process-docstring", restore_colons, priority=600)
    app.connect("autodoc-skip-member", skip_member)
    app.connect("autodoc-process-signature", tidy_signature)
    app.connect("env-updated", add_other_names)
    app.connect("doctree-resolved", link_names)
    return {"parallel_read_safe": True}
