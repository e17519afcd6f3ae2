"""Lets a transform learn from the earlier steps of its graph, so that a user need not say a thing twice."""

from __future__ import annotations

from typing import Any

import apache_beam as beam


def upstream(elements: beam.PCollection, attribute: str) -> list[Any]:
    """The values of an attribute in the nearest earlier steps of ours that have it, one for each path to here."""
    found: dict[int, Any] = {}
    waiting, seen = [elements.producer], set()
    while waiting:
        if (step := waiting.pop()) is None or step in seen:
            continue
        seen.add(step)
        if (owner := _owner(step, attribute)) is None:
            waiting += [each.producer for each in reversed(step.inputs)]
        else:
            found[id(owner)] = owner
    return [getattr(owner, attribute) for owner in found.values()]


def _owner(step: Any, attribute: str) -> Any:
    """The step's transform or function, or that of a composite around it, if it is ours and has the attribute."""
    while step is not None:
        for each in (step.transform, *(getattr(step.transform, name, None) for name in ("fn", "_combine_fn"))):
            if any(attribute in vars(kind) and _is_ours(kind) for kind in type(each).__mro__):
                return each
        step = step.parent
    return None


def _is_ours(kind: type) -> bool:
    return kind.__module__.rpartition(".")[0] == __package__
