"""The options that choose the sketch and the fit."""

from __future__ import annotations

import argparse
from typing import Any

from sketchfit._events.spec import SIZES
from sketchfit._losses import LOSSES
from sketchfit._regression.options import ESTIMATORS, FitOptions
from sketchfit._snapshots.run_record import among


def add_sketch_arguments(group: argparse._ActionsContainer) -> None:
    add = group.add_argument
    add("--buckets", metavar="N", type=int, help="in each level of each table (default: grows with the features)")
    add("--copies", metavar="S", type=int, default=3, help="buckets to which a row is added (default: 3)")
    add("--level_ratio", metavar="B", type=int, default=4, help="how much thinner each level is (default: 4)")
    add("--seed", metavar="N", type=int, default=0, help="of the hash that places rows (default: 0)")


def add_fit_arguments(group: argparse._ActionsContainer) -> None:
    """An option that is not given is None."""
    add = group.add_argument
    add("--loss", choices=LOSSES, help="what the fit minimises (default: logistic)")
    add("--quantile", metavar="Q", type=float, help="for --loss quantile, such as 0.9")
    add("--power", metavar="P", type=float, help="for --loss tweedie, between 1 and 2")
    add("--variance_penalty", metavar="X", type=float, help="on the variance of the logistic losses (default: 0)")
    add("--l2", metavar="X", type=float, help="a ridge on the coefficients (default: 0)")
    add("--lasso", metavar="X", type=float, help="a penalty that sets weak coefficients to 0 (default: 0)")
    add("--standardize", action=argparse.BooleanOptionalAction, help="penalise features as if they had unit variance")
    add("--robust_errors", action=argparse.BooleanOptionalAction, help="standard errors by the sandwich estimator")
    add("--estimator", choices=ESTIMATORS, help="how the sketch is read (default: recover)")
    add("--levels", metavar="N", type=int, help="for --estimator paper, hashed levels to use (default: 1)")
    add("--ky_fan", metavar="SHARE", type=float, help="for --estimator paper, count only each level's largest buckets")
    add(
        "--random_shift",
        action=argparse.BooleanOptionalAction,
        help="for --estimator paper, fold level 0 to a random size",
    )


def given_fit_options(args: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name, value in among(vars(args), FitOptions).items() if value is not None}


def size_settings(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in SIZES}
