"""Tweedie regression, for amounts that are often 0, such as the cost of claims."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchfit._base.weighted import Floats
from sketchfit._losses._log_link import LogLink


@dataclass(frozen=True)
class Tweedie(LogLink):
    """Half the deviance, with a log link and a variance in proportion to the mean to the `--power`."""

    name, title, takes = "tweedie", "Tweedie {power} regression", ("power",)

    power: float
    """The exponent p, for which the target's variance is in proportion to mean^p."""

    def values(self, linear: Floats, targets: Floats) -> Floats:
        low, high = 1 - self.power, 2 - self.power
        return targets**high / (low * high) - targets * np.exp(low * linear) / low + np.exp(high * linear) / high

    def derivatives(self, linear: Any, targets: Any) -> tuple[Any, Any]:  # type: ignore[override]
        rising, falling = np.exp((2 - self.power) * linear), targets * np.exp((1 - self.power) * linear)
        return rising - falling, (2 - self.power) * rising + (self.power - 1) * falling
