"""Stores what a release leaves on disk, for every later release to resume. It needs the local servers.

git worktree add ../release COMMIT
python -m tests.releases.freeze ../release VERSION
"""

import gzip
import json
import shutil
import subprocess
import sys
import tempfile
import time
import uuid
from pathlib import Path

from tests.integration.servers import ON_FLINK, FlinkJob, KafkaTopic, Subscription, infra
from tests.releases import surface
from tests.releases.frozen import RELEASES, TOPIC
from tests.scenarios import FLAGS, MODES, Running, digests, history, snapshots, write_events

EVENTS = [{"event": number, **event} for number, event in enumerate(history(1200, minutes=6)[0])]
READ = 880  # by then some windows are final, some closed, and some open
COMMON = [*FLAGS, "--buckets=18", "--disorder=35s"]
LATENESS, DUPLICATES = "--allowed_lateness=1m", "--event_id_field=event"
CASES = {
    "kafka-fixed": MODES["fixed"],
    "kafka-sliding": MODES["sliding"],
    "kafka-cumulative": MODES["cumulative"],
    "kafka-sliding-lateness": [*MODES["sliding"], LATENESS],
    "kafka-cumulative-lateness": [*MODES["cumulative"], LATENESS],
    "kafka-duplicates": [*MODES["fixed"], LATENESS, DUPLICATES],
    "kafka-duplicates-by-default": [*MODES["fixed"], DUPLICATES],
    "pubsub-fixed": MODES["fixed"],
    "pubsub-cumulative-duplicates": [*MODES["cumulative"], LATENESS, DUPLICATES],
    "flink-sliding": MODES["sliding"],
    "flink-duplicates-by-default": [*MODES["fixed"], DUPLICATES],
    "flink-cumulative-duplicates": [*MODES["cumulative"], LATENESS, DUPLICATES],
}


def main(checkout, version):
    (target := RELEASES / version).mkdir(parents=True)  # never written twice
    infra("down")  # Pub/Sub's message ids start again from 1
    infra("up", "kafka", "pubsub", "flink")
    script = Path(surface.__file__).read_text()
    (target / "surface.json").write_bytes(subprocess.check_output([sys.executable, "-c", script], cwd=checkout))
    lines = "".join(f"{json.dumps(event)}\n" for event in EVENTS)
    (target / "events.jsonl.gz").write_bytes(gzip.compress(lines.encode(), mtime=0))
    for name, own in CASES.items():
        with tempfile.TemporaryDirectory() as scratch:
            freeze(name.partition("-")[0], [*COMMON, *own], checkout, Path(scratch), target / name)
        print(name, flush=True)


def freeze(source, flags, checkout, scratch, target):
    def start(*more):
        return Running(scratch / "log", *flags, *more, cwd=checkout)

    with start("--input", write_events(scratch / "events.jsonl", EVENTS), "--output", scratch / "file") as running:
        assert running.process.wait(120) == 0, running.log
    output, name = scratch / "output", f"frozen-{uuid.uuid4().hex[:8]}"
    with Subscription(TOPIC) if source == "pubsub" else KafkaTopic(name=TOPIC) as topic:
        topic.send(EVENTS[:READ])
        stream = ["--input", topic.address, "--output", output, "--idle_timeout=10m"]
        with start(*stream, *[*ON_FLINK, f"--job_name={name}"] * (source == "flink")) as running:
            running.until(lambda: f"events {READ} " in running.log and snapshots(output), 240)
            time.sleep(10)  # for the watermark to settle
            if source == "flink":
                savepoint = FlinkJob(running, name).stop_with_savepoint(scratch / "savepoints")
                shutil.copytree(savepoint.removeprefix("file:"), target / "savepoint")
            else:
                running.stop()
    shutil.copytree(output, target / "output")
    case = {"flags": flags, "read": READ, "digests": digests(scratch / "file")}
    (target / "case.json").write_text(json.dumps(case, indent=1) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), sys.argv[2])
