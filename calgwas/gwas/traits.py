"""Traits: telling case/control from quantitative, and preparing their values."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from calgwas.errors import TraitError
from calgwas.gwas.follow_up import FollowUp, RiskSets

FEWEST_SAMPLES = 20
WIDEST_RANGE = 1e100
CODED_1_2 = "case/control (controls are coded 1 and cases 2, and a 0 is missing)"
CODED_0_1 = "case/control (controls are coded 0 and cases 1)"


@dataclass(frozen=True)
class Trait:
    name: str
    values: NDArray  # (samples,) NaN where missing; 0 and 1 for case/control, or for an event
    binary: bool
    reading: str  # how the file's values were understood
    follow_up: FollowUp | None = None  # of a time to an event
    repeats: NDArray | None = None  # (samples,) how many values each one is the mean of

    @cached_property
    def measured(self) -> NDArray:
        return ~np.isnan(self.values)

    @property
    def timed(self) -> bool:
        return self.follow_up is not None

    @property
    def kind(self) -> str:
        return "time" if self.timed else "disease" if self.binary else "quantitative"

    @cached_property
    def risk_sets(self) -> RiskSets:
        """Over its own samples."""
        assert self.follow_up is not None
        return RiskSets(self.follow_up.take(self.measured), self.values[self.measured] == 1)

    def take(self, samples: NDArray) -> "Trait":
        follow_up = self.follow_up and self.follow_up.take(samples)
        repeats = None if self.repeats is None else self.repeats[samples]
        return replace(self, values=self.values[samples], follow_up=follow_up, repeats=repeats)

    def among(self, samples: NDArray) -> "Trait":
        """Missing in the others."""
        return replace(self, values=np.where(samples, self.values, np.nan))

    def variances(self, expected: NDArray) -> NDArray:
        """Of cases with these risks, or of events with these expected numbers."""
        return expected if self.timed else expected * (1 - expected)


def read_trait(name: str, values: NDArray, in_file: NDArray, quantitative: bool = False) -> Trait:
    """Recognise case/control as PLINK does, or as 0/1. Missing values, -9 among them, are already NaN.

    The coding is that of all the values `in_file`: a subset with no case must not turn its controls into cases.
    """
    levels = set(np.unique(in_file[~np.isnan(in_file)])[:4].tolist())
    if quantitative or not levels <= {0, 1, 2}:
        return Trait(name, values, False, "quantitative")
    if 2 in levels:
        return Trait(name, np.where(values == 0, np.nan, values - 1), True, CODED_1_2)
    return Trait(name, values, True, CODED_0_1)


def average_repeats(rows: Trait, owners: NDArray, n_samples: int) -> Trait:
    """From a value for each row, to the mean of each sample's rows."""
    counts = np.bincount(owners, rows.measured, n_samples)
    means = np.bincount(owners, np.nan_to_num(rows.values), n_samples) / np.where(counts > 0, counts, np.nan)
    if rows.binary and ((means > 0) & (means < 1)).any():
        raise TraitError("some sample is both a case and a control. To average it as a number, use --force-qt")
    return replace(rows, values=means, repeats=None if rows.binary else counts)


def check_trait(trait: Trait) -> None:
    values = trait.values[trait.measured]
    if len(values) < FEWEST_SAMPLES:
        raise TraitError(f"too few samples have a value ({len(values)}; at least {FEWEST_SAMPLES} are needed)")
    if trait.timed:
        if not values.any():
            raise TraitError(f"none of its {len(values):,} samples has the event")
        if values.all() and trait.risk_sets.n_times == 1:
            raise TraitError(f"it is constant: all {len(values):,} samples have the event at the same time")
        return
    if trait.binary and np.ptp(values) == 0:
        held, lacking = ("cases", "control") if values[0] else ("controls", "case")
        raise TraitError(f"it is constant: all {len(values):,} samples are {held}, and none is a {lacking}")
    if np.ptp(values) == 0:
        raise TraitError(f"it is constant: all {len(values):,} samples have the same value")
    if not 1 / WIDEST_RANGE < np.ptp(values) < WIDEST_RANGE:
        raise TraitError(f"its values span {np.ptp(values):.1g}, too far from 1 to be squared. Rescale it")


def normal_scores(values: NDArray) -> NDArray:
    """The normal quantiles of their ranks, with Blom's offset. Ties share their mean rank."""
    from scipy.special import ndtri

    _, level, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (len(values) + 1 / 4))[level]


def rank_normal(trait: Trait) -> Trait:
    values = trait.values.copy()
    values[trait.measured] = normal_scores(trait.values[trait.measured])
    return replace(trait, values=values, reading="quantitative, rank-normalised")
