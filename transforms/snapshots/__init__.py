"""Snapshots: their fields, their folders and how they are written. Only `store` and `files` import Beam."""
