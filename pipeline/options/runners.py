"""Parses Beam's own options: chooses the runner, adds its defaults, and refuses a misspelt flag.

## Default options on Flink

A streaming job sets these options by default. You can override those that take a value by passing the flag. It also
turns off operator chaining. With chaining, the first operator has another name at parallelism 1, so a savepoint would
not fit another parallelism.

<!-- table: flink -->
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass

from apache_beam.options import pipeline_options
from apache_beam.runners.runner import create_runner

from pipeline.options.parser import suggestion
from pipeline.options.run import make_parser
from sketchfit._base.errors import InputError

LOCAL, FLINK, DATAFLOW, OTHER = "local", "flink", "dataflow", "other"
# The kind of each runner, by its name in lower case without "Runner".
_KINDS = {
    **dict.fromkeys(("direct", "switchingdirect", "bundlebaseddirect", "fnapi"), LOCAL),
    **dict.fromkeys(("flink", "portable"), FLINK),
    "dataflow": DATAFLOW,
}
_MAX_LOCAL_WORKERS = 8

# Flink's own options. Beam's Python SDK learns of them only from a running job server, too late to check their names.
FLINK_SWITCHES = """allow_non_restored_state attached_mode auto_balance_write_files_sharding_enabled disable_metrics
    enable_stable_input_drain externalized_checkpoints_enabled fail_on_checkpointing_errors faster_copy
    finish_bundle_before_checkpointing force_slot_sharing_group force_unaligned_checkpoint_enabled object_reuse
    operator_chaining re_iterable_group_by_key_result retain_externalized_checkpoints_on_cancellation
    unaligned_checkpoint_enabled use_data_stream_for_batch""".split()  # noqa: SIM905
FLINK_VALUES = """auto_watermark_interval checkpoint_timeout_millis checkpointing_interval checkpointing_mode
    execution_mode_for_batch execution_retry_delay file_input_split_max_size_m_b flink_conf_dir
    job_check_interval_in_secs latency_tracking_interval max_bundle_size max_bundle_time_mills
    min_pause_between_checkpoints num_concurrent_checkpoints number_of_execution_retries report_checkpoint_duration
    savepoint_path shutdown_sources_after_idle_ms source_static_split_threshold_mb state_backend
    state_backend_factory state_backend_storage_path""".split()  # noqa: SIM905

FLINK_STREAM_DEFAULTS = {
    "--checkpointing_interval=5000": "After a failure, the job reads again only the events of the last 5 seconds.",
    "--min_pause_between_checkpoints=1000": "A slow checkpoint still leaves time for work.",
    "--finish_bundle_before_checkpointing": "Without it, a job can stall at its start with no error.",
    "--externalized_checkpoints_enabled": "Another job can start from a checkpoint.",
    "--retain_externalized_checkpoints_on_cancellation": "A cancelled job can be resumed.",
    "--max_bundle_time_mills=500": "The watermark advances only between Beam's bundles.",
}
"""The flags that a stream on Flink gets by default, each with its reason."""


@dataclass(frozen=True)
class Runner:
    """The Beam runner that was chosen, with its pipeline options."""

    kind: str
    options: pipeline_options.PipelineOptions
    restores: bool = False
    """Whether a cluster is told to take over an earlier job's state."""

    @property
    def in_process(self) -> bool:
        """Whether the steps run in this process, and so end with it."""
        portable = self.options.view_as(pipeline_options.PortableOptions)
        return self.kind == LOCAL or portable.environment_type == "LOOPBACK"

    @property
    def threads(self) -> int | None:
        """How many workers there are, if all are threads of this process."""
        direct = self.options.view_as(pipeline_options.DirectOptions)
        if self.kind != LOCAL or direct.direct_running_mode == "multi_processing":
            return None
        return direct.direct_num_workers or os.cpu_count() or 1

    @property
    def workers(self) -> int:
        """How many workers were asked for, or 0."""
        flink = self.options.view_as(pipeline_options.FlinkRunnerOptions)
        pool = self.options.view_as(pipeline_options.WorkerOptions)
        return max(flink.parallelism, pool.max_num_workers or 0, pool.num_workers or 0)


def choose_runner(flags: Sequence[str], streaming: bool) -> Runner:
    """Parses Beam's flags, refuses unknown ones, and adds our defaults for the runner that they choose."""
    parser = _BeamParser()
    given, unknown = parser.parse_known_args(flags)
    if unknown:
        flag = unknown[0].partition("=")[0]
        known = [*make_parser().actions, *(name for action in parser._actions for name in action.option_strings)]
        if not flag.startswith("-"):
            raise InputError(f"unexpected argument {unknown[0]!r}: quote a glob, and separate names with commas")
        raise InputError(f"unknown option {flag}{suggestion(flag, known)}")

    name = given.runner or "DirectRunner"
    kind = _KINDS.get(name.rpartition(".")[2].lower().removesuffix("runner"), OTHER)
    defaults: list[str] = ["--sdk_location=container"] if given.environment_type == "LOOPBACK" else []
    fixed, overrides = ["--streaming"] * streaming, {}
    if kind == LOCAL:
        defaults.append(f"--direct_num_workers={min(_cores(), _MAX_LOCAL_WORKERS)}")
        fixed.append("--runner=FnApiRunner")  # DirectRunner would first try to download Prism
    elif kind == FLINK and streaming:
        defaults += FLINK_STREAM_DEFAULTS
        overrides["operator_chaining"] = False
    elif kind == OTHER:
        try:
            create_runner(name)
        except (ValueError, ImportError):
            raise InputError(
                f"unknown --runner {name}: use DirectRunner, PortableRunner, FlinkRunner or DataflowRunner"
            ) from None
    if given.streaming and not streaming:
        flags = [flag for flag in flags if flag != "--streaming"]  # the input decides whether a run is a stream
    options = pipeline_options.PipelineOptions([*defaults, *flags, *fixed], **overrides)
    return Runner(kind, options, restores=bool(given.savepoint_path or given.update))


class _BeamParser(pipeline_options._BeamArgumentParser):
    """A parser that knows all of Beam's and Flink's options, so that any flag that it leaves over is a mistake."""

    def __init__(self) -> None:
        super().__init__(allow_abbrev=False, add_help=False, conflict_handler="resolve")
        for group in pipeline_options.PipelineOptions.__subclasses__():
            group._add_argparse_args(self)
        for name in FLINK_SWITCHES:
            self.add_argument(f"--{name}", action="store_true")
        for name in FLINK_VALUES:
            self.add_argument(f"--{name}")

    def error(self, message: str) -> None:
        raise InputError(message)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
