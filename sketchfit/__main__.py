"""`python -m sketchfit`: the same command as `python -m pipeline`, for a project that has a `pipeline` of its own."""

import sys

from pipeline.cli import main


def script() -> int:
    """The entry point of the installed `sketchfit` command."""
    return main(program="sketchfit")


if __name__ == "__main__":
    sys.exit(main(program="python -m sketchfit"))
