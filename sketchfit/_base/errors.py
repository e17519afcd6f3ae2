"""The errors that a user can act on. The command prints each as one line, without a traceback."""

from __future__ import annotations

from collections.abc import Mapping

from sketchfit._base.arguments import as_arguments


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


class ModelWarning(UserWarning):
    """The model that `latest` or `at` has chosen has warnings, or a later one was passed over.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=ModelWarning):  # refuses a doubtful model
        ...     SnapshotFolder("output").latest().warnings
        {}
    """


class OptionError(InputError):
    """A wrong value for what is both a flag and an argument. Its message names the one that the caller used."""

    def __init__(self, with_flags: str, spellings: Mapping[str, str] | None = None) -> None:
        super().__init__(as_arguments(with_flags, spellings))
        self._with_flags = with_flags

    @property
    def for_command(self) -> str:
        return self._with_flags
