"""The options that choose the sketch and the fit."""

from __future__ import annotations

import argparse
from typing import Any

from pipeline.options.parser import add_flags
from sketchfit._base.options import declarations
from sketchfit._events.spec import SIZES
from sketchfit._regression.options import READING, FitOptions
from sketchfit._snapshots.run_record import among


def add_sketch_arguments(group: argparse._ActionsContainer) -> None:
    add = group.add_argument
    add("--buckets", metavar="N", type=int, help="in each level of each table (default: grows with the features)")
    add("--copies", metavar="S", type=int, default=3, help="buckets to which a row is added (default: 3)")
    add("--level_ratio", metavar="B", type=int, default=4, help="how much thinner each level is (default: 4)")
    add("--seed", metavar="N", type=int, default=0, help="of the hash that places rows (default: 0)")


def add_fit_arguments(group: argparse._ActionsContainer) -> None:
    """An option that is not given is None."""
    for section in ("", READING):
        add_flags(group, declarations(FitOptions), section, has_defaults=False)


def given_fit_options(args: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name, value in among(vars(args), FitOptions).items() if value is not None}


def size_settings(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in SIZES}
