"""Reads a folder's snapshots for the subcommands, and prints the warnings of the models that they use.

Under `--shrink_keys` a folder also has models of all keys, which are fitted to every key's rows and have the key None.
"""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Iterable

from sketchfit import Snapshot, SnapshotFolder
from sketchfit._base.errors import InputError, ModelWarning
from sketchfit._base.text_table import for_terminal
from sketchfit._snapshots.fields import is_of_all_keys
from sketchfit._snapshots.serving import Choice
from sketchfit.folder import of_all_keys

ByKey = dict[str | None, list[Snapshot]]

ALL_KEYS = "(all keys)"
"""The label of the model of all keys in a printed table."""


def add_choice_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds the flags that limit which models may be used."""
    parser.add_argument(
        "--final",
        action="store_true",
        help="use only the models of closed windows, and not those of windows that are still open",
    )
    parser.add_argument(
        "--min_rows", metavar="N", type=int, default=0, help="use only models of this many rows or more"
    )


def snapshots_by_key(path: str, key: str | None, last: int | None = None, *, with_all_keys: bool = False) -> ByKey:
    """Each key's snapshots in order of time. Raises an error if there are none.

    With one `key`, `with_all_keys` also adds the pooled model that `--shrink_keys` fits to all keys' rows.
    """
    folder, by_key = SnapshotFolder(path), ByKey()
    with warnings.catch_warnings(record=True, action="always", category=ModelWarning) as caught:
        found = folder.snapshots(key, last=last)
        for snapshot in found + (of_all_keys(folder) if with_all_keys and key is not None else []):
            by_key.setdefault(snapshot.key, []).append(snapshot)
    for warning in caught:
        warn(f"{warning.message}.")
    if not by_key:
        keys = folder.keys()
        known = f" for the key {key!r}: its keys include {', '.join(map(repr, keys[:10]))}" if keys else ""
        raise InputError(f"{path} holds no snapshots{known or ('' if key is None else ' with a key')}")
    return by_key


def has_keys(by_key: ByKey) -> bool:
    """Whether the snapshots come from a run with `--key_field`."""
    return None not in by_key or is_of_all_keys(by_key[None][0].fields)


def tell_notes(choices: Iterable[Choice[Snapshot]]) -> None:
    """Prints one line for each kind of warning that the models have. A `Choice` is a model with its warnings."""
    by_code: dict[str, list[str]] = {}
    for choice in choices:
        for code, note in choice.notes.items():
            by_code.setdefault(code, []).append(note)
    for first, *others in by_code.values():
        warn(f"{first}." + f" The same holds for {len(others):,} more of the models used." * bool(others))


def warn(message: str) -> None:
    print(for_terminal(f"Warning: {message}"), file=sys.stderr)
