import shutil

import numpy as np
import pandas as pd
import pytest

import sketchfit
from sketchfit import InputError, Sketch
from tests.outputs import fitted, table

X, Y = table(3000)
FRAME = pd.DataFrame({"id": range(len(Y)), "x1": X[:, 0], "x2": X[:, 1], "y": Y})


def sketch_of(*rows, **options):
    sketch = Sketch(["x1", "x2"], buckets=96, **options)
    sketch.insert(*rows)
    return sketch


def test_it_equals_the_commands_sketch_and_goes_on_from_it(tmp_path):
    out = fitted(tmp_path / "out", FRAME.to_dict("records"), "--label=y", "--buckets=96")
    stored = Sketch.load(out / "all")
    assert stored == sketch_of(FRAME) == sketch_of(X, Y, FRAME.index) == sketch_of(X, Y == 1, map(str, FRAME.id))
    assert stored.fit() == sketchfit.load(out / "all")
    stored.delete(FRAME[1000:])
    assert stored.digest == sketch_of(FRAME[:1000]).digest


def test_sums_and_differences_leave_their_operands_alone():
    first, second, whole = sketch_of(FRAME[:1000]), sketch_of(FRAME[1000:]), sketch_of(FRAME)
    assert first + second == sum([first, second]) == whole
    assert whole - first == second != first
    sum([first]).delete(FRAME[:10])
    assert (first.rows, second.rows, whole.rows) == (1000, 2000, 3000)
    with pytest.raises(InputError, match="seed 0 against 1"):
        first + sketch_of(FRAME, seed=1)


def test_a_saved_sketch_keeps_its_encoding(tmp_path):
    frame = FRAME.assign(w=2.0, kind=np.resize(["a", "b"], len(Y)), y=np.where(Y, "won", "lost"), part=7)
    options = {"weight_field": "w", "categorical": {"kind": ["a", "b"]}, "positive": "won", "id_field": ["id", "part"]}
    sketch_of(frame[:5], **options).save(tmp_path / "five")
    loaded = Sketch.load(tmp_path / "five", id_field=["id", "part"])
    loaded.insert(frame.iloc[5])
    assert loaded == sketch_of(frame[:6], **options)


@pytest.mark.parametrize(
    ("rows", "complaint"),
    [
        ((FRAME.drop(columns="y"),), "no column 'y': pass labels="),
        ((X, Y[:5], FRAME.id), "3,000 rows and 5 labels"),
        ((FRAME.assign(x2=FRAME.x2.where(FRAME.id != 7)),), "row 7 .*'x2'"),
        ((X, Y * 2, FRAME.id), "'y' is"),
    ],
)
def test_one_bad_row_keeps_all_out(rows, complaint):
    sketch = sketch_of(FRAME[:10])
    with pytest.raises(InputError, match=complaint):
        sketch.insert(*rows)
    assert sketch == sketch_of(FRAME[:10])


def test_a_loss_needs_its_kind_of_sketch():
    with pytest.raises(InputError, match="built for logistic loss"):
        sketch_of(FRAME).fit("l1")


@pytest.mark.parametrize("flags", [["--loss=squared", "--l2=0.5"], ["--loss=quantile", "--quantile=0.9"]])
def test_a_loaded_sketch_is_fitted_as_in_its_run_wherever_it_is_saved(flags, tmp_path):
    out = fitted(tmp_path / "out", FRAME.to_dict("records"), "--label=x2", *flags)
    Sketch.load(out / "all").save(tmp_path / "saved.avro")
    shutil.copy(out / "all/sketch.avro", tmp_path / "copied.avro")
    for path in (out / "all", tmp_path / "saved.avro", tmp_path / "copied.avro"):
        assert Sketch.load(path).fit() == sketchfit.load(out / "all")
    loaded, stored = Sketch.load(out / "all"), sketchfit.load(out / "all").fields["options"]
    assert loaded.fit(lasso=0.1).fields["options"] == stored | {"lasso": 0.1}
    assert loaded.fit("l1").fields["options"] == stored | {"loss": "l1", "l2": 0, "quantile": None}


def test_a_loaded_sketch_knows_its_negative_class(tmp_path):
    rows = FRAME.assign(y=np.where(Y, "won", "lost"))
    out = fitted(tmp_path / "out", rows.to_dict("records"), "--label=y", "--positive=won", "--negative=lost")
    Sketch.load(out / "all").save(tmp_path / "saved.avro")
    shutil.copy(out / "all/sketch.avro", tmp_path / "copied.avro")
    given = Sketch.load(tmp_path / "copied.avro", negative="lost")
    for sketch in (Sketch.load(out / "all"), Sketch.load(tmp_path / "saved.avro"), given):
        with pytest.raises(InputError, match="neither 'won' nor 'lost': see `positive` and `negative`"):
            sketch.insert({"id": -1, "x1": 0, "x2": 0, "y": "pending"})
        sketch.delete(rows)
        assert sketch.rows == 0
