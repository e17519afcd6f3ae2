"""What the transforms accept in place of our classes: plain mappings, which is all that Beam YAML can give them."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Mapping
from typing import Any, TypeVar

import apache_beam as beam

from sketchfit._base.errors import InputError
from sketchfit._base.keywords import arguments_of, require_known
from sketchfit._base.windows import Windows
from sketchfit._events.spec import SIZES, EventSpec, shape_for
from sketchfit._regression.options import FitOptions
from sketchfit._sketch.shape import Shape

Options = TypeVar("Options")

_OWNERS: dict[str, Any] = {
    "EventSpec": EventSpec,
    "FitOptions": FitOptions,
    "Windows": Windows,
    "advice": {
        **dict.fromkeys(("precise", "passes", "pilot"), "for a precise fit, give `SketchWindows` `precise=True`"),
        **dict.fromkeys(SIZES, "give it to `SketchFn` or `shape_for`"),
        "window": "the length of a window is the `size` of `Windows`",
        "window_timezone": "it is the `timezone` of `Windows`",
    },
}


def made(kind: type[Options], given: Options | Mapping[str, Any], call: str = "") -> Options:
    """A mapping holds the arguments of `kind`. `call` names what it was given to."""
    if isinstance(given, kind):
        return given
    if not isinstance(given, Mapping):
        raise InputError(f"expected a {kind.__name__} or a mapping of its arguments, not {given!r}")
    require_known(call or kind.__name__, given, arguments_of(kind), **_OWNERS)
    try:
        inspect.signature(kind).bind(**given)
    except TypeError as error:
        raise InputError(f"the arguments of {kind.__name__} are wrong: {error}") from None
    return kind(**given)


def spec_and_shape(
    call: str, given: Shape | EventSpec | Mapping[str, Any], /, **sizes: Any
) -> tuple[EventSpec | None, Shape]:
    """A mapping holds the arguments of `EventSpec`, and any of the sketch's own."""
    require_known(call, sizes, (*SIZES, "robust_errors", "output"), **_OWNERS)
    if isinstance(given, Shape):
        if sizes:
            raise InputError(f"a Shape has its own {', '.join(sizes)}")
        return None, given
    if isinstance(given, Mapping):
        require_known(f"the spec of {call}", given, (*arguments_of(EventSpec), *SIZES), **_OWNERS)
        sizes |= {name: given[name] for name in SIZES if name in given}
        given = {name: value for name, value in given.items() if name not in SIZES}
    (spec := made(EventSpec, given)).require_features()
    return spec, shape_for(spec, **sizes)


def in_global_window(elements: beam.PCollection) -> beam.PCollection:
    """For the transforms that make their own windows."""
    if not isinstance(own := elements.windowing.windowfn, beam.window.GlobalWindows):
        warnings.warn(
            f"SketchWindows makes windows from the events' own times, and ignores the input's {type(own).__name__}. "
            "To keep those, use CombinePerKey(SketchFn(spec)) in place of DecodeEvents and SketchWindows",
            stacklevel=2,
        )
    return elements | beam.WindowInto(beam.window.GlobalWindows())
