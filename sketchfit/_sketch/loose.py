"""Rows that a small sketch keeps as they are, because they take a sixth of the room of their buckets."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from sketchfit._sketch.rows import Rows
from sketchfit._sketch.shape import Shape


@lru_cache(maxsize=64)
def record_type(shape: Shape) -> np.dtype:
    numbers = [("features", "<f8", (len(shape.features),)), ("targets", "<f8"), ("weights", "<f8")]
    return np.dtype([("ids", "<u8"), ("signs", "<i8"), *numbers[: 2 + shape.weighted]])


def pack(rows: Rows, shape: Shape) -> bytes:
    records = np.empty(len(rows), record_type(shape))
    for name in records.dtype.names or ():
        records[name] = getattr(rows, name)
    return records.tobytes()


def unpack(packed: bytes | bytearray, shape: Shape) -> Rows:
    records = np.frombuffer(bytes(packed), record_type(shape))
    weights = records["weights"] if shape.weighted else None
    return Rows(records["ids"], records["signs"], records["features"], records["targets"], weights)
