"""Decodes a run's input, which is files, messages or records in memory, into batches of events."""
