"""What a run tells beside its summary: first the choices that were made for the user, and last the warnings."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

from pipeline.job import Job
from sketchfit._base.calendars import DAY, WEEK
from sketchfit._events.faults import listing
from sketchfit._events.files import FilePlan
from sketchfit._events.spec import ID_NOTE
from sketchfit._pilots import AUTO
from sketchfit._snapshots.precision import remedy_for
from sketchfit._snapshots.store import SnapshotStore
from transforms import metrics


def notes_on(job: Job) -> Iterator[str]:
    if isinstance(job.source, FilePlan):
        yield from job.source.notes
    elif not job.options.spec.id_field and not job.options.spec.enveloped:
        yield ID_NOTE
    encoding = job.options.spec.feature_encoding
    yield from (f"Warning: {text}." for text in (*encoding.advice_on_terms(), *encoding.advice_on_names()))
    windows, zone = job.options.windows, job.options.spec.timezone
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
    for folder in store.folders() if codes.keys() - messages.keys() else ():  # the workers were elsewhere
        if stored := store.read(folder):
            messages |= {each["code"]: each["message"] for each in stored["warnings"]}
        if codes.keys() <= messages.keys():
            break
    for code, count in codes.items():
        where = f"{count:,} snapshots, such as" if count > 1 else "1 snapshot"
        ids = f" The id is {listing(job.options.spec.id_names)}." if code == "duplicate_ids" else ""
        yield f"Warning {code}, in {where}: {messages.get(code, 'a later revision no longer has it')}.{ids}"


def advice_on_precision(job: Job, count: int) -> str:
    """For a run that has written so many snapshots with a large sketch error."""
    options, where = job.options, f"In {count:,} snapshot{'s' * (count > 1)}"
    store, precise = SnapshotStore(job.output), options.precise or options.pilot == AUTO
    documents = metrics.LAST_IMPRECISE or filter(None, map(store.read, store.folders()))  # the workers were elsewhere
    remedy = next(filter(None, (remedy_for(each, precise) for each in documents)), "--precise")
    return f"{where}, the sketch's error is large beside the standard error, or cannot be told: {remedy} would help."
