"""Where events come from, and where snapshots are published."""
