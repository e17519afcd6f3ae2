"""The prior of one window, as fits use it and as the snapshot of all keys stores it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sketchfit._base.triangles import unpacked_root
from sketchfit._base.weighted import Floats
from sketchfit._base.windows import Window
from sketchfit._losses import SmoothLoss

# A key's dispersion is drawn towards that of all keys as if by so many rows. With a log link, a key's own is largest
# where its mean happens to be, so trusting it sooner would bias the prior's mean.
_ROWS_OF_VARIANCE, _ROWS_OF_DISPERSION = 10, 200


@dataclass(frozen=True)
class Prior:
    """A normal distribution of a key's intercept and coefficients, in the input's own units."""

    mean: tuple[float, ...]
    root: str
    """The covariance, already scaled, from `packed_roots`."""
    mean_root: str
    """The covariance of the mean's own error, in the coordinates in which the first is the identity."""
    scale: float
    """The factor by which the learnt covariance was multiplied."""
    dispersion: float | None
    """The dispersion of all keys, or None if it is taken to be 1."""
    window: Window | None
    """The window that it was learnt from, with so many keys and rows."""
    keys: int
    rows: int

    @cached_property
    def axes(self) -> Floats:
        """The triangle R for which the covariance is RᵀR."""
        return unpacked_root(self.root, len(self.mean))

    @cached_property
    def mean_axes(self) -> Floats:
        return unpacked_root(self.mean_root, len(self.mean))

    def to_dict(self, names: Sequence[str]) -> dict[str, Any]:
        """The snapshot's field `prior`. Its `spread` is the keys' standard deviations, before they were scaled."""
        spread = (np.linalg.norm(self.axes, axis=0) / self.scale**0.5).tolist()
        return {
            "window": self.window.to_dict() if self.window else None,
            "keys": self.keys,
            "rows": self.rows,
            "mean": {"intercept": self.mean[0], "coefficients": dict(zip(names, self.mean[1:], strict=True))},
            "spread": {"intercept": spread[0], "coefficients": dict(zip(names, spread[1:], strict=True))},
            "scale": self.scale,
            "dispersion": self.dispersion,
            "root": self.root,
            "mean_root": self.mean_root,
        }

    @staticmethod
    def from_dict(stored: Mapping[str, Any], names: Sequence[str]) -> Prior:
        mean = stored["mean"]["intercept"], *map(stored["mean"]["coefficients"].__getitem__, names)
        window = Window.from_dict(stored["window"]) if stored["window"] else None
        same = {name: stored[name] for name in ("root", "mean_root", "scale", "dispersion", "keys", "rows")}
        return Prior(mean=mean, window=window, **same)


def dispersions_of(pearson: Floats, freedom: Floats, usual: float | None, loss: SmoothLoss) -> Floats:
    """Each key's dispersion: between its own, which a few rows cannot tell, and the `usual` one of all keys."""
    if usual is None:
        return np.ones(len(pearson))
    borrowed = _ROWS_OF_VARIANCE if loss.is_quadratic else _ROWS_OF_DISPERSION
    own = (borrowed * usual + pearson) / (borrowed + np.maximum(freedom, 0))
    return own if loss.has_scale else np.maximum(own, 1)
