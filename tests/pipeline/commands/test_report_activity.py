"""What the report says of missing rows, checked against the generated rows themselves."""

import re

import numpy as np
import pandas as pd
import pytest

from tests.pipeline.commands.test_report import reported
from tests.scenarios import run

FIRST, DAY = pd.Timestamp("2024-03-04"), pd.Timedelta(days=1)  # a Monday
BY_DAY = ["--window=1d", "--window=1d --cumulative", "--window=3d --slide=1d", "--window=12d --slide=1d"]
OF_ROWS = re.compile("It has had no rows|Its last window with rows|It had about")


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
    return {key["key"]: text for key in contents["keys"] for _, text in key["attention"] if OF_ROWS.match(text)}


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
        "stopped": 100 * (days < stop),
        "fallen": np.where(days < fall, 200, 10),
    }
    return rows_at(rates, seed, last_share=rng.choice([0.02, 0.3, 0.5, 1]))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(7))
@pytest.mark.parametrize("windows", BY_DAY)
def test_stops_and_falls_have_their_true_dates_and_counts(tmp_path, windows, seed):
    rows = shops_with_faults(seed, faults_ago=(2, 6))
    out = output_of(rows, tmp_path, windows)
    said, days = said_of_rows(reported(out)), rows.ts.dt.floor("D").groupby(rows.shop)
    assert said.keys() == {"stopped", "fallen"}
    assert said["stopped"].startswith(f"It has had no rows after {days.max()['stopped']:%F}.")
    since, few, steps = re.search(r"up to (\S+), but only (\d+) in the (\d+) ", said["fallen"]).groups()
    offsets = (days.get_group("fallen") - pd.Timestamp(since)) // DAY
    assert offsets.between(1, int(steps)).sum() == int(few) and (offsets == 0).sum() > 100 > (offsets == 1).sum()
    for key in "stopped", "fallen", "weekdays":
        assert said_of_rows(reported(out, f"--key={key}")).get(key) == said.get(key)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(7))
@pytest.mark.parametrize("windows", ["--window=7d --slide=2d", "--window=5d --slide=2d"])
def test_windows_that_are_no_whole_number_of_slides_name_no_healthy_key(tmp_path, windows, seed):
    rows = shops_with_faults(seed, faults_ago=(12, 16))
    said = said_of_rows(reported(output_of(rows, tmp_path, windows)))
    assert said.keys() == {"stopped", "fallen"}
    start = pd.Timestamp(re.match(r"Its last window with rows is (\S+) to", said["stopped"])[1])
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
