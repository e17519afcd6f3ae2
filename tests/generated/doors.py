"""The ways in which a user gets a problem's snapshot."""

import contextlib
import io
import tempfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import sketchfit
from tests.scenarios import run


def snapshot_of(problem, seed=0):
    """`seed` is the sketch's."""
    names = [f"x{at}" for at in range(problem.features.shape[1])]
    given = {"weight_field": ("w", problem.weights), "exposure_field": ("e", problem.exposures)}
    given |= {option: (option, own) for option, own in problem.groups.items()}
    given = {option: column for option, column in given.items() if column[1] is not None}
    fields = {option: name for option, (name, _) in given.items()}
    columns = dict(zip(names, problem.features.T, strict=True)) | {"y": problem.targets} | dict(given.values())
    kept, deleted = _kept_and_deleted(columns, problem)
    if problem.door == "python":
        fields |= {"loss": problem.options["loss"], "seed": seed}
        if problem.is_large and problem.clusters is not None and fields["loss"] != "squared":
            (first := sketchfit.Sketch(names, **fields)).insert(kept[:30_000])
            with contextlib.suppress(sketchfit.InputError):  # those rows may have no model
                fields["pilot"] = first.as_pilot(**problem.options)
        sketch = sketchfit.Sketch(names, robust_errors=problem.options.get("robust_errors", False), **fields)
        sketch.insert(pa.concat_tables([deleted, kept]))
        sketch.delete(deleted)
        return sketch.fit(**problem.options)

    flags = [f"--{name}" + f"={value}" * (value is not True) for name, value in (problem.options | fields).items()]
    flags += ["--label=y", f"--features={','.join(names)}", f"--seed={seed}"]
    flags += {"precise": ["--precise"], "merge": ["--precise", "--key_field=part", "--save_sketch"]}.get(
        problem.door, []
    )
    changes = [(deleted, "insert"), (kept, "insert"), (deleted, "delete")]
    events = pa.concat_tables(rows.append_column("op", pa.repeat(op, len(rows))) for rows, op in changes)
    with tempfile.TemporaryDirectory() as folder:
        pq.write_table(events, f"{folder}/events.parquet", compression="none")
        _run(f"--input={folder}/events.parquet", f"--output={folder}/out", *flags)
        if problem.door == "merge":
            _run("merge", f"{folder}/out", "--pool_keys", f"--output={folder}/merged")
        return sketchfit.load(f"{folder}/{'merged' if problem.door == 'merge' else 'out'}/all")


def _kept_and_deleted(columns, problem):
    """The deleted rows pair the features of some rows with the targets of others, so they would spoil the fit."""
    rng, rows = np.random.default_rng(problem.seed), len(problem.targets)
    ids, places = np.arange(rows + problem.deleted), rng.integers(rows, size=(2, problem.deleted))
    parts = np.minimum(rng.geometric(0.4, len(ids)), 5)
    both = {name: np.append(values, values[places[int(name == "y")]]) for name, values in columns.items()}
    table = pa.table(both | {"id": ids, "part": parts})
    return table[:rows], table[rows:]


def _run(*flags):
    with contextlib.redirect_stdout(printed := io.StringIO()), contextlib.redirect_stderr(printed):
        assert run(*flags) == 0, printed.getvalue()
