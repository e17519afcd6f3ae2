"""Makes a bundle fail if the runner has refused to store its state. Beam 2.77 would go on as if it had."""

from __future__ import annotations

from functools import cache
from typing import Any

import apache_beam as beam
from apache_beam.runners.worker.bundle_processor import SynchronousBagRuntimeState

from sketchfit._base.errors import SketchfitError


@cache
def check_state_writes() -> None:
    """Patches Beam 2.77 for the whole process, so only the command's workers call it."""
    if beam.__version__.startswith("2.77."):
        SynchronousBagRuntimeState.commit = _commit


def _commit(bag: Any) -> None:
    """Writes the changes of a bag state to the runner, and raises if it refuses. Beam stores all our state in bags."""
    handler, key = bag._state_handler, bag._state_key
    requests = [handler.clear(key)] if bag._cleared else []
    if bag._added_elements:
        requests.append(handler.extend(key, bag._value_coder.get_impl(), bag._added_elements))
    for answer in (request.get() for request in requests):
        if answer is not None and answer.error:
            raise SketchfitError(f"the runner did not store a step's state: {answer.error}")
