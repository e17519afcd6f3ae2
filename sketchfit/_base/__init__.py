"""What every other folder builds on: errors, times, windows, storage and the JIT decorators."""
