"""The command line: picks the subcommand, and turns failures into one line and an exit status.

## Exit statuses

- **0.** The run finished, or a stream was stopped by Ctrl-C or SIGTERM, or cancelled on its cluster. Some events may be
  in `rejected/`.
- **2.** An option is wrong, a column is missing, or the input has no usable event.
- **1.** Any other failure. `--verbose` shows Beam's log.
"""

from __future__ import annotations

import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from pipeline.logs import set_up_logging, tell_failure
from pipeline.options.parser import PROGRAM, Parser, suggestion, summary_of
from pipeline.process import (
    collect_garbage_rarely,
    hide_unused_packages,
    importing,
    needs_no_cloud,
    reuse_memory,
    speed_up_graphs,
)
from sketchfit._base.errors import InputError, SketchfitError

COMMANDS = ("show", "evaluate", "predict", "merge", "report", "publish", "plan", "replay", "verify", "backup")


def main(argv: Sequence[str] | None = None, program: str = PROGRAM) -> int:
    """Runs the command, and returns the exit status: 0 done, 2 wrong options or unusable input, 1 anything else."""
    set_up_logging()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # keys and names need not fit the locale
    try:
        _dispatch(list(sys.argv[1:] if argv is None else argv), program, owns_process=argv is None)
    except SketchfitError as error:
        tell_failure(" ".join(error.for_command.splitlines()))
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        tell_failure("interrupted")
        return 1
    except BrokenPipeError:  # the program that reads our output has stopped, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return 0


def _dispatch(argv: list[str], program: str, owns_process: bool) -> None:
    """Starts a run or a subcommand. It imports only what that needs, since Beam alone takes a second.

    `owns_process` says that we were started as a program and not called from Python, so we may change global settings.
    """
    if not argv or argv[0].startswith("-"):
        with importing():
            from pipeline.options.run import parse_options

            options, beam_flags = parse_options(argv, program)
            set_up_logging(options.verbose, as_json=options.log_format == "json")
            if owns_process and needs_no_cloud(options, beam_flags):
                hide_unused_packages()
                speed_up_graphs()
                collect_garbage_rarely()
            from pipeline.run import run
        reuse_memory()
        run(options, beam_flags)
    elif argv[0] in COMMANDS:
        command = import_module(f"{__package__}.commands.{argv[0]}")
        parser = Parser(prog=f"{program} {argv[0]}", description=summary_of(command))
        command.add_arguments(parser)
        command.run(parser.parse_args(argv[1:]))
    else:
        hint = suggestion(argv[0], COMMANDS) or f"; the commands are {', '.join(COMMANDS)}, and a run takes --input"
        raise InputError(f"unknown command {argv[0]!r}{hint}")
