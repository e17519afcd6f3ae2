"""Lets Beam's `RunInference` predict with the latest models of an output folder."""

from __future__ import annotations

import os
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

from apache_beam.ml.inference.base import ModelHandler, PredictionResult

from sketchfit import Snapshot, SnapshotFolder
from sketchfit._base.errors import InputError, KeyNeeded, NoModel
from sketchfit._base.keywords import checks_keywords
from sketchfit._base.times import SECOND, parse_duration
from sketchfit._snapshots.layout import snapshot_folder
from sketchfit._values.paths import is_named
from sketchfit.features import key_as_text


class _Latest(dict[str | None, tuple[float, Snapshot | InputError]]):
    """A cache of each key's model or error, with the time when it expires.

    It is a subclass because Beam shares a model between threads by a weak reference, which a plain dict cannot have.
    """


@checks_keywords({})
@dataclass(eq=False)
class SnapshotHandler(ModelHandler):
    """The model handler for `RunInference`. It follows an output folder, and predicts with each key's latest model.

    It takes `(key, record)` pairs and gives `(key, PredictionResult)` pairs. For a folder without keys it also takes
    plain records. A result's `model_id` is the folder of its snapshot, and the snapshot's revision.

    After a run with `--shrink_keys`, a key that is None or has no model gets the model of all keys. The `model_id` then
    does not begin with `key=`.

    Args:
        output: The folder, which a run or another job may still be writing.
        refresh: How often to look for a key's newer model.
        final: Use only windows that the watermark has closed.
        min_rows: Use only models of this many rows or more.
        invalid: Whether a bad record, or one whose key has no model, raises an error or gives NaN.

    Example:
        >>> from apache_beam.ml.inference import RunInference
        >>> flight = {"dep_delay": 120, "distance": 1400, "air_time": 210, "dep_hour": 9}
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     results = pipeline | beam.Create([flight]) | RunInference(SnapshotHandler("output"))
        ...     _ = results | beam.Map(lambda result: print(result.inference > 0.99))
        True
    """

    output: str | os.PathLike[str]
    _: KW_ONLY
    refresh: str | float = "10s"
    final: bool = False
    min_rows: int = 0
    invalid: Literal["raise", "nan"] = "raise"

    def __post_init__(self) -> None:
        super().__init__()
        self._seconds = parse_duration(self.refresh, "refresh") / SECOND

    def load_model(self) -> _Latest:
        return _Latest()

    def run_inference(self, batch: Sequence[Any], model: _Latest, inference_args: Any = None) -> list[Any]:
        keyed = [isinstance(each, tuple) and not is_named(each) for each in batch]
        pairs = [each if has_key else (None, each) for each, has_key in zip(batch, keyed, strict=True)]
        places, results = defaultdict[tuple[str | None, bool], list[int]](list), list[Any](batch)
        for place, (key, _) in enumerate(pairs):
            places[key_as_text(key), keyed[place]].append(place)
        for (text, has_key), own in places.items():
            predictions, name = self._predict(text, has_key, [pairs[place][1] for place in own], model)
            for place, prediction in zip(own, predictions, strict=True):
                result = PredictionResult(pairs[place][1], prediction, name)
                results[place] = (pairs[place][0], result) if keyed[place] else result
        return results

    def _predict(
        self, key: str | None, has_key: bool, records: list[Any], latest: _Latest
    ) -> tuple[list[float], str | None]:
        """Returns the predictions for one key's records, and the model's id, which is None if there is no model."""
        if key not in latest or time.monotonic() >= latest[key][0]:
            try:
                found: Snapshot | InputError = SnapshotFolder(self.output).latest(
                    key, final=self.final, min_rows=self.min_rows
                )
            except (NoModel, KeyNeeded) as error:
                found = error.with_traceback(None)
            latest[key] = time.monotonic() + self._seconds, found
        if isinstance(snapshot := latest[key][1], Snapshot):
            name = f"{snapshot_folder(snapshot.fields)}#{snapshot.revision}"
            # None becomes an empty record, or `predict` could take the list for the rows of an array.
            records = [{} if each is None else each for each in records]
            return snapshot.predict(records, invalid=self.invalid).tolist(), name
        if self.invalid != "nan" or (isinstance(snapshot, KeyNeeded) and not has_key):  # a keyed folder needs pairs
            raise InputError(str(snapshot))
        return [float("nan")] * len(records), None
