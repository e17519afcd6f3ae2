"""Stands in for each image that the deployments name: the same programs, from PyPI and Maven, in a `Network`."""

import re
import shlex
import sys

import yaml
from uv import find_uv_bin

from tests.integration.hosts import call
from tests.scenarios import ROOT

INFRA = ROOT / "infra"
DOCKERFILE = (INFRA / "image/Dockerfile").read_text()
COMPOSE = yaml.safe_load((INFRA / "compose/compose.yaml").read_text())
MANIFESTS = {
    each["kind"]: each for path in INFRA.glob("kubernetes/*.yaml") for each in yaml.safe_load_all(path.read_text())
}
_FLINK = {
    "jobmanager": ("JM", "org.apache.flink.runtime.entrypoint.StandaloneSessionClusterEntrypoint"),
    "taskmanager": ("TM", "org.apache.flink.runtime.taskexecutor.TaskManagerRunner"),
}
_JAVA = "import sys; from servers import catalog as c; print(c.java(), *c.OPENS, '-cp', c.classpath(sys.argv[1]))"


class Image:
    """The Dockerfile's steps, outside the checkout."""

    def __init__(self, folder):
        self.folder, self.python, self.kernels = folder, folder / "env/bin/python", folder / "kernels"
        uv = [find_uv_bin(), "--quiet"]
        call(*uv, "build", "--wheel", "--out-dir", folder, ROOT)
        call(*uv, "venv", "--python", sys.executable, folder / "env")
        arguments = dict(re.findall(r"^ARG (\w+)=(.*)", DOCKERFILE, re.M))
        wheel = str(next(folder.glob("*.whl"))) + re.search(r"\.whl\)(\[.*\])", DOCKERFILE)[1]
        call(
            *uv,
            "pip",
            "install",
            "--link-mode=copy",
            "--python",
            self.python,
            wheel,
            f"apache-beam=={arguments['BEAM']}",
        )
        lines = " ".join(re.findall(r"^ENV (.*)", DOCKERFILE, re.M)).replace("${CPU}", arguments["CPU"])
        self.env = dict(word.split("=") for word in shlex.split(lines))
        self.env |= {"NUMBA_CACHE_DIR": str(self.kernels), "PATH": str(self.python.parent), "NO_GCE_CHECK": "true"}
        self.run(INFRA / "image/compile_kernels.py")
        self.compiled = self.cache()

    def run(self, *words):
        return call(self.python, *words, cwd=self.folder, env=self.env)

    def cache(self):
        return {path: path.stat().st_mtime_ns for path in self.kernels.rglob("*.nb?")}


def sketchfit(image, words):
    """The words and options for a container of our own image, whose entry point is Beam's."""
    pool = [image.python, "-m", "apache_beam.runners.worker.worker_pool_main", "--service_port=50000"]
    return pool if words == ["--worker_pool"] else words, {"env": image.env, "cwd": image.folder}


def job_server(folder, arguments):
    return [*_java("flink", folder / "jobserver"), "org.apache.beam.runners.flink.FlinkJobServerDriver", *arguments]


def flink(folder, role, settings):
    """Its memory is worked out from the settings by the class that Flink's start scripts ask."""
    java, (short, main) = _java("flink-alone", own := folder / role), _FLINK[role]
    (own / "config.yaml").write_text(yaml.safe_dump(settings))
    said = call(*java, "org.apache.flink.runtime.util.bash.BashJavaUtils", f"GET_{short}_RESOURCE_PARAMS", "-c", own)
    of_java, of_flink = map(str.split, re.findall(r"^BASH_JAVA_UTILS_EXEC_RESULT:(.*)", said, re.M))
    return [*java, *of_java, main, "--configDir", own, *of_flink]


def kafka(folder, environment):
    java = _java("kafka", own := folder / "kafka")
    lines = [f"{name.removeprefix('KAFKA_').lower().replace('_', '.')}={value}" for name, value in environment.items()]
    (settings := own / "server.properties").write_text("\n".join([*lines, f"log.dirs={own}/log"]))
    call(*java, "kafka.tools.StorageTool", "format", "--cluster-id", "A" * 21 + "Q", "--config", settings)
    return [*java, "kafka.Kafka", settings]


def _java(jars, temporary):
    temporary.mkdir()
    program = call(sys.executable, "-c", _JAVA, jars, cwd=INFRA).splitlines()[-1].split()
    return [*program, "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", f"-Djava.io.tmpdir={temporary}"]
