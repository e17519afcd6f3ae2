"""The losses, one in each module. The module is named like its loss, and needs only NumPy.

## Losses

<!-- table: losses -->
"""

from __future__ import annotations

import pkgutil
from collections.abc import Mapping
from dataclasses import fields
from importlib import import_module
from typing import Any

from sketchfit._base.errors import InputError
from sketchfit._losses._interface import LOSSES, Loss, SmoothLoss

__all__ = ["LOSSES", "Loss", "SmoothLoss", "loss_kind", "loss_named", "losses_for"]

for _module in pkgutil.iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")


def loss_kind(name: str) -> type[Loss]:
    """The class of the loss with this name. Raises `InputError` if there is none."""
    if not isinstance(name, str) or name not in LOSSES:
        raise InputError(f"the loss {name!r} is not among this release's ({', '.join(LOSSES)}): upgrade sketchfit")
    return LOSSES[name]


def loss_named(name: str, options: Mapping[str, Any]) -> Loss:
    """The loss with this name, with its parameters taken from a fit's options, as `model.json` has them."""
    return (kind := loss_kind(name))(**{each.name: options[each.name] for each in fields(kind)})


def losses_for(has_classes: bool) -> str:
    """Lists, for a message, the losses that suit a sketch with or without classes, such as "logistic loss"."""
    *others, last = (name for name, kind in LOSSES.items() if kind.has_classes == has_classes and not kind.has_trials)
    return f"{', '.join(others)}{' and ' * bool(others)}{last} loss"
