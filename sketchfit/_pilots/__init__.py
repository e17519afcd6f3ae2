"""Which pilot guides which window."""

AUTO = "auto"
"""The value of `--pilot` for a stream's own earlier windows."""
