"""Decides which prior a stream's sketches get under `--shrink_keys`.

A prior is learnt from the sketches of a window's keys, and draws each key's coefficients towards those of the others.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import msgspec
import numpy as np

from sketchfit._base.windows import Window
from sketchfit._regression.options import FitOptions
from sketchfit._regression.shrinking.evidence import evidence_of
from sketchfit._regression.shrinking.learner import Learner
from sketchfit._regression.shrinking.prior import Prior
from sketchfit._sketch.sketch import Sketch
from sketchfit._snapshots.all_keys import stored_prior
from sketchfit._snapshots.store import SnapshotStore

_REMEMBERED = 16  # how many priors are kept. An older one is read back from its window's snapshot of all keys


@dataclass
class StreamPriors:
    """All that a stream remembers of its priors. Checkpoints and savepoints hold its fields by name."""

    options: dict[str, Any]
    learner: Learner = field(default_factory=Learner)
    recent: dict[int, Prior] = field(default_factory=dict)
    """The latest priors, by the start of the window that each serves, in the order in which they were set."""

    @staticmethod
    def decode(data: bytes | None, options: FitOptions) -> StreamPriors:
        """Reads the stored priors. A stream that is resumed with other fit options starts to learn afresh."""
        stored = data and msgspec.msgpack.decode(data, type=StreamPriors, dec_hook=_to_array)
        return stored if stored and stored.options == options.settings() else StreamPriors(options.settings())

    def encode(self) -> bytes:
        return msgspec.msgpack.encode(self, enc_hook=lambda array: (array.shape, array.astype("<f8").tobytes()))

    def at_close(self, window: Window, sketches: Mapping[str, Sketch]) -> Prior | None:
        """Learns the prior of a window that has just become final from all of its keys, as a run on files would."""
        options = FitOptions(**self.options)
        return self._keep(window, self.learner.next_prior(window, evidence_of([*sketches.items()], options), options))

    def meanwhile(self, window: Window, sketches: Mapping[str, Sketch], store: SnapshotStore) -> Prior | None:
        """The prior for an open or amended window. `sketches` are those of its keys that have just changed.

        It is the window's own prior, or else the latest earlier one. A new one is learnt if there is none, or if the
        sketches have more than half as many keys and rows as that prior was learnt from.
        """
        options = FitOptions(**self.options)
        known = self.recent.get(window.start) or stored_prior(store, window, options) or self._nearest(window)
        rows = sum(sketch.rows for sketch in sketches.values())
        if known is None or (2 * len(sketches) > known.keys and 2 * rows > known.rows):
            learnt = self.learner.prior_of(window, evidence_of([*sketches.items()], options), options)
            return self._keep(window, learnt) or known
        return known

    def _nearest(self, window: Window) -> Prior | None:
        """The prior of the latest remembered window before this one, or else the last that was learnt."""
        earlier = [start for start in self.recent if start < window.start]
        return self.recent[max(earlier)] if earlier else self.learner.latest

    def _keep(self, window: Window, prior: Prior | None) -> Prior | None:
        """Remembers a window's prior, if there is one, and returns it."""
        if prior:
            self.recent.pop(window.start, None)
            self.recent = dict([*self.recent.items()][1 - _REMEMBERED :]) | {window.start: prior}
        return prior


def _to_array(_: Any, stored: tuple[list[int], bytes]) -> Any:
    """Decodes a NumPy array from the shape and bytes that `StreamPriors.encode` wrote."""
    return np.frombuffer(stored[1], "<f8").reshape(stored[0])
