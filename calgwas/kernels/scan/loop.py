"""The scan's loop: count, score, calibrate, sum, test. It is one call, so that threads seldom wait for the GIL."""

import math

from calgwas.kernels.compile import Array, inlined, kernel, step
from calgwas.kernels.packed import TILE, TWO_COPIES
from calgwas.kernels.scan.carriers import commoner_homozygote, list_carriers
from calgwas.kernels.scan.cells import Packed, commoner_of_counts, count_tile
from calgwas.kernels.scan.figures import Strata, describe_set, describe_strata, measure_softness
from calgwas.kernels.scan.layout import (
    BETA,
    CALIBRATED,
    COLLINEAR,
    ERROR,
    EVERYONE,
    INFORMATION,
    LOG_P,
    LOGIT,
    MARK,
    NO_OVERLAP,
    QUANTITATIVE,
    SCORE_VARIANCE,
    STATISTIC,
    STATUS,
    STRATUM,
    STRATUM_WEIGHT,
    TESTED,
    Design,
    Genotypes,
    Model,
    N,
    Outputs,
    Variant,
)
from calgwas.kernels.scan.projection import FITTED, NONE
from calgwas.kernels.scan.propensity import score_cells
from calgwas.kernels.scan.refine import EXACT_SHARE, TAIL_Z, Source, Test, is_due, prepare_due, refine
from calgwas.kernels.scan.relatives import multiply_pairs, with_pairs
from calgwas.kernels.scan.score import Related, Score, estimate, left_by_covariates, score_trait, shrunk
from calgwas.kernels.scan.strata import miscalibration, stratify
from calgwas.kernels.scan.sums import sum_carriers, sum_counts
from calgwas.kernels.scan.tails import log_two_sided
from calgwas.kernels.scan.work import Work


@kernel
def scan_rows(
    genotypes: Genotypes, packed: Packed, model: Model, design: Design, mixed: Array, work: Work, out: Outputs
) -> None:
    """Test each variant against each trait of the design.

    mixed: (variants, first traits or none, 3). Among dense relatives, a mixed model gives U, V and the information in
    place of the strata's sums. Its U is NaN if the covariates explain the variant.
    """
    samples, columns, batch = design.samples, design.columns, work.batch
    by_counts = len(packed.calls) > 0
    source = Source(genotypes, model, by_counts)
    first = 0
    while first < len(out.figures):
        if by_counts:
            count_tile(packed, first, model.dose, samples, work.tiles, batch.counts)
        count = _stratify_batch(first, genotypes, model, design, by_counts, work, out)
        if not by_counts:
            sum_carriers(count, samples.cell_start, columns, work.carriers, batch)
        for slot in range(count):
            row, n_strata = first + slot, batch.first[slot + 1] - batch.first[slot]
            variant = Variant(row, slot, 0 if by_counts else batch.first[slot], n_strata, batch.reference[slot])
            if by_counts:
                sum_counts(variant, genotypes.words[row], packed.products[row], model.dose, samples, columns, batch)
            describe_strata(variant, model, samples, batch, work.strata)
            if genotypes.has_dosages:
                measure_softness(variant, work.carriers, batch, work.strata)
            for column in range(columns.n_sets):
                describe_set(variant, column, model.dose[TWO_COPIES], batch.sums, work.strata, out.figures[row, column])
            _test_traits(variant, source, design, mixed, work, out)
            if len(out.propensities):
                out.kept[row] = left_by_covariates(variant, columns, batch.sums, work.strata)[1]
                _copy_strata(
                    variant, model.dose[TWO_COPIES], batch.stratum_of[slot], work.strata, out.propensities[row]
                )
        first += count


@step
def _stratify_batch(
    first: int, genotypes: Genotypes, model: Model, design: Design, by_counts: bool, work: Work, out: Outputs
) -> int:
    """Count, score and calibrate variants for as long as the batch has room. Return how many."""
    samples, batch, most = design.samples, work.batch, min(TILE, len(out.figures) - first)
    for slot in range(most):
        row, counts, listed = first + slot, batch.counts[slot], 0
        if by_counts:
            batch.reference[slot] = commoner_of_counts(counts)
        else:
            batch.reference[slot] = reference = commoner_homozygote(genotypes, row, samples)
            listed = list_carriers(genotypes, row, reference, model.dose, samples, work.carriers, slot, counts)
        logits, order = score_cells(counts, row, model, work.scoring)
        n_strata = stratify(counts, order, model.dose, samples, work.pooling, batch.stratum_of[slot])
        batch.first[slot + 1] = batch.first[slot] + n_strata
        out.miscalibration[row] = miscalibration(counts, logits, model.dose, work.pooling.errors)
        for cell in range(out.propensities.shape[2] if len(out.propensities) else 0):
            out.propensities[row, LOGIT, cell] = logits[cell]
        full = batch.first[slot + 1] + len(work.strata.weight) > len(batch.sums)
        if not by_counts and (full or listed + len(samples.position) > len(work.carriers.sample)):
            return slot + 1
    return most


@step
def _test_traits(variant: Variant, source: Source, design: Design, mixed: Array, work: Work, out: Outputs) -> None:
    """Those that need the carriers' terms wait for each other, and then share one pass over the carriers."""
    shares, due = left_by_covariates(variant, design.columns, work.batch.sums, work.strata), work.carried.due
    n_traits, n_due = len(design.traits.column), 0
    work.products.are_known[0], work.projection.known[FITTED] = False, NONE
    for trait in range(n_traits):
        is_wanted = len(out.wanted) == 0 or out.wanted[variant.row, trait]
        if is_wanted and not _test_trait(variant, trait, False, shares, source, design, mixed, work, out):
            due[n_due], n_due = trait, n_due + 1
        if n_due == len(due) or (n_due and trait == n_traits - 1):
            prepare_due(variant, n_due, source, design, work)
            for waiting in due[:n_due]:
                _test_trait(variant, waiting, True, shares, source, design, mixed, work, out)
            n_due = 0


@step
def _test_trait(
    variant: Variant,
    trait: int,
    is_prepared: bool,
    shares: tuple[float, float],
    source: Source,
    design: Design,
    mixed: Array,
    work: Work,
    out: Outputs,
) -> bool:
    """Say whether it is done. `shares` are those that the covariates leave."""
    traits, n_samples, (left, kept) = design.traits, len(design.samples.position), shares
    own, effect, binary = traits.column[trait], out.effects[variant.row, trait], traits.family[trait] != QUANTITATIVE
    effect[STATUS] = out.figures[variant.row, own[MARK], STATUS]
    if effect[STATUS] != TESTED:
        return True
    plain = score_trait(variant, own, binary, work.batch.sums, work.strata)
    if not (plain.information > 0 and plain.squares > 0):
        effect[STATUS] = NO_OVERLAP
        return True
    related = Related(traits.variance_ratio[trait], traits.attenuation[trait])
    is_mixed = trait < mixed.shape[1]
    if is_mixed:
        score, related = _of_the_mixed_model(plain, related, mixed[variant.row, trait])
    else:  # what the components explain by chance, and what all terms do of a trait that has fewer samples
        unsummed = (design.terms.size - design.columns.n_covariates) / n_samples
        by_chance = unsummed + design.terms.size / n_samples * (1 / traits.coverage[trait] - 1)
        score = shrunk(plain, left - by_chance, kept - by_chance)
    if math.isnan(score.statistic):
        effect[STATUS] = COLLINEAR
        return True
    if len(design.links.first):
        related = _among_pairs(variant, source, trait, score, plain.squares, related, design, work)
    freedom = max(out.figures[variant.row, own[MARK], N] - variant.n_strata - design.terms.size, 2.0)
    z = estimate(score, related, binary, freedom, is_mixed, effect)
    # What covariates explain in the trait's own samples is diluted in everyone's by the square of their share.
    in_doubt = not max(1 - left, abs(1 - kept)) <= EXACT_SHARE * traits.coverage[trait] ** 2
    if is_due(z, in_doubt, is_mixed, design) and not is_prepared:
        return False
    figures = out.scores[variant.row, trait]
    if in_doubt or abs(z) > TAIL_Z:
        test = Test(trait, plain, score, related, freedom, z, in_doubt, is_mixed)
        z, score, related = refine(variant, test, source, design, work, effect, figures)
    figures[STATISTIC] = score.statistic
    figures[SCORE_VARIANCE] = related.variance_ratio * score.dispersion * score.squares
    figures[INFORMATION] = related.attenuation * score.information
    effect[BETA] *= traits.effect_scale[trait]
    effect[ERROR] *= traits.effect_scale[trait]
    effect[LOG_P] = log_two_sided(z)
    return True


@inlined
def _of_the_mixed_model(plain: Score, related: Related, figures: Array) -> tuple[Score, Related]:
    """Its U. Its V and its information become factors on those of unrelated samples, which the tails know."""
    return (
        Score(figures[STATISTIC], plain.squares, plain.dispersion, plain.information, plain.unweighted, 1.0),
        Related(
            related.variance_ratio * figures[SCORE_VARIANCE] / (plain.dispersion * plain.squares),
            related.attenuation * figures[INFORMATION] / plain.information,
        ),
    )


@inlined
def _among_pairs(
    variant: Variant,
    source: Source,
    trait: int,
    score: Score,
    squares: float,
    related: Related,
    design: Design,
    work: Work,
) -> Related:
    """If the pairs always add little, they are summed only where z may be notable."""
    usual = related.variance_ratio + design.links.usual[trait]
    if score.statistic**2 < (TAIL_Z - 0.1) ** 2 * usual * score.dispersion * score.squares:
        return Related(usual, related.attenuation)
    if not work.products.are_known[0]:
        stratum_of = work.batch.stratum_of[variant.slot]
        multiply_pairs(
            variant, source.genotypes, source.model.dose, stratum_of, design.links, work.strata, work.products
        )
    return with_pairs(related, trait, squares, design.links, work.products.of_pairs[0])


@step
def _copy_strata(variant: Variant, top: float, stratum_of: Array, strata: Strata, propensities: Array) -> None:
    for cell in range(len(stratum_of)):
        s = stratum_of[cell]
        propensities[CALIBRATED, cell] = strata.mean[s, EVERYONE] / top + variant.reference / 2
        propensities[STRATUM, cell], propensities[STRATUM_WEIGHT, cell] = s, strata.weight[s]
