"""The stateful steps that add up a stream's windows, in one graph that is the same on every runner.

A streaming `CombinePerKey` would keep every event until its window fires, so these steps add up in their own state.
They all run in Beam's global window, where a runner has nothing to call late and so drops nothing. Lateness is decided
before, where the event can still go to `rejected/`.

The logic is in `sketchfit/_stream/`, as three tables: one each for panes (slices of time), cumulative totals and
windows. Each table has two steps. The one in `sharded.py` holds many small entries under each key of its state. The one
in `single.py` holds a large entry under a key of its own.
"""
