"""The local runner on Google's Pub/Sub emulator."""

import datetime
import json
import random
import time
from contextlib import closing

from google.pubsub_v1 import PublisherClient

from pipeline.job import make_job
from pipeline.local.feeds import feed_opener
from pipeline.options.run import parse_options
from tests.integration.servers import ON_FLINK, Subscription, infra
from tests.scenarios import (
    FLAGS,
    MODES,
    Running,
    digests,
    file_digests,
    history,
    rejections,
    run,
    snapshots,
    write_events,
)
from transforms.io.address import PubSubAddress
from transforms.io.pubsub.reader import PubSubReader


def follow(subscription, folder, *flags):
    stream = ["--input", subscription.address, "--output", folder / "out", "--idle_timeout=2s"]
    return Running(folder / "log", *stream, *FLAGS, *flags)


def test_a_backlog_in_any_order_is_not_late_and_redeliveries_count_once(subscription, tmp_path):
    events, out = history(10_000, minutes=30)[0], tmp_path / "out"
    expected = file_digests(tmp_path, events, *FLAGS, *MODES["sliding"])
    random.Random(0).shuffle(events)
    subscription.send(events)
    with follow(subscription, tmp_path, *MODES["sliding"]) as stream:
        stream.until(lambda: digests(out) == expected and any(s["final"] for s in snapshots(out).values()), pause=1)
        long_ago = datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC)
        subscription.subscriber.seek(request={"subscription": subscription.path, "time": long_ago})
        stream.until(lambda: f"events {2 * len(events):,} " in stream.log)
        stream.stop()
    assert f"{len(events):,} sketched, {len(events):,} skipped" in stream.log
    assert digests(out) == expected
    assert rejections(out) == []


def test_kills_lose_and_double_nothing(subscription, tmp_path):
    events, out, moments = history(12_000, minutes=12)[0], tmp_path / "out", random.Random(1)
    flags = [*MODES["cumulative"], "--allowed_lateness=1m"]
    expected = file_digests(tmp_path, events, *FLAGS, *flags)
    for kill in range(4):
        with follow(subscription, tmp_path, *flags) as stream:
            stream.until(lambda: "Ctrl-C" in stream.log)
            subscription.send([*events[kill * len(events) // 4 : (kill + 1) * len(events) // 4], f"bad {kill}"])
            time.sleep(moments.uniform(0, 4))
    with follow(subscription, tmp_path, *flags) as stream:
        stream.until(lambda: digests(out) == expected and any(s["final"] for s in snapshots(out).values()))
        stream.stop()
    assert digests(out) == expected
    assert sorted(each["event"] for each in rejections(out)) == [f"bad {kill}" for kill in range(4)]


def test_events_and_snapshots_can_be_published(subscription, tmp_path):
    events, _ = history(50, minutes=1)
    source, topic = write_events(tmp_path / "events.jsonl", events), f"pubsub://{subscription.topic}"
    assert run("publish", topic, "--input", source) == 0
    assert run("--input", source, "--output", tmp_path / "out", *FLAGS, "--publish_to", topic) == 0
    expected, received = [*events, *snapshots(tmp_path / "out").values()], []
    while len(received) < len(expected):
        pulled = subscription.subscriber.pull(subscription=subscription.path, max_messages=100, timeout=30)
        received += [json.loads(each.message.data) for each in pulled.received_messages]
    assert sorted(map(str, received)) == sorted(map(str, expected))


def test_a_missing_subscription_and_flink_are_refused(subscription, tmp_path, capsys):
    flags = ["--output", tmp_path, *FLAGS, "--window=1m"]
    assert run(f"--input={subscription.address}-absent", *flags) == 2
    assert "-absent does not exist" in capsys.readouterr().err
    assert run(f"--input={subscription.address}", *flags, *ON_FLINK) == 2
    assert "Use DirectRunner or DataflowRunner" in capsys.readouterr().err


def test_a_message_that_is_held_past_its_deadline_stays_leased(subscription):
    """The other subscription shows that without extensions it would have come again."""
    with Subscription() as other:
        for each in (subscription, other):
            each.send(["held"])
        reader = PubSubReader(PubSubAddress(subscription.path), patient=False)
        assert other.subscriber.pull(subscription=other.path, max_messages=1, timeout=10).received_messages
        until, received = time.monotonic() + 2.5 * reader.first_lease, []
        while time.monotonic() < until:
            received += reader.poll(0.5).values
        assert received == [b"held"]
        assert other.subscriber.pull(subscription=other.path, max_messages=1, timeout=10).received_messages
        reader.close()


def test_a_reader_that_closes_hands_back_what_it_holds():
    """One time in twenty, the emulator deals it to the pull that has just been cancelled, so this tries again."""

    def is_back_at_once():
        with Subscription() as own:
            own.send(["held"])
            with closing(PubSubReader(PubSubAddress(own.path), patient=False)) as reader:
                assert any(reader.poll(0.2).values for _ in range(100))
            closed = time.monotonic()
            assert own.subscriber.pull(subscription=own.path, max_messages=1, timeout=30).received_messages
            return time.monotonic() < closed + reader.first_lease / 2

    infra("up", "pubsub")
    assert any(is_back_at_once() for _ in range(5))


def test_ordered_messages_ask_for_a_commit_at_once(tmp_path):
    infra("up", "pubsub")
    with Subscription(ordered=True) as subscription:
        messages = [{"data": json.dumps(row).encode(), "ordering_key": "one"} for row in history(2600, 1)[1][:2400]]
        for start in range(0, len(messages), 800):
            PublisherClient.publish(
                subscription.publisher, topic=subscription.topic, messages=messages[start : start + 800]
            )
        job = make_job(
            *parse_options([f"--input={subscription.address}", f"--output={tmp_path}", *FLAGS, "--window=1m"])
        )
        with closing(feed_opener(job)(None)) as feed:
            deadline = time.monotonic() + 60
            while feed.received < len(messages):
                assert time.monotonic() < deadline
                if feed.poll(0.1):
                    assert feed.wants_commit
                    feed.commit(feed.position())
                assert not feed.wants_commit


def test_a_run_that_has_lost_its_checkpoint_is_refused_and_then_keeps_the_old_rejections(subscription, tmp_path):
    out, rows = tmp_path / "out", history(200, minutes=1)[1]
    for junk, more in (("first", []), ("second", ["--accept_gaps"])):
        subscription.send([*rows, junk])
        with follow(subscription, tmp_path, "--window=1m", *more) as stream:
            stream.until(lambda junk=junk: snapshots(out) and junk in str(rejections(out)))
            stream.stop()
        (out / ".checkpoint").unlink()
        assert run("--input", subscription.address, "--output", out, *FLAGS, "--window=1m") == 2
    assert [each["event"] for each in rejections(out)] == ["first", "second"]
