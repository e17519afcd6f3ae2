"""Checks the keywords that a public call passes on, so that an unknown one is not blamed on an inner call."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

from sketchfit._base.errors import InputError

_OF_OTHER_LIBRARIES = {
    **dict.fromkeys(
        ("alpha", "C", "penalty", "ridge", "l1", "l1_ratio"), "the penalties of a fit are `l2` and `lasso`"
    ),
    **dict.fromkeys(("sample_weight", "weights"), "weights are a column, which `weight_field` names"),
    "family": "the kind of model is its `loss`",
    "cov_type": "other standard errors come with `robust_errors=True`, or with a `cluster_field`",
}


class UnknownKeyword(InputError, TypeError):
    """A keyword that a call does not take. It is a `TypeError` too, as Python's own complaint is."""


def arguments_of(call: Callable[..., Any]) -> tuple[str, ...]:
    return tuple(inspect.signature(call).parameters)


def require_known(
    call: str, given: Iterable[str], known: Collection[str], advice: Mapping[str, str] | None = None, **owners: Any
) -> None:
    """Raises an error for a keyword that is not `known`.

    The error has the `advice` for that keyword, or names the one among `owners` that takes it, or a similar keyword.
    """
    for name in (name for name in given if name not in known):
        public = [each for each in known if not each.startswith("_")]
        cures = [
            (_OF_OTHER_LIBRARIES | dict(advice or {})).get(name),
            *(f"it is an argument of `{title}`" for title, owner in owners.items() if name in arguments_of(owner)),
            *(f"did you mean `{each}`?" for each in difflib.get_close_matches(str(name), public, n=1, cutoff=0.7)),
            f"the keywords are {', '.join(public)}",
        ]
        raise UnknownKeyword(f"{call} got an unexpected keyword argument {name!r}: {next(filter(None, cures))}")
