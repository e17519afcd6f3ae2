"""Chooses each window's pilot: an earlier model of similar data, which makes the fit of a large window precise."""

AUTO = "auto"
"""The value of `--pilot` with which a stream takes its pilots from its own earlier windows."""
