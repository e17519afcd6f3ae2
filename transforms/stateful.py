"""Spares a stateful `DoFn` from naming each of its states and timers in the signature of each of its methods."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from inspect import Parameter, signature
from types import SimpleNamespace
from typing import Any

import apache_beam as beam
from apache_beam.transforms.userstate import StateSpec, TimerSpec

# The engine that runs a stream on one machine (`pipeline/local/`) knows these two timers and this state by name.
ERASE = "erase"
"""A timer that removes deleted rows from the state. Only the local engine sets it, for every key in memory."""
RETENTION = "retention"
"""A timer that ends `--retain`, the time for which a closed window's sketch is kept so that it can be amended.

The local engine moves a key that has no other timer to disk, and fires this one from there.
"""
OLDEST_CHANGE = "oldest_change"
"""State that holds the earliest time at which `--retain` began to run for any of the windows stored with it."""


def with_state(**specs: StateSpec | TimerSpec) -> Callable[[Callable[..., Any]], Any]:
    """Decorates a method that has the keyword parameter `state`, which gets an attribute for each of the `specs`.

    A checkpoint knows a state by the name inside its spec, so renaming an attribute does not break old checkpoints.
    """
    kinds = {
        name: beam.DoFn.TimerParam if isinstance(spec, TimerSpec) else beam.DoFn.StateParam
        for name, spec in specs.items()
    }
    added = [Parameter(name, Parameter.POSITIONAL_OR_KEYWORD, default=kinds[name](specs[name])) for name in specs]

    def decorate(method: Callable[..., Any]) -> Any:
        own = [parameter for parameter in signature(method).parameters.values() if parameter.name != "state"]
        names = [parameter.name for parameter in (*own, *added)]

        @wraps(method)
        def for_beam(*by_place: Any, **given: Any) -> Any:
            given.update(zip(names, by_place, strict=False))
            state = SimpleNamespace(**{name: given.pop(name) for name in specs})
            return method(**given, state=state)

        vars(for_beam)["__signature__"] = signature(method).replace(parameters=[*own, *added])
        return for_beam

    return decorate


KEY: Any = beam.DoFn.KeyParam
TIMESTAMP: Any = beam.DoFn.TimestampParam
