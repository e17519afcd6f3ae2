"""Reads a Pub/Sub subscription through Google's client, which extends each message's lease until we acknowledge it."""

from __future__ import annotations

import logging
import queue
import time
from contextlib import suppress
from typing import Any

import numpy as np

from transforms.errors import InputError, SketchfitError
from transforms.events.batch import Messages
from transforms.sources.address import PubSubAddress, require_client

LEASE_SECONDS = 10
"""The shortest that the service allows: after a crash, unacknowledged messages come back this soon."""

_BATCH = 20_000
_OUTSTANDING = {"max_messages": 100_000, "max_bytes": 256 * 2**20}
_CONNECT_SECONDS, _PROBE_SECONDS = 10.0, 3.0

_LOG = logging.getLogger(__name__)


def open_client(address: PubSubAddress, kind: str, **options: Any) -> Any:
    library = require_client(address)
    from google.auth.exceptions import DefaultCredentialsError

    try:
        return getattr(library, kind)(**options)
    except DefaultCredentialsError:
        raise InputError(
            f"no credentials for {address}: run `gcloud auth application-default login`, "
            "or set GOOGLE_APPLICATION_CREDENTIALS or PUBSUB_EMULATOR_HOST"
        ) from None


class PubSubReader:
    def __init__(self, address: PubSubAddress, patient: bool) -> None:
        """A `patient` reader waits for a service that is away at the start."""
        self.name = address.path
        self.reachable = True
        self._client = open_client(address, "SubscriberClient")
        self._next_probe = 0.0
        if (fault := self._probe(_CONNECT_SECONDS)) and not patient:
            raise InputError(fault)
        self._arrived: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._held: list[Any] = []
        leases = {"min_duration_per_lease_extension": LEASE_SECONDS, "max_duration_per_lease_extension": LEASE_SECONDS}
        flow = require_client(address).types.FlowControl(**_OUTSTANDING, **leases)
        self._stream = self._client.subscribe(self.name, self._arrived.put, flow_control=flow)

    def poll(self, timeout: float) -> Messages:
        """What has arrived, in no order. Its times are those of publication."""
        if self._stream.done():
            raise SketchfitError(f"cannot read {self.name}: {self._stream.exception()}")
        if self._arrived.qsize() < _BATCH:
            time.sleep(timeout)
        messages = [self._arrived.get() for _ in range(min(self._arrived.qsize(), _BATCH))]
        self._held += messages
        if not messages and time.monotonic() >= self._next_probe:
            self._watch()
        times = np.array([round(message.publish_time.timestamp() * 1e6) for message in messages], np.int64)
        return Messages(self.name, [m.data for m in messages], [m.message_id for m in messages], times)

    def acknowledge(self) -> None:
        """Acknowledges all that `poll` has returned."""
        for message in self._held:
            message.ack()
        self._held = []

    def close(self) -> None:
        self._stream.cancel()
        with suppress(TimeoutError):
            self._stream.exception(_PROBE_SECONDS)  # waits for the acknowledgements to leave
        self._client.close()

    def _watch(self) -> None:
        """The client retries in silence, so ask whether the service is there."""
        fault = self._probe(_PROBE_SECONDS)
        if fault and self.reachable:
            _LOG.warning("%s; waiting for it", fault)
        elif not fault and not self.reachable:
            _LOG.warning("Pub/Sub answers again")
        self.reachable = not fault

    def _probe(self, timeout: float) -> str | None:
        from google.api_core import exceptions

        try:
            self._client.get_subscription(subscription=self.name, retry=None, timeout=timeout)
        except exceptions.NotFound:
            raise InputError(f"the subscription {self.name} does not exist") from None
        except exceptions.PermissionDenied:
            pass  # an answer all the same: the subscriber role may pull, but not describe
        except exceptions.GoogleAPIError as error:
            return f"cannot reach Pub/Sub for {self.name}: {error}"
        finally:
            self._next_probe = time.monotonic() + _PROBE_SECONDS
        return None
