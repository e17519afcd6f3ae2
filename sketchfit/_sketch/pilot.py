"""A pilot: an earlier model of much the same data, in the form that a worker needs to judge a row by it."""

from __future__ import annotations

import hashlib
import struct
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchfit._base.errors import InputError

Floats = NDArray[np.float64]

AXES = 8
"""A row's size is its length along this many axes."""

_HEADER = struct.Struct("<II")  # features, bytes of the name


class Tuning(NamedTuple):
    """A pilot's single numbers."""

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
    """For l1 and quantile loss, what a unit of residual costs above the fit and below it. 0 for squared loss."""
    variance_penalty: float
    mean_loss: float


@dataclass(frozen=True, eq=False)
class Pilot:
    name: str
    """Where it came from, in words. It has no other effect."""
    tuning: Tuning
    terms: Floats
    """For the intercept and each feature: its centre, one over its scale, its coefficient, and its part in each axis.

    The coefficients and axes are for the features once they are centred and scaled.
    """

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self._numbers()).hexdigest()

    def encode(self) -> bytes:
        name = self.name.encode(errors="backslashreplace")
        return _HEADER.pack(len(self.terms) - 1, len(name)) + name + self._numbers()

    @staticmethod
    @lru_cache(maxsize=256)
    def decode(encoded: bytes) -> Pilot:
        try:
            features, length = _HEADER.unpack_from(encoded)
            name = encoded[_HEADER.size : _HEADER.size + length].decode()
            tuning, terms = np.split(np.frombuffer(encoded[_HEADER.size + length :], "<f8"), [len(Tuning._fields)])
            return Pilot(name, Tuning(*tuning.tolist()), terms.reshape(features + 1, 3 + AXES))
        except (ValueError, TypeError, struct.error):
            raise InputError("the pilot is damaged") from None

    def _numbers(self) -> bytes:
        return np.concatenate([self.tuning, self.terms.ravel()]).astype("<f8").tobytes()
