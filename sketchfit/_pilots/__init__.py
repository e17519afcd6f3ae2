"""Which pilot guides which window."""
