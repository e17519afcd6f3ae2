"""Takes a group of workloads through rounds of changes and failures, and judges their models after each round.

The workloads of a group share a connector and its failures, because a restart takes far longer than their changes.
"""

import random
import time
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from tests.integration.servers import KAFKA, infra
from tests.scenarios import rejections
from tests.workloads.connector import Connector
from tests.workloads.databases import finish
from tests.workloads.oracle import differences, windows_of
from tests.workloads.streams import LocalStream
from tests.workloads.workload import Workload

FAILURES = ("broker killed", "connector killed", "new snapshot", None)
EQUAL, WARNED, WRONG, STALLED = "equal", "warned", "wrong", "stalled"

_STEPS_A_ROUND = 7
_PATIENCE = 90  # seconds, for a stream to read its topic
_SETTLING = 20  # and then to write its models
_STORES_OFFSETS = 6  # seconds, within which Kafka Connect does


@dataclass
class Trial:
    workload: Workload
    stream: LocalStream
    output: Path
    outcome: str = EQUAL
    """Only a trial whose models have been equal after every round goes on."""
    detail: str = ""
    comparisons: int = 0
    events: Counter = field(default_factory=Counter)


def run_group(database, seeds, folder, failures=FAILURES, stream_kind=LocalStream):
    """Returns a trial for each seed. There is one round for each of the `failures`, in a random order."""
    infra("up", *database.servers)
    rng, connector, trials = random.Random(f"group {seeds[0]}"), Connector(database, seeds[0]), []
    try:
        for seed in seeds:
            trials.append(
                _begin(
                    Workload(seed, connector.prefix, database, connector.has_schemas), connector, folder, stream_kind
                )
            )
        for workload in [trial.workload for trial in trials if trial.workload.is_partitioned][:1]:
            connector.send_statements_to(workload.table)
            workload.sees_statements = True
        connector.start()
        connector.catch_up()
        for number, failure in enumerate(_in_order(failures, rng), 1):
            going = [trial for trial in trials if trial.outcome == EQUAL]
            _change(going, connector, failure, rng)
            # A stream that stays down for a round has more to read at once, in any order of its partitions.
            judged = [trial for trial in going if number == len(failures) or rng.random() < 0.8]
            for trial in going:
                trial.stream.start() if trial in judged else trial.stream.kill()
            connector.catch_up()
            for trial in judged:
                _judge(trial, connector)
    finally:
        for trial in trials:
            trial.stream.close()
        connector.remove()
        database.run("; ".join(f"DROP TABLE {trial.workload.target}" for trial in trials))
    return trials


def _in_order(failures, rng):
    """A new snapshot ends the workloads that have no --upsert, so it comes in the second half."""
    others = rng.sample(own := [each for each in failures if each != "new snapshot"], len(own))
    for _ in range(len(failures) - len(others)):
        others.insert(rng.randint((len(others) + 1) // 2, len(others)), "new snapshot")
    return others


def _begin(workload, connector, folder, stream_kind):
    workload.database.run(workload.create())
    connector.add_partitions(workload.table, workload.rng.choice([1, 1, 2, 3]))
    (own := folder / workload.table).mkdir()
    flags = [f"--input=kafka://{KAFKA}/{connector.topic(workload.table)}", f"--output={own / 'out'}"]
    flags += [f"--group={workload.table}", "--idle_timeout=1s", "--early=1s", *workload.flags]
    return Trial(workload, stream_kind(own, flags), own / "out")


def _change(trials, connector, failure, rng):
    """The failures come while the changes are on their way."""
    database = connector.database
    for trial in trials:
        trial.events.update([failure] if failure else [])
        if rng.random() < 0.25 and trial.workload.add_kafka_partition():
            connector.add_partitions(trial.workload.table, 1)
    # After a kill, the connector of a binary log goes back to its last stored offset, and fails on a rename since then.
    may_rename = database.is_postgresql or failure != "connector killed"
    time.sleep(0 if may_rename else _STORES_OFFSETS)
    sessions = [database.start(trial.workload.changes(_STEPS_A_ROUND, may_rename)) for trial in trials]
    for trial in trials:
        time.sleep(rng.uniform(0, 1 / len(trials)))
        if rng.random() < 0.3:
            trial.stream.kill()
            trial.events["run killed"] += 1
    if failure in ("broker killed", "connector killed"):
        infra("kill", "kafka" if failure == "broker killed" else "connect")
    for trial in trials if failure == "connector killed" else ():
        trial.workload.may_be_read_again()
    for session in sessions:
        finish(session)
    if failure == "new snapshot":
        connector.lose_its_place()
        for trial in trials:
            database.run(trial.workload.unseen_changes())
    if failure == "broker killed":
        infra("up", "kafka")
    elif failure:
        connector.start()


def _judge(trial, connector):
    workload, stream, started = trial.workload, trial.stream, time.monotonic()
    windows, read_at = windows_of(workload), None
    trial.comparisons += 1
    while True:
        now = time.monotonic()
        read_at = (read_at or now) if connector.is_read(workload.table, workload.table) else None
        found = differences(trial.output, windows, workload.features)
        if stream.has_ended and "sketchfit: cannot reach Kafka" in stream.log[-300:] and now < started + _PATIENCE:
            stream.kill()  # a first run refuses a broker that is still starting, and a supervisor would try again
            stream.start()
        told = stream.log + "".join(each["reason"] for each in rejections(trial.output))  # the log has only the first
        said = sorted(excuse for excuse in workload.excuses if excuse in told)
        if read_at and not found:
            return
        if said and (stream.has_ended or (read_at and now > read_at + _SETTLING / 10)):
            trial.outcome, trial.detail = WARNED, " | ".join(said)
        elif read_at and now > read_at + _SETTLING:
            trial.outcome, trial.detail = WRONG, "; ".join(found)
        elif stream.has_ended or now > started + _PATIENCE:
            trial.outcome, trial.detail = STALLED, stream.log[-500:]
        else:
            time.sleep(0.3)
            continue
        stream.close()
        return
