"""Checks the keyword arguments of public calls, so that the error for an unknown one suggests a fix."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import wraps
from typing import Any, TypeVar

from sketchfit._base.errors import InputError

Class = TypeVar("Class", bound=type)
Advice = Mapping[str, str]
"""Maps a wrong keyword to the hint that its error gives."""

# Hints for keywords that users know from scikit-learn, statsmodels and the like.
_OF_OTHER_LIBRARIES = {
    **dict.fromkeys(
        ("alpha", "C", "penalty", "ridge", "l1", "l1_ratio"), "the penalties of a fit are `l2` and `lasso`"
    ),
    **dict.fromkeys(("sample_weight", "weights"), "weights are a column, which `weight_field` names"),
    "family": "the kind of model is its `loss`",
    "cov_type": "other standard errors come with `robust_errors=True`, or with a `cluster_field`",
}
IN_BEAM = {
    **dict.fromkeys(("precise", "passes", "pilot"), "for a precise fit, give `SketchWindows` `precise=True`"),
    **dict.fromkeys(("buckets", "copies", "level_ratio", "seed"), "give it to `SketchFn` or `shape_for`"),
    "window": "the length of a window is the `size` of `Windows`",
    "window_timezone": "it is the `timezone` of `Windows`",
}
"""Hints for the command's flags that have another name, or belong to another class, in a Beam job."""


class UnknownKeyword(InputError, TypeError):
    """A keyword that a call does not take. It is also a `TypeError`, which Python itself would raise."""


def arguments_of(call: Callable[..., Any]) -> tuple[str, ...]:
    return tuple(inspect.signature(call).parameters)


def belonging_to(call: Callable[..., Any], title: str = "") -> dict[str, str]:
    """A hint for each argument of `call`, which says that the keyword belongs to that call."""
    return dict.fromkeys(arguments_of(call), f"it is an argument of `{title or call.__name__}`")


def require_known(call: str, given: Iterable[str], known: Collection[str], advice: Advice) -> None:
    """Raises an error for a keyword that is not `known`, with the `advice` for it, or else with a similar keyword."""
    for name in (name for name in given if name not in known):
        public = [each for each in known if not each.startswith("_")]
        cures = [
            advice.get(name),
            _OF_OTHER_LIBRARIES.get(name),
            *(f"did you mean `{each}`?" for each in difflib.get_close_matches(str(name), public, n=1, cutoff=0.7)),
            f"the keywords are {', '.join(public)}",
        ]
        raise UnknownKeyword(f"{call} got an unexpected keyword argument {name!r}: {next(filter(None, cures))}")


def checks_keywords(advice: Advice) -> Callable[[Class], Class]:
    """A class decorator that checks the constructor's keywords with `require_known`."""

    def decorate(kind: Any) -> Any:
        initialise, known = kind.__init__, dict.fromkeys(arguments_of(kind))

        @wraps(initialise)
        def checked(self: Any, /, *arguments: Any, **keywords: Any) -> None:
            if not keywords.keys() <= known.keys():
                require_known(kind.__name__, keywords, known, advice)
            initialise(self, *arguments, **keywords)

        vars(checked)["__signature__"] = inspect.signature(initialise)  # Beam's `getfullargspec` does not unwrap
        kind.__init__ = checked
        return kind

    return decorate
