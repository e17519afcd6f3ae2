"""Quantile regression."""

from dataclasses import dataclass

from sketchfit._losses.l1 import L1


@dataclass(frozen=True)
class Quantile(L1):
    """The pinball loss. With `--quantile 0.9`, each unit above the fit costs 0.9, and each unit below costs 0.1."""

    name, title, takes = "quantile", "Quantile {quantile} regression", ("quantile", *L1.takes)

    quantile: float

    @property
    def slopes(self) -> tuple[float, float]:
        return self.quantile, 1 - self.quantile

    @property
    def level(self) -> float:
        return self.quantile
