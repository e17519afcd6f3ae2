"""The linear sketch."""
