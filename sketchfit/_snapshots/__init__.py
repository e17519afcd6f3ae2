"""Snapshots: their fields, their folders and how they are written. Beam is imported only for a remote folder."""
