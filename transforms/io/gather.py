"""Gathers single elements into lists, because decoding a list costs far less than decoding each element alone."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import apache_beam as beam

from sketchfit._input.records import is_batch


class Gather(beam.DoFn):
    """Gathers a bundle's elements into lists. Unlike `BatchElements`, it keeps the oldest element's timestamp."""

    SIZE = 20_000
    _MOST_VALUES = 2**17
    _MOST_BYTES = 4 * 2**20

    def __init__(self, width: int, bytes_of: Callable[[Any], int] | None = None) -> None:
        """Sizes the lists, given the number of features (`width`) and a function for a message's size in bytes.

        A decoded batch keeps its raw elements, in case one must be rejected later, and may be shuffled as one value. To
        limit its size, the lists are shorter if the rows are wide or the messages long.
        """
        self._size, self._bytes_of = min(self.SIZE, self._MOST_VALUES // width), bytes_of

    def start_bundle(self) -> None:
        self._elements: list[Any] = []
        self._oldest = beam.utils.timestamp.MAX_TIMESTAMP
        self._count = self._bytes = 0

    def process(self, element: Any, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        self._elements.append(element)
        self._oldest = min(self._oldest, timestamp)
        self._count += len(element) if is_batch(element) and hasattr(element, "__len__") else 1
        self._bytes += self._bytes_of(element) if self._bytes_of else 0
        if self._count >= self._size or self._bytes >= self._MOST_BYTES:
            yield self._take()

    def finish_bundle(self) -> Iterator[Any]:
        if self._elements:
            yield self._take()

    def _take(self) -> Any:
        gathered = beam.window.GlobalWindows.windowed_value(self._elements, self._oldest)
        self.start_bundle()
        return gathered
