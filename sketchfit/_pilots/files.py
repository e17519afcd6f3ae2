"""Reads and writes the files of `.pilots/`, in which a stream stores its pilots.

A pilot is an earlier model, by which a large sketch decides which rows to sample.

A file has a fixed prefix, a CRC-32 of its contents, and then the contents. Older releases wrote only the contents.
"""

from __future__ import annotations

import logging
import struct
import zlib

import numpy as np

from sketchfit._base.errors import InputError
from sketchfit._base.integrity import CHANGED
from sketchfit._base.storage import Folder
from sketchfit._losses import LOSSES
from sketchfit._sketch.pilot import Pilot

# The prefix looks like the start of a pilot of format 3. Release 0.3 knows no checksum, and so refuses the file as too
# new instead of misreading it.
_PREFIX, _CHECKSUM = b"SKFP" + struct.pack("<I", 3), struct.Struct("<I")
_LARGEST = 1e100  # a pilot with a larger number is taken to be damaged
_HEADER_BYTES = len(_PREFIX) + _CHECKSUM.size

_LOG = logging.getLogger(__name__)


def write_file(files: Folder, name: str, contents: bytes) -> None:
    """Writes a file with the prefix and the checksum in front of its contents."""
    files.write(name, _PREFIX + _CHECKSUM.pack(zlib.crc32(contents)) + contents)


def contents_of(data: bytes) -> bytes:
    """A file's contents without the checksum, if it has one. Raises `InputError` if they do not match it."""
    is_marked, matches = (
        data.startswith(_PREFIX),
        data[len(_PREFIX) : _HEADER_BYTES] == _CHECKSUM.pack(zlib.crc32(data[_HEADER_BYTES:])),
    )
    if is_marked != matches:
        raise InputError(f"the pilot {CHANGED}")
    return data[_HEADER_BYTES:] if is_marked else data


def pilot_in(data: bytes) -> Pilot:
    """Decodes a pilot file, or raises `InputError`.

    An old file without a checksum is checked for impossible numbers.
    """
    pilot = Pilot.decode(contents_of(data))
    is_sane = np.abs([*pilot.tuning, *pilot.terms.flat]).max() < _LARGEST and pilot.tuning.growth in range(1, 65)
    if not data.startswith(_PREFIX) and not (is_sane and pilot.loss in ("", *LOSSES)):
        raise InputError("the pilot is damaged")
    return pilot


def read_pilot(files: Folder, name: str) -> Pilot | None:
    """The pilot in a file, or None if the file is absent or damaged. The run then chooses another pilot."""
    try:
        return pilot_in(data) if (data := files.read(name)) else None
    except InputError:
        _LOG.warning("%s is damaged, so it is not used. Its window may be fitted less precisely", files.path(name))
        return None
