"""A closer look at the few tests for which the sums are not enough: at the covariates, the tail and the effect."""

import math
from typing import NamedTuple

from calgwas.kernels.compile import Array, inlined, step
from calgwas.kernels.scan.carriers import list_carriers
from calgwas.kernels.scan.cases import bernoulli_z, group_samples, leave_unlisted, log_odds_ratio
from calgwas.kernels.scan.contrast import carriers_contrast, centre_trait, exact_contrast, take_off_covariates
from calgwas.kernels.scan.draws import (
    bin_contrast,
    bin_residuals,
    drawn_z,
    judge_normal_tail,
    sum_powers,
)
from calgwas.kernels.scan.events import as_trials, poisson_z
from calgwas.kernels.scan.layout import (
    BETA,
    COLLINEAR,
    DIFFERENCE,
    ERROR,
    MARK,
    PRECISION,
    RESIDUAL,
    STATUS,
    VARIANCE,
    Design,
    Genotypes,
    Model,
    Variant,
)
from calgwas.kernels.scan.score import Score, estimate
from calgwas.kernels.scan.sums import TOTAL
from calgwas.kernels.scan.work import Work

NOTABLE_Z = 2.0
LARGEST_ONE_STEP = 2.0  # a log odds ratio; past it one Newton step is too far from the fit
SMALLEST_REMAINDER = 1e-6
# The covariates are taken out of α exactly where they explain this much of it: always, and for a notable z.
ALWAYS_EXACT_R2, EXACT_R2 = 0.05, 0.01
# Between these, an error moves from the null's, which counts the effect as noise, to that of least squares.
CERTAIN_Z = (6.0, 8.0)
LARGE_SHARE = (0.05, 0.2)  # of the variance, in the strata that count


class Test(NamedTuple):
    """One variant and one trait, as the sums left them."""

    trait: int
    score: Score  # with the covariates left in
    kept: float
    ratio: float
    clustering: float  # how many times the variance is that of unrelated carriers
    shrink: float
    freedom: float
    z: float
    exact: bool  # whether the covariates must be taken out exactly
    given: bool  # whether the statistic is a mixed model's own


class Listed(NamedTuple):
    """Where a trait's contrast is, sample by sample."""

    trait: int
    start: Array  # of each cell's carriers
    size: int  # of `work.contrast`


@inlined
def _slot(variant: Variant, genotypes: Genotypes, model: Model, design: Design, by_counts: bool, work: Work) -> int:
    """The slot of the variant's carriers. The way by counts lists them only now."""
    if not by_counts:
        return variant.slot
    counts = work.batch.counts[variant.slot]
    list_carriers(genotypes, variant.row, variant.reference, model.dose, design.samples, work.carriers, 0, counts)
    return 0


@step
def look_closer(
    variant: Variant,
    test: Test,
    genotypes: Genotypes,
    model: Model,
    design: Design,
    by_counts: bool,
    work: Work,
    effect: Array,
) -> float:
    """Mend the effect and its error, and return the z of the p-value."""
    trait, strata, stratum_of = test.trait, work.strata, work.batch.stratum_of[variant.slot]
    own, binary, bernoulli = design.traits.column[trait], design.traits.binary[trait], design.traits.bernoulli[trait]
    score, kept, z = test.score, test.kept, test.z
    start, count = work.carriers.start[0], -1  # the contrast lists no sample yet
    if test.exact:
        start = work.carriers.start[_slot(variant, genotypes, model, design, by_counts, work)]
        count, score, kept = _off_the_covariates(variant, start, test, design, work)
        if not kept > SMALLEST_REMAINDER:
            effect[:] = math.nan
            effect[STATUS] = COLLINEAR
            return math.nan
        z = estimate(score, 1.0, kept, binary, test.ratio, test.shrink, test.freedom, False, effect)
    refit = binary and (abs(z) > NOTABLE_Z or abs(effect[BETA]) > LARGEST_ONE_STEP)
    if not (refit or abs(z) > NOTABLE_Z):
        return z

    unmended, error = z, effect[ERROR]
    sum_powers(variant.n_strata, stratum_of, design.tails.powers[trait], work.draws.powers)
    in_doubt = draw_residuals = False
    if abs(z) > NOTABLE_Z and not bernoulli:
        in_doubt, draw_residuals = judge_normal_tail(z, variant, own, work.batch.sums, strata, work.draws.powers)
    large = not binary and abs(z) > CERTAIN_Z[0] and _share_explained(variant, own, score, work) > LARGE_SHARE[0] / 2
    if count < 0 and (in_doubt or refit or large):
        start = work.carriers.start[_slot(variant, genotypes, model, design, by_counts, work)]
        count = carriers_contrast(
            variant.n_strata, stratum_of, start, own, design.columns, work.carriers, strata, work.contrast
        )
    listed = Listed(trait, start, count)
    if in_doubt:
        z = _tail_of_draws(z, draw_residuals, variant, listed, design, work)
    if refit:
        reached = effect[DIFFERENCE] * kept * score.unweighted
        z, effect[BETA] = _refit(z, effect[BETA], reached, model.trim >= 0, variant, listed, design, work)
    if in_doubt or refit:
        z = _among_relatives(z, unmended, test.clustering)
        effect[ERROR] = effect[BETA] / z

    if test.given and not binary:  # its error was that of least squares already
        share = _ramp(abs(z), CERTAIN_Z) * _ramp(-math.expm1(-unmended * unmended / test.freedom), LARGE_SHARE)
        z, effect[ERROR] = z + share * (unmended - z), effect[ERROR] * (error / effect[ERROR]) ** share
    elif large and abs(z) > CERTAIN_Z[0]:
        z = _allow_for_a_large_effect(z, variant, start, test, design, work, effect)
    return z


@step
def _off_the_covariates(
    variant: Variant, start: Array, test: Test, design: Design, work: Work
) -> tuple[int, Score, float]:
    """The samples that the contrast then lists, the score, and the share of its denominator that is left."""
    trait, score, strata, stratum_of = test.trait, test.score, work.strata, work.batch.stratum_of[variant.slot]
    own, n_covariates = design.traits.column[trait], design.columns.n_covariates
    count, statistic, denominator = exact_contrast(
        variant.n_strata,
        stratum_of,
        start,
        trait,
        n_covariates,
        design,
        work.carriers,
        strata,
        work.projection,
        work.contrast,
    )
    kept, variance = denominator / score.denominator, 0.0
    for s in range(variant.n_strata):
        variance += strata.dispersion[s] * strata.squares[s]
    if own[VARIANCE] == own[MARK] and 1 - kept < ALWAYS_EXACT_R2 + 2 * design.traits.fitted_share[trait]:
        variance = score.variance * kept  # a share that is mostly chance is the same in every stratum
    return count, Score(statistic, variance, score.denominator, score.unweighted, score.information), kept


@step
def _tail_of_draws(
    z: float, draw_residuals: bool, variant: Variant, listed: Listed, design: Design, work: Work
) -> float:
    trait, start, count = listed.trait, listed.start, listed.size
    stratum_of, columns = work.batch.stratum_of[variant.slot], design.columns
    own, tails, draws = design.traits.column[trait], design.tails, work.draws
    variances = columns.by_column[own[VARIANCE]]
    bin_residuals(variant.n_strata, stratum_of, start, trait, own, columns, tails, work.carriers, draws)
    bin_contrast(variant, count, own, variances, work.batch.sums, work.contrast, work.strata.weight, draws)
    return drawn_z(z, draw_residuals, variant.n_strata, count, tails.residual_bin[trait], work.contrast, draws)


@step
def _among_relatives(z: float, normal_z: float, clustering: float) -> float:
    """Related carriers are ill or extreme together, which skews a statistic more than the saddlepoint knows.

    Counts that come in clusters, with R times the variance, have (2R − 1) / √R times the skewness. The share by which
    the saddlepoint shrinks z² grows in step with the skewness.
    """
    if not (clustering > 1 and 0 < abs(z) < abs(normal_z)):
        return z
    return normal_z / math.sqrt(1 + ((normal_z / z) ** 2 - 1) * (2 * clustering - 1) / math.sqrt(clustering))


@step
def _refit(
    z: float, one_step: float, score: float, weighed: bool, variant: Variant, listed: Listed, design: Design, work: Work
) -> tuple[float, float]:
    """A disease's z and log odds ratio, or an event time's z and log hazard ratio."""
    trait, start, count, n_strata = listed.trait, listed.start, listed.size, variant.n_strata
    risk, bins, timed = design.tails.risk[trait], design.tails.risk_bin[trait], design.traits.timed[trait]
    contrast, unlisted, weight, table = work.contrast, work.draws.powers, work.strata.weight, work.groups.table
    leave_unlisted(work.batch.stratum_of[variant.slot], start, count, risk, work.carriers, contrast, unlisted)
    used, own_score = group_samples(n_strata, count, risk, bins, contrast, unlisted, weight, False, timed, table)
    if timed:
        as_trials(table[:used])
    if design.traits.bernoulli[trait] and abs(z) > NOTABLE_Z:
        z = poisson_z(z, used, work.groups) if timed else bernoulli_z(z, used, work.groups)
    if weighed:
        used, own_score = group_samples(n_strata, count, risk, bins, contrast, unlisted, weight, weighed, timed, table)
    return z, log_odds_ratio(one_step, score, own_score, table[:used])


@step
def _share_explained(variant: Variant, own: Array, score: Score, work: Work) -> float:
    """Roughly, how much of the statistic's variance is the variant's own effect."""
    slope, explained = score.statistic / score.denominator, 0.0
    for s in range(variant.n_strata):
        totals, squares = work.batch.sums[variant.first + s, TOTAL], work.strata.squares[s]
        if squares > 0:
            spread = work.strata.spread[s, own[PRECISION]] * totals[own[PRECISION]] / totals[own[VARIANCE]]
            explained += squares * slope * slope * spread / totals[own[MARK]]
    return explained / score.variance


@step
def _ramp(value: float, ends: tuple[float, float]) -> float:
    return min(max((value - ends[0]) / (ends[1] - ends[0]), 0.0), 1.0)


@step
def _allow_for_a_large_effect(
    z: float, variant: Variant, start: Array, test: Test, design: Design, work: Work, effect: Array
) -> float:
    """Once the null is beyond doubt, the effect and its error should be those of least squares.

    The trait is then off the components too, or what the effect shares with them would count as noise.
    """
    n_strata = variant.n_strata
    stratum_of = work.batch.stratum_of[variant.slot]
    columns = design.columns
    strata = work.strata
    own = design.traits.column[test.trait]
    adjusters = len(work.projection.slopes)
    contrast = work.contrast
    projection = work.projection
    count, statistic, denominator = exact_contrast(
        n_strata, stratum_of, start, test.trait, adjusters, design, work.carriers, strata, projection, contrast
    )
    if not denominator > SMALLEST_REMAINDER * test.score.denominator:
        return z
    precision, variance, sums = columns.by_column[own[PRECISION]], columns.by_column[own[VARIANCE]], work.draws.left
    centre_trait(n_strata, count, columns.by_column[own[RESIDUAL]], contrast, projection)
    take_off_covariates(
        n_strata,
        stratum_of,
        start,
        adjusters,
        precision,
        design.traits.gram[test.trait],
        design.samples,
        columns,
        work.carriers,
        projection,
    )
    sums[:n_strata] = 0
    for k in range(count):
        s, i = contrast.stratum[k], contrast.sample[k]
        error = precision[i] * (projection.alpha[i] - statistic / denominator * contrast.alpha[k] / strata.weight[s])
        sums[s, 0], sums[s, 1] = sums[s, 0] + 1, sums[s, 1] + error * error / variance[i]
    null = left = 0.0
    for s in range(n_strata):
        null += strata.dispersion[s] * strata.squares[s]
        left += strata.squares[s] * sums[s, 1] / max(sums[s, 0] - 1, 1)
    freedom, spare = test.freedom, 1 - min(columns.n_components / test.freedom, 0.5)
    left = max(left, 1e-12 * null)
    t = statistic / math.sqrt(test.ratio * left / spare * freedom / (freedom - 1))
    share = _ramp(abs(z), CERTAIN_Z) * _ramp(1 - left / null, LARGE_SHARE)
    effect[BETA] += share * (statistic * spare / (test.shrink * denominator) - effect[BETA])
    effect[ERROR] *= (abs(effect[BETA] / t) / effect[ERROR]) ** share
    return z + share * (math.copysign(math.sqrt((freedom - 1.5) * math.log1p(t * t / (freedom - 1))), z) - z)
