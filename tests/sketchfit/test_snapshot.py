import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.linear_model import LogisticRegression

from sketchfit import InputError, Sketch
from tests.outputs import table

X, Y = table(600)
FRAME = pd.DataFrame({"other": "text", "x2": X[:, 1], "x1": X[:, 0]})


def fit(labels=Y, fit_options=None, **options):
    sketch = Sketch(["x1", "x2"], **options)
    sketch.insert(X, labels, range(len(X)))
    return sketch.fit(**fit_options or {})


@pytest.fixture(scope="module")
def model():
    return fit()


def test_every_form_of_rows_gets_scikit_learns_probabilities(model):
    expected = LogisticRegression(C=np.inf, tol=1e-10, solver="newton-cholesky").fit(X, Y).predict_proba(X)[:, 1]
    for rows in (X, X.tolist(), FRAME, FRAME.to_dict("records"), pa.Table.from_pandas(FRAME), FRAME.astype(str)):
        np.testing.assert_allclose(model.predict(rows), expected, atol=1e-6)
    for row in (X[0], tuple(X[0]), FRAME.iloc[0], FRAME.iloc[0].to_dict()):
        assert isinstance(model.predict(row), float)
        assert model.predict(row) == pytest.approx(expected[0], abs=1e-6)
    assert model.predict([]).shape == model.predict(FRAME[:0]).shape == (0,)


@pytest.mark.filterwarnings("error")
def test_extreme_rows_give_probabilities(model):
    assert model.predict([[1e14, 0], [-1e14, 0]]).tolist() == [1, 0]


@pytest.mark.parametrize(
    ("rows", "complaint"),
    [
        ({"x1": 1}, "'x2' is missing"),
        ([{"x1": 1, "x2": 1}, {"x1": "a", "x2": 1}], r"row 1 .*'x1'"),
        ([[1, np.nan]], "not finite"),
        (np.ones((4, 3)), "needs 2 columns"),
        ([[1, 2], [3]], "rows of equal length"),
        (FRAME[["x1"]], "no column 'x2'"),
        ("rows.csv", "not str"),
    ],
)
def test_bad_rows_are_named(model, rows, complaint):
    with pytest.raises(InputError, match=complaint):
        model.predict(rows)


def test_bad_rows_can_give_nan_instead(model):
    predictions = model.predict([{"x1": 0, "x2": 0}, {"x1": None, "x2": 0}], invalid="nan")
    assert np.isnan(predictions).tolist() == [False, True]


def test_the_encoding_of_the_fit_is_repeated():
    frame = FRAME.assign(y=Y, id=range(len(Y)), size=np.resize(["s", "m", "l"], len(Y)), town=np.arange(len(Y)) % 7)
    sketch = Sketch(["x1"], missing="zero", categorical={"size": ["s", "m", "l"]}, hashed={"town": 4})
    sketch.insert(frame)
    model = sketch.fit()
    # At the optimum, and only with the fit's own features, the residuals are orthogonal to every feature.
    np.testing.assert_allclose((model.predict(frame) - Y) @ model.encode(frame), 0, atol=1e-4)
    assert model.predict({"size": "l"}) == pytest.approx(
        1 / (1 + np.exp(-model.intercept - model.coefficients["size=l"]))
    )
    with pytest.raises(InputError, match="levels"):
        model.predict({"size": "xl"})


def test_a_scikit_learn_classifier_predicts_alike(model):
    estimator, rows = model.to_sklearn(), FRAME[["x1", "x2"]]
    np.testing.assert_allclose(estimator.predict_proba(rows)[:, 1], model.predict(rows))
    assert estimator.score(rows, Y) == np.mean((model.predict(rows) > 0.5) == Y)


def test_a_quantile_model_leaves_its_share_below():
    targets = X @ [2, 0.1] + np.random.default_rng(1).normal(size=len(X))
    model = fit(targets, {"quantile": 0.9}, logistic=False)
    assert np.mean(targets <= model.predict(X)) == pytest.approx(0.9, abs=0.01)
    estimator = model.to_sklearn()
    assert estimator.quantile == 0.9
    np.testing.assert_allclose(estimator.predict(FRAME[["x1", "x2"]]), model.predict(X))


def test_a_window_without_a_model_says_why():
    with pytest.raises(InputError, match=r"single_class.* has no model"):
        fit(np.ones(len(X))).predict(X)
