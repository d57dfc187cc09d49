"""The refinement of a notable test: take the contrast off the fixed terms, find the tail, and fit the effect."""

import math
from typing import NamedTuple

from calgwas.kernels.compile import Array, inlined, step
from calgwas.kernels.scan.carried import sum_carried
from calgwas.kernels.scan.carriers import list_carriers
from calgwas.kernels.scan.cases import bernoulli_z, centre_in_strata, fit_groups, group_samples, leave_unlisted
from calgwas.kernels.scan.contrast import carriers_contrast, whole_contrast
from calgwas.kernels.scan.draws import (
    bin_contrast,
    bin_residuals,
    drawn_z,
    guess_contrast,
    judge_normal_tail,
    measure_contrast,
    sum_powers,
)
from calgwas.kernels.scan.events import as_trials, poisson_z
from calgwas.kernels.scan.layout import (
    BETA,
    COLLINEAR,
    ERROR,
    EXPLAINED,
    MARK,
    QUANTITATIVE,
    STATUS,
    TIME,
    VARIANCE,
    Design,
    Genotypes,
    Model,
    Variant,
)
from calgwas.kernels.scan.projection import LISTED, NONE, PAIRED, Place, project_out_terms
from calgwas.kernels.scan.relatives import multiply_pairs, take_terms_off_pairs, with_pairs
from calgwas.kernels.scan.score import Related, Score, estimate, shrunk
from calgwas.kernels.scan.sums import TOTAL
from calgwas.kernels.scan.tails import normal_in_doubt
from calgwas.kernels.scan.work import Work

TAIL_Z = 2.0  # nearer the mean, a saddlepoint agrees with the normal distribution
EXACT_Z = 3.0  # a little under p = 0.001, from which a row may be published
# Between these, a large effect's error moves from the null's, which counts the effect as noise, to that of its own
# fit. Sooner, one outlier could pass for an effect.
CERTAIN_Z = (6.0, 8.0)
EXACT_SHARE = 0.05  # of a variant that the terms may explain before the screen's shortcut is off by too much
SMALLEST_REMAINDER = 1e-4  # of a variant, that single precision can tell from none


class Source(NamedTuple):
    """What listing a variant's carriers takes. The way by counts lists them only when a refinement asks."""

    genotypes: Genotypes
    model: Model
    by_counts: bool


class Test(NamedTuple):
    """One variant and one trait, as the screen left them."""

    trait: int
    plain: Score  # with the fixed terms left in
    score: Score
    related: Related
    freedom: float
    z: float
    in_doubt: bool  # whether the covariates may explain much of the variant
    is_mixed: bool  # whether a mixed model has taken the fixed terms out already


@step
def refine(
    variant: Variant, test: Test, source: Source, design: Design, work: Work, effect: Array, figures: Array
) -> tuple[float, Score, Related]:
    """Mend the effect and its error. Return the z of the p-value, the score, and what relatives do to it."""
    trait, binary = test.trait, design.traits.family[test.trait] != QUANTITATIVE
    z, score, related, whole = _refine_contrast(variant, test, source, design, work, effect)
    if not abs(z) > TAIL_Z:
        return z, score, related
    # A disease's higher cumulants are at most about its variance. With many expected cases, no carrier need be listed.
    is_minor = binary and abs(z) < EXACT_Z and not whole and source.model.trim < 0
    if is_minor and not normal_in_doubt(z, score.squares, score.squares, score.squares):
        return z, score, related
    sum_powers(work.batch.stratum_of[variant.slot], design.tails.powers[trait], work.draws.powers[: variant.n_strata])
    if binary:
        kept = 1.0 if whole else score.information / test.plain.information
        statistic = score.statistic / (related.attenuation * kept)
        found = _refine_cases(z, statistic, whole, variant, trait, source, design, work, effect)
    else:
        figures[EXPLAINED] = _share_explained(variant, test, score, design, work) / related.variance_ratio
        found = _refine_quantity(z, whole, variant, trait, source, design, work)
    ratio = related.variance_ratio / design.traits.variance_ratio[trait]
    # Where pairs multiply the variance, a mixed model divides the weight instead.
    found = _among_relatives(found, z, 1 / ratio if test.is_mixed else ratio)
    if binary or found != z:
        effect[ERROR] = effect[BETA] / found
    return found, score, related


@step
def _refine_contrast(
    variant: Variant, test: Test, source: Source, design: Design, work: Work, effect: Array
) -> tuple[float, Score, Related, bool]:
    """Last comes whether the terms explain so much that every sample needs an α of its own."""
    z, score, related, whole = test.z, test.score, test.related, False
    # The strata hold most of what the components say, so those are taken out only of a notable row.
    for size in (design.columns.n_covariates, design.terms.size):
        is_needed = (
            size == design.terms.size if abs(z) > EXACT_Z else test.in_doubt and size == design.columns.n_covariates
        )
        if test.is_mixed or size == 0 or not is_needed:
            continue
        score = _off_the_terms(size, variant, test, source, design, work)
        kept = min(score.information / test.plain.information, score.squares / test.plain.squares)
        if not kept > SMALLEST_REMAINDER:
            effect[:] = math.nan
            effect[STATUS] = COLLINEAR
            return math.nan, score, related, whole
        whole = kept < 1 - EXACT_SHARE
        if whole and len(design.links.first):
            related = _pairs_off_the_terms(variant, test.trait, score, source, design, work)
        z = estimate(score, related, design.traits.family[test.trait] != QUANTITATIVE, test.freedom, False, effect)
        if size == design.terms.size:
            break
    return z, score, related, whole


@step
def _off_the_terms(size: int, variant: Variant, test: Test, source: Source, design: Design, work: Work) -> Score:
    place = Place(work.batch.stratum_of[variant.slot], work.carriers.start[_slot(variant, source, design, work)])
    trait, plain, sums = test.trait, test.plain, work.batch.sums
    score = project_out_terms(
        variant, place, trait, size, plain, design, work.carriers, work.carried, sums, work.strata, work.projection
    )
    by_chance = (design.terms.size - size) / (design.traits.coverage[trait] * len(design.samples.position))
    return shrunk(score, 1 - by_chance, 1 - by_chance)


@step
def _pairs_off_the_terms(
    variant: Variant, trait: int, score: Score, source: Source, design: Design, work: Work
) -> Related:
    stratum_of, links = work.batch.stratum_of[variant.slot], design.links
    if work.projection.known[PAIRED] == NONE:
        multiply_pairs(variant, source.genotypes, source.model.dose, stratum_of, links, work.strata, work.products)
        take_terms_off_pairs(stratum_of, links, design.terms.rows, work.projection, work.products)
        work.projection.known[PAIRED] = True
    unrelated = Related(design.traits.variance_ratio[trait], design.traits.attenuation[trait])
    return with_pairs(unrelated, trait, score.squares, links, work.products.of_pairs[1])


@step
def _slot(variant: Variant, source: Source, design: Design, work: Work) -> int:
    """That of the variant's carriers."""
    if not source.by_counts:
        return variant.slot
    if not work.batch.is_listed[0]:
        counts, dose = work.batch.counts[variant.slot], source.model.dose
        list_carriers(source.genotypes, variant.row, variant.reference, dose, design.samples, work.carriers, 0, counts)
        work.batch.is_listed[0] = True
    return 0


@inlined
def is_due(z: float, in_doubt: bool, is_mixed: bool, design: Design) -> bool:
    """Whether the refinement may take the contrast off any terms. It then needs `prepare_due` first."""
    return (abs(z) > EXACT_Z or in_doubt) and not is_mixed and design.terms.size > 0


@step
def prepare_due(variant: Variant, count: int, source: Source, design: Design, work: Work) -> None:
    start, stratum_of = work.carriers.start[_slot(variant, source, design, work)], work.batch.stratum_of[variant.slot]
    traits = work.carried.due[:count]
    sum_carried(variant.n_strata, stratum_of, start, traits, design, work.carriers, work.carried)


@step
def _list_contrast(whole: bool, start: Array, variant: Variant, trait: int, design: Design, work: Work) -> int:
    stratum_of, own = work.batch.stratum_of[variant.slot], design.traits.column[trait]
    known, out = work.projection.known, work.contrast
    if not whole:
        known[LISTED] = NONE
        return carriers_contrast(
            variant.n_strata, stratum_of, start, own, design.columns, work.carriers, work.strata, out
        )
    if known[LISTED] == NONE:  # otherwise it is how many are listed, for an earlier trait with these weights
        known[LISTED] = whole_contrast(
            stratum_of, start, trait, design, work.carriers, work.strata, work.projection, out
        )
    return known[LISTED]


@step
def _refine_quantity(
    z: float, whole: bool, variant: Variant, trait: int, source: Source, design: Design, work: Work
) -> float:
    own, draws, count = design.traits.column[trait], work.draws, 0
    stratum_of, variances = work.batch.stratum_of[variant.slot], design.columns.by_column[own[VARIANCE]]
    if whole:
        count = _list_contrast(
            True, work.carriers.start[_slot(variant, source, design, work)], variant, trait, design, work
        )
        measure_contrast(count, variances, work.contrast, draws.moments[: variant.n_strata])
    else:
        guess_contrast(variant, own, work.batch.sums, work.strata, draws.moments)
    in_doubt, draw_residuals = judge_normal_tail(z, variant, own[MARK], work.batch.sums, draws)
    if not in_doubt:
        return z
    start = work.carriers.start[_slot(variant, source, design, work)]
    if not whole:
        count = _list_contrast(False, start, variant, trait, design, work)
    bin_residuals(variant.n_strata, stratum_of, start, trait, own, design.columns, design.tails, work.carriers, draws)
    bin_contrast(variant, count, own, variances, work.batch.sums, work.contrast, work.strata.weight, draws)
    return drawn_z(z, draw_residuals, variant.n_strata, count, design.tails.residual_bin[trait], work.contrast, draws)


@step
def _refine_cases(
    z: float,
    statistic: float,
    whole: bool,
    variant: Variant,
    trait: int,
    source: Source,
    design: Design,
    work: Work,
    effect: Array,
) -> float:
    """Of a disease or a time. `statistic` is the test's, on the scale of the listed contrast's own."""
    risk, bins, timed = design.tails.risk[trait], design.tails.risk_bin[trait], design.traits.family[trait] == TIME
    groups, sums = work.groups, work.draws.powers[: variant.n_strata]
    start = work.carriers.start[_slot(variant, source, design, work)]
    count = _list_contrast(whole, start, variant, trait, design, work)
    centre_in_strata(work.batch.stratum_of[variant.slot], start, risk, timed, work.carriers, sums, groups.odds_factor)
    leave_unlisted(count, risk, work.contrast, sums)
    weighs_strata = source.model.trim >= 0
    used, scale = 0, 1.0
    for turn in range(1 + weighs_strata):  # the tail's table serves the effect too, unless the ATE weighs the strata
        used, scale = group_samples(count, risk, bins, work.contrast, sums, work.strata.weight, turn > 0, timed, groups)
        if timed:
            as_trials(groups.table[:used])
        if turn == 0:
            z = poisson_z(z, used, groups) if timed else bernoulli_z(z, used, groups)
    slope = fit_groups(scale * statistic, timed, groups.table[:used])
    if slope * statistic > 0:  # the penalty can outweigh a weak statistic, and beta must keep the sign of z
        effect[BETA] = slope
    return z


@inlined
def _share_explained(variant: Variant, test: Test, score: Score, design: Design, work: Work) -> float:
    """z², over Satterthwaite's number of samples behind the dispersion."""
    mark, inverse_size = design.traits.column[test.trait, MARK], 0.0
    for s in range(variant.n_strata):
        size = max(work.batch.sums[variant.first + s, TOTAL, mark], 1.0)
        inverse_size += (work.strata.squares[s] / test.plain.squares) ** 2 / size
    return score.statistic**2 / (score.dispersion * score.squares) * inverse_size


@step
def _among_relatives(z: float, normal_z: float, clustering: float) -> float:
    """Related carriers are ill or extreme together, which skews a statistic more than the saddlepoint knows.

    Counts that come in clusters, with R times the variance, have (2R − 1) / √R times the skewness. The share by which
    the saddlepoint shrinks z² grows in step with the skewness.
    """
    if not (clustering > 1 and 0 < abs(z) < abs(normal_z)):
        return z
    return normal_z / math.sqrt(1 + ((normal_z / z) ** 2 - 1) * (2 * clustering - 1) / math.sqrt(clustering))
