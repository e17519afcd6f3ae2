"""A Flink savepoint finds its timers by ids that Beam derives from the graph. This tells in a second if they moved."""

import re
from dataclasses import replace

import pytest

from pipeline.graph import pipeline_of
from pipeline.job import make_job
from pipeline.options.run import parse_options
from tests.integration.servers import ON_FLINK
from tests.releases.frozen import frozen_on


def without_shards(*flags):
    job = make_job(*parse_options([*ON_FLINK, *flags]))
    return pipeline_of(replace(job, stream=replace(job.stream, layout=None)))


@pytest.mark.parametrize("more", [[], ["--pilot=auto"]])
@frozen_on("flink")
def test_the_graph_has_every_step_that_a_savepoint_names(frozen, more, tmp_path):
    stored = b"".join(path.read_bytes() for path in (frozen.folder / "savepoint").iterdir())
    named = {found.decode() for found in re.findall(rb"(ref_AppliedPTransform_[\w-]+):ts-", stored)}
    pipeline = without_shards("--input=kafka://127.0.0.1:1/t", f"--output={tmp_path}", *frozen.flags, *more)
    assert named and named <= set(pipeline.to_runner_api().components.transforms)


def test_the_coders_have_the_names_that_a_job_on_dataflow_knows_them_by(tmp_path):
    flags = ["--input=kafka://127.0.0.1:1/t", f"--output={tmp_path}", "--label=y", "--features=x", "--window=1h"]
    context = without_shards(*flags, "--upsert", "--cumulative").to_runner_api(return_context=True)[1]
    kinds = {type(context.coders[name]) for name in context.coders.get_id_to_proto_map()}
    ours = {f"{kind.__module__}.{kind.__name__}" for kind in kinds if not kind.__module__.startswith("apache_beam")}
    assert ours == {"transforms.windowing.parts.PartCoder", "transforms.elements._Coder"}
