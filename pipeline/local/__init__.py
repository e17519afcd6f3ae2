"""Runs a stream on one machine, without Java or a download."""
