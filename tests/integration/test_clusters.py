"""The walk-throughs of Compose and Kubernetes, with each process's arguments, settings and mounts from their files."""

import json
import re
from concurrent.futures import ThreadPoolExecutor

import pytest
import yaml

from pipeline.demo.events import as_file
from tests.integration import containers
from tests.integration.containers import COMPOSE, INFRA, MANIFESTS
from tests.integration.hosts import Network
from tests.scenarios import digests, run

SERVICES = COMPOSE["services"]


@pytest.fixture
def network(tmp_path):
    """With the broker of Compose's demo."""
    with Network(tmp_path) as network:
        network.start("kafka", "kafka", containers.kafka(tmp_path, SERVICES["kafka"]["environment"]))
        yield network


def command(network, image, words, mounts=(), status=0):
    words, options = containers.sketchfit(image, words)
    return network.run("client", words, mounts, status=status, **options)


def start_worker(network, image, host, words, mounts):
    words, options = containers.sketchfit(image, words)
    network.start("worker", host, words, mounts, **options)


def run_the_demo(network, image, submit, mounts, out):
    """Returns once the stream has the digests that the same options give on a file."""
    with as_file() as events:
        here = [f"--input={events}", f"--output={network.folder}/reference", "--no-precise"]
        assert run(f"--config={INFRA}/compose/job.toml", *here) == 0
    network.until(lambda: network.listens("kafka", 9092))
    command(network, image, ["sketchfit", "publish", "kafka://kafka:9092/flights"])
    assert "The job is with the runner" in command(network, image, submit, mounts)
    expected = digests(network.folder / "reference")
    network.until(lambda: digests(out) == expected)
    assert len(expected) > 1 and image.cache() == image.compiled


def test_compose(network, image, tmp_path):
    def mounts(service):
        volumes = dict(reversed(each.rsplit(":", 1)) for each in service.get("volumes", ()))
        folders = {target: tmp_path / ("state" if source == "state" else "out") for target, source in volumes.items()}
        for folder in folders.values():
            folder.mkdir(exist_ok=True)
        files = {f"/run/secrets/{name}": COMPOSE["secrets"][name] for name in service.get("secrets", ())}
        files |= {each["target"]: COMPOSE["configs"][each["source"]] for each in service.get("configs", ())}
        return folders | {
            target: INFRA / "compose" / re.search(r":-(.*)}", files[target]["file"])[1] for target in files
        }

    network.host("jobmanager")
    start_worker(network, image, "worker", [SERVICES["worker"]["command"]], mounts(SERVICES["worker"]))
    for name in ("jobmanager", "taskmanager"):
        service = SERVICES[name]
        words = containers.flink(
            tmp_path, service["command"], yaml.safe_load(service["environment"]["FLINK_PROPERTIES"])
        )
        network.start(name, service.get("network_mode", name).removeprefix("service:"), words, mounts(service))
    server = SERVICES["jobserver"]
    network.start("jobserver", "jobserver", containers.job_server(tmp_path, server["command"]), mounts(server))
    network.until(lambda: network.listens("jobserver", 8099) and network.listens("jobmanager", 8081))

    run_the_demo(network, image, SERVICES["submit"]["entrypoint"], mounts(SERVICES["submit"]), tmp_path / "out")
    shown = command(network, image, ["sketchfit", "show", "/output", "--format=json"], mounts(SERVICES["sketchfit"]))
    assert len(json.loads(shown)) == len(digests(tmp_path / "out"))


def test_kubernetes(network, image, tmp_path):
    for volume in ("shared", "config", "kafka-secret"):
        (tmp_path / volume).mkdir()
    (tmp_path / "kafka-secret/kafka.properties").write_text("client.id=from-the-secret\n")
    for name, text in MANIFESTS["ConfigMap"]["data"].items():
        (tmp_path / "config" / name).write_text(text)

    def mounts(container):
        names = {"kafka": "kafka-secret"}
        return {
            each["mountPath"]: tmp_path / names.get(each["name"], each["name"]) for each in container["volumeMounts"]
        }

    # What the operator adds. High availability needs Kubernetes itself, and tells the job manager's address.
    cluster, spec = MANIFESTS["FlinkDeployment"]["metadata"]["name"], MANIFESTS["FlinkDeployment"]["spec"]
    settings = {name: value for name, value in spec["flinkConfiguration"].items() if "high-availability" not in name}
    settings |= {
        f"{role.lower()}.memory.process.size": spec[role]["resource"]["memory"]
        for role in ("jobManager", "taskManager")
    }
    settings |= {"jobmanager.rpc.address": "jobmanager-pod"}
    network.service(f"{cluster}-rest", "jobmanager-pod", [8081])
    for role in ("jobmanager", "taskmanager"):
        words = containers.flink(tmp_path, role, settings)
        network.start(role, f"{role}-pod", words, mounts(spec["podTemplate"]["spec"]["containers"][0]))
    worker = spec["taskManager"]["podTemplate"]["spec"]["containers"][1]
    start_worker(network, image, "taskmanager-pod", worker["args"], mounts(worker))

    service, (server,) = MANIFESTS["Service"], MANIFESTS["Deployment"]["spec"]["template"]["spec"]["containers"]
    network.service(service["metadata"]["name"], "jobserver-pod", [each["port"] for each in service["spec"]["ports"]])
    network.start("jobserver", "jobserver-pod", containers.job_server(tmp_path, server["args"]), mounts(server))
    probes = [each["readinessProbe"]["tcpSocket"]["port"] for each in (server, worker)]
    network.until(
        lambda: all(map(network.listens, ["jobserver-pod", "taskmanager-pod", "jobmanager-pod"], [*probes, 8081]))
    )

    (submit,) = MANIFESTS["Job"]["spec"]["template"]["spec"]["containers"]
    (tmp_path / "shared/few.csv").write_text("ts,late,dep_delay,distance,air_time,dep_hour\n2013-01-01,1,1,1,1,1\n")
    unshared = [*submit["command"], "--input=/shared/few.csv", "--output=/models"]
    with ThreadPoolExecutor() as pool:
        submitting = pool.submit(command, network, image, unshared, mounts(submit), status=1)
        network.until(lambda: "does not see the submitter's /models" in (tmp_path / "jobmanager.log").read_text())
        (job,) = json.loads(network.get(jobs := f"http://{cluster}-rest:8081/jobs"))["jobs"]
        network.get(f"{jobs}/{job['id']}/yarn-cancel")  # Flink would go on retrying
        submitting.result()
    run_the_demo(network, image, submit["command"], mounts(submit), tmp_path / "shared/output")

    port = spec["podTemplate"]["metadata"]["annotations"]["prometheus.io/port"]
    scraped = "".join(network.get(f"http://{role}-pod:{port}/metrics") for role in ("jobmanager", "taskmanager"))
    named = (INFRA / "prometheus/alerts.yaml").read_text() + (INFRA.parent / "docs/guides/operating.md").read_text()
    assert set() < set(re.findall(r"\bflink_\w+", named)) <= set(re.findall(r"^flink_\w+", scraped, re.M))
