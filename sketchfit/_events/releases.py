"""The rules by which earlier releases read a database's change events.

A stream keeps the rules of the release that began it, or a delete might not cancel the insert that was read earlier.
The other modules ask for a rule by its name, and do not know which release had it.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class ChangeRules:
    """The rules for reading changes that have differed between releases. The defaults are today's."""

    reads_bigquery_marks: bool = True
    """Whether `_CHANGE_TYPE` names an event's operation."""
    names_collections: bool = True
    """Whether MongoDB's collection is part of a table's name."""
    tells_connectors_apart: bool = True
    """Whether the tables of two connectors are different tables, even if they have one name."""
    stores_tables: bool = True
    """Whether `--upsert` stores which table each row is from.

    Only then, if the source sends a whole table again, may the stored rows that are not in it be removed.
    """
    unframes_keys: bool = True
    """Whether the schema id in front of a message's key is removed. Otherwise it is part of the row's id."""
    has_local_iso_times: bool = True
    """Whether Debezium's ISO times are read in `--timezone`, although Debezium adds a Z to them."""
    obstacle_to_repeats: str = ""
    """The words that end a warning that equal changes in one commit cannot be told from a redelivery.

    It is "" if they can be told apart.
    """


TODAY = ChangeRules()

# Release 0.3, and those before it

OF_0_3 = ChangeRules(
    reads_bigquery_marks=False,
    names_collections=False,
    tells_connectors_apart=False,
    stores_tables=False,
    unframes_keys=False,
    has_local_iso_times=False,
    obstacle_to_repeats="in a stream that release 0.3 began",
)
