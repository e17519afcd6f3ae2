"""Two other ways to fit a logistic regression. Each gives the intercept, then the coefficients."""

import json
import os
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq


def clickhouse(features, labels):
    """One pass of its mergeable aggregate, on shuffled and standardised rows, with the best of three steps."""
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    import chdb

    means, scales = features.mean(axis=0), np.where(features.std(axis=0) > 0, features.std(axis=0), np.inf)
    order = np.random.default_rng(0).permutation(len(labels))
    columns = {f"x{at}": column[order] for at, column in enumerate(((features - means) / scales).T)}
    declared = ", ".join(f"{name} Float64" for name in (*columns, "y"))
    with tempfile.TemporaryDirectory() as folder:
        pq.write_table(pa.table(columns | {"y": labels[order]}), path := Path(folder, "rows.parquet"))
        fits = [
            f"stochasticLogisticRegression({step}, 0, 100, 'Adam')(2 * y - 1, {', '.join(columns)})"
            for step in (0.1, 0.01, 0.001)
        ]
        answer = chdb.query(
            f"SELECT {', '.join(fits)} FROM file('{path}', Parquet, '{declared}')", "JSONCompactEachRow"
        )
    found = [
        np.array([bias - weights / scales @ means, *(weights / scales)])
        for *weights, bias in json.loads(answer.bytes())
    ]
    return min(found, key=lambda each: np.logaddexp(0, (1 - 2 * labels) * (each[0] + features @ each[1:])).sum())


def glum(features, labels):
    """A fit on all rows in memory. It needs a slight ridge where columns are dependent."""
    from glum import GeneralizedLinearRegressor

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = GeneralizedLinearRegressor(family="binomial", alpha=1e-10, l1_ratio=0, gradient_tol=1e-8)
        model.fit(features, labels)
    return np.array([model.intercept_, *model.coef_])


PEERS = {"ClickHouse": clickhouse, "glum": glum}
