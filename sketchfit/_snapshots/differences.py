"""Which of a run's settings must stay the same, for its results or its state to be taken over by another run."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Container, Mapping
from typing import Any

from sketchfit._regression.options import FitOptions
from sketchfit._snapshots.releases import ADDED_SETTINGS
from sketchfit._snapshots.run_record import RunRecord

MAY_CHANGE = ("precise", "passes", "pilot", "allowed_lateness")  # none of them changes what a model estimates
# These affect only the fit, and not the sketches. With `shrink_keys`, all keys get a sketch of their own.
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
    reading = record.spec and record.spec.feature_encoding.reading.stored()
    settings = record.settings() | {"the reading of terms": json.loads(json.dumps(reading))}
    return {name: _short(value) for name, value in settings.items() if name not in MAY_CHANGE_IN_A_STREAM}


def _short(value: Any) -> Any:
    if len(text := json.dumps(value, sort_keys=True)) <= _LONGEST:
        return value
    return f"{text[: _LONGEST // 2]}... {hashlib.sha256(text.encode()).hexdigest()[:12]}".replace('"', "")
