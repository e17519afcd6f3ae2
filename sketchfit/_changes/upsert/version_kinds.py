"""The signs and marks of a row's versions under `--upsert`. These numbers are stored, so never change one.

A version is one state of a row, or its removal. Its sign says what it does to the row with its id: INSERT replaces the
row, and DELETE removes it and has no values. Its marks are bit flags that say more about it. Here a snapshot is the
source's reading of a whole table, and a position is a place in the database's log. The store holds the latest version
of each row.
"""

VOID = 2
"""Removes the row as DELETE does, but is not an event of its own: the row got another id, or its table was emptied."""
CLEAR = 3
"""Removes every older row of its table, after a truncate or at the end of a snapshot."""
PARTIAL = 4
"""Replaces the row with one that lacks some values. It enters the model only if the earlier version supplies them."""
PRE_IMAGE = 5
"""Removes the row if it has these values. It is an update's old row, which may come before or after the new one."""

# The marks, as bits.
CHANGE = 1
"""The version is an update or a delete, which presumes an earlier row.

In the store, it means that every version of the row so far was such a change.
"""
WHOLE = 2
"""The version, or an earlier one of its row, had all values and was valid.

That shows that its table has the model's columns, so a row of another table with the same id may not replace it.
"""
PATCH = 4
"""The version has left some values out."""
ENDS_SNAPSHOT = 8
"""The version is the last row of its table's snapshot, or the CLEAR that follows that row."""
OF_ENDLESS_SNAPSHOT = 16
"""The version is from a snapshot whose last row will not be marked ENDS_SNAPSHOT."""
POST_IMAGE = 32
"""The version is an update's new row (post-image), and the old row (pre-image) is an event of its own."""
HAS_PRE_IMAGE_DUE = 64
"""The version is a post-image that has replaced a row of the same values, so its pre-image must not remove it."""
MAY_SORT_EARLY = 128
"""The version arrived in order, but may have a lower position than an earlier change of its commit."""
COMMIT_FIELDS = 256
"""Not a flag, but a multiplier: `marks // COMMIT_FIELDS` is how many leading fields of the position name the commit.

That count is 0 unless the position's other fields may put the changes of one commit in the wrong order.
"""
