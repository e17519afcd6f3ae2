"""Notices when a source answers but its messages do not come, and tells the log and the metrics."""

from __future__ import annotations

import logging
from collections.abc import Mapping

from sketchfit._base.reminders import Reminders
from sketchfit._base.times import MILLISECOND, SECOND, now
from transforms import metrics

PATIENCE = 60 * SECOND
"""How long a partition must be stuck before it is reported as stalled."""
_LONGEST_PAUSE = 5 * SECOND  # a longer gap between polls means that the later steps are slow, and not the source

_LOG = logging.getLogger(__name__)


class Stalls:
    """Times how long each partition has been stuck, and reports those that have been for a minute."""

    def __init__(self) -> None:
        self._waited: dict[str, int] = {}
        self._reminders, self._noted_at = Reminders(), now()

    def note(self, stuck: Mapping[str, str], share: float = 1.0) -> None:
        """Notes the partitions that should have advanced in a poll and did not, each with its likely cause.

        The fraction `share` of the time since the last poll is added to each one's wait. A busy reader passes less than
        1, because a partition may then only be waiting for its turn.
        """
        passed, self._noted_at = round(share * min(max(now() - self._noted_at, 0), _LONGEST_PAUSE)), now()
        for name in self._waited.keys() - stuck.keys():
            metrics.STALLS.pop(name, None)
            if self._reminders.forget(name):
                _LOG.warning("%s is no longer stalled", name)
        self._waited = {name: self._waited.get(name, -passed) + passed for name in stuck}
        stalled = {name: waited for name, waited in self._waited.items() if waited >= PATIENCE}
        for name, waited in stalled.items():
            metrics.STALLS[name] = f"{name} has been stalled for {waited // SECOND} s: {stuck[name]}"
            if self._reminders.is_due(name):
                _LOG.warning("%s", metrics.STALLS[name])
        metrics.STALLED_MS.set(max(stalled.values(), default=0) // MILLISECOND)
