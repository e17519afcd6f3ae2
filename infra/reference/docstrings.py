"""Reads the docstrings of modules and of attributes, and formats them as Markdown."""

from __future__ import annotations

import ast
import inspect
import posixpath
import re
import textwrap
from collections.abc import Iterable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]
FOLDER = "docs/reference"


def sections_of(path: str) -> str:
    """The part of a module's docstring that is for users: all from its first Markdown heading on, or "" if none."""
    docstring = ast.get_docstring(ast.parse((ROOT / path).read_text(encoding="utf-8"))) or ""
    return found[0] if (found := re.search(r"(?ms)^###? .*", docstring)) else ""


def attributes_of(owner: Any) -> dict[str, str]:
    """The docstring below each assignment in a module or a class, by the assigned name. Python does not keep them."""
    tree: Any = ast.parse(textwrap.dedent(inspect.getsource(owner)))
    found = {}
    for statement, below in pairwise(tree.body[0].body if inspect.isclass(owner) else tree.body):
        if isinstance(statement, ast.Assign | ast.AnnAssign) and isinstance(below, ast.Expr):
            target = statement.targets[0] if isinstance(statement, ast.Assign) else statement.target
            found[ast.unparse(target)] = inspect.cleandoc(ast.literal_eval(below.value))
    return found


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A Markdown table. Each cell's text is put on one line."""
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join("| " + " | ".join(" ".join(cell.split()) for cell in line) + " |" for line in lines)


def in_code_font(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def with_relative_links(text: str) -> str:
    """Rewrites links to `docs/...`, which is how docstrings name a page, so that they lead there from the reference."""
    return re.sub(r"(?<=\]\()docs/[^)#]*", lambda found: posixpath.relpath(found[0], FOLDER), text)
