"""Runs the command as `python -m sketchfit`, for a project that has a package named `pipeline` of its own."""

import sys

from pipeline.cli import main


def script() -> int:
    """The entry point of the installed `sketchfit` command."""
    return main(program="sketchfit")


if __name__ == "__main__":
    sys.exit(main(program="python -m sketchfit"))
