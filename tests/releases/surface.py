"""The public surface of the sketchfit that Python finds: its flags, names and parameters. Run alone, it prints them."""

import dataclasses
import inspect
import io
import json
import re
from contextlib import redirect_stdout, suppress


def flags():
    """For each command, its flags, each with the choices that its help lists."""
    from pipeline.cli import COMMANDS, main

    found = {}
    for command, words in {"run": ["--help_all"], **{name: [name, "--help"] for name in COMMANDS}}.items():
        with redirect_stdout(io.StringIO()) as printed, suppress(SystemExit):
            main(words)
        heads = re.findall(r"(?m)^  (-.*?)(?:  |$)", printed.getvalue())
        options = (option for head in heads for option in re.findall(r"(--?[\w-]+)(?: \{(.*?)\})?", head))
        found[command] = {flag: choices.split(",") if choices else [] for flag, choices in options}
    return found


def names():
    """Each public name and attribute, with its parameters, or None if it cannot be called."""
    import sketchfit
    import transforms

    found = {}
    for package in (sketchfit, transforms):
        for name in package.__all__:
            found[path := f"{package.__name__}.{name}"] = _parameters(value := getattr(package, name))
            if inspect.isclass(value):
                found |= {f"{path}.{member}": _parameters(getattr(value, member, None)) for member in _members(value)}
    return found


def _members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith(("sketchfit", "transforms"))]
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    names = {name for base in ours for name in vars(base)} | set(fields)
    private = {name for name in names if ":meta private:" in (getattr(kind, name, None).__doc__ or "")}
    return sorted(name for name in names - private if not name.startswith("_"))


def _parameters(value):
    """`name` goes by place or by keyword, `*name` by keyword only; `=` marks those that may be left out."""
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return None
    marks = {inspect.Parameter.KEYWORD_ONLY: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    return [
        marks.get(each.kind, "") + each.name + "=" * (each.default is not each.empty)
        for each in parameters
        if each.name[0] != "_"
    ]


if __name__ == "__main__":
    print(json.dumps({"flags": flags(), "names": names()}, indent=1))
