"""The windows of an unbounded input: one graph of stateful steps, the same on every runner.

    batches -> [DropDuplicates, RecallIds] -> SplitPanes -> FoldPanes -> spread or Accumulate -> EmitWindows

A streaming `CombinePerKey` would keep every event until its window fires, so these steps fold through `SketchFn` in
their own state. They all run in Beam's global window, where a runner has nothing to call late and so drops nothing:
lateness is decided before, where the event can still go to `rejected/`.

Until the last step, what moves is a `Part`: a change to a window, not its total. Parts add up in any order, so one
that arrives after the watermark is simply added, and the window is emitted again. That is all that an amendment is.
"""
