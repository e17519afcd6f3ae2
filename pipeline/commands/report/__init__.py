"""Writes one HTML page, which works offline, of how the models change over time."""

from __future__ import annotations

import argparse
import base64
import hashlib
import json
import math
import os
from importlib import resources
from string import Template
from typing import Any

from pipeline.commands.models import snapshots_by_key
from pipeline.commands.report.activity import RECENT
from pipeline.commands.report.contents import contents
from sketchfit._base.errors import InputError
from sketchfit._base.messages import counted
from sketchfit._base.storage import Folder, split_path
from sketchfit._snapshots.layout import key_folders
from sketchfit._snapshots.run_record import RunRecord

_MOST, _LEAST_OF_A_KEY = 5000, 30  # how many windows are shown by default: in all, and at least for each key
_SCRIPTS = "elements.js", "charts.js", "overview.js", "key.js", "report.js"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="DIR", help="a run's output folder")
    add("--output", metavar="FILE", help="the page to write (default: DIR/report.html)")
    add("--key", help="only this key")
    add("--last", metavar="N", type=int, help=f"only each key's last N windows (default: about {_MOST:,} in all)")


def run(args: argparse.Namespace) -> None:
    source = os.path.expanduser(args.folder)
    path = args.output or f"{source.rstrip('/')}/report.html"
    if not path.lower().endswith((".html", ".htm")):
        raise InputError("--output must name a file that ends in .html")
    if args.last is not None and args.last < 1:
        raise InputError("--last must be 1 or more")
    keys = 1 if args.key is not None else max(len(key_folders(Folder(source))), 1)
    usual = max(_MOST // keys, _LEAST_OF_A_KEY)
    last, judged = args.last or usual, max(args.last or 0, usual)  # --last must not change what needs attention
    tail = _windows_past_the_end(source)
    judged += tail
    by_key = snapshots_by_key(source, args.key, judged + 1)
    # Only the other keys' last windows can show that this key has stopped.
    others = {} if args.key is None else snapshots_by_key(source, None, RECENT + tail)
    cut_keys = {key for key, series in by_key.items() if len(series) > judged}
    cut_keys |= {key for key, series in others.items() if len(series) == RECENT + tail and key not in by_key}
    shown = contents(source, {key: series[-judged:] for key, series in by_key.items()}, last, others, cut_keys)
    if is_cut := any(len(series) > last for series in by_key.values()):
        shown["name"] += f", the last {counted(last, 'window')}"
    html = _page(shown)
    folder, name = split_path(path)
    folder.write(name, html.encode())
    print(f"Wrote {path}" + f", with each key's last {counted(last, 'window')}: --last shows more" * is_cut)


def _windows_past_the_end(folder: str) -> int:
    """How many of a run's last windows reach past the end of its input, which only sliding windows of files do."""
    record = RunRecord.read(Folder(folder))
    if not record or not record.windows or record.streaming:
        return 0
    return math.ceil(record.windows.size / record.windows.slide) - 1


def _page(shown: dict[str, Any]) -> str:
    """Puts the report's figures, script and plotting library into one file."""
    try:
        from plotly.offline import get_plotlyjs
    except ImportError:
        raise InputError("the report needs the report extra: pip install 'sketchfit[report]'") from None
    scripts = {"plotly": get_plotlyjs(), "script": "\n".join(map(_asset, _SCRIPTS))}
    return Template(_asset("report.html")).substitute(
        scripts,
        style=_asset("report.css"),
        hashes=" ".join(map(_hash, scripts.values())),
        # Without a "<", no name in the data can end its element.
        contents=json.dumps(shown, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
    )


def _asset(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def _hash(script: str) -> str:
    """The page's policy lets only scripts with these hashes run."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"
