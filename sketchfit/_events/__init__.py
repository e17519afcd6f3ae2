"""From files and messages to columnar batches of events."""
