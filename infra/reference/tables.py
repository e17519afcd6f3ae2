"""The tables that are made from the code's own definitions. A docstring asks for one by `<!-- table: NAME -->`."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, get_args

from infra.reference.docstrings import attributes_of, in_code_font, table
from infra.reference.marks import marks_table
from pipeline import monitoring
from pipeline.options.runners import FLINK_STREAM_DEFAULTS
from sketchfit._base import codes
from sketchfit._losses import LOSSES
from sketchfit._snapshots.fields import Document
from sketchfit._values import limits


def _codes(kind: Any, *headings: str) -> str:
    """A table of codes. `kind` is a union of `Annotated[Literal[codes], texts]`, and each member becomes a row."""
    members = map(get_args, get_args(kind))
    return table(headings, [(in_code_font(get_args(literal)), *texts) for literal, *texts in members])


def _fields() -> str:
    """A row for each field of `model.json`, from its docstring in `Document`."""
    meanings = attributes_of(Document)
    return table(["Field", "Meaning"], [(f"`{name}`", meanings[name]) for name in Document.__annotations__])


def _flink() -> str:
    return table(["Default", "Why"], [(f"`{flag}`", why) for flag, why in FLINK_STREAM_DEFAULTS.items()])


def _limits() -> str:
    values = ((getattr(limits, name), text) for name, text in attributes_of(limits).items() if name.startswith("MAX_"))
    return table(["Limit", "Applies to"], [(f"{value:,}", text) for value, text in values])


def _losses() -> str:
    rows = [(f"`{name}`", inspect.getdoc(kind) or "", kind.targets) for name, kind in LOSSES.items()]
    return table(["Loss", "Definition", "The target is"], rows)


def _metrics() -> str:
    rows = [
        (f"`{name}{'{' + ','.join(each.labels) + '}' if each.labels else ''}`", each.kind, each.meaning)
        for name, each in sorted(monitoring.definitions().items())
    ]
    return table(["Metric", "Kind", "Meaning"], rows)


TABLES: dict[str, Callable[[], str]] = {
    "fields": _fields,
    "flink": _flink,
    "limits": _limits,
    "losses": _losses,
    "marks": marks_table,
    "metrics": _metrics,
    "rejections": partial(_codes, codes.RejectionCode, "Code", "Cause"),
    "statuses": partial(_codes, codes.Status, "Status", "Meaning"),
    "warnings": partial(_codes, codes.WarningCode, "Warning", "Meaning", "What to do"),
}
