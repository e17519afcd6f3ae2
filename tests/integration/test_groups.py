"""The manual's A/B test on a real broker, and sums by group on Flink."""

import shlex
from contextlib import chdir

import pandas as pd
import pytest

from tests.integration.test_flink import ON_FLINK, closing_events, final_digests, follow
from tests.panels import assert_close, by_statsmodels
from tests.pipeline.test_groups import check_windows, flags_of, history
from tests.scenarios import FLAGS, ROOT, Running, snapshots, write_events
from tests.test_docs import blocks, run_statement, statements


def test_the_live_ab_test_of_the_manual(topic, tmp_path):
    page, names = ROOT / "docs/guides/ab-test.md", {}
    with chdir(tmp_path):
        exec(blocks(page, "python")[0][1], names)
        run_statement(statements(blocks(page, "sh")[0][1])[0])
    flags = shlex.split(blocks(page, "bash")[0][1].replace("kafka://localhost:9092/visits", topic.address))[3:]
    visits = names["visits"]
    theirs = [{"op": "delete", **each} for each in visits if each["user"] == visits[0]["user"]]

    def latest(rows):
        found = [*snapshots(tmp_path / "live").values()]
        return found and found[-1]["rows"] == rows and found[-1]

    topic.send(visits)
    with Running(tmp_path / "log", *flags, "--early=1s", "--idle_timeout=1s", cwd=tmp_path) as running:
        running.until(lambda: latest(len(visits)))
        topic.send(theirs)
        snapshot = running.until(lambda: latest(len(visits) - len(theirs)))
        running.stop()
    rows = pd.DataFrame(visits).query(f"user != {visits[0]['user']!r}")
    rows = rows.assign(y=rows.spent, arm=1.0 * (rows.arm == "new"))
    assert_close(snapshot, by_statsmodels(rows, "squared", "user", features=["earlier", "arm"]), errors_within=0.07)


@pytest.mark.usefixtures("cluster")
@pytest.mark.parametrize("model", ["cells", "clusters with a pilot", "levels"])
def test_a_stream_on_flink(model, topic, tmp_path):
    events, rows = history(model)
    topic.send([*events[:7500], *closing_events_of(topic)])
    with follow(topic, tmp_path, *flags_of(model), "--window=1m", "--buckets=128") as job:
        job.running.until(lambda: len(final_digests(tmp_path / "out")) == 3, 180)
        topic.send(events[7500:])
        ours = tmp_path / "out/key=a"
        job.running.until(lambda: sum(each["rows"] for each in snapshots(ours).values()) == len(rows))
        check_windows(ours, rows, model, 3)


def closing_events_of(topic):
    return [each | {"user": 0, "town": 0} for each in closing_events(topic)]


@pytest.mark.usefixtures("cluster")
def test_files_on_flink(tmp_path):
    events, rows = history(model := "clusters with a pilot")
    flags = (
        "--input",
        write_events(tmp_path / "rows.jsonl", events),
        "--output",
        tmp_path / "out",
        *FLAGS,
        "--window=1m",
    )
    with Running(tmp_path / "log", *ON_FLINK, *flags, *flags_of(model)) as running:
        assert running.process.wait(300) == 0, running.log
    check_windows(tmp_path / "out", rows, model, 3)
