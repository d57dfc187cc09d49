"""Noticing when the samples that are dropped would make a trait another study."""

import numpy as np
from numpy.typing import NDArray

from calgwas.errors import TraitError
from calgwas.gwas.traits import Trait
from calgwas.workflows.runtime.journal import Journal

LARGE_SHARE = 0.3
UNEVEN_SHARES = 0.1  # the gap between the shares that cases and controls lose
BEYOND_CHANCE = 4  # standard errors


def check_losses(trait: Trait, lost: NDArray, lacking: str, journal: Journal) -> None:
    """The `lost` samples are dropped for `lacking` something. It refuses to lose all cases, or all controls."""
    lost, values = lost[trait.measured], trait.values[trait.measured]
    if not lost.any():
        return
    if trait.binary and np.ptp(values):
        words = ("censored samples", "samples with the event") if trait.timed else ("controls", "cases")
        sizes, counts = np.bincount(values.astype(int)), np.bincount(values.astype(int), lost)
        shares, error = counts / sizes, np.sqrt(lost.var() * (1 / sizes).sum())
        if np.ptp(shares) > max(UNEVEN_SHARES, BEYOND_CHANCE * error):
            if shares.max() == 1:
                raise TraitError(f"all {sizes[shares.argmax()]:,} of its {words[shares.argmax()]} lack {lacking}")
            journal.warn(
                f"'{trait.name}' loses {shares[0]:.0%} of its {words[0]} and {shares[1]:.0%} of its {words[1]}, for "
                f"lack of {lacking}. A loss that goes with the outcome can change the effects."
            )
            return
    if lost.mean() > LARGE_SHARE:
        journal.warn(
            f"'{trait.name}' loses {lost.sum():,} of its {len(lost):,} samples, for lack of {lacking}. Its results are "
            "of the others alone."
        )
