"""Stores what a release leaves on disk, for every later release to open and resume. It needs the local servers.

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
from dataclasses import dataclass
from pathlib import Path

from confluent_kafka import TopicPartition

from tests.integration.servers import ON_FLINK, FlinkJob, KafkaTopic, Subscription, infra
from tests.releases import surface
from tests.releases.frozen import RELEASES, TOPIC
from tests.replacements import replacements
from tests.scenarios import FLAGS, MODES, START, Running, digests, history, snapshots, write_events


def numbered(events):
    return [{"event": number, **event} for number, event in enumerate(events)]


def in_days(event):
    """Six minutes become 120 days, in which Berlin's clocks change."""
    if "before" in event:
        return event | {side: in_days(event[side]) for side in ("before", "after")}
    return event | {"ts": round(START - 86_400 * 90 + (event["ts"] - START) * 28_800)}


def with_last_delete(events, rows):
    """It amends a window that was closed when the stream was stopped."""
    return [*events, {"op": "delete", **rows[0]}]


def with_odd_name(event):
    """Every third row gets a field whose name could be read as arithmetic."""
    if "before" in event:
        return event | {side: with_odd_name(event[side]) for side in ("before", "after")}
    return event | ({} if event["id"] % 3 else {"x1+x2": event["id"] % 7})


def with_partial_updates(events):
    """Every third event that replaces a row gives only one factor of a product, and the label."""
    stored, changed = set(), []
    for event in events:
        is_partial = "op" not in event and event["id"] in stored and not event["version"] % 3
        kept = {name: event.get(name) for name in ("id", "version", "x2", "y")}
        changed.append({"op": "update", **kept} if is_partial else event)
        (stored.discard if "op" in event else stored.add)(event["id"])
    return changed


EVENTS = {
    "events": numbered(history(1200, minutes=6)[0]),
    "amending": numbered(with_last_delete(*history(1200, minutes=6))),
    "many": numbered(with_last_delete(*history(3000, minutes=6))),
    "days": [in_days(event) for event in with_last_delete(*history(1200, minutes=6))],
    "replacements": replacements(1200, ids=400)[0],
    "partial": with_partial_updates(replacements(1200, ids=400)[0]),
    "odd-names": [with_odd_name(event) for event in with_last_delete(*history(1200, minutes=6))],
}
COMMON = [*FLAGS, "--buckets=18"]
LATENESS, DUPLICATES, AUTO = "--allowed_lateness=1m", "--event_id_field=event", "--pilot=auto"
UPSERT = ["--upsert", "--sequence_field=version"]
TERMS = "--features=spline(x1,-1,0,1),bins(x2,0,1),x1*x2>0,shop==north,clip(x2,-1,1)^2,log1p(x1^2)*(x2<0)"
COUNTS = ["--loss=poisson", "--exposure_field=clip(x2,0.5,2)"]
PILOT = "/tmp/frozen-pilot"
"""A stream resumes only with the same path, but needs nothing that was there."""


@dataclass
class Stream:
    flags: list
    events: str = "amending"
    read: int = 880  # by then some windows are final, some closed, and some open
    lost: tuple = (0, 0)
    """The events that Kafka deletes unread."""


STREAMS = {
    "kafka-fixed": Stream(MODES["fixed"]),
    "kafka-sliding-duplicates": Stream([*MODES["sliding"], DUPLICATES]),
    "kafka-cumulative": Stream(MODES["cumulative"], "events"),
    "kafka-sliding-lateness": Stream([*MODES["sliding"], LATENESS], "events"),
    "kafka-upsert": Stream([*MODES["fixed"], "--upsert"], "replacements"),
    "kafka-pilot-auto": Stream([*MODES["fixed"], AUTO], "many", 2250),
    "kafka-pilot-given": Stream([*MODES["sliding"], f"--pilot={PILOT}"]),
    "kafka-months": Stream(["--window=1mo", "--window_timezone=Europe/Berlin"], "days"),
    "kafka-gap": Stream([*MODES["fixed"], "--accept_gaps"], lost=(500, 600)),
    "kafka-terms": Stream([*MODES["fixed"], TERMS, "--missing=indicator"]),
    "kafka-odd-names": Stream([*MODES["fixed"], "--features=x1,x1+x2", "--missing=zero"], "odd-names"),
    "kafka-counts": Stream([*MODES["fixed"], *COUNTS, "--robust_errors", AUTO], "many", 2250),
    "kafka-squared": Stream([*MODES["sliding"], "--loss=squared"]),
    "kafka-upsert-partial": Stream([*MODES["fixed"], *UPSERT, "--features=x1,x1*x2"], "partial"),
    "pubsub-fixed": Stream(MODES["fixed"]),
    "pubsub-upsert": Stream([*MODES["fixed"], *UPSERT], "replacements"),
    "flink-sliding-duplicates-pilot": Stream([*MODES["sliding"], DUPLICATES, AUTO]),
    "flink-cumulative": Stream([*MODES["cumulative"], LATENESS], "events"),
    "flink-upsert": Stream([*MODES["fixed"], *UPSERT], "replacements"),
    "flink-terms-counts": Stream([*MODES["fixed"], TERMS, *COUNTS]),
    "flink-upsert-partial": Stream([*MODES["fixed"], *UPSERT, "--features=x1,x1*x2"], "partial"),
}

_SHAPE = ["--time_field=ts", "--time_unit=s", "--window=3m", "--save_sketch", "--save_avro"]
_LOSSES = {
    "logistic": ["--label=y", "--features=x1,x2,x1*x2", "--categorical=shop=north,*", "--l2=0.001"],
    "squared": ["--label=x1", "--features=x2,y", "--loss=squared", "--hashed=shop=2", "--lasso=0.001"],
    "quantile": ["--label=x1", "--features=x2,y", "--loss=quantile", "--quantile=0.75"],
    "terms": ["--label=y", "--features=spline(x1,n=3),bins(x2,n=3),x1*x2>0,shop*x2", "--categorical=shop"],
    "poisson": ["--label=y", "--features=x1,x2", *COUNTS, "--robust_errors"],
    "gamma": ["--label=clip(x1,0.1,9)", "--features=x2,y", "--loss=gamma", "--weight_field=id"],
    "tweedie": ["--label=clip(x1,0,inf)", "--features=y", "--loss=tweedie", "--power=1.5", "--offset_field=x2"],
}
_FORMS = {"exact": ["--buckets=240"], "sketched": ["--buckets=48"], "guided": ["--buckets=48", "--passes=2"]}
FILES = {f"files-{loss}-{form}": [*_SHAPE, *_LOSSES[loss], *_FORMS[form]] for loss in _LOSSES for form in _FORMS}


def main(checkout, version):
    (target := RELEASES / version).mkdir(parents=True)  # never written twice
    infra("down")  # Pub/Sub's message ids start again from 1
    infra("up", "kafka", "pubsub", "flink")
    script = Path(surface.__file__).read_text()
    (target / "surface.json").write_bytes(subprocess.check_output([sys.executable, "-c", script], cwd=checkout))
    for name, events in EVENTS.items():
        lines = "".join(f"{json.dumps(event)}\n" for event in events)
        (target / f"{name}.jsonl.gz").write_bytes(gzip.compress(lines.encode(), mtime=0))
    run_on_file(checkout, EVENTS["events"], Path(PILOT), *COMMON, "--save_sketch", "--overwrite")
    for name, flags in FILES.items():
        run_on_file(checkout, EVENTS["many"], target / name / "output", *flags)
        (target / name / "case.json").write_text(json.dumps({"flags": flags, "history": "many"}, indent=1) + "\n")
    for name, stream in STREAMS.items():
        with tempfile.TemporaryDirectory() as scratch:
            freeze(name.partition("-")[0], stream, checkout, Path(scratch), target / name)
        print(name, flush=True)


def run_on_file(checkout, events, output, *flags):
    with tempfile.TemporaryDirectory() as scratch:
        source = write_events(Path(scratch, "events.jsonl"), events)
        with Running(Path(scratch, "log"), "--input", source, "--output", output, *flags, cwd=checkout) as running:
            assert running.process.wait(300) == 0, running.log


def freeze(source, stream, checkout, scratch, target):
    events, flags, (first, end) = EVENTS[stream.events], [*COMMON, "--disorder=35s", *stream.flags], stream.lost
    run_on_file(checkout, events[:first] + events[end:], scratch / "file", *(flag for flag in flags if flag != AUTO))
    output, name = scratch / "output", f"frozen-{uuid.uuid4().hex[:8]}"

    def read(count):
        options = ["--input", topic.address, "--output", output, "--idle_timeout=10m"]
        options += [*ON_FLINK, f"--job_name={name}"] * (source == "flink")
        with Running(scratch / "log", *flags, *options, cwd=checkout) as running:
            running.until(lambda: f"events {count:,} " in running.log and snapshots(output), 240)
            time.sleep(10)  # for the watermark to settle
            if source == "flink":
                savepoint = FlinkJob(running, name).stop_with_savepoint(scratch / "savepoints")
                shutil.copytree(savepoint.removeprefix("file:"), target / "savepoint")
            else:
                running.stop()

    with Subscription(TOPIC) if source == "pubsub" else KafkaTopic(name=TOPIC) as topic:
        if end:
            topic.send(events[:first])
            read(first)
            topic.send(events[first:end])
            ends = [TopicPartition(TOPIC, number, -1) for number in range(topic.partitions)]
            for deleted in topic.admin.delete_records(ends).values():
                deleted.result(60)
        topic.send(events[end : stream.read])
        read(stream.read - end)
    shutil.copytree(output, target / "output")
    case = {"flags": flags, "history": stream.events, "read": stream.read, "digests": digests(scratch / "file")}
    (target / "case.json").write_text(json.dumps(case, indent=1) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), sys.argv[2])
