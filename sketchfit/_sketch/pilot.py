"""A pilot: an earlier model of much the same data, in the form that a worker needs to judge a row by it."""

from __future__ import annotations

import hashlib
import struct
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sketchfit._base.errors import InputError, SketchfitError
from sketchfit._base.weighted import Floats

AXES = 8
"""A row's size is its length along this many axes."""

FORMAT_VERSION = 2

_MAGIC = b"SKFP"
_HEADER = struct.Struct("<4sIIIII")  # magic, version, features, numbers of the tuning, bytes of the name and the loss
_HEADER_1, _TUNED_1 = struct.Struct("<II"), 9  # format 1: features and bytes of the name; the numbers of its tuning


class Tuning(NamedTuple):
    """A pilot's single numbers. A new one goes last, has a default for the stored pilots, and needs a new format."""

    generation: float
    """One more than that of the pilot that it was fitted with. Each generation draws another sample."""
    gain: float
    """Times a row's score, its chance to be stored."""
    doubt: float
    """Times a row's size, how far the pilot's prediction for it may be off. For squared loss, a usual residual."""
    leverage: float
    """For a numeric target, what a row's leverage adds to its score, wherever the row lies."""
    per_weight: float
    """One over a usual weight."""
    above: float
    below: float
    """For l1 and quantile loss, what a unit of residual costs above the fit and below it. See `pilot_numbers`."""
    variance_penalty: float
    mean_loss: float
    growth: float = 1.0
    """How many times the sketch's buckets the guided sample has on each level."""


@dataclass(frozen=True, eq=False)
class Pilot:
    name: str
    """Where it came from, in words. It has no other effect."""
    tuning: Tuning
    terms: Floats
    """For the intercept and each feature: its centre, one over its scale, its coefficient, and its part in each axis.

    The coefficients and axes are for the features once they are centred and scaled.
    """
    loss: str = ""
    """Whose score it is tuned for. Format 1 does not tell."""
    _stored: bytes = field(default=b"", init=False)
    """The bytes that it was read from. They stay as they are, because sketches' checksums cover them."""

    @property
    def version(self) -> int:
        return _layout(self.encode())[0]

    @cached_property
    def digest(self) -> str:
        """Of its numbers."""
        return hashlib.sha256((encoded := self.encode())[_layout(encoded)[-1] :]).hexdigest()

    def scaled(self, parameters: Floats, centres: Floats | float = 0.0) -> Floats:
        """Converts columns of parameters, for the features less these `centres`, to the pilot's scaled features."""
        own, inverse_scales = self.terms[1:, :2].T
        return np.vstack([parameters[0] + (own - centres) @ parameters[1:], parameters[1:] / inverse_scales[:, None]])

    def step_to(self, parameters: Floats) -> Floats:
        """From the pilot to an intercept and coefficients, for the centred and scaled features."""
        return self.scaled(parameters[:, None])[:, 0] - self.terms[:, 2]

    def encode(self) -> bytes:
        if self._stored:
            return self._stored
        name, loss = self.name.encode(errors="backslashreplace"), self.loss.encode()
        header = _HEADER.pack(_MAGIC, FORMAT_VERSION, len(self.terms) - 1, len(self.tuning), len(name), len(loss))
        return header + name + loss + np.concatenate([self.tuning, self.terms.ravel()]).astype("<f8").tobytes()

    @staticmethod
    @lru_cache(maxsize=256)
    def decode(encoded: bytes) -> Pilot:
        try:
            version, features, tuned, *starts = _layout(encoded)
            if version <= FORMAT_VERSION:
                name, loss = (encoded[start:end].decode() for start, end in pairwise(starts))
                tuning, terms = np.split(np.frombuffer(encoded[starts[-1] :], "<f8"), [tuned])
                pilot = Pilot(name, Tuning(*tuning.tolist()), terms.reshape(features + 1, 3 + AXES), loss)
                vars(pilot)["_stored"] = encoded
                return pilot
        except (ValueError, TypeError, struct.error):
            raise InputError("the pilot is damaged") from None
        raise SketchfitError(f"a pilot has format {version}, from a newer sketchfit: upgrade")


def _layout(encoded: bytes) -> tuple[int, ...]:
    """The version, the features and the numbers of the tuning; then where the name, the loss and the numbers start."""
    if not encoded.startswith(_MAGIC):
        features, name = _HEADER_1.unpack_from(encoded)
        return 1, features, _TUNED_1, _HEADER_1.size, _HEADER_1.size + name, _HEADER_1.size + name
    _, version, features, tuned, name, loss = _HEADER.unpack_from(encoded)
    return version, features, tuned, _HEADER.size, _HEADER.size + name, _HEADER.size + name + loss
