"""The Beam transforms, for a job that has a `transforms` of its own. The names are those that `transforms` exports."""

from transforms import *  # noqa: F403
from transforms import __all__ as __all__
