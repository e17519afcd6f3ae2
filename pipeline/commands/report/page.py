"""Puts the report's figures, script and plotting library into one file."""

from __future__ import annotations

import base64
import hashlib
import json
from importlib import resources
from string import Template
from typing import Any

from sketchfit._base.errors import InputError


def page(contents: dict[str, Any]) -> str:
    try:
        from plotly.offline import get_plotlyjs
    except ImportError:
        raise InputError("the report needs the report extra: pip install 'sketchfit[report]'") from None
    scripts = {"plotly": get_plotlyjs(), "script": _asset("report.js")}
    return Template(_asset("report.html")).substitute(
        scripts,
        style=_asset("report.css"),
        hashes=" ".join(map(_hash, scripts.values())),
        # Without a "<", no name in the data can end its element.
        contents=json.dumps(contents, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
    )


def _asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def _hash(script: str) -> str:
    """The page's policy lets only scripts with these hashes run."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"
