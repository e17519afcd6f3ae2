"""The signs and marks of a row's versions under `--upsert`. Stores keep these numbers, so never change one.

A sign says what a version does to the row with its id. INSERT replaces it, and DELETE removes it and has no values.
"""

VOID = 2
"""Removes the row too, but is no event of its own: the row has got another id, or its table was emptied."""
CLEAR = 3
"""Removes every older row of its table, after a truncate or at the end of a snapshot."""
PARTIAL = 4
"""Replaces the row with one that is in the model only if the earlier version completes it: see `partial.py`."""
PRE_IMAGE = 5
"""Removes the row if it has these values. It is an update's old row, which may come before or after the new one."""

# The marks, as bits.
CHANGE = 1
"""The version presumes an earlier one. In a store, every version of its row so far has done so."""
WHOLE = 2
"""The version's table has the model's columns."""
PATCH = 4
"""The version has left some values out."""
ENDS_SNAPSHOT = 8
"""The version is the last row of its table's snapshot, or the clear that follows that row."""
OF_ENDLESS_SNAPSHOT = 16
"""The version is from a snapshot whose end will not show."""
POST_IMAGE = 32
"""The version is an update's new row, and the old one is an event of its own."""
HAS_PRE_IMAGE_DUE = 64
"""The version is a post-image that has replaced a row of the same values, so its pre-image must not remove it."""
MAY_SORT_EARLY = 128
"""The version has come in order, and may have a lower position than an earlier change of its commit."""
COMMIT_FIELDS = 256
"""The unit of a number above the bits: how many fields of its position name its commit, if those that follow do not
always tell the order."""
