"""Removes the snapshots of windows that have been merged into larger ones, as Beam's sessions are."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from sketchfit._base.storage import Folder
from sketchfit._base.windows import Window
from sketchfit._snapshots.fields import Document
from sketchfit._snapshots.layout import MODEL, MODEL_AVRO, SKETCH, own_model_names, snapshot_folder, window_in


def remove_merged(output: str, written: Sequence[Document], is_last_word: bool) -> None:
    """Removes each snapshot whose window lies within another of its key, if one of the two has just been written.

    The smaller window is removed even if it is the newer one, because a retry in a stream can write it after the larger
    one. `is_last_word` says that the `written` windows are final, as on a bounded input. A larger window that is not
    among them is then from an earlier run, and is removed instead.
    """
    files, by_key = Folder(output), defaultdict[str, set[str]](set)
    for folder in map(snapshot_folder, written):
        by_key[folder.rpartition("/")[0]].add(folder)
    for key_folder, new in by_key.items():
        folders = (name.rpartition("/")[0] for name in own_model_names(files, key_folder))
        spans = {folder: span for folder in folders if (span := window_in(folder))}
        gone = set()
        for folder in new & spans.keys():
            for other, span in spans.items():
                if _lies_within(span, spans[folder]):
                    gone.add(other)
                elif _lies_within(spans[folder], span):
                    gone.add(other if is_last_word and other not in new else folder)
        # model.json is deleted first, so that a reader who sees it also finds the other files.
        files.delete(filter(files.exists, (f"{each}/{leaf}" for each in gone for leaf in (MODEL, MODEL_AVRO, SKETCH))))


def _lies_within(part: Window, whole: Window) -> bool:
    return whole.start <= part.start and part.end <= whole.end and part != whole
