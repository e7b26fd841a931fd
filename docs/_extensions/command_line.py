"""Write each verb's options, from the parser, where a page says <!-- options: VERB -->."""

import argparse
import re

from jaxpdet.cli import build_parser

MARK = re.compile(r"<!-- options: (\w+) -->")


def escaped(text):
    """Help text as Markdown, with the flags in it shown as code."""
    pieces = re.split(r"(`[^`]+`|(?<![\w-])--\w[\w-]*)", " ".join(text.split()))
    return "".join(
        f"`{piece.strip('`')}`" if k % 2 else re.sub(r"([*_<>\[\]$|\\])", r"\\\1", piece)
        for k, piece in enumerate(pieces)
    )


def options_of(verb):
    verbs = next(a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    parser = verbs.choices[verb]
    formatter = parser._get_formatter()
    lines = []
    for group in parser._action_groups:
        actions = [action for action in group._group_actions if action.dest != "help"]
        if actions and group not in (parser._positionals, parser._optionals):
            lines.append(f"**{escaped(group.title[0].upper() + group.title[1:])}**")
            lines.append(escaped(group.description or ""))
        for action in actions:
            meaning = escaped(formatter._expand_help(action)) if action.help else ""
            if action.option_strings and action.required:
                meaning = f"*Required.* {meaning}"
            name = formatter._format_action_invocation(action)
            lines.append(f"`{name}`\n: {meaning or '&nbsp;'}")
    return "\n\n".join(lines)


def fill_in(app, page, source):
    source[0] = MARK.sub(lambda match: options_of(match[1]), source[0])


def setup(app):
    app.connect("source-read", fill_in)
    return {"parallel_read_safe": True}
