"""Each name has one meaning."""

import ast
from collections import Counter

from tests.scenarios import ROOT


def test_no_two_classes_share_a_name_but_for_the_public_ones_that_always_did():
    paths = [path for folder in ("sketchfit", "transforms", "pipeline") for path in (ROOT / folder).rglob("*.py")]
    nodes = (node for path in paths for node in ast.parse(path.read_text()).body)
    counts = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert {name for name, count in counts.items() if count > 1} == {"Sketch", "Snapshot"}
