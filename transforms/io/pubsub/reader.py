"""Reads a Pub/Sub subscription through Google's client, and extends each message's lease until it is acknowledged.

A lease is the time for which the service waits before it delivers a message again. The reader pulls in batches. A
streaming pull would cost a Python callback for each message, and after a crash Google's Pub/Sub emulator would go on
sending messages to the dead connection.
"""

from __future__ import annotations

import logging
import math
import queue
import threading
import time
from importlib import import_module
from typing import Any

import numpy as np

from sketchfit._base.errors import InputError, SketchfitError
from sketchfit._base.reminders import Reminders
from sketchfit._events.batch import Messages
from transforms.io.address import PubSubAddress, require_client
from transforms.io.stalls import Stalls

LEASE_SECONDS = 10
"""The shortest lease that the service allows. After a crash, unacknowledged messages come back this soon."""

_PER_REQUEST = 1_000  # the service's limit
_WAITING_REQUESTS = 20  # how many answers to pulls may wait for `poll`
_CONNECT_SECONDS, _PROBE_SECONDS, _PULL_SECONDS = 10.0, 3.0, 120.0

_LOG = logging.getLogger(__name__)


def open_client(address: PubSubAddress, kind: str, **options: Any) -> Any:
    """Opens Google's `SubscriberClient` or `PublisherClient`, as `kind` says."""
    library = require_client(address)
    from google.auth.exceptions import DefaultCredentialsError

    try:
        return getattr(library, kind)(**options)
    except DefaultCredentialsError:
        raise InputError(
            f"no credentials for {address}: run `gcloud auth application-default login`, "
            "or set GOOGLE_APPLICATION_CREDENTIALS or PUBSUB_EMULATOR_HOST"
        ) from None


def check_subscription(address: PubSubAddress) -> None:
    """Raises an error if the subscription does not answer. It pulls nothing."""
    with open_client(address, "SubscriberClient") as client:
        if isinstance(answer := _describe(client, address.path, _CONNECT_SECONDS), str):
            raise InputError(answer)


def _describe(client: Any, name: str, timeout: float) -> Any:
    """Asks the service about a subscription.

    Returns the subscription, or None if this account may not see it, or a sentence on why the service does not answer.
    """
    errors = import_module("google.api_core.exceptions")
    try:
        return client.get_subscription(subscription=name, retry=None, timeout=timeout)
    except errors.NotFound:
        raise InputError(f"the subscription {name} does not exist") from None
    except errors.PermissionDenied:
        return None  # the service did answer; the subscriber role may pull messages, but not see the settings
    except errors.GoogleAPIError as error:
        return f"cannot reach Pub/Sub for {name}: {error}"


class PubSubReader:
    """Pulls a subscription's messages in one thread, and extends their leases in another."""

    def __init__(self, address: PubSubAddress, patient: bool) -> None:
        """Connects and starts to pull. If the service is away, a `patient` reader waits, and any other raises."""
        self.name, self._address = address.path, address
        self.reachable = True
        self.holds_ordered = False
        """Whether some unacknowledged message has an ordering key, and so keeps that key's next ones back."""
        self._ordered, self._reminders = True, Reminders()  # assumes ordered delivery until `_probe` learns otherwise
        self.first_lease = LEASE_SECONDS
        """The subscription's own acknowledgement deadline in seconds, which holds until the first extension."""
        self._client = open_client(address, "SubscriberClient")
        self._errors = import_module("google.api_core.exceptions")
        self._next_probe = 0.0
        if (fault := self._probe(_CONNECT_SECONDS)) and not patient:
            raise InputError(fault)
        self._arrived: queue.Queue[Any] = queue.Queue(_WAITING_REQUESTS)
        self._leased: set[str] = set()
        self._returned: list[str] = []
        self._stalls, self._failure = Stalls(), (-math.inf, "")
        """When a pull last failed, and why."""
        self._closed, self._poll_now = threading.Event(), threading.Event()
        threading.Thread(target=self._pull, daemon=True).start()
        self._extender = threading.Thread(target=self._extend_leases, daemon=True)
        self._extender.start()

    def poll(self, timeout: float) -> Messages:
        """The messages that have arrived, in no order, with their publish times."""
        if not self._arrived.full():
            self._poll_now.wait(timeout)
        self._poll_now.clear()
        received: list[Any] = []
        for _ in range(self._arrived.qsize()):
            if isinstance(answer := self._arrived.get(), Exception):
                raise SketchfitError(f"cannot read {self.name}: {answer}")
            received += answer
        self._returned += [each.ack_id for each in received]
        if not received and time.monotonic() >= self._next_probe:
            self._watch()
        failed_at, failure = self._failure
        is_failing = not received and self.reachable and time.monotonic() < failed_at + _CONNECT_SECONDS
        self._stalls.note({self.name: failure} if is_failing else {})
        messages = [each.message for each in received]
        self.holds_ordered |= self._ordered and any(message.ordering_key for message in messages)
        times = np.array([message.publish_time.ToMicroseconds() for message in messages], np.int64)
        return Messages(self.name, [m.data for m in messages], [m.message_id for m in messages], times)

    def acknowledge(self) -> None:
        """Acknowledges all messages that `poll` has returned. If that fails, they come again as redeliveries."""
        returned, self._returned, self.holds_ordered = self._returned, [], False
        self._leased.difference_update(returned)
        if (failure := self._request(self._client.acknowledge, returned)) and self._reminders.is_due("acknowledge"):
            _LOG.warning("cannot acknowledge messages of %s, so they will come again: %s", self.name, failure)

    def close(self) -> None:
        """Stops pulling, and hands the unacknowledged messages back to the service."""
        self._closed.set()
        self._client.close()  # first, or its waiting pull would take what is handed back, and hold it for a lease
        self._extender.join()
        if self._leased:
            with open_client(self._address, "SubscriberClient") as client:
                self._request(client.modify_ack_deadline, list(self._leased), ack_deadline_seconds=0)

    def _pull(self) -> None:
        errors = self._errors
        while not self._closed.is_set():
            try:
                answer = self._client.pull(
                    subscription=self.name, max_messages=_PER_REQUEST, retry=None, timeout=_PULL_SECONDS
                )
            except errors.DeadlineExceeded:  # the subscription is silent
                self._closed.wait(1)
            except (errors.ServerError, errors.TooManyRequests, errors.Aborted, errors.Cancelled) as error:
                self._failure = time.monotonic(), f"every pull fails ({error})"
                self._closed.wait(1)
            except Exception as error:  # noqa: BLE001 - `poll` raises it; a thread that just ended would look like silence
                self._arrived.put(error)
                return
            else:
                if received := type(answer).pb(answer).received_messages:
                    self._leased.update([each.ack_id for each in received])
                    self._arrived.put(received)
                    if self._ordered and len(received) == _PER_REQUEST and received[0].message.ordering_key:
                        self._poll_now.set()  # no more of this key comes until these are acknowledged
                else:
                    self._closed.wait(0.05)

    def _extend_leases(self) -> None:
        while not self._closed.wait(LEASE_SECONDS / 3):
            self._request(self._client.modify_ack_deadline, list(self._leased), ack_deadline_seconds=LEASE_SECONDS)

    def _request(self, call: Any, ack_ids: list[str], **fields: int) -> str:
        """Makes a call for these ack ids, a thousand at a time. Returns why it failed, or "" if it did not."""
        try:
            for start in range(0, len(ack_ids), _PER_REQUEST):
                some = ack_ids[start : start + _PER_REQUEST]
                call(subscription=self.name, ack_ids=some, retry=None, timeout=_PROBE_SECONDS, **fields)
        except (self._errors.GoogleAPIError, ValueError) as error:  # the latter from a channel that has been closed
            return str(error)
        return ""

    def _watch(self) -> None:
        """Checks that the service answers, and logs any change. A pull cannot tell an outage from a quiet topic."""
        fault = self._probe(_PROBE_SECONDS)
        if fault and self._reminders.is_due("away"):
            _LOG.warning("%s; waiting for it", fault)
        elif not fault and self._reminders.forget("away"):
            _LOG.warning("Pub/Sub answers again")
        self.reachable = not fault

    def _probe(self, timeout: float) -> str | None:
        """Reads the subscription's settings. Returns why the service does not answer, or None if it does."""
        answer = _describe(self._client, self.name, timeout)
        self._next_probe = time.monotonic() + _PROBE_SECONDS
        if answer is None or isinstance(answer, str):
            return answer
        self.first_lease, self._ordered = answer.ack_deadline_seconds, answer.enable_message_ordering
        return None
