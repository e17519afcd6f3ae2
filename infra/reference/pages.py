"""The reference's pages: each one's title, its first paragraph, and the modules whose sections follow, in order."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import sketchfit.beam
from infra.reference import flags, names
from infra.reference.docstrings import sections_of, with_relative_links
from infra.reference.tables import TABLES


class Page(NamedTuple):
    title: str
    introduction: str
    parts: Sequence[str | Callable[[], str]]
    """Each is the path of a module, or a function that returns Markdown."""


def _modules(folder: str, stems: str) -> list[str]:
    """The paths of some modules in a folder. `stems` are their names without `.py`, separated by spaces."""
    return [f"{folder}/{stem}.py" for stem in stems.split()]


PAGES = {
    "command.md": Page(
        "The command",
        "Every flag keeps working in later releases. A run also takes any of Beam's own options.",
        [
            flags.of_a_run,
            *_modules("pipeline", "cli options/parser output"),
            "transforms/rejections/share.py",
            "sketchfit/_base/windows.py",
            "pipeline/graph.py",
            "transforms/windowing/pane_sums.py",
            "sketchfit/_base/jit.py",
            flags.of_subcommands,
        ],
    ),
    "python.md": Page(
        "Python",
        "The public names of `sketchfit`, which keep working in later releases. Any other name may change.\n"
        "[Using the results](docs/guides/results.md#predict-in-python) is the guide.",
        [partial(names.of_package, sketchfit)],
    ),
    "beam.md": Page(
        "Beam transforms",
        "The public names of `sketchfit.beam`, which keep working in later releases.\n"
        "[Your own Beam job](docs/guides/beam.md) is the guide.",
        [partial(names.of_package, sketchfit.beam), *_modules("transforms", "messages per_window")],
    ),
    "input.md": Page(
        "Input formats",
        "What sketchfit detects, accepts and rejects. [Reading your data](docs/guides/input.md) is the guide.",
        [
            "sketchfit/_events/names.py",
            *_modules("sketchfit/_values", "__init__ numbers categories time_text ids spelling short_floats paths"),
            "sketchfit/_events/rows.py",
            *_modules("sketchfit/_formats/files", "storage detect csv_file lakes"),
            *_modules("sketchfit/_formats", "json_split avro confluent"),
            "sketchfit/_values/limits.py",
        ],
    ),
    "changes.md": Page(
        "Change formats",
        "How the changes of each tool are read, and the exact rules of `--upsert`.\n"
        "[Change streams](docs/guides/changes.md) and [Debezium](docs/guides/debezium.md) are the guides.",
        [
            "sketchfit/_events/dialects.py",
            *_modules("sketchfit/_changes", "unread_marks envelopes tables"),
            *_modules("sketchfit/_changes/upsert", "resolve follow partial"),
            *_modules("sketchfit/_changes", "reader upsert/stamps watches redeliveries placeholders row_events"),
            "sketchfit/_changes/connect_types.py",
        ],
    ),
    "models.md": Page(
        "Losses and terms",
        "The losses, the penalties and the grammar of terms.\n"
        "[Choosing a model and features](docs/guides/models.md) is the guide.",
        [
            *_modules("sketchfit", "_losses/__init__ _regression/options _regression/solvers/solve _events/trials"),
            "sketchfit/_regression/inference/dispersion.py",
            *_modules("sketchfit/_terms", "parse term arithmetic syntax"),
            *_modules("sketchfit", "_input/files/prepass _regression/inference/levels _terms/expansions"),
        ],
    ),
    "statistics.md": Page(
        "Statistics",
        "The definitions of the standard errors, the intervals and the priors.\n"
        "[Accuracy](docs/explanation/accuracy.md) is the introduction.",
        [
            *_modules("sketchfit/_regression/inference", "standard_errors sandwich scatter"),
            "sketchfit/_regression/from_sums.py",
            *_modules("sketchfit/_snapshots", "covariance sequential"),
            *_modules("sketchfit/_regression/shrinking", "fit ridge"),
            "pipeline/commands/report/drift.py",
        ],
    ),
    "estimators.md": Page(
        "Large windows",
        "The options and limits of a large window's fit. Read [The method](docs/explanation/method.md) first, which\n"
        "introduces its words.",
        [
            *_modules("sketchfit/_sketch", "shape group_tables"),
            *_modules("sketchfit/_pilots", "choice passes glimpse earlier given"),
            *_modules("sketchfit/_regression", "union estimators/paper"),
        ],
    ),
    "snapshots.md": Page(
        "Snapshots",
        "The files that a run writes, and the rules by which they are read.\n"
        "[Using the results](docs/guides/results.md) is the guide.",
        [
            *_modules("sketchfit/_snapshots", "layout fields releases"),
            "sketchfit/_regression/inference/quality.py",
            *_modules("sketchfit/_snapshots", "evaluation serving all_keys sql"),
        ],
    ),
    "codes.md": Page(
        "Warnings and codes",
        "Look up a snapshot's status or warning here, or the code of a rejected event.",
        _modules("sketchfit", "_base/codes _events/rejections _regression/reading/whole"),
    ),
    "streams.md": Page(
        "Stream rules and state",
        "The exact rules that a stream follows, and the files that it keeps.\n"
        "[Running a stream](docs/guides/streams.md) is the guide.",
        [
            "sketchfit/_stream/windows.py",
            *_modules("transforms", "lateness/watermark lateness/screen streaming/event_ids"),
            *_modules("transforms/io", "kafka/client kafka/reader kafka/start pubsub/feed history"),
            *_modules("pipeline/local", "__init__ checkpoint machine generations"),
        ],
    ),
    "metrics.md": Page(
        "Metrics and logs",
        "[Operating a stream](docs/guides/operating.md) says what to do about them.",
        ["pipeline/monitoring.py", "transforms/metrics.py", "pipeline/logs.py"],
    ),
    "clusters.md": Page(
        "Clusters",
        "The rules of jobs on Flink and Dataflow. [Deploying](docs/guides/deploying.md) is the guide.",
        [
            *_modules("pipeline", "submit options/runners"),
            *_modules("transforms", "io/kafka/splittable io/pubsub/dataflow io/logged_rows streaming/graph"),
        ],
    ),
}


def pages() -> dict[str, str]:
    """The text of each page, by the name of its file."""
    return {name: _text(page) for name, page in PAGES.items()}


def _text(page: Page) -> str:
    """A page's Markdown, with its tables filled in and its links made relative."""
    parts = [f"# {page.title}", "<!-- `make reference` generates this page. Edit its sources. -->", page.introduction]
    for part in page.parts:
        parts += [f"<!-- {part} -->", sections_of(part)] if isinstance(part, str) else [part()]
    text = re.sub(r"<!-- table: (\w+) -->", lambda found: TABLES[found[1]](), "\n\n".join(parts))
    return with_relative_links(text) + "\n"
