"""Finds the windows whose coefficients are unusual, for the report.

## Unusual windows

Real coefficients move by more than their standard errors in most windows. So the
[report](docs/guides/results.md#the-report) judges a window by how the recent ones have varied. A coefficient's
**surprise** is its distance from its mean over the four previous windows, as a multiple of its usual such distance.
That is estimated from its errors and its last 26 windows. The window is marked as unusual if one surprise is far too
large, or if all of them together are, given their usual correlations.

The first seven windows are not judged. In fixed windows a lasting shift is marked once, and so is a spike. A cumulative
model takes a shift in slowly, and can be marked for many windows. Sliding windows are compared only with windows that
they do not overlap. If windows repeat in a cycle of 7 or 24, each is compared with those at the same position, such as
other Mondays, once there are more than twelve cycles.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from sketchfit._base.weighted import Floats

LEAST_HISTORY = 6
"""How many earlier surprises it takes to judge a window."""

_BASELINE, _HISTORY = 4, 26  # how many earlier windows give the mean, and how many the usual surprise
_CYCLES = (7, 24)  # the days of a week, and the hours of a day
_CHANCE = 0.04  # the p-value below which either test marks a window
_CLIPPED = 3.0  # a surprise enters the history at no more than this many deviations


class Mark(NamedTuple):
    """An unusual window, by its place in the series."""

    place: int
    surprises: Floats
    """Each coefficient's surprise, in its usual deviations. It is 0 where that is unknown."""


def unusual(values: Floats, errors: Floats, stride: int = 1) -> list[Mark]:
    """Finds the unusual windows, from the coefficients' values and errors.

    Both arrays have a row for each window, and NaN for what is unknown. Windows `stride` apart share no rows.
    """
    known = np.isfinite(values) & (errors > 0)
    marks, stride = [], _cycle(values, stride)
    for phase in range(stride):
        places = phase + stride * np.flatnonzero(known[phase::stride].any(axis=1))
        own, variances = (np.ma.array(each[places], mask=~known[places]) for each in (values, errors**2))
        marks += [Mark(int(places[mark.place]), mark.surprises) for mark in _marks(own, variances)]
    return sorted(marks, key=lambda mark: mark.place)


def _cycle(values: Floats, stride: int) -> int:
    """The distance between windows that are compared: 7 if Mondays are far more like Mondays than like Sundays."""

    def steps(lag: int) -> np.ma.MaskedArray:
        return np.ma.median(np.ma.masked_invalid(np.abs(values[lag:] - values[:-lag])), axis=0)

    for cycle in _CYCLES:
        if cycle > stride and len(values) > 2 * LEAST_HISTORY * cycle:
            ratios = (steps(cycle) / steps(stride)).compressed()
            if len(ratios) and ratios.mean() < 0.8:
                return cycle
    return stride


def _marks(values: np.ma.MaskedArray, variances: np.ma.MaskedArray) -> list[Mark]:
    """Judges each window of one series against the windows before it."""
    surprises, noises = (np.ma.array(np.ones(values.shape), mask=True) for _ in range(2))
    marks: list[Mark] = []
    usual = [0]  # the indices of the recent windows that are not marked
    for at in range(1, len(values)):
        recent = slice(max(at - _HISTORY, 0), at)
        # A marked window may be a spike or a new level. So the next one is compared both with the unmarked windows
        # and with that one alone, and the nearer comparison counts.
        baselines = [usual[-_BASELINE:], *[[at - 1]] * (usual[-1] != at - 1)]
        trials = []
        for baseline in baselines:
            surprise = values[at] - values[baseline].mean(axis=0)
            noise = variances[at] + variances[baseline].mean(axis=0) / np.maximum(values[baseline].count(axis=0), 1)
            trials.append((*_judge(surprise, noise, surprises[recent], noises[recent]), surprise, noise, baseline))
        chance, sizes, surprise, noises[at], baseline = max(trials, key=lambda trial: trial[0])
        if is_marked := at > LEAST_HISTORY and chance < _CHANCE:
            marks.append(Mark(at, sizes))
        surprises[at] = surprise / np.maximum(np.abs(sizes) / _CLIPPED, 1) if at > LEAST_HISTORY else surprise
        usual = usual if is_marked else [*baseline, at]
    return marks


def _judge(
    surprise: np.ma.MaskedArray, noise: np.ma.MaskedArray, earlier: np.ma.MaskedArray, noises: np.ma.MaskedArray
) -> tuple[float, Floats]:
    """Tests one window's surprises. Returns the smaller p-value of the two tests, and each surprise in deviations.

    `noise` is the variance that the coefficients' errors give each surprise. `earlier` and `noises` are the same two
    for the recent windows, with a row for each.
    """
    wander = np.maximum((earlier**2 - noises).mean(axis=0).filled(0), 0)  # the variance beyond the errors
    sizes, count = (surprise / np.sqrt(noise + wander)).filled(0), int(surprise.count())
    past = (earlier / np.sqrt(noises + wander)).filled(0)[:, ~np.ma.getmaskarray(surprise)]
    if not count or len(past) < 2:
        return 1.0, sizes
    # The past's correlations, shrunk towards none. There may be far more coefficients than windows.
    shrinking, ours = max(count / (count + len(past)), 0.3), sizes[~np.ma.getmaskarray(surprise)]
    _, lengths, axes = np.linalg.svd(past / np.sqrt(len(past)), full_matrices=False)
    along = axes @ ours
    distance = along**2 @ (1 / (shrinking + (1 - shrinking) * lengths**2)) + (ours @ ours - along @ along) / shrinking
    together = special.fdtrc(count, len(past), max(distance, 0) / count * (1 - shrinking / 2))
    alone = 2 * count * special.stdtr(len(past), -np.abs(ours).max())
    return float(min(together, alone)), sizes
