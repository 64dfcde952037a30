"""What MkDocs adds to the pages: the API, each command's options, and formulas as MathML."""

import html
import inspect
import re
from typing import Any

import typer
from latex2mathml.converter import convert

import bayesddc as bd
from bayesddc.cli.program import app

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def _api() -> str:
    named = {name: getattr(bd, name) for name in bd.__all__}
    classes = {name: one for name, one in named.items() if inspect.isclass(one)}
    errors = [name for name, one in classes.items() if issubclass(one, Exception)]
    parts = {
        "Functions": [name for name, one in named.items() if inspect.isfunction(one)],
        "Models and results": [name for name in classes if name not in errors],
        "Demand": [f"demand.{name}" for name in bd.demand.__all__],
        "Public data": ["datasets.load"],
        "Errors": errors,
    }
    lines = []
    for title, names in parts.items():
        lines.append(f"## {title}")
        for name in names:
            module, _, last = f"bayesddc.{name}".rpartition(".")
            home = getattr(__import__(module, fromlist=[last]), last).__module__
            lines.append(f"::: {home}.{last}")
    return "\n\n".join(lines)


def _options() -> str:
    lines = []
    for name, command in typer.main.get_command(app).commands.items():
        lines += ["", f"### {name}", "", command.help, "", "| Takes | Meaning |", "|---|---|"]
        for one in command.params:
            words = [*one.opts, *one.secondary_opts] if one.opts[0].startswith("-") else []
            taken = " ".join([", ".join(words), one.metavar or ""]).strip() or one.name.upper()
            lines += [f"| `{taken.replace('|', ' or ')}` | {one.help} |"] * (not one.hidden)
    return "\n".join(lines)


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Fill in the parts that come from the code."""
    for mark, make in {"<!-- api -->": _api, "<!-- options -->": _options}.items():
        markdown = markdown.replace(mark, make()) if mark in markdown else markdown
    return markdown


def on_page_content(content: str, **_: Any) -> str:
    """Browsers draw MathML themselves, so the manual needs no network."""

    def drawn(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return _FORMULA.sub(drawn, content)
