"""The command that follows a workload's topic, on this machine or on Flink."""

import multiprocessing
import os
import sys
import uuid
from contextlib import ExitStack

from pipeline.cli import main
from tests.integration.servers import KAFKA_FOLDER, ON_FLINK, FlinkJob, infra
from tests.scenarios import Running

# A fork of a process that has imported everything starts in a fraction of the time.
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload([__name__, "pipeline.run", "pipeline.local.loop"])


def _run(log, flags):
    with open(log, "a") as file:
        os.dup2(file.fileno(), sys.stdout.fileno())
        os.dup2(file.fileno(), sys.stderr.fileno())
    sys.exit(main(flags))


class LocalStream:
    def __init__(self, folder, flags):
        self._log, self._flags, self._process = folder / "log", flags, None
        self._log.touch()

    @property
    def log(self):
        return self._log.read_text()

    @property
    def has_ended(self):
        return self._process is not None and not self._process.is_alive()

    def start(self):
        if self._process is None:
            self._process = _FORKS.Process(target=_run, args=(self._log, self._flags))
            self._process.start()

    def kill(self):
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._process = None

    close = kill


class FlinkStream:
    """To kill it is to kill the task manager. The job then goes on from its last checkpoint."""

    def __init__(self, folder, flags):
        self._name, self._stack, self._running = f"workload-{uuid.uuid4().hex[:12]}", ExitStack(), None
        cluster = [*ON_FLINK, "--checkpointing_interval=2000", f"--job_name={self._name}"]
        self._command, self._worker_log = [folder / "log", *cluster, *flags], KAFKA_FOLDER.parent / "taskmanager.log"
        infra("up", "flink")
        self._logged_before, self._is_up = self._worker_log.stat().st_size, False

    @property
    def log(self):
        """A worker's warnings are in the task manager's log."""
        return self._running.log + self._worker_log.read_bytes()[self._logged_before :].decode(errors="replace")

    @property
    def has_ended(self):
        return self._running.process.poll() is not None

    def start(self):
        infra("up", "flink")
        self._is_up = True
        if self._running is None:
            self._running = self._stack.enter_context(Running(*self._command))
            self._stack.enter_context(FlinkJob(self._running, self._name))

    def kill(self):
        if self._is_up:
            infra("kill", "taskmanager")
            self._is_up = False

    def close(self):
        self._stack.close()
