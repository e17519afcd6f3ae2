"""Keeps the tables of `sketchfit/_stream/` in a runner's state, in one graph that is the same on every runner.

A streaming `CombinePerKey` would keep every event until its window fires, so these steps add up in their own state.
They all run in Beam's global window, where a runner has nothing to call late and so drops nothing: lateness is decided
before, where the event can still go to `rejected/`.

Each table has two steps. One in `sharded.py` holds many small panes or windows under each key of its state. One in
`single.py` holds a large one under a key of its own.
"""
