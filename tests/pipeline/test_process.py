"""The settings that the command makes for its own process."""

import subprocess
import sys

import pytest

from pipeline.options.run import parse_options
from pipeline.process import needs_no_cloud
from tests.scenarios import ROOT

SCRIPT = """
import sys
from pipeline.process import hide_unused_packages
hide_unused_packages()
assert not {"beartype", "httplib2", "yaml"} & set(sys.modules)

from apache_beam.transforms import external
from apache_beam.typehints import typehints
assert typehints.is_subhint(bool, int) and not typehints.is_subhint(int, bool)
assert external.yaml.safe_load("a: 1") == {"a": 1}
"""


def test_the_packages_that_are_left_out_of_beams_import_load_when_it_uses_them():
    subprocess.run([sys.executable, "-c", SCRIPT], check=True, cwd=ROOT)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--input=events.csv --output=out", True),
        ("--input=kafka://broker/events --output=out --window=1m --publish_to=kafka://broker/models", True),
        ("--input=kafka://broker/events --output=gs://bucket/out --window=1m", False),
        ("--input=kafka://broker/events --output=out --window=1m --publish_to=pubsub://projects/p/topics/t", False),
        ("--input=kafka://broker/events --output=out --window=1m --runner=FlinkRunner", False),
    ],
)
def test_only_a_local_run_on_files_or_kafka_goes_without_the_packages_for_clouds(flags, expected):
    assert needs_no_cloud(*parse_options([*flags.split(), "--label=y", "--features=x"])) == expected
