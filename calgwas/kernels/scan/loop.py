"""The scan's loop: count, score, calibrate, sum, test. It is one call, so that threads seldom wait for the GIL."""

import math

from calgwas.kernels.compile import Array, inlined, kernel, step
from calgwas.kernels.packed import TILE, TWO_COPIES
from calgwas.kernels.scan.carriers import commoner_homozygote, list_carriers
from calgwas.kernels.scan.cells import Packed, commoner_of_counts, count_tile
from calgwas.kernels.scan.closer import ALWAYS_EXACT_R2, EXACT_R2, LARGEST_ONE_STEP, NOTABLE_Z, Test, look_closer
from calgwas.kernels.scan.figures import Strata, describe_set, describe_strata, measure_softness
from calgwas.kernels.scan.layout import (
    BETA,
    CALIBRATED,
    COLLINEAR,
    ERROR,
    EVERYONE,
    LOG_P,
    LOGIT,
    MARK,
    NO_OVERLAP,
    STATUS,
    STRATUM,
    TESTED,
    WEIGHT,
    Design,
    Genotypes,
    Likeness,
    Model,
    N,
    Outputs,
    Variant,
)
from calgwas.kernels.scan.propensity import score_cells
from calgwas.kernels.scan.relatives import multiply_pairs, with_relatives
from calgwas.kernels.scan.score import Score, estimate, left_by_covariates, score_trait
from calgwas.kernels.scan.strata import miscalibration, stratify
from calgwas.kernels.scan.sums import sum_carriers, sum_counts
from calgwas.kernels.scan.tails import log_two_sided
from calgwas.kernels.scan.work import Work

FREE_PRODUCTS = 4096  # of samples and covariates; with so few, being exact costs nothing


@kernel
def scan_rows(
    genotypes: Genotypes, packed: Packed, model: Model, design: Design, likeness: Likeness, work: Work, out: Outputs
) -> None:
    """Test each variant against each trait of the design."""
    samples, columns, batch, by_counts = design.samples, design.columns, work.batch, len(packed.calls) > 0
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
            if genotypes.dosages.shape[1]:
                measure_softness(variant, work.carriers, batch, work.strata)
            for column in range(columns.n_sets):
                describe_set(variant, column, model.dose[TWO_COPIES], batch.sums, work.strata, out.figures[row, column])
            _test_traits(variant, genotypes, model, design, likeness, by_counts, work, out)
            if len(out.propensities):
                out.kept[row] = left_by_covariates(variant, columns, batch.sums, work.strata)[1]
                _copy_strata(
                    variant, model.dose[TWO_COPIES], batch.stratum_of[slot], work.strata, out.propensities[row]
                )
        first += count


@inlined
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
            batch.reference[slot] = reference = commoner_homozygote(genotypes, row, samples.mask)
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


@inlined
def _test_traits(
    variant: Variant,
    genotypes: Genotypes,
    model: Model,
    design: Design,
    likeness: Likeness,
    by_counts: bool,
    work: Work,
    out: Outputs,
) -> None:
    traits, n_covariates, sums = design.traits, design.columns.n_covariates, work.batch.sums
    n_samples = len(design.samples.position)
    left, kept = left_by_covariates(variant, design.columns, sums, work.strata)
    explained, by_chance = max(1 - left, abs(1 - kept)), n_covariates / n_samples
    always = not explained <= min(ALWAYS_EXACT_R2 + 2 * by_chance, 0.5) or 0 < n_samples * n_covariates <= FREE_PRODUCTS
    multiplied = False
    for trait in range(len(traits.column)):
        own, effect, binary = traits.column[trait], out.effects[variant.row, trait], traits.binary[trait]
        effect[STATUS] = out.figures[variant.row, own[MARK], STATUS]
        if effect[STATUS] != TESTED:
            continue
        score = score_trait(variant, own, binary, traits.bernoulli[trait], sums, work.strata)
        if not (score.denominator > 0 and score.variance > 0):
            effect[STATUS] = NO_OVERLAP
            continue
        # Covariates explain more by chance of a trait that has fewer samples.
        share = traits.fitted_share[trait]
        fewer = (1 - min(share, 0.5)) / (1 - min(by_chance, 0.5))
        own_left, own_kept, given = left * fewer, kept * fewer, trait < likeness.given.shape[2]
        ratio, shrink = likeness.ratio[trait], likeness.shrink[trait]
        if given:
            statistic, variance, reach = likeness.given[:, variant.row, trait]
            if math.isnan(statistic):
                effect[STATUS] = COLLINEAR
                continue
            ratio, shrink = ratio * variance / score.variance, shrink * reach / score.denominator
            score = Score(statistic, score.variance, score.denominator, score.unweighted, score.information)
            own_left = own_kept = 1.0
        freedom = max(out.figures[variant.row, own[MARK], N] - variant.n_strata - n_covariates, 2.0)
        if len(design.links.first):
            usual = design.links.usual[trait]
            if score.statistic**2 < (NOTABLE_Z - 0.1) ** 2 * (ratio + usual) * own_left * score.variance:
                ratio += usual
            else:
                if not multiplied:
                    stratum_of, multiplied = work.batch.stratum_of[variant.slot], True
                    multiply_pairs(variant, genotypes, model.dose, stratum_of, design.links, work.strata, work.products)
                ratio, shrink = with_relatives(
                    ratio, shrink, trait, work.strata.squares[: variant.n_strata], design.links, work.products
                )
        z = estimate(score, own_left, own_kept, binary, ratio, shrink, freedom, given, effect)
        notable = abs(z) > NOTABLE_Z or (binary and abs(effect[BETA]) > LARGEST_ONE_STEP)
        exact = always or share > 2 * ALWAYS_EXACT_R2 or (notable and max(explained, share) > EXACT_R2)
        if notable or (exact and not given):
            clustering = ratio / likeness.ratio[trait]
            test = Test(trait, score, own_kept, ratio, clustering, shrink, freedom, z, exact and not given, given)
            z = look_closer(variant, test, genotypes, model, design, by_counts, work, effect)
        effect[BETA], effect[ERROR] = effect[BETA] * traits.odds_scale[trait], effect[ERROR] * traits.odds_scale[trait]
        effect[LOG_P] = log_two_sided(z)


@step
def _copy_strata(variant: Variant, top: float, stratum_of: Array, strata: Strata, propensities: Array) -> None:
    for cell in range(len(stratum_of)):
        s = stratum_of[cell]
        propensities[CALIBRATED, cell] = strata.mean[s, EVERYONE] / top + variant.reference / 2
        propensities[STRATUM, cell], propensities[WEIGHT, cell] = s, strata.weight[s]
