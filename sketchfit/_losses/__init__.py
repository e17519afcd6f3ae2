"""The losses. Each module of this folder defines one, and is named like it. They need only NumPy."""

from __future__ import annotations

import pkgutil
from collections.abc import Mapping
from dataclasses import fields
from importlib import import_module
from typing import Any

from sketchfit._base.errors import InputError
from sketchfit._losses._interface import LOSSES, Loss, SmoothLoss

__all__ = ["LOSSES", "Loss", "SmoothLoss", "loss_kind", "loss_named", "served_by"]

for _module in pkgutil.iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")


def loss_kind(name: str) -> type[Loss]:
    if not isinstance(name, str) or name not in LOSSES:
        raise InputError(f"the loss {name!r} is not among this release's ({', '.join(LOSSES)}): upgrade sketchfit")
    return LOSSES[name]


def loss_named(name: str, options: Mapping[str, Any]) -> Loss:
    """`options` are those of a fit, as `model.json` has them."""
    return (kind := loss_kind(name))(**{each.name: options[each.name] for each in fields(kind)})


def served_by(has_classes: bool) -> str:
    """In words, the losses that a sketch without trials can be fitted with."""
    *others, last = (name for name, kind in LOSSES.items() if kind.has_classes == has_classes and not kind.has_trials)
    return f"{', '.join(others)}{' and ' * bool(others)}{last} loss"
