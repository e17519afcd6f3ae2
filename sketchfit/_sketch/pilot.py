"""A pilot: an earlier model of much the same data, in the form that a worker needs to score rows for sampling.

A row's score says how much it could move the fit. A sketch with a pilot keeps a second sample, the guided sample, which
favours rows with high scores (see `guide.py`).
"""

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
"""How many axes (directions in the space of the features) a pilot keeps.

A row's size is the length of its projection on them, which is about the standard error of its prediction.
"""

FORMAT_VERSION = 2

_MAGIC = b"SKFP"
_HEADER = struct.Struct("<4sIIIII")  # magic, version, features, tuning values, lengths of the name and the loss
# Format 1's header has the number of features and the length of the name. That format always has 9 tuning values.
_HEADER_1, _TUNED_1 = struct.Struct("<II"), 9


class Tuning(NamedTuple):
    """A pilot's scalar parameters.

    A new field must go last, have a default for stored pilots, and come with a new `FORMAT_VERSION`.
    """

    generation: float
    """1, or one more than that of the pilot which guided this one's fit. Each generation samples other rows."""
    gain: float
    """The factor that turns a row's score into its probability of being stored."""
    doubt: float
    """The likely error of the pilot's prediction, per unit of a row's size. For squared loss, a typical residual."""
    leverage: float
    """How much a row's size adds to its score whatever its residual, if the target is a number."""
    per_weight: float
    """The reciprocal of a typical row's weight."""
    above: float
    below: float
    """The cost of a unit of residual `above` the fit and `below` it, for l1 and quantile loss.

    Other losses may use the two numbers otherwise: see `Loss.pilot_numbers`.
    """
    variance_penalty: float
    """The value of `--variance_penalty`, which adds the variance of the rows' losses to the objective."""
    mean_loss: float
    """The mean loss of the pilot's own rows, from which the variance penalty measures each row's loss."""
    growth: float = 1.0
    """How many buckets (sums of rows) the guided sample has in each level, as a multiple of the sketch's number."""


@dataclass(frozen=True, eq=False)
class Pilot:
    """An earlier model, with the scaling and tuning by which a sketch scores rows. Its `digest` identifies it."""

    name: str
    """A description of where the pilot came from. It has no effect on the sums."""
    tuning: Tuning
    terms: Floats
    """A matrix with a row for the intercept and for each feature.

    A row holds the feature's centre, one over its scale, its coefficient, and its component in each of the `AXES`. The
    coefficients and axes are for the features once they are centred and scaled.
    """
    loss: str = ""
    """The name of the loss that the pilot is tuned for. Empty in format 1, which does not store it."""
    _stored: bytes = field(default=b"", init=False)
    """The bytes that the pilot was decoded from. `encode` returns them, because sketches' checksums cover them."""

    @property
    def version(self) -> int:
        """The format in which the pilot is encoded."""
        return _read_header(self.encode())[0]

    @cached_property
    def digest(self) -> str:
        """The SHA-256 of the pilot's numbers, without its name and loss."""
        return hashlib.sha256((encoded := self.encode())[_read_header(encoded)[-1] :]).hexdigest()

    def scaled(self, parameters: Floats, centres: Floats | float = 0.0) -> Floats:
        """Converts parameters for the features minus `centres` to those for the pilot's centred and scaled features.

        Each column of `parameters` is an intercept and then the coefficients.
        """
        own, inverse_scales = self.terms[1:, :2].T
        return np.vstack([parameters[0] + (own - centres) @ parameters[1:], parameters[1:] / inverse_scales[:, None]])

    def step_to(self, parameters: Floats) -> Floats:
        """The difference between these parameters and the pilot's, in terms of its centred and scaled features."""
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
            version, features, tuned, *starts = _read_header(encoded)
            if version <= FORMAT_VERSION:
                name, loss = (encoded[start:end].decode() for start, end in pairwise(starts))
                tuning, terms = np.split(np.frombuffer(encoded[starts[-1] :], "<f8"), [tuned])
                pilot = Pilot(name, Tuning(*tuning.tolist()), terms.reshape(features + 1, 3 + AXES), loss)
                vars(pilot)["_stored"] = encoded
                return pilot
        except (ValueError, TypeError, struct.error):
            raise InputError("the pilot is damaged") from None
        raise SketchfitError(f"a pilot has format {version}, from a newer sketchfit: upgrade")


def _read_header(encoded: bytes) -> tuple[int, ...]:
    """Reads an encoded pilot's header.

    Returns its version, its number of features and of tuning values, and the offsets of its name, loss and numbers.
    """
    if not encoded.startswith(_MAGIC):
        features, name = _HEADER_1.unpack_from(encoded)
        return 1, features, _TUNED_1, _HEADER_1.size, _HEADER_1.size + name, _HEADER_1.size + name
    _, version, features, tuned, name, loss = _HEADER.unpack_from(encoded)
    return version, features, tuned, _HEADER.size, _HEADER.size + name, _HEADER.size + name + loss
