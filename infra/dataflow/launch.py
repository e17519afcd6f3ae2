"""The entry point of the Dataflow Flex Template: runs the command with the template's parameters as its flags."""

from __future__ import annotations

import sys
from collections.abc import Sequence

from pipeline.cli import main
from pipeline.options.run import make_parser


def as_flags(parameters: Sequence[str]) -> list[str]:
    """Turns the template's parameters into flags. The launcher gives each a value, but a switch takes none."""
    actions, flags = make_parser().actions, ["--sdk_location=container"]
    for parameter in parameters:
        flag, _, value = parameter.partition("=")
        if flag not in actions or actions[flag].nargs != 0 or value not in ("true", "false"):
            flags.append(parameter)
        elif (spelt := flag if value == "true" else f"--no-{flag[2:]}") in actions:
            flags.append(spelt)
    return flags


if __name__ == "__main__":
    sys.exit(main(as_flags(sys.argv[1:])))
