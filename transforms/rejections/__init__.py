"""What becomes of the events that reach no sketch."""
