"""`python -m sketchfit`: the same command as `python -m pipeline`, for a project that has a `pipeline` of its own."""

import sys

from pipeline.cli import main


def script() -> int:
    """The `sketchfit` that an install puts on the path."""
    return main(program="sketchfit")


if __name__ == "__main__":
    sys.exit(main(program="python -m sketchfit"))
