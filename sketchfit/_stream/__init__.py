"""The windows of a stream, as tables that need no Beam. `transforms/streaming/` keeps them in a runner's state.

    parts -> PaneTable -> [CumulativeTable] -> WindowTable -> windows that are ready to be fitted

What moves between the tables is a `Part`: a change to a window, and not its total. Parts add up in any order, so one
that arrives after the watermark is simply added, and its window is fitted again. That is all that an amendment is.
"""
