"""Finds or fetches what the servers need: programs, jars and a folder."""

from __future__ import annotations

import fcntl
import hashlib
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
_JAVA_VERSION = 17


class ServerError(Exception):
    """A failure whose message says what to do."""


@cache
def home() -> Path:
    """The folder for the servers' data and logs.

    It is not in the user's home, because under root PostgreSQL runs as `nobody`, who cannot enter that.
    """
    default = Path(tempfile.gettempdir(), f"sketchfit-servers-{os.getuid()}")
    folder = Path(os.environ.get("SKETCHFIT_SERVERS") or default).absolute()
    if not folder.exists():
        folder.mkdir(parents=True, exist_ok=True)
        folder.chmod(0o711)
    if folder.lstat().st_uid != os.getuid():
        raise ServerError(f"{folder} belongs to another user: name another folder in SKETCHFIT_SERVERS")
    return folder


@contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Waits for an exclusive lock on a file, and holds it during the block."""
    with path.open("a") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


def run(command: Sequence[str | Path], what: str, **options: Any) -> str:
    """Runs a command and returns its output. If it fails, the error says "cannot", followed by `what`."""
    ended = subprocess.run(command, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, **options)
    if ended.returncode:
        raise ServerError(f"cannot {what}:\n{ended.stdout[-2000:]}")
    return ended.stdout


@cache
def java() -> str:
    """The path of `java`. Raises an error if it is missing or too old."""
    advice = f"install a JDK of version {_JAVA_VERSION} (Debian: apt-get install default-jdk-headless)"
    if not (program := shutil.which("java")):
        raise ServerError(f"Java is missing: {advice}")
    version = re.search(r'version "(\d+)', run([program, "-version"], "run Java"))
    if version and int(version[1]) < _JAVA_VERSION:
        raise ServerError(f"{program} is too old: {advice}")
    return program


def classpath(name: str) -> str:
    """The Java classpath for `poms/NAME.xml`. The jars are fetched once for each version of that file."""
    pom = (HERE / "poms" / f"{name}.xml").read_bytes()
    caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "sketchfit").absolute()
    jars = caches / f"{name}-{hashlib.sha256(pom).hexdigest()[:12]}"
    caches.mkdir(parents=True, exist_ok=True)
    with exclusive(caches / f"{name}.lock"):
        if not jars.exists():
            if not shutil.which("mvn"):
                raise ServerError("Maven is missing: install it (Debian: apt-get install maven)")
            print(f"fetching the jars of {name} into {jars}", flush=True)
            # An interrupted fetch must not pass for a whole one.
            with tempfile.TemporaryDirectory(dir=caches) as draft:
                Path(draft, "pom.xml").write_bytes(pom)
                goal = ["dependency:copy-dependencies", "-DincludeScope=runtime", "-DoutputDirectory=jars"]
                run(["mvn", "--quiet", "--batch-mode", *goal], f"fetch the jars of {name}", cwd=draft)
                Path(draft, "jars").rename(jars)
    # Sorted, because a wildcard's order depends on the file system.
    return os.pathsep.join(sorted(map(str, jars.glob("*.jar"))))


def pubsub_emulator() -> Path:
    """The path of the Pub/Sub emulator's jar, in Google Cloud's SDK."""
    sdks = [Path("/usr/lib/google-cloud-sdk")]
    if gcloud := shutil.which("gcloud"):
        sdks.insert(0, Path(gcloud).resolve().parent.parent)
    for sdk in sdks:
        if jars := sorted(sdk.glob("platform/pubsub-emulator/lib/*.jar")):
            return jars[-1]
    raise ServerError(
        "the Pub/Sub emulator is missing: run `gcloud components install pubsub-emulator`, "
        "or install Google's package google-cloud-cli-pubsub-emulator"
    )


def mysql_program(name: str) -> Path:
    """The path of a program of MariaDB or MySQL. Debian keeps the servers in /usr/sbin."""
    if found := shutil.which(name) or shutil.which(name, path="/usr/sbin"):
        return Path(found)
    if name.startswith("mariadb"):
        raise ServerError(
            f"{name} is missing: install it (Debian: apt-get install mariadb-server-core mariadb-client-core)"
        )
    raise ServerError(f"{name} is missing: install MySQL, and put its programs on the PATH")


def postgres_program(name: str) -> Path:
    """The path of one of PostgreSQL's programs, which Debian keeps off the PATH."""
    if initdb := shutil.which("initdb"):
        return Path(initdb).resolve().with_name(name)
    if found := list(Path("/usr/lib/postgresql").glob("*/bin/initdb")):
        return max(found, key=lambda path: float(path.parts[-3])).with_name(name)
    raise ServerError("PostgreSQL is missing: install it (Debian: apt-get install postgresql)")
