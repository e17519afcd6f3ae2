"""Imports Beam without its warning about an optional dependency that sketchfit does not use."""

from __future__ import annotations

import logging
from importlib import import_module


def import_beam() -> None:
    """Imports Beam, and hides its warning that `apitools` is missing.

    Beam 2.78 logs that on the root logger if the gcp extra is not installed, although only BigQuery needs `apitools`.
    """

    def is_wanted(record: logging.LogRecord) -> bool:
        return not str(record.msg).startswith("apitools not found")

    root, placeholder = logging.getLogger(), logging.StreamHandler()
    root.addFilter(is_wanted)
    if not root.handlers:  # without a handler, that warning would configure logging before the program can
        root.addHandler(placeholder)
    try:
        import_module("apache_beam")
    finally:
        root.removeFilter(is_wanted)
        root.removeHandler(placeholder)
