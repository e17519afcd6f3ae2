"""Handles the model of all keys: the snapshot without a key that each window gets under `--shrink_keys`.

That snapshot also stores the window's prior, the normal distribution towards which each key's coefficients are drawn.

## The model of all keys

After a run with `--shrink_keys`, a key without a usable model gets the
[model of all keys](docs/guides/keys.md#what-shrinking-gives-you). Release 0.3 refuses those snapshots, so upgrade the
readers first. You can tell when it is used:

- `predict` sets the column `all_keys` to true, and its summary counts such rows.
- The SQL has a commented `ELSE`.
- `latest(key)` and `at(time, key)` issue a `ModelWarning`, and the snapshot's `key` is None.
- `SnapshotHandler` gives a `model_id` that does not begin with `key=`.
"""

from __future__ import annotations

from collections.abc import Sequence

from sketchfit._base.feature_names import OFFSET
from sketchfit._base.windows import Window
from sketchfit._regression.options import FitOptions
from sketchfit._regression.shrinking.prior import Prior
from sketchfit._snapshots.document import Document, feature_names
from sketchfit._snapshots.layout import folder_of
from sketchfit._snapshots.store import SnapshotStore

_FEW_ROWS = 20  # a key with fewer rows than this for each coefficient would gain from shrinking


def is_of_small_key(document: Document) -> bool:
    """Whether a key's final snapshot, fitted without `--shrink_keys`, would gain much from that option.

    It would if it has few rows or no finite best fit, as when the features separate the classes perfectly.
    """
    if document["key"] is None or document["options"].get("shrink_keys") or not document.get("final", True):
        return False
    is_separable = any(each["code"] == "separable" for each in document["warnings"])
    is_few = 0 < document["rows"] < _FEW_ROWS * (1 + len(document["coefficients"] or ()))
    return is_few or is_separable or document["status"] in ("single_class", "all_zero")


def with_prior(document: Document, prior: Prior | None, features: Sequence[str]) -> Document:
    """Adds the prior to the snapshot of all keys. A key's own snapshot is returned as it is."""
    if prior is None or document["key"] is not None:
        return document
    return document | {"prior": prior.to_dict([name for name in features if name != OFFSET])}


def stored_prior(store: SnapshotStore, window: Window | None, options: FitOptions) -> Prior | None:
    """The prior that a window's keys were last fitted with. None if there is none, or it had other options."""
    stored = store.read(folder_of(None, window))
    if stored is None or "prior" not in stored or stored["options"] != options.settings():
        return None
    return Prior.from_dict(stored["prior"], feature_names(stored))
