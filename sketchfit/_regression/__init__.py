"""From a sketch to a fitted model."""
