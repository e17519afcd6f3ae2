"""Where events come from, what becomes of those that are rejected, and where snapshots are published."""
