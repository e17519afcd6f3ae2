"""Holds a stream's models against NumPy's least squares on the rows of `SELECT *`."""

import datetime as dt
from collections import defaultdict
from zoneinfo import ZoneInfo

import numpy as np

from tests.scenarios import snapshots


def windows_of(workload):
    """By key and day, a row of the label, a one and the features for each of the table's rows that has them all."""
    windows = defaultdict(list)
    for row in workload.database.rows(workload.target):
        named = {
            "x": row[workload.x],
            "n": row["n"],
            "added": row.get("added", 1),
            "v.1": (row.get("v") or [None] * 2)[1],
        }
        values, time = [row["y"], 1, *map(named.get, workload.features)], dt.datetime.fromisoformat(row["at"])
        day = time.replace(tzinfo=time.tzinfo or ZoneInfo(workload.zone)).astimezone(dt.UTC).date()
        if None not in values:
            windows[row[workload.key], str(day)].append([*map(float, values)])
    return {place: np.array(rows) for place, rows in windows.items()}


def differences(output, windows, features):
    """Fitted values are compared, because a small window's coefficients need not be unique."""
    models = {(each["key"], each["window"]["start"][:10]): each for each in snapshots(output).values()}
    found = []
    for place in sorted({*models, *windows}):
        model, rows = models.get(place, {"rows": 0}), windows.get(place, ())
        name = f"{place[0][:9]} on {place[1]}"
        if model["rows"] != len(rows):
            found.append(f"{name} has {model['rows']} rows, and the table {len(rows)}")
        elif len(rows) and model["intercept"] is None:
            found += [f"{name} has no model: {model['status']}"] * (len(rows) > len(features) + 1)
        elif len(rows):
            labels, design = rows[:, 0], rows[:, 1:]
            ours = design @ [model["intercept"], *(model["coefficients"][each] or 0 for each in features)]
            if not np.allclose(ours, design @ np.linalg.lstsq(design, labels)[0], rtol=0, atol=1e-6):
                found.append(f"{name} has another fit")
    return found
