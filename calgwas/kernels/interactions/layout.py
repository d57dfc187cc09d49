"""What the interaction's kernels are given.

A category has a level for each of its values, and an amount of 0. A number has one level, and is standardised.
A variant has a contrast in each level: its dose, and for a number also its dose times the amount.
"""

from typing import NamedTuple

from calgwas.kernels.compile import Array

RESIDUAL, WEIGHT = range(2)  # of a sample's row
# Sums over samples. The first is followed by the same times the amount, and the next two also times its square.
RESIDUALS, WEIGHTS, SQUARES, SIZE, N_TOTALS = 0, 2, 5, 8, 9
SAMPLES, OBSERVED, EXPECTED, DOSE, AMOUNT = range(5)  # sums over the samples of a bin
WEIGHT_BINS = 8
EXTREMES = 20  # so many samples share the largest pull on an interaction: enough for a sum that is near normal
JOINT, INTERACTION = range(2)  # the tests: of any effect, and of its differences


class Exposed(NamedTuple):
    """The samples, in order of cell. Each trait has a lane, and lanes are padded to whole vectors.

    Where a trait's variances are not its weights, they are the weights of a further lane.
    """

    level: Array  # (samples,) as are the next two
    amount: Array
    band: Array  # the level, or a stretch of amounts
    n_levels: int
    n_terms: int  # in each level
    rows: Array  # (samples, 2, lanes)
    totals: Array  # (cells, levels, N_TOTALS, lanes)
    present: Array  # (cells, levels) whether it has samples
    prior: Array  # (traits,) the weight with which a stratum's dispersion is shrunk towards 1
    variance_lane: Array  # (traits,)


class Pairs(NamedTuple):
    first: Array  # (pairs,) places among the samples
    second: Array
    weights: Array  # (pairs, 1 or 2, traits) their residuals' covariance; and how one's effect reaches the other


class Sums(NamedTuple):
    """Of the contrasts α. They start at 0."""

    score: Array  # (variants, contrasts, traits) Σ αr
    information: Array  # (variants, contrasts, contrasts, traits) Σ ααd
    variance: Array  # the same of Σ ααv, with the dispersions
    related: Array  # (variants or none, 1 or 2, contrasts, contrasts, traits) what the pairs add to the two
    plain: Array  # (variants, traits) the information of the dose, in strata that ignore the exposure


class Nulls(NamedTuple):
    """Each trait under its null model, for the refinement."""

    binary: Array  # (traits,)
    amount: Array  # (samples,) bounded
    observed: Array  # (traits, samples) a case, or the residual
    expected: Array  # the same: the risk, or the variance; 0 where the trait is missing
    weight_bin: Array
    totals: Array  # (traits, bands, 5)
    draws: Array  # (traits, bins, 2) the standardised residuals' histogram, without its empty bins
    n_draws: Array
