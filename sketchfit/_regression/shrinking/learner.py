"""Learns each window's prior for `--shrink_keys`, in the order of time.

The prior is a normal distribution of the keys' coefficients, and a key's evidence is the rows from which it is learnt.
Some differences between the keys of one window have passing causes, such as the weather, and do not help to predict
later windows. The learnt covariance is therefore multiplied by one of the `SCALES`. A window's keys are fitted with
each scale, and scored on the first later window that does not overlap it. The scale with the least loss so far is used.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from sketchfit._base.triangles import packed_roots
from sketchfit._base.windows import Window, is_small
from sketchfit._regression.options import FitOptions, smooth_loss_of
from sketchfit._regression.shrinking.evidence import Evidence, rows_in
from sketchfit._regression.shrinking.key_rows import KeyRows
from sketchfit._regression.shrinking.prior import Prior
from sketchfit._regression.shrinking.spread import MixedModel
from sketchfit._regression.threads import one_thread

SCALES = (1.0, 0.5, 0.2, 0.05, 0.001)

_MEMORY = 0.75  # the factor by which earlier windows' scores decay with each new one
_COMPARED = 4  # how many earlier windows a window's size is compared with
# If the evidence has more than `_MOST_VALUES` numbers, a sample of the keys is used, with at least `_FEWEST_KEYS`.
_MOST_VALUES, _FEWEST_KEYS = 30_000_000, 100


@dataclass
class Trial:
    """The models that one window's keys would have had with each scale, kept to be scored on a later window."""

    end: int
    """The end of the window that the models were fitted on."""
    keys: list[str]
    coefficients: np.ndarray
    """The models, in an array of shape (scales, keys, parameters)."""


@dataclass
class Learner:
    """Learns a prior for each window in turn, and tracks which of the `SCALES` has predicted best."""

    latest: Prior | None = None
    trial: Trial | None = None
    regrets: list[float] = field(default_factory=lambda: [0.0] * len(SCALES))
    """How much worse each scale has predicted than the best one, with recent windows counting most."""
    sizes: list[int] = field(default_factory=list)
    """The numbers of rows in the last few windows."""

    def next_prior(self, window: Window | None, evidence: Sequence[Evidence], options: FitOptions) -> Prior | None:
        """Learns the prior of the next complete window. One far smaller than those before reuses the last prior."""
        rows, usual = sum(each.rows for each in evidence), max(self.sizes, default=0)
        self.sizes = [*self.sizes[1 - _COMPARED :], rows]
        if not (self.latest and is_small(rows, len(self.latest.mean), usual)):
            keeps_score = bool(window and not window.cumulative)  # cumulative windows all overlap
            self.latest = self._learn(window, evidence, options, keeps_score) or self.latest
        return self.latest

    def prior_of(self, window: Window, evidence: Sequence[Evidence], options: FitOptions) -> Prior | None:
        """A prior for a window that is still open or has been amended. Later windows learn nothing from it."""
        return self._learn(window, evidence, options, keeps_score=False)

    def _learn(
        self, window: Window | None, evidence: Sequence[Evidence], options: FitOptions, keeps_score: bool
    ) -> Prior | None:
        """Learns a window's prior, or returns None if it has no evidence or the arithmetic breaks down.

        With `keeps_score`, the window also scores any earlier `Trial` that it does not overlap, and may start a new
        one.
        """
        if not evidence:
            return None
        chosen = _within_budget(evidence)
        keys, rows = [each.key for each in chosen], rows_in(chosen, smooth_loss_of(options))
        with one_thread(), np.errstate(all="ignore"):
            if keeps_score and window and self.trial and self.trial.end <= window.start:
                self._score(self.trial, keys, rows)
            best, is_tried = int(np.argmin(self.regrets)), keeps_score and not self.trial
            try:
                models = [MixedModel.learnt(rows).scaled(1)]
                for before, scale in zip(SCALES, SCALES[1:] if is_tried else SCALES[1 : best + 1], strict=False):
                    models.append(models[-1].scaled(scale / before))
                roots = _roots_of(model := models[best])
            except np.linalg.LinAlgError:
                return None
        if window and is_tried:
            self.trial = Trial(
                window.end, keys, np.array([each.origin + each.coefficients @ each.to_input for each in models])
            )
        mean = tuple((model.origin + model.mean @ model.to_input).tolist())
        return Prior(mean, *roots, SCALES[best], model.noise, window, len(evidence), sum(e.rows for e in evidence))

    def _score(self, trial: Trial, keys: list[str], rows: KeyRows) -> None:
        """Scores each scale's trial models on a later window's rows, and updates `regrets`."""
        places, self.trial = {key: at for at, key in enumerate(trial.keys)}, None
        if (is_known := np.array([key in places for key in keys])).any():
            rows, chosen = rows.only(is_known), [places[key] for key in keys if key in places]
            losses = np.array([rows.losses(rows.linear(each[chosen])).sum() for each in trial.coefficients])
            if np.isfinite(losses).all():
                self.regrets = (_MEMORY * np.array(self.regrets) + losses - losses.min()).tolist()


def priors_of(
    windows: Iterable[Window | None], evidence_of: Callable[[Window | None], Sequence[Evidence]], options: FitOptions
) -> dict[Window | None, Prior | None]:
    """The prior of each window of a bounded input."""
    learner, ordered = Learner(), sorted(windows, key=lambda window: window or Window(0, 0))
    return {window: learner.next_prior(window, evidence_of(window), options) for window in ordered}


def _roots_of(model: MixedModel) -> tuple[str, str]:
    """Encodes the prior's covariance, and that of its mean's error, as the triangular square roots a `Prior` holds."""
    turn, triangle = np.linalg.qr(model.axes.T @ model.to_input)
    turn *= np.where(triangle.diagonal() < 0, -1, 1)  # `packed_roots` flips the same signs in the triangle
    root, mean_root = packed_roots(np.array([triangle, np.linalg.cholesky(model.mean_covariance).T @ turn]))
    if root is None or mean_root is None or not np.isfinite(model.mean).all():
        raise np.linalg.LinAlgError("the prior has overflowed")
    return root, mean_root


def _within_budget(evidence: Sequence[Evidence]) -> list[Evidence]:
    """All keys' evidence or, if it has over `_MOST_VALUES` values, that of a sample of the keys.

    The keys are ordered by a hash, so the result does not depend on the order in which they arrived.
    """
    ordered = sorted(evidence, key=lambda each: hashlib.sha256(each.key.encode(errors="surrogatepass")).digest())
    values = np.cumsum([each.lines.size + len(each.lines) ** 2 for each in ordered])
    return ordered[: max(int(values.searchsorted(_MOST_VALUES)), _FEWEST_KEYS)]
