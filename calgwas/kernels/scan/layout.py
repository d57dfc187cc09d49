"""What the scan's kernels are given, and what they give back. Each step defines its own working space."""

from typing import NamedTuple

from calgwas.kernels.compile import Array
from calgwas.kernels.sparse import Sparse

TESTED, ALL_MISSING, MONOMORPHIC, NO_OVERLAP, COLLINEAR, TOO_RARE = range(6)
STATUS = 0  # the first of both kinds of figures
N, ALLELES, COPIES, INFO, EFFECTIVE_N = range(1, 6)  # the figures of a variant in a set of samples
DIFFERENCE, BETA, ERROR, LOG_P = range(1, 5)  # the figures of a variant and a trait
NAIVE_BAYES, LOGISTIC, GIVEN = range(3)  # where a variant's scores come from
LOGIT, RANK = range(2)  # the rows of given scores
CALIBRATED, STRATUM, STRATUM_WEIGHT = range(1, 4)  # after the logit, the rows of the propensities that come back
EVERYONE = 0  # the column of ones
# A trait's columns: 1 where it is measured, its weight d, its variance v, its residual r, and r².
MARK, WEIGHT, VARIANCE, RESIDUAL, SQUARES = range(5)
QUANTITATIVE, DISEASE, TIME = range(3)  # the families of trait
# The figures of a score: U; its variance V; the information, which is what an effect of 1 adds to U; and, if it is
# notable, the share of the trait's variance that the variant explains in the strata that count.
STATISTIC, SCORE_VARIANCE, INFORMATION, EXPLAINED = range(4)
BY_WEIGHT, BY_VARIANCE = range(2)  # the two ways in which the fixed terms are summed
# Sums over a trait's samples. The first five are of the powers 0 to 4 of its standardised residual.
RISKS, SQUARED_RISKS, CASES = range(5, 8)
COUNT, VALUE = range(2)  # of a bin
CONTRAST_BINS = 17
RESIDUAL_BINS = 32
RISK_BINS = 16
LARGEST_CELL = 1 << 16
RELIABILITY_BINS = 10


class Genotypes(NamedTuple):
    """They come in one of three forms. The others have no columns, or no lists."""

    words: Array  # (variants, words) packed calls
    dosages: Array  # (variants, the file's samples)
    sparse: Sparse
    has_dosages: bool  # whether the file has


class Samples(NamedTuple):
    """The analysed samples, in order of cell."""

    position: Array  # (samples,) place in the file
    place: Array  # (the file's samples,) the cell, shifted, plus the place in it; past the last cell if unused
    shift: int
    mask: Array  # (words,)
    cell_of: Array  # (samples,)
    cell_start: Array  # (cells + 1,)
    pool_start: Array  # (pools + 1,) runs of cells; a stratum never spans two
    ploidy: Array  # (cells in whole vectors,)


class Columns(NamedTuple):
    """All that is summed over samples: sets of samples, other weights, residuals and covariates. Last, the squares."""

    by_column: Array  # (columns, samples)
    rows: Array  # (samples, columns in whole vectors) the same
    cell_totals: Array  # (cells, columns in whole vectors)
    cell_weights: Array  # (cells, weights in whole vectors) if every weight is constant in each cell; or no rows
    n_sets: int
    n_weights: int  # with the sets
    first_covariate: int
    n_covariates: int  # orthonormal and centred


class Traits(NamedTuple):
    """Each trait's null model."""

    column: Array  # (traits, 5)
    family: Array  # (traits,) as are the rest
    coverage: Array  # the share of the samples that it has, in effect, given its weights
    variance_ratio: Array  # Var(U), over that among unrelated samples
    attenuation: Array  # how much of an effect reaches the residuals
    effect_scale: Array  # from an effect given the polygenic score to one that is not


class Terms(NamedTuple):
    """The fixed terms that a contrast is taken off: the covariates, and then the components. They are orthonormal."""

    rows: Array  # (samples, terms in whole vectors)
    size: int
    cell_totals: Array  # (weights, cells, terms in whole vectors) by each column that is some trait's d or v
    gram: Array  # (weights, terms in whole vectors, the same)
    whitening: Array  # the same: for each d, the triangle that makes the terms orthonormal under it
    with_residual: Array  # (traits, terms in whole vectors)


class Tails(NamedTuple):
    """Each trait's distribution under the null."""

    powers: Array  # (traits, cells, 8)
    histogram: Array  # (traits, cells, RESIDUAL_BINS, 2) of the standardised residuals
    residual_bin: Array  # (traits, samples)
    risk: Array  # (traits, samples) negated for a case; with no columns if no trait is case/control
    risk_bin: Array


class Links(NamedTuple):
    """Pairs of relatives. Their weights are times the roots of both variances, and 0 if either lacks the trait."""

    sample: Array  # (linked samples,) in order of cell
    position: Array  # their places in the file
    cell_start: Array  # (cells + 1,)
    first: Array  # (pairs,) index into those
    second: Array
    covariance: Array  # (traits, pairs) of their residuals
    precision: Array  # the same, of how one's effect reaches the other's residual; or no columns
    usual: Array  # (traits,) what they add to a variant's variance ratio, if it is always little; otherwise NaN


class Design(NamedTuple):
    samples: Samples
    columns: Columns
    traits: Traits
    terms: Terms
    tails: Tails
    links: Links


class Model(NamedTuple):
    """How variants are scored and weighed. The arrays over cells are padded to whole vectors."""

    kind: int
    dose: Array  # (4,) the treatment of each genotype code
    trim: float  # of the ATE's weights; negative for overlap weights
    basis: Array  # (features, cells)
    size: Array
    leverage: Array
    scores: Array  # (variants, 2, cells) if they are given


class Outputs(NamedTuple):
    """They start as NaN."""

    miscalibration: Array  # (variants,)
    figures: Array  # (variants, sets, 6)
    effects: Array  # (variants, traits, 5)
    scores: Array  # (variants, traits, 4)
    propensities: Array  # (variants, 4, cells), or no rows if they are not wanted
    kept: Array  # (variants,) the share of Σ αg that the covariates leave; it comes with the propensities
    wanted: Array  # (variants, traits) the pairs that are to be tested; with no rows, all are


class Variant(NamedTuple):
    """The one that is being tested."""

    row: int
    slot: int  # in its batch
    first: int  # its first row of the batch's sums
    n_strata: int
    reference: int  # the copies of its commoner homozygote, from whose dose the sums measure the others'
