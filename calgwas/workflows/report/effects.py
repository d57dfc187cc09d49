"""What a trait's `beta` means. A new kind of trait adds its kind here, and a line to `effect_kind`."""

import math
from dataclasses import dataclass

from calgwas.workflows.runtime.record import TraitRecord

Z_95 = 1.959964
LARGEST_LOG = 700


@dataclass(frozen=True)
class EffectKind:
    name: str
    ratio: bool = False  # whether beta is the logarithm of what is shown
    counts: str = "case"  # what the trait's `cases` are
    method: str = ""  # a sentence for the methods paragraph

    def shown(self, beta: float) -> float:
        return math.exp(min(beta, LARGEST_LOG)) if self.ratio else beta

    def lowest(self, beta: float, error: float) -> float:
        return self.shown(beta - Z_95 * error)

    def interval(self, beta: float, error: float) -> str:
        return f"{self.lowest(beta, error):.3g} to {self.shown(beta + Z_95 * error):.3g}"


BETA = EffectKind("Beta")
ODDS_RATIO = EffectKind("Odds ratio", ratio=True, method="Effects on case/control traits are odds ratios.")
HAZARD_RATIO = EffectKind(
    "Hazard ratio",
    ratio=True,
    counts="event",
    method="Times to events were tested under Cox's model, with Efron's handling of ties; effects are hazard ratios.",
)


def effect_kind(trait: TraitRecord) -> EffectKind:
    return HAZARD_RATIO if trait.timed else ODDS_RATIO if trait.binary else BETA
