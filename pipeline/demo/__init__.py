"""The demo: real flights, replayed with corrections and deletions."""

from pipeline.demo.comparison import comparison
from pipeline.demo.events import as_input

__all__ = ["as_input", "comparison"]
