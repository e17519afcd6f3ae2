"""Lists the servers that `infra/local` can run, and the processes (parts) that make up each.

A function that is named for a process, such as `_kafka`, prepares its folder and returns the command that starts it.
"""

from __future__ import annotations

import os
import pwd
import shutil
import signal
import subprocess
import uuid
from pathlib import Path
from string import Template
from typing import Any

from servers import probes
from servers.host import HERE, classpath, home, java, mysql_program, postgres_program, pubsub_emulator, run
from servers.part import LOOPBACK, Part

Command = list[str | Path]

# The Java packages that must be open to reflection: those in Flink's own start scripts that a Beam job uses.
_OPENED = "java.io java.lang java.lang.reflect java.net java.nio java.text java.time java.util sun.nio.ch"
_OPENED += " java.util.concurrent java.util.concurrent.atomic java.util.concurrent.locks"
OPENS = [f"--add-opens=java.base/{package}=ALL-UNNAMED" for package in _OPENED.split()]
_STARTS_QUICKLY = ("-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC")


def _jvm(jars: str, heap: str, *words: str | Path) -> Command:
    """The command that runs Java with the jars of `poms/<jars>.xml`, a heap of this size, and further arguments."""
    logging = ["-Dorg.slf4j.simpleLogger.showDateTime=true", "-Dorg.slf4j.simpleLogger.dateTimeFormat=HH:mm:ss.SSS"]
    return [java(), f"-Xmx{heap}", "-XX:+ExitOnOutOfMemoryError", *logging, "-cp", classpath(jars), *words]


def _configure(template: str, target: Path) -> Path:
    """Fills in a template from `config/`, writes it to `target`, and returns that path."""
    text = Template((HERE / "config" / template).read_text()).substitute(folder=target.parent, home=home())
    target.write_text(text)
    return target


def _make_certificate(folder: Path) -> None:
    """Makes Kafka's TLS certificate. It is self-signed, so a client names broker.pem as its authority."""
    (keys := folder / "broker.p12").unlink(missing_ok=True)
    keytool: Command = [Path(java()).resolve().with_name("keytool"), "-keystore", keys, "-storepass", "only-local"]
    subject = ["-dname", "CN=localhost", "-ext", f"SAN=ip:{LOOPBACK}", "-validity", "3650"]
    run([*keytool, "-genkeypair", "-keyalg", "EC", *subject], "make Kafka's key")
    run([*keytool, "-exportcert", "-rfc", "-file", folder / "broker.pem"], "export Kafka's certificate")


def _kafka(folder: Path) -> Command:
    config = _configure("kafka.properties", folder / "server.properties")
    if not (folder / "log" / "meta.properties").exists():
        arguments = ["format", "--cluster-id", uuid.uuid4().hex[:21] + "A", "--config", str(config)]
        run(_jvm("kafka", "256m", *_STARTS_QUICKLY, "kafka.tools.StorageTool", *arguments), "format Kafka's storage")
    if not (folder / "broker.pem").exists():
        _make_certificate(folder)
    return _jvm("kafka", "768m", "kafka.Kafka", config)


def _pubsub(folder: Path) -> Command:
    return [java(), "-Xmx1g", "-jar", pubsub_emulator(), f"--host={LOOPBACK}", "--port=18085"]


def _flink(folder: Path, heap: str, *words: str | Path) -> Command:
    """Writes Flink's configuration into a process's folder, and returns its Java command with these arguments."""
    _configure("flink.yaml", folder / "config.yaml")
    shutil.rmtree(folder / "tmp", ignore_errors=True)  # what a killed process left
    (folder / "tmp").mkdir()
    return _jvm("flink", heap, *OPENS, f"-Djava.io.tmpdir={folder / 'tmp'}", *words)


def _jobmanager(folder: Path) -> Command:
    main = "org.apache.flink.runtime.entrypoint.StandaloneSessionClusterEntrypoint"
    return _flink(folder, "1g", *_STARTS_QUICKLY, main, "--configDir", folder)


def _taskmanager(folder: Path) -> Command:
    # The job manager lists a killed task manager for a while, so each gets a name of its own.
    (folder / "id").write_text(name := f"taskmanager-{uuid.uuid4().hex[:8]}")
    main = "org.apache.flink.runtime.taskexecutor.TaskManagerRunner"
    return _flink(folder, "2g", main, "--configDir", folder, "-D", f"taskmanager.resource-id={name}")


def _taskmanager_is_registered() -> bool:
    return (home() / "taskmanager" / "id").read_text() in probes.http_get(18081, "/taskmanagers")


def _jobserver(folder: Path) -> Command:
    main = HERE / "JobServer.java"
    ports = ["--job-port=18099", "--artifact-port=18098", "--expansion-port=-1"]
    places = [f"--flink-master={LOOPBACK}:18081", f"--job-host={LOOPBACK}", f"--artifacts-dir={folder / 'artifacts'}"]
    return _flink(folder, "1g", *_STARTS_QUICKLY, "-Dexpansion.port=18097", main, *ports, *places)


def _postgres_user() -> dict[str, Any]:
    """The arguments of `subprocess` that run PostgreSQL as `nobody` if we are root, which it refuses to run as."""
    if os.getuid():
        return {}
    nobody = pwd.getpwnam("nobody")
    return {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}


def _postgres(folder: Path) -> Command:
    data = folder / "data"
    if user := _postgres_user():
        os.chown(folder, user["user"], user["group"])
    if not data.exists():
        settings = ["--username=postgres", "--auth=trust", "--encoding=UTF8", "--no-locale", "--no-sync"]
        run([postgres_program("initdb"), *settings, data], "create PostgreSQL's data", cwd=folder, **user)
    (data / "postmaster.pid").unlink(missing_ok=True)  # a killed server's, whose pid may be in use again
    settings = ["--port=15432", f"--listen_addresses={LOOPBACK}", "--unix_socket_directories=", "--wal_level=logical"]
    return [postgres_program("postgres"), "-D", data, *settings]


def _postgres_answers() -> bool:
    command = [str(postgres_program("pg_isready")), "--quiet", f"--host={LOOPBACK}", "--port=15432", "-Upostgres"]
    return subprocess.run(command).returncode == 0


def _mysql_settings(folder: Path) -> Command:
    """The flags that MariaDB and MySQL share. Either runs as root only if it is told to."""
    return ["--no-defaults", f"--datadir={folder / 'data'}", *["--user=root"] * (os.getuid() == 0)]


def _with_binlog(folder: Path, port: int) -> Command:
    """The flags that run MariaDB or MySQL on a port of loopback, with the binary log on."""
    address = [f"--port={port}", f"--bind-address={LOOPBACK}", f"--socket={folder / 'socket'}"]
    return [*_mysql_settings(folder), *address, "--server-id=1", "--log-bin=binlog", "--default-time-zone=+00:00"]


def _mariadb(folder: Path) -> Command:
    if not (folder / "data").exists():
        install = [mysql_program("mariadb-install-db"), *_mysql_settings(folder)]
        run([*install, "--auth-root-authentication-method=normal"], "create MariaDB's data")
    return [mysql_program("mariadbd"), *_with_binlog(folder, 13306), "--binlog-format=ROW"]


def _mysql(folder: Path) -> Command:
    if not (folder / "data").exists():
        run([mysql_program("mysqld"), *_mysql_settings(folder), "--initialize-insecure"], "create MySQL's data")
    return [mysql_program("mysqld"), *_with_binlog(folder, 13307), "--mysqlx=OFF"]


def _connect(folder: Path) -> Command:
    config = _configure("connect.properties", folder / "connect.properties")
    return _jvm("connect", "768m", *_STARTS_QUICKLY, "org.apache.kafka.connect.cli.ConnectStandalone", config)


SERVERS = {
    "kafka": [Part("kafka", [19092, 19093, 19094], _kafka, lambda: probes.kafka_lists_a_broker(19092))],
    "pubsub": [Part("pubsub", [18085], _pubsub, lambda: bool(probes.http_get(18085, "/")))],
    "flink": [
        Part("jobmanager", [18081, 16123], _jobmanager, lambda: bool(probes.http_get(18081, "/overview"))),
        Part("taskmanager", [], _taskmanager, _taskmanager_is_registered),
        Part("jobserver", [18099, 18098, 18097], _jobserver, lambda: probes.grpc_answers(18099)),
    ],
    "debezium": [
        Part("postgres", [15432], _postgres, _postgres_answers, signal.SIGQUIT, _postgres_user()),
        Part("connect", [18083], _connect, lambda: bool(probes.http_get(18083, "/health"))),
    ],
    "mariadb": [Part("mariadb", [13306], _mariadb, lambda: probes.mysql_greets(13306))],
    "mysql": [Part("mysql", [13307], _mysql, lambda: probes.mysql_greets(13307))],
}
NEEDS = {"debezium": ["kafka"]}
"""The other servers that each server depends on."""
