"""The manual's job for impressions and clicks, on Kafka and Flink."""

import random
import time

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Script
from apache_beam.testing.util import assert_that, equal_to

from tests.integration.servers import ON_FLINK, FlinkJob, KafkaTopic, infra
from tests.scenarios import ROOT, START, Running, file_digests, snapshots
from tests.test_docs import blocks, statements

PAGE = ROOT / "docs/guides/late-labels.md"


def program(changes):
    ((_, text),) = blocks(PAGE, "py")
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    return text


def test_clicks_before_and_after_their_impressions_give_the_joined_rows_digests(cluster, tmp_path):
    """Kafka's timestamps are years old, so the watermark leaps when the readers have caught up."""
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

    infra("up", "kafka")
    with KafkaTopic(1) as topic, KafkaTopic(1) as clicks:
        text = program(
            {
                '"click-models"': repr(str(out)),
                '"impressions"': repr(topic.name),
                '"clicks"': repr(clicks.name),
            }
        )
        command = statements(blocks(PAGE, "bash")[0][1])[-1]
        flags = [*command.split()[2:], *ON_FLINK, "--sdk_location=container", f"--job_name={topic.name}"]
        send(clicks, [{"impression": n} for n in [*early, early[0], "unknown"]] + ["{broken"], 0)
        with Running(tmp_path / "log", *flags, start=("-c", text)) as running, FlinkJob(running, topic.name) as job:
            running.until(lambda: "{broken" in running.log, 180)
            job.next_checkpoint()  # by which the join has had the early clicks
            send(topic, shown + shown[:20], 0)
            expected = joined(early)
            running.until(lambda: final_digests() == expected)

            send(clicks, [{"impression": n} for n in late + late[:5]], 5)
            expected = joined(early + late)
            running.until(lambda: final_digests() == expected)
            assert [each["amended"] for each in snapshots(out).values()] == [True] * 3
    assert "has found no impression" not in running.log
    assert not (out / "rejected").exists()


def test_the_join_forgets_an_impression_after_its_memory_and_logs_a_lone_click(caplog):
    caplog.set_level("WARNING")  # an earlier run in this process silences the root logger
    exec(program({}).partition("with beam.Pipeline")[0], names := {"__name__": "clicks"})
    now, memory, row = round(time.time()), names["MEMORY"], {"id": 1}
    script = Script().advance_watermark_to(now).add_elements([("1", row), ("2", row)])
    script = script.advance_watermark_to(now + memory - 60).add_elements([("1", None)])
    script = script.advance_watermark_to(now + memory + 3600).add_elements([("2", None)])
    script = script.advance_watermark_to(now + 3 * memory)
    inserted = row | {"clicked": False}
    with beam.Pipeline("BundleBasedDirectRunner", PipelineOptions([], streaming=True)) as pipeline:
        messages = pipeline | script.advance_watermark_to_infinity()
        messages |= beam.Map(tuple).with_output_types(tuple[str, object])
        update = {"op": "update", "before": inserted, "after": row | {"clicked": True}}
        assert_that(messages | beam.ParDo(names["Join"]()), equal_to([inserted, inserted, update]))
    assert [each for each in caplog.messages if "no impression" in each] == ["The click on 2 has found no impression."]
