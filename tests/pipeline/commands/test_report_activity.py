"""What the report says of missing rows, checked against the generated rows themselves."""

import re

import numpy as np
import pandas as pd
import pytest

from tests.pipeline.commands.test_report import reported
from tests.scenarios import run

FIRST, DAY = pd.Timestamp("2024-03-04"), pd.Timedelta(days=1)  # a Monday
BY_DAY = ["--window=1d", "--window=1d --cumulative", "--window=3d --slide=1d", "--window=12d --slide=1d"]
OF_ROWS = re.compile("It has had no|Its last rows|Its (new )?rows fell")


def rows_at(rates, seed, step=DAY, last_share=1):
    """Rows at each key's rate in each step. Only `last_share` of the last step is covered."""
    rng = np.random.default_rng(seed)
    parts = [
        pd.DataFrame({"shop": key, "at": np.arange(len(own)).repeat(rng.poisson(own))}) for key, own in rates.items()
    ]
    rows = pd.concat(parts, ignore_index=True)
    rows = rows.assign(at=rows["at"] + rng.random(len(rows)), x=rng.normal(size=len(rows)))
    rows = rows[rows["at"] < max(map(len, rates.values())) - 1 + last_share]
    return rows.assign(ts=(FIRST + rows["at"] * step).dt.floor("ms"), y=rows.x + rng.normal(size=len(rows)))


def output_of(rows, folder, windows):
    rows.to_parquet(source := folder / "rows.parquet")
    flags = "--label=y", "--features=x", "--loss=squared", "--key_field=shop", "--time_field=ts", *windows.split()
    assert run("--input", source, "--output", folder / "out", *flags) == 0
    return folder / "out"


def said_of_rows(contents):
    said = {key["key"]: " ".join(t for _, t in key["attention"] if OF_ROWS.match(t)) for key in contents["keys"]}
    return {name: text for name, text in said.items() if text}


def shops_with_faults(seed, faults_ago):
    """Five weeks and up to six days of shops, of which one has stopped and one has fallen to a twentieth."""
    rng = np.random.default_rng(seed)
    days = np.arange(35 + seed % 7)
    stop, fall = len(days) - rng.integers(*faults_ago, 2)
    rates = {
        "busy": np.full(len(days), 200),
        "sparse": np.full(len(days), 0.7),
        "new": 80 * (days >= len(days) - 3),
        "weekdays": 90 * (days % 7 < 5),
        "evenings": np.full(len(days), 150),
        "stopped": 100 * (days < stop),
        "fallen": np.where(days < fall, 200, 10),
    }
    rows = rows_at(rates, seed, last_share=rng.choice([0.02, 0.3, 0.5, 1]))
    return rows[(rows.shop != "evenings") | (rows.ts.dt.hour >= 16)]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(7))
@pytest.mark.parametrize("windows", BY_DAY)
def test_stops_and_falls_have_their_true_dates_and_counts(tmp_path, windows, seed):
    rows = shops_with_faults(seed, faults_ago=(2, 6))
    out = output_of(rows, tmp_path, windows)
    said, days = said_of_rows(reported(out)), rows.ts.dt.floor("D").groupby(rows.shop)
    assert said.keys() == {"stopped", "fallen"}
    assert said["stopped"].replace("new ", "").startswith(f"It has had no rows after {days.max()['stopped']:%F}.")
    since, usual, few = re.search(r"after (\S+), from about (\S+) .* about (\S+)\.", said["fallen"]).groups()
    counts = days.get_group("fallen").value_counts()
    assert pd.Timestamp(since) == counts.index[(counts > 100)].max()
    assert float(usual) == pytest.approx(200, rel=0.11)
    after = counts.reindex(pd.date_range(since, rows.ts.max())[1:], fill_value=0)
    is_cut_short = rows.ts.max().hour < 23
    assert float(few) == pytest.approx(after[: len(after) - is_cut_short].mean(), rel=0.05)
    for key in "stopped", "fallen", "weekdays":
        assert said_of_rows(reported(out, f"--key={key}")).get(key) == said.get(key)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(7))
@pytest.mark.parametrize("windows", ["--window=7d --slide=2d", "--window=5d --slide=2d"])
def test_windows_that_are_no_whole_number_of_slides_name_no_healthy_key(tmp_path, windows, seed):
    rows = shops_with_faults(seed, faults_ago=(12, 16))
    said = said_of_rows(reported(output_of(rows, tmp_path, windows)))
    assert said.keys() == {"stopped", "fallen"}
    start = pd.Timestamp(re.match(r"Its last rows are in (\S+) to", said["stopped"])[1])
    assert start <= rows.ts[rows.shop == "stopped"].max() < start + 2 * DAY


@pytest.mark.parametrize("windows", ["--window=1h", "--window=4h --slide=1h"])
def test_a_shop_that_closes_at_night_has_not_stopped(tmp_path, windows):
    hours = np.arange(3 * 24 + 3)
    is_open = (hours % 24 >= 8) & (hours % 24 < 20)
    rates = {"always": np.full(len(hours), 30), "by day": 30 * is_open, "shut": 30 * is_open * (hours < 48)}
    out = output_of(rows_at(rates, 0, pd.Timedelta(hours=1)), tmp_path, windows)
    assert said_of_rows(reported(out)).keys() == {"shut"}


@pytest.mark.parametrize("windows", BY_DAY[:3])
def test_an_outage_that_has_ended_and_a_key_of_only_rejected_events_get_a_notice(tmp_path, windows):
    days = np.arange(18)
    rows = rows_at(dict.fromkeys(("a", "b", "broken"), 60 * ((days < 10) | (days >= 16))), 0)
    contents = reported(output_of(rows.assign(x=rows.x.mask(rows.shop == "broken")), tmp_path, windows))
    outage, unseen = contents["notices"]
    assert re.match("No key has any rows in the 6 (windows|slides) after 2024-03-13", outage)
    assert unseen.endswith(f": broken ({(rows.shop == 'broken').sum()} rejected).")
    assert not said_of_rows(contents)


def test_weekends_of_all_keys_are_no_outage(tmp_path):
    out = output_of(rows_at(dict.fromkeys("ab", 40 * (np.arange(24) % 7 < 5)), 0), tmp_path, "--window=1d")
    assert reported(out)["notices"] == []


def test_windows_that_were_not_read_are_no_outage(tmp_path):
    days = np.arange(24)
    rates = {"stopped": 40 * (days < 5), "busy": np.full(len(days), 40)}
    assert reported(output_of(rows_at(rates, 0), tmp_path, "--window=1d"), "--key=stopped")["notices"] == []


def test_a_key_that_fell_before_it_stopped_has_both_dates_and_one_of_a_few_rows_is_not_named(tmp_path):
    days = np.arange(30)
    rates = {"busy": np.full(30, 50), "fading": np.select([days < 22, days < 28], [200, 12]), "once": 9 * (days == 2)}
    said = said_of_rows(reported(output_of(rows_at(rates, 0), tmp_path, "--window=1d")))
    assert said.keys() == {"fading"}
    assert said["fading"].startswith("It has had no rows after 2024-03-31. Its rows fell after 2024-03-25,")


def test_the_largest_key_is_named_if_it_stops_in_the_last_window(tmp_path):
    rates = {"large": 900 * (np.arange(8) < 7), **dict.fromkeys("abc", np.full(8, 60))}
    contents = reported(output_of(rows_at(rates, 0), tmp_path, "--window=1d"))
    assert said_of_rows(contents).keys() == {"large"} and not contents["notices"]


@pytest.mark.parametrize("windows", ["--window=4d --slide=1d", "--window=7d --slide=2d"])
def test_a_deleted_last_row_does_not_move_the_end_of_sliding_windows(tmp_path, windows):
    rows = rows_at(dict.fromkeys("ab", np.full(16, 60)), 0).assign(op="insert")
    undone = rows.nlargest(1, "ts").assign(shop="undone")
    contents = reported(output_of(pd.concat([rows, undone, undone.assign(op="delete")]), tmp_path, windows))
    assert len(contents["keys"]) == 3 and not said_of_rows(contents) and not contents["notices"]
