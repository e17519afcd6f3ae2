"""Implements `--upsert`, which keeps each id's last row, and turns replacements into deletes and inserts."""
