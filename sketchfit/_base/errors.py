"""The errors that a user can act on. The command prints each as one line, without a traceback."""


class SketchfitError(Exception):
    """A failure whose message names its cause. The command exits with status 1."""


class InputError(SketchfitError, ValueError):
    """Wrong options or unusable input. The command exits with status 2."""
