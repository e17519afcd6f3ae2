"""Events: the spec that names their fields, the batch that holds them, and how their columns become rows."""
