"""The base install, outside the checkout, with whichever Beam a plain install takes."""

import os
import re
import subprocess
import sys

import pytest
from uv import find_uv_bin

import sketchfit
from pipeline.preflight import JOB_SERVER_BEAM
from tests.integration.servers import ON_FLINK, KafkaTopic
from tests.scenarios import FLAGS, ROOT, Running, digests, file_digests, history, snapshots, write_events

OWN_JOB = """
import json, sys
from sketchfit.beam import *
import apache_beam as beam
import transforms.fit

spec = EventSpec(label="y", features=["x1", "x2"], time_field="ts", time_unit="s", key_field="shop")
with beam.Pipeline("FnApiRunner", argv=sys.argv[1:]) as job:
    batches = job | beam.Create(list(map(json.loads, open("events.jsonl")))) | DecodeEvents(spec)
    batches | SketchWindows(shape_for(spec, buckets=96), Windows("1m")) | FitModels() | WriteSnapshots("own")
print(transforms.fit.WHOSE)
"""


def uv(*words):
    subprocess.run([find_uv_bin(), "--quiet", *words], check=True)


class Install:
    def __init__(self, folder, package):
        self.bin = folder / "env/bin"
        uv("venv", "--python", sys.executable, folder / "env")
        uv("pip", "install", "--python", folder / "env", package)

    def run(self, cwd, program, *words, status=0):
        ended = subprocess.run([self.bin / program, *words], cwd=cwd, capture_output=True, text=True, timeout=300)
        assert ended.returncode == status, ended.stdout + ended.stderr
        return ended


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    uv("build", "--out-dir", folder, ROOT)  # by way of the source archive
    return Install(folder, next(folder.glob("*.whl")))


@pytest.mark.parametrize("form", ["wheel", "git"])
def test_the_demo_runs_from_an_install(form, wheel, tmp_path):
    install = wheel if form == "wheel" else Install(tmp_path, f"sketchfit @ git+file://{ROOT}")
    assert "apitools" not in install.run(tmp_path, "sketchfit").stderr
    assert {snapshot["status"] for snapshot in snapshots(tmp_path / "output").values()} == {"ok"}
    assert "dep_delay" in install.run(tmp_path, "python", "-m", "pipeline", "show", "output").stdout
    stream = ["--input=kafka://127.0.0.1:19092/t", "--label=y", "--features=x", "--window=1m"]
    assert "the kafka extra" in install.run(tmp_path, "sketchfit", *stream, status=2).stderr


def test_the_lowest_versions_that_are_allowed(tmp_path):
    uv("venv", "--python", sys.executable, env := tmp_path / "env")
    extras = [f"--extra={name}" for name in ("kafka", "delta", "iceberg", "report")]
    uv("pip", "install", "--python", env, "--resolution=lowest-direct", "-r", ROOT / "pyproject.toml", *extras)
    frozen = subprocess.check_output([find_uv_bin(), "pip", "freeze", "--python", env], text=True)
    assert f"deltalake=={re.search(r'deltalake>=([0-9.]+)', (ROOT / 'pyproject.toml').read_text())[1]}" in frozen
    (pins := tmp_path / "pins.txt").write_text(frozen)
    oracles = "pytest duckdb pandas polars pyroaring scikit-learn sqlalchemy statsmodels hypothesis"
    uv("pip", "install", "--python", env, "--constraint", pins, *oracles.split())
    parts = ("values", "terms", "formats", "changes", "input", "regression/test_factor.py")
    chosen = [f"tests/sketchfit/{part}" for part in parts]
    chosen += [f"tests/pipeline/test_{name}.py" for name in ("calendar", "upsert")]
    # To write their input, these need a newer library than sketchfit needs to read it.
    left_out = "not (string_view or one_that_confluent_reads or deltas_own_change_feed)"
    command = [env / "bin/python", "-m", "pytest", "-q", "-p", "no:cacheprovider", "-k", left_out, *chosen]
    own_kernels = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
    ended = subprocess.run(command, cwd=ROOT, env=own_kernels, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stdout[-5000:]


def test_passes_and_a_stream_run_on_the_beam_that_an_install_takes(topic, tmp_path):
    install = Install(tmp_path, f"sketchfit[kafka] @ file://{ROOT}")
    events = [event | {"event": number} for number, event in enumerate(history(5000, minutes=2)[0])]
    flags = *FLAGS, "--window=1m", "--event_id_field=event"
    install.run(tmp_path, "sketchfit", "--input", write_events(tmp_path / "events.jsonl", events), *flags, "--passes=2")
    assert any(snapshot["pilot"]["used"] for snapshot in snapshots(tmp_path / "output").values())
    topic.send(events)
    with KafkaTopic() as models:
        flags += "--output=live", "--pilot=auto", "--idle_timeout=1s", f"--publish_to={models.address}"
        with Running(
            tmp_path / "log", "--input", topic.address, *flags, cwd=tmp_path, python=install.bin / "python"
        ) as stream:
            stream.until(lambda: digests(tmp_path / "live") == digests(tmp_path / "output") and models.read())


def test_it_works_beside_a_projects_own_pipeline_and_transforms(wheel, tmp_path):
    events, _ = history(1000, minutes=2)
    expected = file_digests(tmp_path, events, *FLAGS, "--window=1m")
    write_events(tmp_path / "events.jsonl", events)
    (tmp_path / "pipeline.py").write_text(OWN_JOB)
    (tmp_path / "transforms").mkdir()
    (tmp_path / "transforms/__init__.py").touch()
    (tmp_path / "transforms/fit.py").write_text("WHOSE = 'their own'")
    workers = ["--direct_running_mode=multi_processing", "--direct_num_workers=2"]  # processes, in the same folder

    own = wheel.run(tmp_path, "python", "pipeline.py", *workers)
    assert (own.stdout.splitlines()[-1], digests(tmp_path / "own")) == ("their own", expected)
    wheel.run(tmp_path, "python", "-m", "sketchfit", "--input=events.jsonl", *FLAGS, "--window=1m", *workers)
    assert digests(tmp_path / "output") == expected
    assert (
        wheel.run(tmp_path, "python", "-m", "sketchfit", "--version").stdout == f"sketchfit {sketchfit.__version__}\n"
    )
    assert "usage: python -m sketchfit show" in wheel.run(tmp_path, "python", "-m", "sketchfit", "show", "-h").stdout


def test_both_names_give_the_same_classes_quietly_and_a_type_checker_sees_them(wheel, tmp_path):
    same = "import transforms.fit, sketchfit.beam, logging; assert not logging.root.handlers; "
    same += "assert transforms.FitFn is transforms.fit.FitFn is sketchfit.beam.FitFn"
    assert wheel.run(tmp_path, "python", "-c", same).stderr == ""
    lines = ["import sketchfit.beam, transforms", "transforms.Windows(None)", "sketchfit.beam.Windows(None)"]
    (tmp_path / "job.py").write_text("\n".join([*lines, "sketchfit.Sketch(None)"]))
    command = [sys.executable, "-m", "mypy", "--python-executable", wheel.bin / "python", "job.py"]
    checked = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    assert re.findall(r"job.py:(\d): error.*\[(.*)\]", checked) == [(line, "arg-type") for line in "234"]


def test_another_beam_than_the_job_servers_is_named_at_submission(wheel, cluster, tmp_path):
    version = wheel.run(tmp_path, "python", "-c", "import apache_beam; print(apache_beam.__version__)").stdout.strip()
    (tmp_path / "taken").touch()  # ends the run once it has checked the servers
    said = wheel.run(tmp_path, "sketchfit", *ON_FLINK, "--output=taken", status=2).stderr
    assert (f"this is Beam {version}" in said) == (version != JOB_SERVER_BEAM)


def test_a_consumer_predicts_with_numpy_alone(wheel, tmp_path):
    wheel.run(tmp_path, "sketchfit")
    (small := tmp_path / "small").mkdir()
    install = Install(small, "numpy")
    uv("pip", "install", "--no-deps", "--python", small / "env", next(wheel.bin.parents[1].glob("*.whl")))
    program = "import sketchfit; model = sketchfit.SnapshotFolder('output').latest(); "
    program += "print(model.predict(dict.fromkeys(model.coefficients, 1)))"
    assert install.run(tmp_path, "python", "-c", program).stdout == wheel.run(tmp_path, "python", "-c", program).stdout
