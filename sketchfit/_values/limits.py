"""Limits on the size of input. Each lies well above what real data needs.

## Limits

<!-- table: limits -->
"""

from typing import Final

# Pub/Sub itself allows 10 MB, and Kafka 1 MB by default.
MAX_EVENT_BYTES = 16 * 2**20
"""The bytes of one message, or of one record in a text file. A larger event is rejected, and only the first KiB of a
file's line is saved. In a file that holds a JSON array or indented objects, it can end the run."""

MAX_NESTING = 64
"""The levels of objects and arrays inside one another in a JSON event. A deeper event is rejected."""

MAX_FEATURES = 2000
"""The features of a model, with categories expanded. With more, the run does not start."""

MAX_KEY_BYTES = 4096
"""The bytes of a key in UTF-8. An event with a longer key is rejected."""

# The code and the reason with which an event over a limit is rejected.
TOO_LARGE: Final = ("too_large", f"the event is over the limit of {MAX_EVENT_BYTES // 2**20} MiB")
TOO_DEEP: Final = ("too_deep", f"the event is nested deeper than the limit of {MAX_NESTING} levels")
