"""Imports Beam without its complaint about an extra that sketchfit does not use."""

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
    if not root.handlers:  # or that warning would set up logging, and the program's own set-up would then do nothing
        root.addHandler(placeholder)
    try:
        import_module("apache_beam")
    finally:
        root.removeFilter(is_wanted)
        root.removeHandler(placeholder)
