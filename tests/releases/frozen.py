"""What each release stored, in tests/fixtures/releases: runs on files, and streams that were stopped mid-window."""

import gzip
import json
import shutil
from dataclasses import dataclass, field
from pathlib import Path

import pytest

RELEASES = Path(__file__).parents[1] / "fixtures/releases"
TOPIC = "frozen"
"""The name of the Kafka topic, and of the Pub/Sub subscription. A run resumes only on the same one."""


@dataclass
class Frozen:
    """`flags` are the run's, `read` is how many of its `events` a stream had read, and `digests` a file run's."""

    folder: Path
    flags: list
    read: int = 0
    digests: dict = field(default_factory=dict)
    history: str = "events"

    @property
    def events(self):
        lines = gzip.decompress((self.folder.parent / f"{self.history}.jsonl.gz").read_bytes()).splitlines()
        return [json.loads(line) for line in lines]

    @property
    def unread(self):
        """With some events again, where the run must remember having seen them."""
        return self.events[self.read - 50 * ("--event_id_field=event" in self.flags) :]

    def thaw(self, output):
        shutil.copytree(self.folder / "output", output)

    def fill(self, topic):
        """Puts junk at the offsets that were read, so that only the stored state can give the right digests."""
        for event in self.events[: self.read]:
            topic.producer.produce(topic.name, "read before", partition=topic.partition_of(event))
        topic.send(self.unread)


def frozen_on(source):
    """Runs a test on every release's runs from this source."""
    folders = sorted(RELEASES.glob(f"*/{source}-*"))
    assert folders
    cases = [Frozen(folder, **json.loads((folder / "case.json").read_text())) for folder in folders]
    return pytest.mark.parametrize("frozen", cases, ids=[f"{each.parent.name}-{each.name}" for each in folders])
