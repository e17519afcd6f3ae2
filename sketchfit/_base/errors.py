"""The errors that a user can act on. The command prints each as one line, without a traceback."""

from __future__ import annotations

from typing import Any

from sketchfit._base.messages import Message, for_python

WITH_FLAGS = "With the flags of the command: "
"""The start of the note that `OptionError.on_a_worker` adds. The command looks for it in a worker's traceback."""


class SketchfitError(Exception):
    """A failure whose message names its cause, such as a folder that cannot be written. The command exits with 1.

    Example:
        >>> issubclass(InputError, SketchfitError)
        True
    """

    @property
    def for_command(self) -> str:
        """The message as the command prints it."""
        return str(self)


class InputError(SketchfitError, ValueError):
    """A wrong argument or option, or input that cannot be used. The command exits with 2.

    It is a `ValueError` and a `SketchfitError`. Its message names the Python argument, such as `quantile`, and not the
    command's flag.

    Example:
        >>> try:
        ...     load("nowhere")
        ... except InputError as error:
        ...     print(error)
        there is no nowhere/model.json
    """


class NoModel(InputError):
    """The output folder does not have the requested model, or does not have it yet."""


class KeyNeeded(InputError):
    """The output folder has one model for each key, and the caller named no key."""


class ModelWarning(UserWarning):
    """A warning about a model, such as one that has warnings of its own or is not the latest.

    `SnapshotFolder.latest` and `at` issue it if the model that they chose has warnings, or if they passed over a later
    one. `Sketch` and `EventSpec` issue it for a computed feature that may not mean what it seems to, such as `a*b>1`,
    and `predict` for a row with a category's value that the model has not seen. Any call that reads snapshots issues it
    for one that is damaged, or whose run has not finished.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=ModelWarning):  # refuses a doubtful model
        ...     SnapshotFolder("output").latest().warnings
        {}
    """


class OptionError(InputError):
    """A wrong value for an option. The message names it as a flag in the command, and as an argument in Python."""

    @staticmethod
    def of(template: str, *values: Any) -> OptionError:
        """Builds the error from a `Message` template, in which `{name}` is an option and `{}` the next value."""
        return OptionError(Message(template, *values))

    def on_a_worker(self) -> OptionError:
        """Adds the command's wording as a note, because a runner returns a worker's error only as traceback text."""
        self.add_note(WITH_FLAGS + self.for_command)
        return self

    def __str__(self) -> str:
        return for_python(self.args[0])

    @property
    def for_command(self) -> str:
        return str(self.args[0])
