"""The same command on a real Flink cluster, at parallelism 2. SKETCHFIT_KILLS sets how often a task manager dies."""

import os
import random
import re
import subprocess
import sys
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import grpc
import pytest
from apache_beam.portability.api import beam_job_api_pb2, beam_job_api_pb2_grpc

from pipeline.options.runners import FLINK_SWITCHES, FLINK_VALUES
from tests.integration.servers import ON_FLINK, FlinkJob, infra
from tests.keys import keyed_rows
from tests.scenarios import (
    FLAGS,
    MODES,
    ROOT,
    START,
    Running,
    file_digests,
    history,
    rejections,
    run,
    snapshots,
    write_events,
)
from transforms.windowing.pieces import MOST_BYTES

pytestmark = pytest.mark.usefixtures("cluster")
OF_STREAMS = {"checksum", "run", "revision", "changes", "evaluation"}
LATENESS = "--allowed_lateness=1m"


@contextmanager
def follow(topic, folder, *flags):
    name = f"test-{uuid.uuid4().hex[:12]}"
    stream = ["--input", topic.address, "--output", folder / "out", f"--group={topic.name}", f"--job_name={name}"]
    with (
        Running(folder / f"{name}.log", *ON_FLINK, "--checkpointing_interval=2000", *stream, *FLAGS, *flags) as running,
        FlinkJob(running, name) as job,
    ):
        yield job


def closing_events(topic, days=1):
    """Later events on every partition, which close all windows but their own."""
    row = {"ts": START + 86_400 * days, "shop": "closer", "x1": 0, "x2": 0, "y": 0}
    return [row | {"id": -number} for number in range(1, 10 * topic.partitions + 1)]


def final_digests(out):
    return {name: s["sketch"]["digest"] for name, s in snapshots(out).items() if s["final"] and s["key"] != "closer"}


def pilot_flag(folder):
    events = write_events(folder / "earlier.jsonl", history(3000, minutes=1, seed=1)[0])
    assert run("--input", events, "--output", folder / "earlier", *FLAGS, "--save_sketch") == 0
    return f"--pilot={folder / 'earlier'}"


@pytest.mark.parametrize(
    ("mode", "flags", "piloted"),
    [
        ("fixed", ["--shrink_keys"], True),
        ("sliding", ["--precise"], False),
        ("cumulative", ["--passes=3"], True),
        ("sliding", ["--loss=squared", "--weight_field=id"], False),
    ],
)
def test_files_give_the_local_snapshots(mode, flags, piloted, tmp_path):
    events, options = history(20_000, minutes=6)[0], [*FLAGS, *MODES[mode], *flags]
    options += [pilot_flag(tmp_path)] if piloted else []
    file_digests(tmp_path, events, *options)
    means = "moments" if "--loss=squared" in flags else "pilot"
    assert any(each[means]["used"] for each in snapshots(tmp_path / "reference").values())
    (tmp_path / "in").mkdir()
    for part in range(4):
        write_events(tmp_path / f"in/{part}.jsonl", [*events[part::4], "{broken"])
    flags = ["--input", tmp_path / "in", "--output", tmp_path / "out", *options]
    with Running(tmp_path / "log", *ON_FLINK, *flags) as running:
        assert running.process.wait(300) == 0, running.log
    assert snapshots(tmp_path / "out") == snapshots(tmp_path / "reference")
    assert f"{len(events) + 4:,} read, {len(events):,} sketched" in running.log
    assert len(rejections(tmp_path / "out")) == 4


@pytest.mark.parametrize("mode", MODES)
def test_kafka_gives_the_local_digests_with_a_lagging_partition(mode, topic, tmp_path):
    events, out = history(30_000, minutes=8)[0], tmp_path / "out"
    pilot = "--precise" if mode == "sliding" else pilot_flag(tmp_path)
    expected = file_digests(tmp_path, events, *FLAGS, *MODES[mode], *[pilot] * (mode != "sliding"))
    lagging = [event for event in events if topic.partition_of(event) == 3]
    closers = closing_events(topic)
    topic.send([event for event in events + closers if topic.partition_of(event) != 3] + lagging[:100] + ["{broken"])
    with follow(topic, tmp_path, *MODES[mode], pilot, LATENESS, "--idle_timeout=10m") as job:
        job.running.until(lambda: topic.committed(topic.name) == len(topic.read()), 180, pause=1)
        assert snapshots(out) == {}
        topic.send([*lagging[100:], *(event for event in closers if topic.partition_of(event) == 3)])
        job.running.until(lambda: final_digests(out) == expected)
        for name in expected:
            ours, local = (snapshots(folder)[name] for folder in (out, tmp_path / "reference"))
            assert ours["exact"] or ours["pilot"]["used"], ours["pilot"]
            assert mode == "sliding" or ours == local | {name: ours[name] for name in ours.keys() & OF_STREAMS}
        topic.send([events[0] | {"id": len(events)}])
        job.running.until(lambda: len(rejections(out)) == 2)
        job.running.stop()
    assert sorted(each["code"] == "late" for each in rejections(out)) == [False, True]
    sketched = len(events) + len(closers)
    assert f"{sketched + 2:,} read, {sketched:,} sketched" in job.running.log


def test_shrunk_keys_get_the_local_models_and_are_amended(topic, tmp_path):
    table, flags = keyed_rows(0, "logistic", [3, 12, 40] * 30, 0.6, windows=4)[0], ["--window=1m", "--shrink_keys"]
    rows, out = table.drop(columns="window").to_dict("records"), tmp_path / "out"
    expected = file_digests(tmp_path, rows, *FLAGS, *flags)
    local, closers = snapshots(tmp_path / "reference"), [row | {"ts": START + 500} for row in closing_events(topic)]
    topic.send(rows + closers)
    with follow(topic, tmp_path, *flags, "--idle_timeout=10m") as job:
        job.running.until(lambda: final_digests(out) == expected, 180)
        for name, ours in snapshots(out).items():
            assert ours == local[name] | {field: ours[field] for field in ours.keys() & {*OF_STREAMS, "amended"}}
        gone = next(row for row in rows if row["shop"] == "s2")
        topic.send([{"op": "delete", **gone}])
        job.running.until(lambda: sum(each["amended"] for each in snapshots(out).values()) == 2)
        assert {each["key"]: "shrinkage" in each for each in snapshots(out).values() if each["amended"]} == {
            "s2": True,
            None: False,
        }


def test_a_killed_task_manager_loses_and_doubles_nothing(topic, tmp_path):
    kills, moments, out = int(os.environ.get("SKETCHFIT_KILLS", 1)), random.Random(0), tmp_path / "out"
    _, rows = history(250_000 * kills + 250_000, minutes=20 * kills)
    rows = [
        row | {"shop": f"s{row['id'] % 700 // 4}"} if row["id"] % 4 == 0 else row for row in rows
    ]  # many small keys
    expected = file_digests(tmp_path, rows, *FLAGS, "--window=1m")
    size, sender = len(rows) // (2 * kills + 1), ThreadPoolExecutor(1)
    retries = ["--number_of_execution_retries=1000", "--execution_retry_delay=1000"]
    with sender, follow(topic, tmp_path, "--window=1m", "--idle_timeout=10m", *retries) as job:
        committed = 0
        for first in range(0, 2 * kills * size, 2 * size):
            topic.send(rows[first : first + size])
            job.running.until(lambda before=committed: topic.committed(topic.name) > before, 240)
            sending = sender.submit(topic.send, rows[first + size : first + 2 * size])  # so that the job is busy
            time.sleep(moments.uniform(0, 1.5))
            infra("kill", "taskmanager")
            committed, _ = topic.committed(topic.name), sending.result()
            assert committed < first + 2 * size, "the job had nothing left to do"
            print(f"killed with {committed:,} of {len(rows):,} events committed")
            infra("up", "flink")
        topic.send(rows[2 * kills * size :] + closing_events(topic))
        job.running.until(lambda: final_digests(out) == expected, 240, pause=3)
        assert job.checkpoints()["counts"]["restored"] >= kills
    assert not (out / "rejected").exists()


def test_a_savepoint_resumes_at_another_parallelism_and_an_empty_partition_holds_nothing(topic, tmp_path):
    events = [{"event": number, **event} for number, event in enumerate(history(20_000, minutes=8)[0])]
    flags, out = [*MODES["cumulative"], LATENESS, "--event_id_field=event", "--idle_timeout=2s"], tmp_path / "out"
    expected = file_digests(tmp_path, events, *FLAGS, *flags)
    topic.partitions = 3  # the fourth stays empty
    topic.send(events[:12_000])
    with follow(topic, tmp_path, *flags) as job:
        job.running.until(lambda: final_digests(out), 180)
        savepoint = job.stop_with_savepoint(tmp_path / "savepoints")
        assert job.running.process.wait(60) == 0, job.running.log
    topic.send([*events[11_900:], *closing_events(topic)])
    with follow(topic, tmp_path, *flags, f"--savepoint_path={savepoint}", "--parallelism=1", "--fanout=100") as job:
        job.running.until(lambda: final_digests(out) == expected, 180)
        job.running.stop()
    assert f"{len(events) - 11_900 + 30:,} read" in job.running.log


def test_a_savepoint_of_other_settings_is_refused_before_anything_is_written(topic, tmp_path):
    topic.send(history(2000, minutes=3)[0])
    with follow(topic, tmp_path, "--window=1m", "--idle_timeout=2s") as job:
        job.running.until(lambda: final_digests(tmp_path / "out"), 180)
        savepoint = job.stop_with_savepoint(tmp_path / "savepoints")
    (other := tmp_path / "other").mkdir()
    with follow(topic, other, "--window=3m", "--features=x1", f"--savepoint_path={savepoint}") as job:
        assert job.running.process.wait(180) == 2
    assert re.search('(?m)^sketchfit: the state .*window was "1m", now "3m".*features was', job.running.log)
    assert not any(path.is_file() for path in (other / "out").rglob("*"))


def test_wide_rows_cross_in_pieces_and_are_amended_in_pieces(topic, tmp_path):
    rows = [row | {"shop": row["id"] % 50} for row in history(12_000, minutes=1)[1]]
    flags = ["--window=1h", "--key_field=", "--features=x1,shop", "--hashed=shop=400", "--buckets=600"]
    expected, out = file_digests(tmp_path, rows, *FLAGS, *flags), tmp_path / "out"
    assert [each["sketch"]["bytes"] > 2 * MOST_BYTES for each in snapshots(tmp_path / "reference").values()] == [True]
    topic.send(rows[100:] + closing_events(topic))
    with follow(topic, tmp_path, *flags, "--fanout=1") as job:
        job.running.until(lambda: final_digests(out), 180)
        topic.send(rows[:100])
        job.running.until(lambda: expected.items() <= final_digests(out).items())


def test_the_flink_options_that_we_accept_are_the_job_servers():
    with grpc.insecure_channel("127.0.0.1:18099") as channel:
        request = beam_job_api_pb2.DescribePipelineOptionsRequest()
        described = beam_job_api_pb2_grpc.JobServiceStub(channel).DescribePipelineOptions(request).options
    theirs = {option.name for option in described if option.group.endswith("FlinkPipelineOptions")}
    assert theirs - {"flink_master", "parallelism", "max_parallelism"} == {*FLINK_SWITCHES, *FLINK_VALUES}


OWN_WINDOWS = """
import json, sys
import apache_beam as beam
from sketchfit.beam import EventSpec, FitModels, SketchFn, WriteSnapshots

def keyed(event):
    row = event.get("before", event)
    return beam.window.TimestampedValue((row["shop"], event), row["ts"])

spec = EventSpec(label="y", features=["x1", "x2"], time_field="ts", time_unit="s", key_field="shop")
with beam.Pipeline(argv=sys.argv[1:]) as pipeline:
    (
        pipeline
        | beam.Create([json.loads(line) for line in open("reference.jsonl")])
        | beam.Map(keyed)
        | beam.WindowInto(beam.window.FixedWindows(60))
        | beam.CombinePerKey(SketchFn(spec, buckets=96))
        | FitModels()
        | WriteSnapshots("out")
    )
"""


@pytest.mark.parametrize("more", [[], ["--streaming"]], ids=["batch", "streaming"])
def test_a_jobs_own_windows_and_combiner_give_the_local_snapshots(more, tmp_path):
    file_digests(tmp_path, history(6000, minutes=2)[0], *FLAGS, "--window=1m")
    command = [sys.executable, "-c", OWN_WINDOWS, *ON_FLINK, "--sdk_location=container", *more]
    env = os.environ | {"PYTHONPATH": str(ROOT)}
    ended = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True, timeout=300)
    assert ended.returncode == 0, ended.stderr
    assert snapshots(tmp_path / "out") == snapshots(tmp_path / "reference")


def test_a_job_is_named_after_its_output_tells_its_id_and_is_cancelled_without_failing(topic, tmp_path):
    topic.send(history(100, minutes=1)[0])
    flags = ["--input", topic.address, "--output", tmp_path / "My models", *FLAGS, "--window=1m"]
    with Running(tmp_path / "log", *ON_FLINK, *flags) as running:
        told = running.until(lambda: re.search(r"job (sketchfit-my-models-\w+) has the id (\w+)", running.log), 180)
        with FlinkJob(running, told[1]) as job:
            assert job.id == told[2]
            job.next_checkpoint()
        assert running.process.wait(60) == 0, running.log
    assert "The job was cancelled.\nStopped after" in running.log
    assert "fail" not in running.log.replace(str(tmp_path), "")


def test_a_job_that_flink_cannot_start_changes_nothing(topic, tmp_path):
    def stored():
        return {path: path.is_file() and path.read_bytes() for path in (tmp_path / "reference").rglob("*")}

    file_digests(tmp_path, history(100, minutes=1)[0], *FLAGS, "--window=1m")
    before, flags = stored(), ["--input", topic.address, "--output", tmp_path / "reference", *FLAGS, "--window=1m"]
    with Running(tmp_path / "log", *ON_FLINK, *flags, "--overwrite", f"--savepoint_path={tmp_path}/absent") as running:
        assert running.process.wait(120) == 1
    assert "absent" in running.log.splitlines()[-1]
    assert stored() == before
