"""The coders with which a stream's parts cross a shuffle and are stored in state, alone and many together.

A pane is a slice of event time, and a part is some of its events: as packed bytes, as `Rows` or as a sketch. Its marks
are bit flags that tell the next step, for example, that it came from a backlog or asks for an early snapshot. A shard
is one key of the runner's state that holds many small panes or windows.
"""

from __future__ import annotations

import struct
from typing import Any

import apache_beam as beam
import msgspec

from sketchfit._sketch.pilot import Pilot
from sketchfit._sketch.rows import Rows
from sketchfit._sketch.sketch import Sketch
from sketchfit._sketch.window_sum import Counts, Part, Piece
from sketchfit._stream.shard import Chunk
from sketchfit._stream.table import Transfer
from transforms.windowing.coders import RowsCoder, SizedCoder

_PART_HEADER = struct.Struct("<qqqB?")  # changes, events, the pane's start, marks, whether the data are rows
_LENGTH = struct.Struct("<I")
# These bits are stored with the marks, and say what follows the header: counts of rejected events, pilots (earlier
# models that the sketch is to follow), and the part's place in a larger one that was cut into pieces.
_COUNTED, _GUIDED, _PIECE = _EXTRAS = 128, 64, 32


class PartCoder(SizedCoder):
    """Encodes one part. Do not move or rename it: Dataflow's `--update` knows a coder by its module and class."""

    kind = Part

    def encode(self, part: Part) -> bytes:
        assert not isinstance(part.data, bytes)
        is_rows, rejected = isinstance(part.data, Rows), part.counts.rejected
        marks = part.marks | _COUNTED * bool(rejected) | _GUIDED * bool(part.pilots) | _PIECE * bool(part.piece)
        extras = [msgspec.json.encode(rejected)] if rejected else []
        extras += [msgspec.msgpack.encode([pilot.encode() for pilot in part.pilots])] if part.pilots else []
        extras += [msgspec.msgpack.encode(part.piece)] if part.piece else []
        header = _PART_HEADER.pack(part.changes, part.counts.events, part.pane_start, marks, is_rows)
        header += b"".join(_LENGTH.pack(len(extra)) + extra for extra in extras)
        return header + (RowsCoder().encode(part.data) if isinstance(part.data, Rows) else part.data.to_wire())

    def decode(self, encoded: bytes) -> Part:
        changes, events, pane_start, marks, is_rows = _PART_HEADER.unpack_from(encoded)
        start, extras = _PART_HEADER.size, {}
        for mark in _EXTRAS:
            if marks & mark:
                end = start + _LENGTH.size + _LENGTH.unpack_from(encoded, start)[0]
                extras[mark], start = encoded[start + _LENGTH.size : end], end
        rejected = msgspec.json.decode(extras[_COUNTED]) if marks & _COUNTED else {}
        pilots = tuple(map(Pilot.decode, msgspec.msgpack.decode(extras[_GUIDED]))) if marks & _GUIDED else ()
        piece = msgspec.msgpack.decode(extras[_PIECE], type=Piece) if marks & _PIECE else None
        data = (RowsCoder().decode if is_rows else Sketch.from_wire)(encoded[start:])
        return Part(data, Counts(changes, events, rejected), pane_start, marks & ~sum(_EXTRAS), pilots, piece)


class ChunkCoder(SizedCoder):
    """Encodes many keyed parts as MessagePack: a packed part as its fields, and any other with `PartCoder`."""

    # `can_wait` lets a stream on one machine (`pipeline/local/`) keep a chunk in its state as an object, and encode it
    # only for a checkpoint.
    kind, can_wait = Chunk, True

    def encode(self, chunk: Chunk) -> bytes:
        return msgspec.msgpack.encode([(*key, *_fields_of(part)) for key, part in chunk])

    def decode(self, encoded: bytes) -> Chunk:
        return Chunk([((line[0], line[1]), _part_of(*line[2:])) for line in msgspec.msgpack.decode(encoded)])

    def estimate_size(self, chunk: Chunk) -> int:
        return sum(part.nbytes for _, part in chunk)


class MovedOut(msgspec.Struct):
    """What a shard passes on to a key that has grown too large for it: one part, or all that it held for the key."""

    content: Part | Transfer


class MovedOutCoder(SizedCoder):
    """Encodes one part, or a `Transfer`.

    That has the key's `entry` (the fields of its record in the shard), its `pile` (the parts that wait to be added up),
    and the parts that are `kept` (a final window's sum, or recent panes).
    """

    kind = MovedOut

    def encode(self, moved: MovedOut) -> bytes:
        if isinstance(own := moved.content, Part):
            return msgspec.msgpack.encode([_fields_of(own)])
        return msgspec.msgpack.encode([own.entry, [*map(_fields_of, own.pile)], [*map(_fields_of, own.kept)]])

    def decode(self, encoded: bytes) -> MovedOut:
        first, *stores = msgspec.msgpack.decode(encoded)
        parts = ([_part_of(*fields) for fields in store] for store in stores)
        return MovedOut(Transfer(first, *parts) if stores else _part_of(*first))

    def estimate_size(self, moved: MovedOut) -> int:
        own = moved.content
        return own.nbytes if isinstance(own, Part) else sum(part.nbytes for part in (*own.pile, *own.kept))


def _fields_of(part: Part) -> tuple[Any, ...]:
    """A part as a tuple for MessagePack, from which `_part_of` builds it again."""
    if not isinstance(part.data, bytes):
        return (PartCoder().encode(part),)
    counts = part.counts
    return part.data, part.pane_start, part.marks, counts.changes, counts.events, counts.rejected


def _part_of(data: bytes, pane_start: int | None = None, marks: int = 0, *counts: Any) -> Part:
    return PartCoder().decode(data) if pane_start is None else Part(data, Counts(*counts), pane_start, marks)


for _kind, _coder in ((Part, PartCoder), (Chunk, ChunkCoder), (MovedOut, MovedOutCoder)):
    beam.coders.registry.register_coder(_kind, _coder)
