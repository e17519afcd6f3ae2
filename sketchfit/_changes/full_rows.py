"""Advice on how to make each kind of database log whole rows, for use in messages."""

from __future__ import annotations

from typing import Any

from sketchfit._values.paths import lookup

_IN_GENERAL = "have the database log the old and new values of all columns"
_BY_CONNECTOR = {
    "postgresql": "run ALTER TABLE ... REPLICA IDENTITY FULL",
    "mysql": "set binlog_row_image=FULL",
    "mariadb": "set binlog_row_image=FULL",
    "mongodb": "set changeStreamPreAndPostImages and capture.mode=change_streams_update_full_with_pre_image",
}


def full_rows_advice(payload: Any = None) -> str:
    """The advice for the database that a Debezium message names, or for any database if it names none."""
    connector = lookup(payload, "source.connector") if isinstance(payload, dict) else None
    return f"{_BY_CONNECTOR.get(str(connector), _IN_GENERAL)}, and start from a new snapshot"
