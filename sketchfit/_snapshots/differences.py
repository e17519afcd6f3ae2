"""Compares a run's settings with an earlier run's, to tell whether it may take over that run's results or state."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Container, Mapping
from typing import Any

from sketchfit._regression.options import FitOptions
from sketchfit._snapshots.releases import ADDED_SETTINGS
from sketchfit._snapshots.run_record import RunRecord

MAY_CHANGE = ("precise", "passes", "pilot", "allowed_lateness")  # none of them changes what a model estimates
# These affect only the fit, not the sketches. `shrink_keys` is an exception: it adds a sketch of all keys' rows.
MAY_CHANGE_IN_A_STREAM = (*MAY_CHANGE, *(name for name in vars(FitOptions()) if name != "shrink_keys"))
_LONGEST = 80  # a setting whose JSON is longer goes into a job's state as its beginning and a hash


def difference(earlier: Mapping[str, Any], settings: Mapping[str, Any], may_change: Container[str] = ()) -> str | None:
    """Describes the first three settings that differ, or returns None if none does."""
    assumed = {name: value for name, value in ADDED_SETTINGS.items() if name in settings}
    changes = [
        f"{name} was {json.dumps(old)}, now {json.dumps(settings.get(name))}"
        for name, old in (assumed | dict(earlier)).items()
        if old != settings.get(name) and name not in may_change
    ]
    return "; ".join(changes[:3]) or None


def settings_of_state(record: RunRecord) -> dict[str, Any]:
    """The settings that a stream's state depends on. A long value is cut short, and ends in its hash."""
    # The reading is the facts about the input that decide how a feature's formula is parsed, such as whether `km/h` is
    # a column or a division. No flag sets it, so it is stored under a description.
    reading = record.spec and record.spec.feature_encoding.reading.stored()
    settings = record.settings() | {"the reading of terms": json.loads(json.dumps(reading))}
    return {name: _short(value) for name, value in settings.items() if name not in MAY_CHANGE_IN_A_STREAM}


def _short(value: Any) -> Any:
    """A setting's value as it is or, if its JSON is over `_LONGEST` characters, its beginning and a hash."""
    if len(text := json.dumps(value, sort_keys=True)) <= _LONGEST:
        return value
    return f"{text[: _LONGEST // 2]}... {hashlib.sha256(text.encode()).hexdigest()[:12]}".replace('"', "")
