"""The manual's job for impressions and clicks, on Kafka and Flink."""

import random

from tests.integration.servers import KAFKA, ON_FLINK, FlinkJob, KafkaTopic
from tests.scenarios import ROOT, START, Running, file_digests, snapshots
from tests.test_docs import blocks, statements

PAGE = ROOT / "docs/guides/late-labels.md"


def program(changes):
    ((_, text),) = blocks(PAGE, "py")
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    return text


def test_clicks_before_and_after_their_impressions_give_the_joined_rows_digests(cluster, topic, tmp_path):
    rng, out = random.Random(0), tmp_path / "out"
    shown = [{"id": n, "ts": START + 36 * n, "position": rng.randrange(5), "price": rng.random()} for n in range(300)]
    early, late = (picked := rng.sample(range(300), 90))[:45], picked[45:]

    def joined(clicked):
        flags = ["--label=clicked", "--features=position,price", "--time_field=ts", "--time_unit=s", "--window=1h"]
        return file_digests(tmp_path, [row | {"clicked": row["id"] in clicked} for row in shown], *flags)

    def final_digests():
        return {name: each["sketch"]["digest"] for name, each in snapshots(out).items() if each["final"]}

    def send(to, events, hour):
        to.send(events, partition=0, timestamp=(START + 3600 * hour) * 1000)

    with KafkaTopic(1) as clicks:
        text = program(
            {
                "apache_beam.io.kafka import": "tests.integration.kafka_pairs import read_pairs as",
                '"localhost:9092", "click-models"': f"{KAFKA!r}, {str(out)!r}",
                '"impressions"': repr(topic.name),
                '"clicks"': repr(clicks.name),
            }
        )
        (command,) = statements(blocks(PAGE, "bash")[0][1])
        flags = [*command.split()[2:], *ON_FLINK, "--sdk_location=container", f"--job_name={topic.name}"]
        send(clicks, [{"impression": n} for n in [*early, early[0], "unknown"]] + ["{broken"], 0)
        with Running(tmp_path / "log", *flags, start=("-c", text)) as running, FlinkJob(running, topic.name) as job:
            running.until(lambda: "{broken" in running.log, 180)
            job.next_checkpoint()  # by which the join has had the early clicks
            send(topic, shown + shown[:20], 0)
            for each in (topic, clicks):
                send(each, ["a message that moves the watermark"], 4)
            expected = joined(early)
            running.until(lambda: final_digests() == expected)

            send(clicks, [{"impression": n} for n in late + late[:5]], 5)
            expected = joined(early + late)
            running.until(lambda: final_digests() == expected)
            assert [each["amended"] for each in snapshots(out).values()] == [True] * 3

            for each in (topic, clicks):
                send(each, ["a message that moves the watermark"], 8 * 24)
            running.until(lambda: "The click on unknown has found no impression" in running.log)
    assert running.log.count("has found no impression") == 1
    assert not (out / "rejected").exists()
