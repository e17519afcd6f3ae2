"""The settings that the command makes for its own process."""

import subprocess
import sys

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
