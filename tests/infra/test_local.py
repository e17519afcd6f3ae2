"""How infra/local treats processes, with a small web server standing in. The integration tests use the real ones."""

import os
import signal
import socket
import subprocess
import sys
from dataclasses import replace

import pytest

from tests.scenarios import ROOT


@pytest.fixture
def servers(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "infra")
    monkeypatch.setenv("SKETCHFIT_SERVERS", str(tmp_path / "servers"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    import servers.catalog

    servers.host.home.cache_clear()
    return servers


@pytest.fixture
def web(servers, port):
    command = [sys.executable, "-m", "http.server", "--bind=127.0.0.1", str(port)]
    part = servers.part.Part("web", [port], lambda folder: command, lambda: bool(servers.probes.http_get(port, "/")))
    yield part
    part.remove()


def test_a_killed_part_keeps_its_data_and_a_removed_one_does_not(web):
    assert web.state() == "down"
    web.start()
    web.await_answer()
    (web.folder / "data").touch()
    assert web.send(signal.SIGKILL)
    assert web.state() == "dead"
    web.check_ports()
    web.start()
    web.await_answer()
    assert web.state() == "up"
    assert (web.folder / "data").exists()
    web.remove()
    assert web.state() == "down"
    assert not web.folder.exists()


def test_a_process_that_took_over_the_pid_is_left_alone(web):
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as other:
        web.log.with_suffix(".pid").write_text(str(other.pid))
        assert web.state() == "dead"
        web.remove()
        other.communicate(b"\n")
    assert other.returncode == 0


def test_a_busy_port_is_named(servers, web):
    with (
        socket.create_server(("127.0.0.1", web.ports[0])),
        pytest.raises(servers.host.ServerError, match=f"port {web.ports[0]}, which web needs, is busy"),
    ):
        web.check_ports()


def test_a_part_that_ends_shows_its_log(servers, web):
    broken = replace(web, prepare=lambda folder: [sys.executable, "-c", "exit('no disk')"])
    broken.start()
    with pytest.raises(servers.host.ServerError, match=r"(?s)web ended.*no disk"):
        broken.await_answer()


def test_missing_programs_are_named(servers, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(servers.host.ServerError, match="Java is missing"):
        servers.host.java()
    with pytest.raises(servers.host.ServerError, match="Maven is missing"):
        servers.host.classpath("kafka")


def test_the_command_needs_only_the_standard_library(servers):
    def local(*words):
        return subprocess.run([sys.executable, "-S", ROOT / "infra/local", *words], capture_output=True, text=True)

    assert local("status", "flink").stdout.count("down") == 3
    assert local("down").returncode == 0
    assert "taskmanager is not running" in local("kill", "taskmanager").stderr
    assert "choose from kafka, pubsub" in local("up", "kafak").stderr
    assert not [name for name in os.listdir(servers.host.home()) if not name.endswith(".lock")]
