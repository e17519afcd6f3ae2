"""Runs a stream on one machine, without Java or a download. Start at `loop.py`.

## How a stream runs on one machine

None of Beam's local engines can stream from a Python source and resume after a crash. So with `DirectRunner`, a stream
runs on a small engine of sketchfit's own, which downloads nothing. It runs the same `DoFn`s as Flink does, on one
thread, and stores their state and timers itself. It uses a few of Beam's private names, which is why sketchfit sets an
upper limit on Beam's version. Files run on Beam's `FnApiRunner` instead.
"""
