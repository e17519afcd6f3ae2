"""Checks and converts the arguments of the public transforms.

Each transform takes a plain mapping in place of one of our classes, because that is all that Beam YAML can give it.
"""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Mapping
from typing import Any, TypeVar

import apache_beam as beam

from sketchfit._base.errors import InputError
from sketchfit._base.keywords import IN_BEAM, arguments_of, belonging_to, require_known
from sketchfit._base.windows import Windows
from sketchfit._events.spec import SIZES, EventSpec, shape_for
from sketchfit._regression.options import FitOptions
from sketchfit._sketch.shape import Shape

Options = TypeVar("Options")

ADVICE = belonging_to(Windows) | belonging_to(EventSpec) | belonging_to(FitOptions) | IN_BEAM
"""For each keyword that a transform does not take, the advice on where it belongs. Error messages quote it."""


def as_instance(kind: type[Options], given: Options | Mapping[str, Any], call: str = "") -> Options:
    """Returns `given` as a `kind`, building it if it is a mapping of arguments. `call` is a name for error messages."""
    if isinstance(given, kind):
        return given
    if not isinstance(given, Mapping):
        raise InputError(f"expected a {kind.__name__} or a mapping of its arguments, not {given!r}")
    require_known(call or kind.__name__, given, arguments_of(kind), ADVICE)
    try:
        inspect.signature(kind).bind(**given)
    except TypeError as error:
        raise InputError(f"the arguments of {kind.__name__} are wrong: {error}") from None
    return kind(**given)


def spec_and_shape(
    call: str, given: Shape | EventSpec | Mapping[str, Any], /, **sizes: Any
) -> tuple[EventSpec | None, Shape]:
    """Returns the spec, if there is one, and the sketch's shape, from a `Shape`, an `EventSpec` or a mapping.

    A spec says how to read events, and a shape is a sketch's columns, sizes and seed. A mapping holds the arguments of
    `EventSpec`, and any of the sizes, such as `buckets`. `call` is the transform's name, for error messages.
    """
    require_known(call, sizes, (*SIZES, "robust_errors", "output"), ADVICE)
    if isinstance(given, Shape):
        if sizes:
            raise InputError(f"a Shape has its own {', '.join(sizes)}: give sizes to the Shape, and not beside it")
        return None, given
    if isinstance(given, Mapping):
        require_known(f"the spec of {call}", given, (*arguments_of(EventSpec), *SIZES), ADVICE)
        sizes |= {name: given[name] for name in SIZES if name in given}
        given = {name: value for name, value in given.items() if name not in SIZES}
    (spec := as_instance(EventSpec, given)).require_features()
    return spec, shape_for(spec, **sizes)


def in_global_window(elements: beam.PCollection) -> beam.PCollection:
    """Moves elements to the global window, for transforms that make their own windows. Warns if they had others."""
    if not isinstance(own := elements.windowing.windowfn, beam.window.GlobalWindows):
        warnings.warn(
            f"SketchWindows makes windows from the events' own times, and ignores the input's {type(own).__name__}. "
            "To keep those, use CombinePerKey(SketchFn(spec)) in place of DecodeEvents and SketchWindows",
            stacklevel=2,
        )
    return elements | beam.WindowInto(beam.window.GlobalWindows())
