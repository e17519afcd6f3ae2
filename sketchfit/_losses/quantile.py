"""Quantile regression: the pinball loss."""

from dataclasses import dataclass

from sketchfit._losses.l1 import L1


@dataclass(frozen=True)
class Quantile(L1):
    name, title, takes = "quantile", "Quantile {quantile} regression", ("quantile", *L1.takes)

    quantile: float

    @property
    def slopes(self) -> tuple[float, float]:
        return self.quantile, 1 - self.quantile

    @property
    def level(self) -> float:
        return self.quantile
