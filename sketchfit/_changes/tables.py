"""Finds the database table that each change belongs to, and applies `--table`, which chooses the tables to read.

## Several tables

`--table` matches the end of a name such as `shop.public.orders`, ignoring case. Flattened Debezium rows name their
table only if you add the field `table`.

Several names or a pattern are read as one table, which suits partitions, shards and a renamed table. With `--upsert`, a
truncate or new Debezium snapshot of one of them removes only the rows last seen under that name. The others stay, with
a warning, because the run cannot tell a partition from a table's former name.

Without `--table`, the run warns, and reads every table that has the model's columns. No table's change touches
another's rows, and tables of two Debezium connectors are distinct even if they share a name. With `--upsert`, a row
whose id another table has is rejected as `several_tables`.
"""

from __future__ import annotations

from collections.abc import Iterable
from fnmatch import fnmatchcase
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sketchfit._base.messages import Message, Option
from sketchfit._events.dialects import FLATTENED
from sketchfit._events.spec import EventSpec, change_rules
from sketchfit._values.columns import Columns
from sketchfit._values.faults import Faults, Mask, listing
from sketchfit._values.text import as_text


@lru_cache(maxsize=1024)
def is_chosen(table: str | None, option: str | None) -> bool:
    """Whether `option`, the value of `--table`, chooses a table. A change that names no table is always chosen."""
    if option is None or not table:
        return True
    patterns = [each.strip().casefold() for each in option.split(",")]
    return any(fnmatchcase(table.casefold(), prefix + each) for each in patterns for prefix in ("", "*."))


def names_several(option: str | None) -> bool:
    """Whether `--table` is a list or a pattern, and so may choose several tables."""
    return any(sign in (option or "") for sign in ",*?[")


@lru_cache(maxsize=64)
def name_fields(fields: tuple[str, ...], names_collections: bool) -> tuple[str, ...]:
    """The fields that make up a table's name, without MongoDB's collection unless `names_collections`."""
    return tuple(name for name in fields if names_collections or not name.endswith("collection"))


def tables_of(columns: Columns, spec: EventSpec) -> pa.Array | None:
    """The table name of each flattened Debezium row (a change without its envelope), or None if no row has one."""
    names = name_fields(FLATTENED.table, change_rules(spec).names_collections)
    parts = [as_text(columns[name], name, Faults()) for name in names if name in columns.arrays]
    parts = [part.fill_null("") for part in parts if part.null_count < len(part)]
    return pc.utf8_trim(pc.binary_join_element_wise(*parts, "."), ".") if parts else None


def of_other_tables(tables: pa.Array, option: str | None, faults: Faults) -> Mask:
    """Marks the events whose table `--table` does not choose, and adds any warning to `faults`."""
    encoded = tables.fill_null("").dictionary_encode()
    faults.warnings |= about_tables(names := encoded.dictionary.to_pylist(), option)
    return ~np.array([is_chosen(name, option) for name in names], np.bool_)[encoded.indices.to_numpy()]


def about_tables(seen: Iterable[str], option: str | None) -> dict[str, str]:
    """Warns if several tables were seen without `--table`, or if it chooses none. Returns {code: message}, or {}."""
    names = sorted(filter(None, seen))
    if option is None and len(names) > 1:
        cure = Message("choose with {}, which also takes several names or a pattern", Option("table", "NAME"))
        return {"several_tables": f"changes of several tables are mixed ({listing(names)}): " + cure}
    if names and not any(is_chosen(name, option) for name in names):
        return {
            "no_such_table": Message(
                "no change so far matches {table} {}: the tables seen are {}", option, listing(names)
            )
        }
    return {}
