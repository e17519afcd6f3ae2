"""Limits on the size of input. Each lies well above what real data needs."""

MAX_EVENT_BYTES = 16 * 2**20
"""The limit of one message, line or record. Pub/Sub itself allows 10 MB, and Kafka 1 MB by default."""

MAX_NESTING = 64
"""How deep objects and arrays may lie inside one another, in one event."""

MAX_FEATURES = 2000
"""How many features a model may have, after categorical columns are expanded."""

MAX_KEY_BYTES = 4096

TOO_LARGE = ("too_large", f"the event is over the limit of {MAX_EVENT_BYTES // 2**20} MiB")
TOO_DEEP = ("too_deep", f"the event is nested deeper than the limit of {MAX_NESTING} levels")
