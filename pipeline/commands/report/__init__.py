"""Writes one HTML page, which works offline, of how the models change over time."""

from __future__ import annotations

import argparse
import os

from pipeline.commands.report.contents import contents
from pipeline.commands.report.page import page
from pipeline.commands.show import snapshots_by_key
from sketchfit._base.errors import InputError
from sketchfit._base.storage import split_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="DIR", help="a run's output folder")
    add("--output", metavar="FILE", help="the page to write (default: DIR/report.html)")
    add("--key", help="only this key")


def run(args: argparse.Namespace) -> None:
    source = os.path.expanduser(args.folder)
    path = args.output or f"{source.rstrip('/')}/report.html"
    if not path.lower().endswith((".html", ".htm")):
        raise InputError("--output must name a file that ends in .html")
    html = page(contents(source, snapshots_by_key(source, args.key)))
    folder, name = split_path(path)
    folder.write(name, html.encode())
    print(f"Wrote {path}")
