"""A warning that is repeated for as long as its cause lasts, without filling the log."""

from __future__ import annotations

from dataclasses import dataclass, field

from sketchfit._base.times import SECOND, now


@dataclass
class Reminders:
    """Limits how often the warning on each subject is logged."""

    pause: int = 60 * SECOND
    _told: dict[str, int] = field(default_factory=dict)  # when each subject was last warned about

    def is_due(self, about: str) -> bool:
        """Whether to warn about this subject now: the first time, and then once in each `pause`."""
        if due := about not in self._told or now() >= self._told[about] + self.pause:
            self._told[about] = now()
        return due

    def forget(self, about: str) -> bool:
        """Resets a subject whose cause has ended. Returns whether it had been warned about."""
        return self._told.pop(about, None) is not None
