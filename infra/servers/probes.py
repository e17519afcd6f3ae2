"""Asks a server on loopback, in its own protocol, whether it is ready."""

from __future__ import annotations

import http.client
import socket
import struct
from contextlib import closing

from servers.part import LOOPBACK

_SECONDS = 5


def http_get(port: int, path: str) -> str:
    """The body of a successful answer, or nothing. Unlike urllib, this never goes through a proxy."""
    try:
        with closing(http.client.HTTPConnection(LOOPBACK, port, timeout=_SECONDS)) as connection:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.read().decode() if response.status == 200 else ""
    except (OSError, http.client.HTTPException):
        return ""


def kafka_lists_a_broker(port: int) -> bool:
    metadata = struct.pack(">hhihi", 3, 1, 0, 0, 0)  # Metadata v1: no client id, no topics
    answer = _exchange(port, struct.pack(">i", len(metadata)) + metadata, 12)
    return len(answer) == 12 and struct.unpack(">iii", answer)[2] > 0


def mysql_greets(port: int) -> bool:
    return _exchange(port, b"", 5)[4:] == b"\x0a"  # the version of the protocol, which MariaDB speaks too


def grpc_answers(port: int) -> bool:
    preface = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + bytes([0, 0, 0, 4, 0, 0, 0, 0, 0])
    return _exchange(port, preface, 9)[3:4] == b"\x04"  # a SETTINGS frame


def _exchange(port: int, request: bytes, size: int) -> bytes:
    """Sends a request to a port, and returns the first `size` bytes of the answer, or b"" if that fails."""
    try:
        with socket.create_connection((LOOPBACK, port), _SECONDS) as connection, connection.makefile("rb") as answer:
            connection.sendall(request)
            return answer.read(size)
    except OSError:
        return b""
