"""Starts, checks and stops one process of a local server."""

from __future__ import annotations

import fcntl
import os
import shutil
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from servers.host import ServerError, home

LOOPBACK = "127.0.0.1"
_START_SECONDS = 180
_STOP_SECONDS = 20


@dataclass(frozen=True)
class Part:
    """One process of a server. `prepare` fills its folder and returns its command; `answers` says if it is ready."""

    name: str
    ports: Sequence[int]
    prepare: Callable[[Path], Sequence[str | Path]]
    answers: Callable[[], bool]
    stop_signal: signal.Signals = signal.SIGKILL  # its data is deleted next, so there is nothing to save
    run_as: dict[str, Any] = field(default_factory=dict)

    @property
    def folder(self) -> Path:
        return home() / self.name

    @property
    def log(self) -> Path:
        return home() / f"{self.name}.log"

    @property
    def _pid_file(self) -> Path:
        return home() / f"{self.name}.pid"

    def pid(self) -> int | None:
        """The id of the running process, or None.

        The process holds a lock on its pid file, so another process that later gets the same id is not mistaken for it.
        """
        with suppress(FileNotFoundError), self._pid_file.open() as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                return int(file.read() or 0) or None
        return None

    def state(self) -> str:
        """One of "up", "not answering", "dead" (started, but no longer running) and "down"."""
        if self.pid():
            return "up" if self.answers() else "not answering"
        return "dead" if self._pid_file.exists() else "down"

    def check_ports(self) -> None:
        for port in self.ports:
            if not _wait(lambda port=port: _is_free(port), 2):  # type: ignore[misc]
                raise ServerError(f"port {port}, which {self.name} needs, is busy: stop the program that listens on it")

    def start(self) -> None:
        self.folder.mkdir(mode=0o700, exist_ok=True)
        command = self.prepare(self.folder)
        with self._pid_file.open("w") as lock, self.log.open("a") as log:
            fcntl.flock(lock, fcntl.LOCK_EX)
            process = subprocess.Popen(
                command,
                cwd=self.folder,
                env=os.environ | {"NO_GCE_CHECK": "true"},  # or Google's libraries look for a metadata server
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=[lock.fileno()],
                start_new_session=True,
                **self.run_as,
            )
            lock.write(str(process.pid))

    def await_answer(self) -> None:
        """Waits until the process is ready. If it ends or takes too long, raises an error with the end of its log."""
        settled = _wait(lambda: not self.pid() or self.answers(), _START_SECONDS)
        if not (settled and self.pid()):
            fate = "ended" if settled else f"did not answer in {_START_SECONDS} s"
            tail = "\n".join(self.log.read_text(errors="replace").splitlines()[-15:])
            raise ServerError(f"{self.name} {fate}. The end of {self.log}:\n{tail}")

    def send(self, number: signal.Signals) -> bool:
        """Sends the process a signal, waits, and returns whether it has ended."""
        if pid := self.pid():
            with suppress(ProcessLookupError):
                os.kill(pid, number)
        return _wait(lambda: not self.pid(), _STOP_SECONDS)

    def remove(self) -> None:
        """Ends the process and deletes its data and log."""
        if not (self.send(self.stop_signal) or self.send(signal.SIGKILL)):
            raise ServerError(f"{self.name} (process {self.pid()}) does not end")
        shutil.rmtree(self.folder, ignore_errors=True)
        self._pid_file.unlink(missing_ok=True)
        self.log.unlink(missing_ok=True)


def _is_free(port: int) -> bool:
    try:
        socket.create_server((LOOPBACK, port)).close()
    except OSError:
        return False
    return True


def _wait(condition: Callable[[], bool], seconds: float) -> bool:
    """Waits up to this many seconds for a condition, and returns whether it came true."""
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.2)
    return True
