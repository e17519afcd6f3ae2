"""Orders whose names and levels need quoting, and a run with products, found levels and a key of two fields."""

import numpy as np
import pandas as pd

from tests.scenarios import run

LEVEL = 'the "kind"'
FLAGS = ["--label=y", "--features=price,price*items", f"--categorical={LEVEL}", "--key_field=shop,region"]


def orders(count=1200):
    rng = np.random.default_rng(0)
    kinds = rng.choice(["it's", "São\\Paulo", "'); DROP TABLE t; --", "1"], count).astype(object)
    kinds[:40], kinds[40:50] = [f"rare {number // 2}" for number in range(40)], "IT'S"
    frame = pd.DataFrame({"price": rng.uniform(1, 9, count).round(2), "items": rng.integers(1, 4, count), LEVEL: kinds})
    frame = frame.assign(shop=rng.choice(["a,b", "a"], count), region="b,c")
    return frame.assign(y=1 * (frame.price * frame["items"] / 5 - 2 + (kinds == "1") + rng.logistic(size=count) > 0))


def fitted(folder, frame, *flags):
    frame.to_parquet(folder / "orders.parquet")
    assert run("--input", folder / "orders.parquet", "--output", folder / "out", *FLAGS, *flags) == 0
    return folder / "out"


def new_orders():
    """With a level that is new, and with missing values."""
    frame = orders(60)[30:].drop(columns="y").reset_index(drop=True)
    frame.loc[0, LEVEL], frame.loc[1, LEVEL], frame.loc[2, "price"], frame.loc[3, "price"] = "new", None, None, 1e6
    return frame


def predicted(out, frame):
    frame.to_csv(out.parent / "new.csv", index=False)
    assert run("predict", out, "--input", out.parent / "new.csv", "--output", out.parent / "scores.csv") == 0
    return pd.read_csv(out.parent / "scores.csv").prediction.to_numpy()
