"""Standard errors by cluster, against those of statsmodels."""

import numpy as np
import pytest

from sketchfit import InputError, Sketch, SketchfitError
from tests.panels import FAMILIES, FEATURES, assert_close, by_statsmodels, numbers_of, options_of, panel


def sketched(rows, loss="squared", pilot=None, **more):
    sketch = Sketch(FEATURES, loss=loss, pilot=pilot, **{"cluster_field": "user"} | more)
    sketch.insert(rows)
    return sketch


def pilot_of(rows, loss, **more):
    return sketched(rows, loss, **more).as_pilot(**options_of(loss))


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("loss", FAMILIES)
def test_a_small_window_has_the_errors_of_statsmodels(loss, weights):
    rows, exposure = panel(4000, 2500, loss), "e" if loss == "poisson" else None
    sketch = sketched(rows, loss, weight_field=weights, exposure_field=exposure)
    sketch.delete(rows[rows.town == 3])
    snapshot, rows = sketch.fit(**options_of(loss)), rows[rows.town != 3]
    assert_close(snapshot, by_statsmodels(rows, loss, "user", weights, exposure=exposure))
    count = rows.user.nunique()
    assert snapshot.fields["clusters"] == {"field": "user", "count": count, "groups": count} and not snapshot.warnings


@pytest.mark.parametrize("weights", [None, "w"])
def test_least_squares_has_them_at_any_size_even_far_from_zero(weights):
    rows = panel(30_000, 1024)
    sketch = sketched(far := rows.assign(x=rows.x.round(6) * 1e3 + 1.7e9), weight_field=weights, buckets=100)
    sketch.delete(far[far.user == 5])
    kept = far[far.user != 5]
    parameters, errors = by_statsmodels(kept.assign(x=kept.x - 1.7e9), "squared", "user", weights)
    assert_close(sketch.fit(), (parameters[1:], errors[1:]))


def test_several_fields_make_one_cluster_of_each_combination():
    rows = panel(3000, 300)
    rows = rows.assign(name=rows.town.map("town {}".format), digit=rows.user % 10)
    assert_close(sketched(rows, cluster_field=["name", "digit"]).fit(), by_statsmodels(rows, "squared", "user"))


@pytest.mark.parametrize("loss", [each for each in FAMILIES if each != "squared"])
def test_another_loss_has_them_from_a_pilot_of_other_rows(loss):
    rows, other = panel(30_000, 600, loss), panel(10_000, 3000, loss, seed=1)
    snapshot = sketched(rows, loss, pilot_of(other, loss), buckets=1000).fit(**options_of(loss))
    assert_close(snapshot, by_statsmodels(rows, loss, "user"), errors_within=0.01, parameters_within=0.1)


def test_without_a_pilot_they_are_null_and_the_warning_says_what_to_do():
    snapshot = sketched(panel(5000, 600, "logistic", discrete=True), "logistic", buckets=100).fit()
    assert snapshot.exact and np.isnan(numbers_of(snapshot)[1]).all()
    assert "need a pilot" in snapshot.warnings["uncertain_errors"]


def test_a_pilot_of_another_loss_is_not_used():
    rows = panel(5000, 600, "gamma")
    sketch = sketched(rows, "gamma", sketched(rows, "gamma").as_pilot("tweedie", power=1.5), buckets=300)
    for options in ({"loss": "gamma"}, {"power": 1.7}):
        assert np.isnan(numbers_of(sketch.fit(**options))[1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("users", [40, 400, 20_000])
@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_a_stale_pilot_gives_errors_within_15_percent_or_none(loss, users):
    given = []
    for seed, effect in enumerate([0.2, 0.5, 1, 2, -3]):
        rows, other = panel(80_000, users, loss, seed=seed), panel(20_000, 5000, loss, effect=effect, seed=99)
        errors = numbers_of(sketched(rows, loss, pilot_of(other, loss)).fit())[1]
        assert seed or np.isfinite(errors).all()  # the first pilot is close
        given += [each for each in errors / by_statsmodels(rows, loss, "user")[1] if not np.isnan(each)]
    assert np.abs(np.array(given) - 1).max() < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_beyond_1024_clusters_nine_errors_in_ten_are_within_7_percent_and_the_sketch_does_not_grow(loss):
    """Folding gives an error a deviation of 2.2%, so more than 3 misses in 36 come about once in a million."""
    ratios, sizes = [], []
    for seed in range(12):
        rows = panel(100_000, [2000, 20_000, 200_000][seed % 3], loss, seed=seed)
        sketch = sketched(rows, loss, None if loss == "squared" else pilot_of(rows[:5000], loss))
        ratios += [*numbers_of(sketch.fit())[1] / by_statsmodels(rows, loss, "user")[1]]
        sizes.append(sketch._sums.nbytes)
    assert np.mean(np.abs(np.array(ratios) - 1) < 0.07) >= 0.9 and max(sizes) < 1.15 * min(sizes)


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "size"), [("l1", 4096), ("quantile", 4096), ("quantile", 1000)])
def test_quantiles_vary_over_new_users_as_much_as_their_errors_say(loss, size):
    """The deviation of 100 fits is known to 7%."""
    found = []
    for seed in range(100):
        rows = panel(12_000, 300, seed=seed)
        pilot = sketched(rows, loss).as_pilot(same_rows=True, **options_of(loss)) if size < 4096 else None
        found.append(numbers_of(sketched(rows, loss, pilot, buckets=size).fit(**options_of(loss))))
    parameters, errors = np.array(found).swapaxes(0, 1)
    assert np.isnan(errors).mean() < 0.2
    assert np.sqrt(np.nanmean(errors**2, axis=0)) / parameters.std(axis=0) == pytest.approx(np.ones(3), abs=0.25)


@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_robust_errors_take_each_row_for_a_cluster(loss):
    """A sample of this size could not tell the error of a group of 2% with heavy tails."""
    rows = panel(40_000, 40_000, loss)
    rows = rows.assign(arm=(arm := 1.0 * (rows.id % 50 == 0)), y=rows.y * (1 + arm * rows.w**2).round())
    more = {"cluster_field": (), "robust_errors": True, "buckets": 400}
    snapshot = sketched(rows, loss, None if loss == "squared" else pilot_of(rows[:20_000], loss), **more).fit()
    assert snapshot.fields["clusters"] == {"field": None, "count": None, "groups": 1024}
    assert_close(snapshot, by_statsmodels(rows, loss, "robust"), errors_within=0.09, parameters_within=0.5)


@pytest.mark.parametrize("buckets", [100, 4096])
def test_it_warns_of_few_clusters_and_of_one_that_dominates(buckets):
    def warnings(rows):
        return sketched(rows, buckets=buckets).fit().warnings

    rows = panel(4000, 200)
    assert not warnings(rows)
    assert "only 12" in warnings(rows.assign(user=rows.user % 12))["few_clusters"]
    assert "are null" in warnings(rows.assign(user=1))["few_clusters"]
    assert "30% of the rows" in warnings(rows.assign(user=rows.user.where(rows.id >= 1200, -1)))["dominant_cluster"]
    assert warnings(rows.assign(arm=1.0 * (rows.user < 2)))["dominant_cluster"].endswith(": arm")


@pytest.mark.parametrize("buckets", [100, 4096])
def test_a_delete_from_another_cluster_is_told(buckets):
    sketch = sketched(rows := panel(4000, 200), buckets=buckets)
    sketch.delete(rows[:1].assign(user=-1))
    assert "its cluster" in sketch.fit().warnings["orphan_events"]


def test_what_cannot_be_clustered_is_refused_by_name():
    sketch = sketched(rows := panel(100, 10, "logistic"), "logistic")
    for options in ({"variance_penalty": 0.1}, {"estimator": "paper"}):
        with pytest.raises(SketchfitError, match=f"cluster_field.* cannot have .*{next(iter(options))}"):
            sketch.fit(**options)
    with pytest.raises(InputError, match="the cluster 'user' is missing"):
        sketch.insert(rows.assign(user=None))
    with pytest.raises(SketchfitError, match="at most 500 features"):
        Sketch([], hashed={"text": 600}, cluster_field="user")
