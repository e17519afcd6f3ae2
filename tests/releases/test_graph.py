"""A Flink savepoint finds its timers by ids that Beam derives from the graph. This tells in a second if they moved."""

import re

import pytest

from pipeline.graph import build_pipeline
from tests.integration.servers import ON_FLINK
from tests.releases.frozen import frozen_on


@pytest.mark.parametrize("more", [[], ["--pilot=auto"]])
@frozen_on("flink")
def test_the_graph_has_every_step_that_a_savepoint_names(frozen, more, tmp_path):
    stored = b"".join(path.read_bytes() for path in (frozen.folder / "savepoint").iterdir())
    named = {found.decode() for found in re.findall(rb"(ref_AppliedPTransform_[\w-]+):ts-", stored)}
    pipeline = build_pipeline(
        [*ON_FLINK, "--input=kafka://127.0.0.1:1/t", f"--output={tmp_path}", *frozen.flags, *more]
    )
    assert named and named <= set(pipeline.to_runner_api().components.transforms)
