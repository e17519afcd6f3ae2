"""What a run finds in its input before it commits to it: a label that is no class, and a column's levels."""

import numpy as np
import pandas as pd
import pytest

from sketchfit._input.files import prepass
from tests.scenarios import digests, file_digests, rejections, run, snapshots, write_events

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("labels", [RNG.integers(0, 22, 3000), RNG.integers(1, 3, 3000), ["spam", "ham"] * 1500])
def test_a_label_that_is_no_class_is_refused_at_once(labels, tmp_path, capsys):
    pd.DataFrame({"x": RNG.random(3000), "y": labels}).to_parquet(source := tmp_path / "e.parquet")
    flags = "--input", source, "--output", (out := tmp_path / "out"), "--label=y"
    assert (run(*flags), rejections(out), snapshots(out)) == (2, [], {})
    assert all(cure in said for said in [capsys.readouterr().err] for cure in ("--loss squared", "--positive"))
    assert run(*flags, f"--positive={labels[0]}") == 0
    kept = digests(out)
    assert (run(*flags, "--overwrite"), digests(out)) == (2, kept)


def test_a_new_stream_refuses_such_a_label_too(mock_topic, tmp_path, capsys):
    mock_topic.send([{"id": n, "x": 1, "y": n} for n in range(300)])
    flags = "--input", mock_topic.address, "--output", tmp_path, "--label=y", "--features=x", "--window=1m"
    assert (run(*flags), "--loss squared" in capsys.readouterr().err) == (2, True)


def test_a_share_of_the_users_own_lets_the_run_go_on(tmp_path):
    source = write_events(tmp_path / "e.jsonl", [{"x": n, "y": n % 4} for n in range(200)])
    assert run("--input", source, "--output", tmp_path / "out", "--label=y", "--max_rejected_share=1") == 0
    assert len(rejections(tmp_path / "out")) == 100


FLAGS = ["--label=y", "--loss=squared", "--features=x", "--categorical=c"]


def rows(values):
    return [{"id": n, "c": str(value), "x": n % 7, "y": n % 5} for n, value in enumerate(values)]


@pytest.mark.parametrize("upsert", [[], ["--upsert"]])
def test_a_level_whose_rows_are_all_deleted_is_none(upsert, tmp_path):
    table = rows(["old"] * 30 + ["web"] * 20 + ["app"] * 10)
    expected = file_digests(tmp_path, table[30:], *FLAGS)
    deletes = [({"id": row["id"]} if upsert else row) | {"op": "delete"} for row in table[:30]]
    assert file_digests(tmp_path, table + deletes, *FLAGS, *upsert) == expected
    assert (rejections(out := tmp_path / "reference"), snapshots(out)["all"]["warnings"]) == ([], [])


@pytest.mark.parametrize("upsert", [[], ["--upsert"]])
def test_levels_are_found_among_more_values_than_are_counted(upsert, tmp_path, monkeypatch):
    table = rows([*range(600), *RNG.permutation([*range(600, 900), *["web"] * 80, *["app"] * 90])])
    events = table + [row | {"op": "delete"} for row in table if row["c"] == "app"][:20]
    expected = file_digests(tmp_path, events, *FLAGS, *upsert)
    monkeypatch.setattr(prepass, "MOST_COUNTED", 50)
    (tmp_path / "in").mkdir()
    for part in range(0, len(events), 120):
        write_events(tmp_path / f"in/{part}.jsonl", events[part : part + 120])
    assert run("--input", tmp_path / "in", "--output", tmp_path / "out", *FLAGS, *upsert) == 0
    assert digests(tmp_path / "out") == expected


def test_a_column_of_ids_is_refused_before_its_end(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(prepass, "MOST_COUNTED", 50)
    source = write_events(tmp_path / "e.jsonl", rows(range(200)))
    assert run("--input", source, "--output", tmp_path / "out", *FLAGS) == 2
    assert (
        "among its first 100 values: lower --min_level_rows, list its levels, or use --hashed"
        in capsys.readouterr().err
    )
