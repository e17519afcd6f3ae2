"""Publishes snapshots to a topic."""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import Any

import apache_beam as beam

from sketchfit._snapshots.document import Document, window_of
from sketchfit._snapshots.layout import folder_of
from transforms.io.address import Address
from transforms.io.publishers import open_publisher


class PublishFn(beam.DoFn):
    """Sends each stored snapshot as JSON, at least once. Its key is its folder, so a compacted topic keeps the last."""

    def __init__(self, address: Address, kafka_config: str | None = None) -> None:
        self._address, self._kafka_config = address, kafka_config

    def setup(self) -> None:
        self._publisher = open_publisher(self._address, self._kafka_config)

    def process(self, document: Document) -> Iterable[Any]:
        self._publisher.send(json.dumps(document).encode(), folder_of(document["key"], window_of(document)))
        return ()

    def finish_bundle(self) -> None:
        self._publisher.flush()
