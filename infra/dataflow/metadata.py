"""Prints metadata.json, the Flex Template's parameters, from the command's options. `make reference` writes it."""

from __future__ import annotations

import argparse
import json
import re
from typing import Any

from pipeline.options.run import make_parser

_NOT_ON_DATAFLOW = ("help", "help_all", "version", "memory", "metrics_port")
# The parameters that must be given, each with its help and the pattern that its value must match.
_REQUIRED = {
    "input": ("pubsub://projects/P/subscriptions/S, kafka://HOST:PORT/TOPIC, or files", "^(gs|kafka|pubsub)://.+$"),
    "output": ("the folder for the results, under gs://", "^gs://.+$"),
    "sdk_container_image": ("the full name of the image built from the target `worker`", "^.+$"),
}


def metadata() -> str:
    actions = {action.option_strings[0][2:]: action for action in make_parser().actions.values()}
    optional = [_optional(name, actions[name]) for name in actions if name not in (*_REQUIRED, *_NOT_ON_DATAFLOW)]
    about = {"name": "sketchfit", "description": make_parser().description}
    parameters = [_parameter(name, *described) for name, described in _REQUIRED.items()] + optional
    return json.dumps(about | {"parameters": parameters}, indent=2) + "\n"


def _optional(name: str, action: argparse.Action) -> dict[str, Any]:
    """An optional parameter. It gets a pattern only for a list of choices: the command checks the rest better."""
    values = ("true", "false") if action.nargs == 0 else action.choices
    pattern = f"^({'|'.join(map(re.escape, values))})$" if values else None
    return _parameter(name, (action.help or "").replace("%%", "%"), pattern) | {"isOptional": True}


def _parameter(name: str, text: str, pattern: str | None) -> dict[str, Any]:
    return {"name": name, "label": name, "helpText": text} | ({"regexes": [pattern]} if pattern else {})


if __name__ == "__main__":
    print(metadata(), end="")
