"""Exports the Beam transforms of the package `transforms`, for a job that has a package of that name itself."""

from transforms import *  # noqa: F403
from transforms import __all__ as __all__
