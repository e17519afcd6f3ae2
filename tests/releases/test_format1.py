"""Files of format 1, which every release must open. Never write tests/fixtures/format1 again.

The first release made them from ROWS, with --save_sketch --save_avro --buckets=48 and, for each folder, these options:

    logistic  --label=y --features=x1,x2 --categorical=size=s,m,l --key_field=shop --time_field=ts --window=1h
    quantile  --label=z --features=x1,x2 --hashed=size=16 --weight_field=w --loss=quantile --quantile=0.75 --seed=5
"""

import json
import math
from datetime import UTC, datetime
from importlib import resources
from pathlib import Path

import fastavro
import pytest

from sketchfit import InputError, Sketch, SnapshotFolder
from tests.scenarios import run

FIXTURES = Path(__file__).parents[1] / "fixtures/format1"
ROWS = [
    {
        "id": n if n % 2 else f"row-{n}",
        "ts": "2024-05-01T10:30:00Z",
        "shop": "north",
        "x1": n * 37 % 101 / 10 - 5,
        "x2": n * n % 89 * 1000,
        "size": "sml"[n % 3],
        "w": 1 + n % 4,
        "y": n * 37 % 101 + n * 53 % 97 > 100,
        "z": n * 37 % 101 + n * 53 % 97 / 4,
    }
    for n in range(400)
]


def only(name, file):
    (path,) = (FIXTURES / name).rglob(file)
    return path


def test_a_snapshot_loads_and_predicts():
    model = SnapshotFolder(FIXTURES / "logistic").latest("north")
    assert (model.end, model.rows, model.status) == (datetime(2024, 5, 1, 11, tzinfo=UTC), 400, "ok")
    stored = json.loads(only("logistic", "model.json").read_text())
    margin = stored["intercept"] + 2 * stored["coefficients"]["x1"] + stored["coefficients"]["size=l"]
    assert model.predict({"x1": 2, "x2": 0, "size": "l"}) == pytest.approx(1 / (1 + math.exp(-margin)))


@pytest.mark.parametrize("name", ["logistic", "quantile"])
def test_todays_rows_still_cancel_a_stored_sketch(name):
    """So ids, categories and values are still hashed and summed as they were."""
    sketch = Sketch.load(only(name, "sketch.avro"))
    assert sketch.digest == json.loads(only(name, "model.json").read_text())["sketch"]["digest"]
    assert sketch.fit().status == "ok"
    sketch.delete(ROWS)
    assert sketch.fit().fields["sketch"]["stored_rows"] == 0


@pytest.mark.parametrize("name", ["logistic", "quantile"])
def test_every_command_reads_them(name, tmp_path):
    (rows := tmp_path / "rows.json").write_text(json.dumps(ROWS))
    assert run("show", FIXTURES / name, "--errors") == 0
    assert run("predict", FIXTURES / name, "--input", rows) == 0
    assert run("report", FIXTURES / name, "--output", tmp_path / "report.html") == 0
    assert run("merge", FIXTURES / name, "--output", tmp_path / "merged") == 0


@pytest.mark.parametrize("name", ["logistic", "quantile"])
def test_todays_avro_schema_reads_them(name):
    schema = json.loads(resources.files("sketchfit._snapshots").joinpath("snapshot.avsc").read_text())
    with only(name, "model.avro").open("rb") as file:
        (record,) = fastavro.reader(file, schema)
    assert record["coefficients"] == json.loads(only(name, "model.json").read_text())["coefficients"]


def test_a_newer_sketch_is_refused(tmp_path):
    stored = only("logistic", "sketch.avro").read_bytes()
    (tmp_path / "sketch.avro").write_bytes(stored.replace(b"format_version\x021", b"format_version\x029"))
    with pytest.raises(InputError, match=r"format 9.*upgrade"):
        Sketch.load(tmp_path)


def test_a_stored_model_hashes_values_as_it_was_fitted(tmp_path):
    """That release took `1.0` and `1` for two categories. Sums of its sketches and today's are still allowed."""
    rows = [ROWS[0] | {"size": size} for size in ("1.0", "1")]
    old = Sketch.load(only("quantile", "sketch.avro"))
    new = Sketch(["x1", "x2"], "z", logistic=False, weight_field="w", hashed={"size": 16}, buckets=48, seed=5)
    new.insert(ROWS)
    new.save(tmp_path / "sketch.avro")
    stored, again = SnapshotFolder(FIXTURES / "quantile").snapshots()[0], Sketch.load(tmp_path)
    for model, apart in ((stored, True), (old.fit(), True), (again.fit(), False)):
        assert (model.encode(rows[0]) != model.encode(rows[1])).any() == apart
    assert (new.digest, (old - new).rows) == (old.digest, 0)
