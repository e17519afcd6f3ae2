"""Interprets change data capture: operations, the tools' message formats, redeliveries, and the order of changes."""
