"""What can be checked of the deployments' files and of the image, without a container engine or a cloud."""

import json
import os
import re
import runpy
import sys
import tomllib
from pathlib import Path

import kubernetes_validate
import pytest
import yaml
from google.cloud.dataflow_v1beta3 import TemplateMetadata
from google.protobuf import json_format

from pipeline.options.run import make_parser, parse_options
from pipeline.options.runners import choose_runner
from pipeline.preflight import JOB_SERVER_BEAM
from tests.integration.containers import COMPOSE, INFRA, MANIFESTS
from tests.integration.hosts import call
from tests.scenarios import FLAGS, ROOT, digests, file_digests, history, write_events

TOOLS, SECRET = Path(sys.executable).parent, "not-for-the-graph"


def test_the_files_meet_their_schemas_and_linters():
    call(TOOLS / "check-jsonschema", "--builtin-schema=vendor.compose-spec", INFRA / "compose/compose.yaml")
    call(TOOLS / "hadolint", INFRA / "image/Dockerfile")
    call(TOOLS / "shellcheck", INFRA / "dataflow/submit", INFRA / "dataflow/grant")
    for kind, manifest in MANIFESTS.items():
        if kind != "FlinkDeployment":  # its schema is in no package
            kubernetes_validate.validate(manifest, kubernetes_validate.latest_version(), strict=True)


def test_the_alerts_fire_when_they_should_and_each_has_its_remedy():
    call("promtool", "check", "rules", INFRA / "prometheus/alerts.yaml")
    call("promtool", "test", "rules", INFRA / "prometheus/alerts_test.yaml")
    for name in re.findall(r"alert: (\w+)", (INFRA / "prometheus/alerts.yaml").read_text()):
        assert name in (ROOT / "docs/guides/operating.md").read_text()
        assert name in (INFRA / "prometheus/alerts_test.yaml").read_text()


def test_the_probes_ask_the_port_that_the_command_serves():
    (container,) = MANIFESTS["StatefulSet"]["spec"]["template"]["spec"]["containers"]
    args, beam_flags = parse_options(container["command"][1:])
    assert (args.metrics_port, beam_flags) == (f"0.0.0.0:{container['ports'][0]['containerPort']}", [])
    service = COMPOSE["services"]["stream"]
    port = parse_options(service["entrypoint"][2:])[0].metrics_port.partition(":")[2]
    assert f":{port}/healthz" in service["healthcheck"]["test"][-1]


def test_every_cluster_gives_up_on_a_job_as_the_local_one_does():
    local = yaml.safe_load((INFRA / "servers/config/flink.yaml").read_text())
    wanted = {name: str(value) for name, value in local.items() if name.startswith("restart-strategy")}
    assert "restart-strategy.exponential-delay.attempts-before-reset-backoff" in wanted
    compose = yaml.safe_load(COMPOSE["x-flink"]["environment"]["FLINK_PROPERTIES"])
    for settings in (compose, MANIFESTS["FlinkDeployment"]["spec"]["flinkConfiguration"]):
        assert {name: str(settings[name]) for name in wanted} == wanted


def test_every_file_names_the_same_beam():
    files = ["image/Dockerfile", "compose/compose.yaml", "kubernetes/cluster.yaml", "servers/poms/flink.xml"]
    pinned = re.search(r"apache-beam==([\d.]+)", (ROOT / "Makefile").read_text())[1]
    assert pinned == JOB_SERVER_BEAM
    for name in files:
        assert set(re.findall(r"\b2\.\d\d\.\d\b", (INFRA / name).read_text())) == {pinned}, name


def test_kubernetes_submits_what_compose_does():
    def portable(flags):
        return [flag for flag in flags if not flag.startswith(("--config", "--job_endpoint"))]

    (container,) = MANIFESTS["Job"]["spec"]["template"]["spec"]["containers"]
    assert portable(container["command"]) == portable(COMPOSE["services"]["submit"]["entrypoint"])
    job = tomllib.loads(MANIFESTS["ConfigMap"]["data"]["job.toml"])
    assert job.keys() == tomllib.loads((INFRA / "compose/job.toml").read_text()).keys()


def test_the_image_compiles_nothing_and_gives_the_same_digests(image, tmp_path):
    events, _ = history(5000, minutes=1)
    expected = file_digests(tmp_path, events, *FLAGS, "--loss=l1")
    source = write_events(tmp_path / "events.jsonl", events)
    image.run("-m", "pipeline", "--input", source, "--output", tmp_path / "out", *FLAGS, "--loss=l1")
    assert digests(tmp_path / "out") == expected
    image.run("-c", "import deltalake, pyiceberg.table")
    assert image.compiled
    assert image.cache() == image.compiled


# Ends the process at its first attempt to look up or reach any host.
OFFLINE = """
import os, sys
def forbid(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname", "socket.sendto"):
        print("tried", event, arguments, file=sys.stderr, flush=True)
        os._exit(3)
sys.addaudithook(forbid)
"""
BUILD_GRAPH = """
from pipeline.graph import pipeline_of
from pipeline.job import make_job
from pipeline.options.run import parse_options
job = pipeline_of(make_job(*parse_options(sys.argv[2:]))).run().job
with open(sys.argv[1], "wb") as file:
    file.write(job.proto_pipeline.SerializeToString())
print(job.options.get_all_options(drop_default=True))
"""
LOAD_GRAPH = """
import json, apache_beam as beam, transforms
from apache_beam.internal.cloudpickle import cloudpickle
from apache_beam.portability.api import beam_runner_api_pb2
graph = beam_runner_api_pb2.Pipeline.FromString(open(sys.argv[1], "rb").read())
images = [beam_runner_api_pb2.DockerPayload.FromString(each.payload) for each in graph.components.environments.values()]
loaded = beam.Pipeline.from_runner_api(graph, None, beam.options.pipeline_options.PipelineOptions([]), True)[1]
steps = [loaded.transforms.get_by_id(name).transform for name in graph.components.transforms]
print(json.dumps({
    "from": transforms.__file__,
    "pickles": str([cloudpickle.dumps(step.fn) for step in steps if isinstance(step, beam.ParDo)]),
    "functions": [type(step.fn).__module__ for step in steps if isinstance(step, beam.ParDo)],
    "images": [each.container_image for each in images],
}))
"""


@pytest.mark.parametrize(
    ("source", "reader"),
    [
        (
            ["--input=pubsub://projects/some-project/subscriptions/s", "--time_attribute=ts"],
            "transforms.io.pubsub.dataflow",
        ),
        (["--input=kafka://broker.invalid:9092/t", "--cumulative"], "transforms.io.kafka.splittable"),
        (["--input={events}"], "transforms.io.files"),
    ],
    ids=["pubsub", "kafka", "files"],
)
def test_the_dataflow_graph_builds_offline_and_loads_in_the_image(image, tmp_path, source, reader):
    events = write_events(tmp_path / "events.jsonl", history(10, minutes=1)[0])
    (tmp_path / "kafka").write_text(f"sasl.password={SECRET}\n")
    ours = [*source, *FLAGS, "--window=1m", "--output=gs://bucket/models", f"--kafka_config={tmp_path / 'kafka'}"]
    cloud = {"PROJECT": "some-project", "REGION": "europe-west1", "BUCKET": "bucket", "IMAGE": "worker:1"}
    words = (
        call(INFRA / "dataflow/submit", *ours, env=os.environ | cloud | {"PYTHON": "echo"})
        .format(events=events)
        .split()
    )
    assert words[:2] == ["-m", "pipeline"]

    graph = tmp_path / "graph"
    options = call(sys.executable, "-c", OFFLINE + BUILD_GRAPH, graph, *words[2:], "--dry_run=true", cwd=ROOT)
    assert "sketchfit@some-project.iam" in options
    assert SECRET not in options
    loaded = json.loads(image.run("-c", OFFLINE + LOAD_GRAPH, graph))
    assert loaded["from"].startswith(str(image.folder))
    assert set(loaded["images"]) == {"worker:1"}
    assert {f"sketchfit._{name}" for name in (reader, "transforms.fit", "transforms.write")} <= set(loaded["functions"])
    assert SECRET not in loaded["pickles"]
    assert (str(tmp_path / "kafka") in loaded["pickles"]) == ("kafka" in reader)


def test_submissions_to_dataflow():
    inner = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "tests/integration/dataflow_alone.py"]
    alone = ["unshare", "--net", "--map-root-user", "sh", "-c", 'ip link set lo up && exec "$@"', "-"]
    assert "5 passed" in call(*alone, *inner, cwd=ROOT, env=os.environ | {"NO_GCE_CHECK": "true"})


def test_the_templates_parameters_are_the_options():
    as_flags, stored = runpy.run_path(INFRA / "dataflow/launch.py")["as_flags"], INFRA / "dataflow/metadata.json"
    assert stored.read_text() == runpy.run_path(INFRA / "dataflow/metadata.py")["metadata"](), "run `make reference`"
    parameters = json_format.Parse(stored.read_text(), TemplateMetadata.pb()()).parameters
    assert all(each.help_text for each in parameters)
    given = {"input": "kafka://broker:9092/t", "output": "gs://bucket/name", "sdk_container_image": "worker:1"}
    given |= {
        "window": "1mo",
        "loss": "l1",
        "cumulative": "true",
        "precise": "true",
        "upsert": "false",
        "start": "latest",
    }
    patterns = {each.name: each.regexes for each in parameters}
    assert all(re.fullmatch(pattern, value) for name, value in given.items() for pattern in patterns[name])
    args, beam_flags = make_parser().parse_known_args(as_flags([f"--{name}={value}" for name, value in given.items()]))
    assert (args.cumulative, args.precise, args.upsert, args.window) == (True, True, False, "1mo")
    assert choose_runner(beam_flags, streaming=True).options.get_all_options()["sdk_location"] == "container"
    assert not make_parser().parse_known_args(as_flags(["--cumulative=false", "--overwrite=false"]))[0].cumulative
