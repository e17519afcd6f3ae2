"""The windows of a stream, kept without Beam. `transforms/streaming/` stores them in a runner's state.

Events pass through up to three stages. Each is called a table, since it has an entry for each key and start time.

    parts -> PaneTable -> [CumulativeTable] -> WindowTable -> windows that are ready to be fitted

A pane is a slice of event time, and a window is a sum of panes. What moves between the tables is a `Part`, which holds
some events of one pane. It is a change to a window, and not its total. Parts add up in any order, so one that arrives
after the watermark is simply added, and its window is fitted again. This is how a window is amended.
"""
