"""The errors that a user can act on. The command prints each as one line, without a traceback."""

from __future__ import annotations

from typing import Any

from sketchfit._base.messages import Message, for_python

WITH_FLAGS = "With the flags of the command: "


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

    Example:
        >>> try:
        ...     load("nowhere")
        ... except InputError as error:
        ...     print(error)
        there is no nowhere/model.json
    """


class NoModel(InputError):
    """A folder has no such model as was asked for, or not yet."""


class KeyNeeded(InputError):
    """A folder has only a model for each key, and no key was named."""


class ModelWarning(UserWarning):
    """The model that `latest` or `at` has chosen has warnings, or a later one was passed over.

    `Sketch` and `EventSpec` give it for a term that may not mean what it seems to, such as `a*b>1`, and
    `predict` for a row of a level that the model has not seen. Whatever reads snapshots gives it for one that is
    damaged, or whose run has not finished.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=ModelWarning):  # refuses a doubtful model
        ...     SnapshotFolder("output").latest().warnings
        {}
    """


class OptionError(InputError):
    """A wrong value for what is both a flag and an argument. It names the one that the caller used."""

    @staticmethod
    def of(template: str, *values: Any) -> OptionError:
        """As `Message` takes them."""
        return OptionError(Message(template, *values))

    def on_a_worker(self) -> OptionError:
        """A runner hands a worker's error back as text, so its traceback must have the command's words too."""
        self.add_note(WITH_FLAGS + self.for_command)
        return self

    def __str__(self) -> str:
        return for_python(self.args[0])

    @property
    def for_command(self) -> str:
        return str(self.args[0])
