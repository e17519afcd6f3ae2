"""Events from files: planned once, then read in splits that workers share."""
