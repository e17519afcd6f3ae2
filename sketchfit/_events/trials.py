"""Turns counts of successes and of trials into the shares of successes that a sketch keeps as its labels.

The coefficients, and the classical, robust and clustered errors, are tested against statsmodels' binomial `GLM`.

## Trials

With `--trials_field`, the label counts successes. Coefficients, classical errors, losses and AUC are those of a
logistic regression with one row for each trial.

```python
import sketchfit

sketch = sketchfit.Sketch(["on_top"], "clicks", trials_field="impressions")
sketch.insert([{"on_top": 0, "impressions": 9000, "clicks": 270}, {"on_top": 1, "impressions": 4000, "clicks": 200}])
print(sketch.fit().conf_int()["on_top"])
```

- A row is rejected unless its counts are whole, with 0 ≤ successes ≤ trials. If your column holds a rate, pass a term
  such as `--label 'rate*impressions'`. Its value must be within a millionth (relatively) of a whole number.
- The snapshot's `loss` is `binomial`. Its `rows` counts input rows. A row with 0 trials counts there, and has no effect
  on the model.
- The trials are a feature only if you name them.
- With `--upsert`, an update may leave out either count, which then keeps its stored value.
- `--weight_field`, `--positive`, `--variance_penalty`, `--estimator paper` and other losses are refused.
- Robust errors treat each row as one cluster, and warn of `few_clusters` unless the rows exceed the coefficients by 30.
- Only failures, or only successes, give the status `single_class`.
- For large windows pass `--precise`, especially if the number of trials varies widely between rows. Without it, the
  sketch errors tend to be a little too small. If the sample lacks successes or failures, the status is `no_sample`:
  raise `--buckets`.
"""

from __future__ import annotations

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._events.spec import EventSpec
from sketchfit._values.faults import Faults

_ROUNDING = 1e-6  # the relative error by which a count such as `rate*views` may miss a whole number


def shares_of(successes: Floats, trials: Floats, spec: EventSpec, faults: Faults) -> Floats:
    """Each row's share of successes. It is 0 without trials, and NaN if a count is NaN or the counts are impossible."""
    whole, label, name = np.rint(successes), spec.label, spec.trials_field
    is_fraction = np.abs(successes - whole) > _ROUNDING * np.abs(whole)
    is_bad = is_fraction | (whole < 0) | (whole > trials)
    for row in np.flatnonzero(is_bad).tolist():
        if is_fraction[row] or whole[row] < 0:
            why = f"but it counts the successes among {name!r}, so it must be a whole number of 0 or more"
        else:
            why = f"which is more successes than the number of trials in {name!r}, {trials[row]:.15g}"
        faults.add(row, "outside_domain", f"{label!r} is {successes[row]:.15g}, {why}")
    return np.where(is_bad, np.nan, whole / np.maximum(trials, 1))
