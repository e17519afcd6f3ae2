"""Reads the sequence field, which tells which of two changes to a row is the later one.

Its values may be numbers, times, or positions in a database's log. Each becomes a pair of integers that sorts in the
same order.
"""

from __future__ import annotations

import base64
import math
import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sketchfit._base.messages import advice
from sketchfit._values.dates import UnknownSpelling
from sketchfit._values.faults import Fault, Faults, Mask
from sketchfit._values.spelling import MISSING_MARKS, PLAIN
from sketchfit._values.text import as_text, parse_distinct, to_mask
from sketchfit._values.times import TimeReader

Pair = tuple[int, int]

_PAIR = np.dtype((np.int64, 2))
_FRACTIONS = 10**9  # the second integer holds a number's fraction in billionths
_LARGE = 2**63 - 2**56
"""Numbers from this one up overflow into the second integer, which leaves room for the 35 digits of AWS DMS."""
_POSTGRESQL = re.compile(r"([0-7]?[0-9A-F]{1,7})/([0-9A-F]{1,8})")  # a log position such as 16/B374D848
# Debezium's sequence for PostgreSQL: the log positions of the last commit and of the change.
_DEBEZIUM = re.compile(r'\[(?:null|"([0-9]{1,18})"), ?"([0-9]{1,18})"\]')
# The name of MySQL's binlog file, to which Maxwell adds an offset, as in `mysql-bin.000003:154`.
_BINLOG = re.compile(r"[^0-9].*\.([0-9]{6,9})(?::([0-9]{1,18}))?")
_HEX = re.compile(r"0x[0-9a-f][0-9a-f.]{,40}|[0-9a-f]{8}:[0-9a-f]{8}:[0-9a-f]{4,16}", re.IGNORECASE)
_SECTION = re.compile(r"[0-9A-Fa-f]{1,16}")
_LSN_BYTES = 10  # the length of SQL Server's log sequence number


def read_sequence(
    column: pa.Array, name: str, faults: Faults, times: TimeReader, in_hex: bool = False
) -> tuple[NDArray[np.int64], Mask]:
    """Reads a column as sortable pairs of integers. Also returns a mask of the missing values.

    `in_hex` says that the column holds log positions of SQL Server, which are hexadecimal even if all are digits.
    """
    if pa.types.is_signed_integer(column.type) or pa.types.is_null(column.type):
        numbers = column.cast(pa.int64()).fill_null(0).to_numpy()
        first = np.minimum(numbers, _LARGE)
        return np.column_stack([first, numbers - first]), to_mask(column.is_null())
    if in_hex and not pa.types.is_floating(column.type):
        column = pa.array(map(_in_hex, column.to_pylist()), pa.string())
    texts = as_text(column, name, faults)
    return parse_distinct(texts, lambda text: _parse(text.strip(), times), _PAIR, name, faults)


def read_sections(column: pa.Array, name: str, faults: Faults, most: int) -> tuple[NDArray[np.int64], Mask]:
    """Reads BigQuery's sequence numbers, such as `FFF/B`, as `most` integers followed by their count of sections.

    Also returns a mask of the missing values.
    """

    def parse(text: str) -> tuple[int, ...] | None:
        if not (text := text.strip()):
            return None
        if len(parts := text.split("/")) > most or not all(map(_SECTION.fullmatch, parts)):
            raise Fault("bad_value", f"which is not up to {most} hexadecimal numbers with slashes between them")
        numbers = [*(int(part, 16) for part in parts), *[0] * (most - len(parts))]
        return *(number - 2**63 for number in numbers), len(parts)

    return parse_distinct(as_text(column, name, faults), parse, np.dtype((np.int64, most + 1)), name, faults)


def _in_hex(value: object) -> str | None:
    """Converts a log position of SQL Server to hexadecimal text that starts with `0x`.

    SQL Server's ten bytes are exported as they are, in base64, or in hex with or without `0x`.
    """
    if isinstance(value, bytes) and len(value) == _LSN_BYTES:
        return f"0x{value.hex()}"
    text = value.decode(errors="replace") if isinstance(value, bytes) else "" if value is None else str(value)
    if re.fullmatch(r"[A-Za-z0-9+/]{14}==", text):
        return f"0x{base64.b64decode(text).hex()}"
    return f"0x{text}" if re.fullmatch(r"[0-9A-Fa-f]{20}", text) else text.replace("\\x", "0x") or None


def _parse(text: str, times: TimeReader) -> Pair | None:
    """Parses one value of a sequence. A time counts as its seconds since the epoch."""
    if text.lower() in MISSING_MARKS:
        return None
    if re.fullmatch(PLAIN, text):
        is_whole = text.lstrip("+-").isdigit() and len(text) < 50
        return _pair(int(text) if is_whole else float(text))
    if found := _POSTGRESQL.fullmatch(text):
        return _pair(int(found[1], 16) << 32 | int(found[2], 16))
    if _HEX.fullmatch(text):
        return _pair(int(re.sub("[:.]", "", text), 16))
    for reader in (times, replace(times, format=None)):  # --time_format may be for --time_field alone
        try:
            micros = reader.parse(text) or 0
            return micros // 10**6, micros % 10**6 * _FRACTIONS // 10**6
        except Fault as fault:
            refusal = fault
    if found := _DEBEZIUM.fullmatch(text) or _BINLOG.fullmatch(text):
        return int(found[1] or 0), int(found[2] or 0)
    if not isinstance(refusal, UnknownSpelling):
        raise refusal
    cure = advice("for a time, pass {time_format}; otherwise choose another {sequence_field}, or none")
    raise Fault("bad_time", "which is not a number, a time or a known log position" + cure)


def _pair(number: float) -> Pair:
    """Splits a number into a sortable pair: its whole part and its fraction, or two parts of a very large integer."""
    if -(2**63) < number < _LARGE:
        return math.floor(number), round(number % 1 * _FRACTIONS)
    if not isinstance(number, int) or not 0 < number < 2**119:
        raise Fault("out_of_range", "which is too large for a sequence: use a time, or an integer of up to 35 digits")
    high, low = divmod(number - _LARGE, 2**63)
    return _LARGE + high, low
