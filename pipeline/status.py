"""The text that a run prints: notes on the choices made for the user, a status line, a summary and its warnings."""

from __future__ import annotations

import logging
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from pipeline.job import Job
from pipeline.logs import is_json, log
from sketchfit._base.calendars import DAY, WEEK
from sketchfit._base.messages import counted
from sketchfit._base.reminders import Reminders
from sketchfit._base.sizes import format_bytes
from sketchfit._base.text_table import for_terminal
from sketchfit._events.spec import ID_NOTE
from sketchfit._input.files.plan import FilePlan
from sketchfit._losses import SmoothLoss
from sketchfit._pilots import AUTO
from sketchfit._regression.options import loss_of
from sketchfit._snapshots.layout import GAPS, REJECTED, RETAINED
from sketchfit._snapshots.precision import remedy_for
from sketchfit._snapshots.store import SnapshotStore
from sketchfit._values.faults import listing
from transforms import metrics
from transforms.metrics import IN_PROCESS, SLOW_SAVE_SECONDS, STALLS, unsaved_for

_MANY_SMALL_KEYS = 0.1  # if this share of the snapshots are of keys with few rows, the run advises --shrink_keys


@contextmanager
def status_line(streaming: bool) -> Iterator[None]:
    """Shows a run's progress on standard error: in place on a terminal, and every few seconds in a log."""
    terminal, done = sys.stderr.isatty() and not is_json(), threading.Event()
    clear = "\r\033[K" if terminal else ""

    def show() -> None:
        events, then, reminders = 0, time.monotonic(), Reminders()
        while not done.wait(1 if terminal else 5):
            counts, present = IN_PROCESS.copy(), time.monotonic()
            if not streaming and not counts["events_read"]:
                continue  # still starting: if the run fails now, its error must be the only line
            if (unsaved := unsaved_for(SLOW_SAVE_SECONDS)) and reminders.is_due("unsaved"):
                log(f"{unsaved}, so a step is very slow or hangs. A restart loses nothing", logging.WARNING)
            line = _line(counts, (counts["events_read"] - events) / (present - then), streaming)
            if terminal:
                print(f"{clear}{line}", end="\r", file=sys.stderr, flush=True)
            else:
                log(line)
            events, then = counts["events_read"], present

    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        print(clear, end="", file=sys.stderr, flush=True)


def _line(counts: Counter[str], rate: float, streaming: bool) -> str:
    """The text of the status line. `rate` is in events a second."""
    parts = [f"events {counts['events_read']:,} ({rate:,.0f}/s)", f"rejected {counts['events_rejected']:,}"]
    if streaming:
        lag = _rounded_duration(counts["watermark_lag_ms"] / 1000) if "watermark_lag_ms" in counts else "-"
        refused = counts["events_rejected_late"]
        late = f"late {counts['events_late'] + refused:,}" + f" ({refused:,} rejected)" * bool(refused)
        parts += [late, f"watermark lag {lag}"]
    if STALLS:
        parts.append(f"stalled {len(STALLS):,}")
    if counts["events_read_again"]:
        parts.append(f"read again {counts['events_read_again']:,}")
    parts.append(f"snapshots {counts['snapshots_written']:,}")
    if "fit_ms" in counts:
        parts.append(f"last fit {counts['fit_ms']:,} ms")
    if counts["retained_bytes"]:
        parts.append(f"retained {format_bytes(counts['retained_bytes'])}")
    return " | ".join(parts)


def _rounded_duration(seconds: float) -> str:
    """A duration in the largest unit of which it has at least two, such as "3.5h" or "90.0s"."""
    units = (("d", 86_400), ("h", 3_600), ("m", 60))
    unit, length = next(((unit, length) for unit, length in units if abs(seconds) >= 2 * length), ("s", 1))
    return f"{seconds / length:,.1f}{unit}"


def summary(counts: Counter[str], output: str, seconds: float, streaming: bool, warnings: Sequence[str] = ()) -> str:
    """The lines that end a run. `warnings` are those that it has logged about its input."""

    def listed(main: str, **others: str) -> str:
        """Appends to `main` each named count that is not 0, followed by the words given for it."""
        extras = [f"{counts[name]:,} {words}" for name, words in others.items() if counts[name]]
        return ", ".join([main, *extras])

    written = listed(
        f"{counts['snapshots_written']:,}",
        snapshots_without_model="without a model",
        snapshots_with_warnings="with warnings",
        snapshots_removed="of the last run removed, as the input no longer holds them",
    )
    read = f"{counts['events_read']:,} read, {counts['events_sketched']:,} sketched"
    lines = {
        "snapshots" if streaming else "windows": written,
        "rows": None if streaming else f"{counts['snapshot_rows']:,}, summed over the windows",
        "events": listed(read, events_skipped="skipped", events_late="late", events_read_again="read again"),
        "rejected": listed(f"{counts['events_rejected']:,}", events_rejected_late="of them as late")
        + f", in {output}/{REJECTED}" * bool(counts["events_rejected"]),
        "input": warnings and f"has warnings in the log, such as: {for_terminal(warnings[-1])}",
        "gaps": counts["input_gaps"] and f"{counts['input_gaps']:,}, in {output}/{GAPS}",
        "retained": counts["retained_bytes"] and f"{format_bytes(counts['retained_bytes'])}, in {output}/{RETAINED}",
        "output": output,
    }
    heading = f"Stopped after {_rounded_duration(seconds)}." if streaming else f"Done in {_rounded_duration(seconds)}."
    return "\n".join([heading, *(f"  {name:<10}{text}" for name, text in lines.items() if text)])


def notes_on(job: Job) -> Iterator[str]:
    """The notes and warnings to print before a run starts."""
    yield from (f"Warning: {text}." for text in job.options.repeated)
    if isinstance(job.source, FilePlan):
        yield from job.source.notes
    elif not job.options.spec.id_field and not job.options.spec.enveloped:
        yield ID_NOTE
    if job.options.fit.shrink_keys and job.options.spec.weight_field and job.options.fit.logistic:
        yield (
            "A weight counts as that many rows, so scale sampling weights to a mean of 1. "
            "With large weights, --shrink_keys has hardly any effect."
        )
    encoding = job.options.spec.feature_encoding
    yield from (f"Warning: {text}." for text in (*encoding.advice_on_terms(), *encoding.advice_on_names()))
    windows, zone = job.options.windows, job.options.spec.timezone
    # Windows of whole days are counted from 1970-01-01 in UTC, which was a Thursday.
    if windows and windows.timezone is None and not windows.pane % DAY:
        start = "at midnight UTC" + " on Thursdays" * (
            not windows.slide % WEEK and not str(windows.settings()["window"]).endswith("mo")
        )
        if zone != "UTC":
            yield f"Windows start {start}, whatever --timezone is: for local ones, pass --window_timezone {zone}."
        elif job.options.in_weeks:
            yield f"Windows start {start}: for Mondays, pass --window_timezone UTC, or your own zone."


def warnings_of(job: Job, counts: Counter[str]) -> Iterator[str]:
    """A line for each kind of warning that the run's snapshots have."""
    prefix = metrics.BY_WARNING
    codes = {name.removeprefix(prefix): count for name, count in counts.most_common() if name.startswith(prefix)}
    messages, store = dict(metrics.WARNED), SnapshotStore(job.output)
    # Workers in other processes report only counts, so their messages are read from the snapshots.
    for folder in store.folders() if codes.keys() - messages.keys() else ():
        if stored := store.read(folder):
            messages |= {each["code"]: each["message"] for each in stored["warnings"]}
        if codes.keys() <= messages.keys():
            break
    for code, count in codes.items():
        where = f"{count:,} snapshots, such as" if count > 1 else "1 snapshot"
        ids = f" The id is {listing(job.options.spec.id_names)}." if code == "duplicate_ids" else ""
        yield f"Warning {code}, in {where}: {messages.get(code, 'a later revision no longer has it')}.{ids}"


def advice_on_keys(job: Job, counts: Counter[str]) -> str | None:
    """A sentence on what would help a run in which many keys are too small for models of their own."""
    small, fit, spec = counts["snapshots_of_small_keys"], job.options.fit, job.options.spec
    if small < max(_MANY_SMALL_KEYS * counts["snapshots_written"], 2):
        return None
    cure = "with --shrink_keys, each key borrows from the others"
    if not isinstance(loss_of(fit), SmoothLoss) or spec.group_fields:
        cure = "`evaluate` tells whether the keys help"
    return f"In {small:,} snapshots, the key has few rows or is separable, so its own model may predict badly: {cure}."


def advice_on_precision(job: Job, count: int) -> str:
    """A sentence on what would help a run that has written `count` snapshots with a large sketch error.

    The sketch error is how far a coefficient may be from that of a fit on all rows.
    """
    options, where = job.options, f"In {counted(count, 'snapshot')}"
    store, precise = SnapshotStore(job.output), options.precise or options.pilot == AUTO
    # If the workers ran in other processes, this one has seen no snapshot, and reads them from the folder.
    documents = metrics.LAST_IMPRECISE or filter(None, map(store.read, store.folders()))
    remedy = next(filter(None, (remedy_for(each, precise) for each in documents)), "--precise")
    return f"{where}, the sketch's error is large beside the standard error, or is unknown: {remedy} would help."
