"""A checksum depends on a file's values alone, and not on its spelling or on the packages that are installed."""

import json

import pytest
from hypothesis import given, strategies

from sketchfit._snapshots import checksums
from sketchfit._snapshots.checksums import as_json, has_changed, with_checksum
from tests.sketchfit.sketch.test_sketch import SEEDED

TEXTS = strategies.text() | strategies.sampled_from([31, 32, 255, 256, 65_536]).map(lambda size: "x" * size)
LEAVES = strategies.none() | strategies.booleans() | strategies.integers(-(2**62), 2**62) | TEXTS
LEAVES |= strategies.floats(allow_nan=False, allow_infinity=False)
VALUES = strategies.recursive(LEAVES, lambda own: strategies.lists(own) | strategies.dictionaries(TEXTS, own))


@SEEDED
@given(VALUES, strategies.sampled_from([0, 15, 16, 70]))
def test_it_is_the_same_with_and_without_msgspec_and_after_sorting(value, size):
    fields = {"format_version": 1, "value": value, "list": [1] * size, "map": {str(at): at for at in range(size)}}
    checked = with_checksum(fields)
    texts = as_json(checked), json.dumps(checked, sort_keys=True), json.dumps(checked | {"list": [2]})
    assert [*map(has_changed, texts)] == [False, False, True]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(checksums, "_HAS_MSGSPEC", False)
        assert [*map(has_changed, texts)] == [False, False, True]
