"""Defines the prior towards which `--shrink_keys` draws the keys of one window, and its form in a snapshot.

A root of a covariance is a triangular matrix R for which the covariance is RᵀR.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sketchfit._base.triangles import unpacked_root
from sketchfit._base.weighted import Floats
from sketchfit._base.windows import Window
from sketchfit._regression.shrinking.noise import Noise


@dataclass(frozen=True)
class Prior:
    """A normal distribution of a key's intercept and coefficients, in the input's own units."""

    mean: tuple[float, ...]
    root: str
    """A root of the covariance, already multiplied by `scale`, as `packed_roots` encodes it."""
    mean_root: str
    """A root of the covariance of the error in `mean`, in coordinates where the prior's covariance is the identity."""
    scale: float
    """The factor by which the learnt covariance was multiplied."""
    noise: Noise | None
    """The prior of the keys' dispersions (for least squares, residual variances), or None if all are taken to be 1."""
    window: Window | None
    """The window that the prior was learnt from. `keys` and `rows` are the numbers of its keys and rows."""
    keys: int
    rows: int

    @cached_property
    def axes(self) -> Floats:
        """The triangular matrix R for which the covariance is RᵀR."""
        return unpacked_root(self.root, len(self.mean))

    @cached_property
    def mean_axes(self) -> Floats:
        """The `mean_root`, decoded."""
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
            "dispersion": self.noise and self.noise.usual,
            "dispersion_rows": self.noise and self.noise.rows,
            "root": self.root,
            "mean_root": self.mean_root,
        }

    @staticmethod
    def from_dict(stored: Mapping[str, Any], names: Sequence[str]) -> Prior:
        """Reads what `to_dict` wrote. `names` are the features, in the order of the fit."""
        mean = stored["mean"]["intercept"], *map(stored["mean"]["coefficients"].__getitem__, names)
        window = Window.from_dict(stored["window"]) if stored["window"] else None
        same = {name: stored[name] for name in ("root", "mean_root", "scale", "keys", "rows")}
        noise = stored["dispersion"] and Noise(stored["dispersion"], stored["dispersion_rows"])
        return Prior(mean=mean, window=window, noise=noise, **same)
