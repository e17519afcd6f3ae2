"""A stream's watermark, and what becomes of an event that arrives after the watermark has passed it."""
