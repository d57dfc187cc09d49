"""One gene's tests: for each set of its variants, the burden, SKAT, SKAT-O, ACAT-V and their combination."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress, repeat
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.genes.p_values import skat
from calgwas.gwas.genes.scanning import Tested, scan_treatments
from calgwas.gwas.genes.treatments import largest_dose, weight_of, weighted_sum, with_missing_calls_expected
from calgwas.gwas.score.carriers import Carried, list_carriers
from calgwas.gwas.score.cauchy import cauchy
from calgwas.gwas.score.covariance import ROWS_AT_ONCE, Contrasts
from calgwas.gwas.score.setting import Setting
from calgwas.gwas.score.statistic import normal_scores
from calgwas.kernels.dosages import PER_COPY, rows_of_dosages
from calgwas.kernels.scan import layout

FEWEST_COPIES = 0.5  # a variant with fewer is in no mask
COLLAPSED_COPIES = 10
SINGLETONS = 0.0  # their bin
BURDEN, SKAT, SKATO, ACATV, COMBINED = range(5)
NUMBERS_AT_ONCE = 1 << 21  # of the covariances of several traits
NUMBERS_PER_TREATMENT = 2500  # for each trait, beside its covariances: mostly sums by cell
BYTES_PER_CARRIER = 30


@dataclass(frozen=True)
class Variant:
    carried: Carried
    tested: Tested | None  # None if it is collapsed


class Results(NamedTuple):
    """Of some sets of variants."""

    copies: NDArray  # (sets, traits) of the burden
    effects: NDArray  # (sets, traits, 5) the same
    log_p: NDArray  # (sets, traits, 5) of each test


def in_bin(copies: Any, minor_copies: Any, frequency: Any, bound: Any) -> Any:
    """Of one variant, or of many. A singleton is in every bin, as in REGENIE, and their own bin has no other."""
    is_singleton = (copies >= 0.5) & (copies < 1.5)
    return (minor_copies >= FEWEST_COPIES) & (is_singleton | ((frequency <= bound) & (bound > SINGLETONS)))


def list_sets(members: NDArray, binned: NDArray) -> tuple[list[tuple[int, ...]], list[tuple[int, ...]]]:
    """The variants of each mask in each bin; and the distinct sets among those, but for the empty one."""
    sets = [tuple(np.flatnonzero(mask & kept).tolist()) for mask in members for kept in binned]
    return sets, list(dict.fromkeys(filter(None, sets)))


def bytes_needed(variants: Sequence[Variant], setting: Setting) -> int:
    """To test a gene of these variants."""
    count, carriers = sum(one.tested is not None for one in variants), sum(len(one.carried.sample) for one in variants)
    numbers = count * (count + NUMBERS_PER_TREATMENT + 3 * min(count, ROWS_AT_ONCE))
    if setting.fit.dense is not None:
        numbers += count * (count + 2 * len(setting.cells.samples))
    return 8 * (numbers + 4 * NUMBERS_AT_ONCE) + BYTES_PER_CARRIER * carriers


def estimate_gene(variants: Sequence[Variant], sets: Sequence[tuple[int, ...]], setting: Setting) -> Results:
    """`sets` are indices of the variants. They differ, and none is empty."""
    burdens, treatments, members = _treatments(variants, sets, setting)
    effects, carried = np.array([one.effects for one in burdens]), [one for one, _ in treatments]
    single = np.stack([one.effects for _, one in treatments], axis=1)

    def quadratic(weights: NDArray) -> NDArray:
        doses = [weighted_sum(list(compress(carried, own)), setting) for own in weights > 0]
        sums = np.array([one.effects for one in scan_treatments(rows_of_dosages(np.array(doses)), setting)])
        contrasts = Contrasts(carried, np.array([one.strata for _, one in treatments]), setting)
        scores = normal_scores(single) * [-1 if one.flipped else 1 for one in carried]
        return _quadratic(contrasts, weights, scores, normal_scores(sums))

    frequency = np.array([one.minor_frequency for one in carried])
    log_p = all_tests(effects[..., layout.LOG_P], single[..., layout.LOG_P], members, frequency, quadratic)
    return Results(np.array([one.figures[setting.sets.measured, layout.COPIES] for one in burdens]), effects, log_p)


def all_tests(
    burdens: NDArray, single: NDArray, members: NDArray, frequency: NDArray, quadratic: Callable[[NDArray], NDArray]
) -> NDArray:
    """(sets, traits, 5), from the log p of each set's burden, and of what the others take: (traits, treatments).

    members: (sets, treatments). `quadratic` gives SKAT and SKAT-O for some sets, from their treatments' weights.
    """
    log_p, weights = np.full((*burdens.shape, COMBINED + 1), np.nan), members * weight_of(frequency)
    log_p[..., BURDEN] = burdens
    log_p[..., ACATV] = cauchy(single, (weights**2 * frequency * (1 - frequency))[:, None])
    log_p[..., SKAT] = log_p[..., SKATO] = np.fmin.reduce(np.where(members[:, None], single, np.nan), 2)
    if len(several := np.flatnonzero(members.sum(axis=1) > 1)):
        log_p[several, :, SKAT : SKATO + 1] = quadratic(weights[several])
    log_p[..., COMBINED] = cauchy(log_p[..., :COMBINED])
    return log_p


def _treatments(
    variants: Sequence[Variant], sets: Sequence[tuple[int, ...]], setting: Setting
) -> tuple[list[Tested], list[tuple[Carried, Tested]], NDArray]:
    """Each set's burden. And what SKAT and ACAT-V take, with the sets that each is in: (sets, treatments)."""
    rarest = [tuple(index for index in own if variants[index].tested is None) for own in sets]
    # Each is some variants, and whether their minor alleles count. That matters only if one is flipped.
    burdens = [(own, not any(variants[index].carried.flipped for index in own)) for own in sets]
    collapsed = list(dict.fromkeys((own, True) for own in rarest if own))
    made = list(dict.fromkeys(collapsed + burdens))
    sets_made = [([variants[index].carried for index in own], of_minor) for own, of_minor in made]
    called = [largest_dose(*one, setting) for one in sets_made]
    filled = [with_missing_calls_expected(row, *one, setting) for row, one in zip(called, sets_made, strict=True)]
    rows = rows_of_dosages(np.array(filled))
    tested = dict(
        zip(made, map(_as_called, scan_treatments(rows, setting), called, filled, repeat(setting)), strict=True)
    )
    alone = [(index, variant.carried, variant.tested) for index, variant in enumerate(variants) if variant.tested]
    treatments = [(carried, own) for _, carried, own in alone]
    treatments += zip(
        list_carriers(rows.take(slice(len(collapsed))), setting), map(tested.__getitem__, collapsed), strict=True
    )
    members = [
        [index in own for index, _, _ in alone] + [some == key for key, _ in collapsed]
        for own, some in zip(map(set, sets), rarest, strict=True)
    ]
    return [tested[key] for key in burdens], treatments, np.array(members)


def _as_called(tested: Tested, called: NDArray, filled: NDArray, setting: Setting) -> Tested:
    """Its copies count no allele that is only expected."""
    samples, columns = setting.design.samples, setting.design.columns
    added = (filled - called)[samples.position]
    some = np.flatnonzero(added)
    copies = added[some] / PER_COPY * samples.ploidy[samples.cell_of[some]] / 2
    tested.figures[:, layout.COPIES] -= copies @ columns.rows[some, : columns.n_sets]
    return tested


def _quadratic(contrasts: Contrasts, weights: NDArray, scores: NDArray, sums: NDArray) -> NDArray:
    """(sets, traits, 2). weights: (sets, treatments). scores: (traits, treatments). sums: (sets, traits)."""
    log_p, count = np.full((*sums.shape, 2), np.nan), weights.shape[1]
    together = max(NUMBERS_AT_ONCE // (count * (count + NUMBERS_PER_TREATMENT)), 1)
    for first in range(0, len(scores), together):
        traits = slice(first, first + together)
        correlation, deviations = contrasts.correlations(traits, scores[traits])
        for index, own in enumerate(weights):
            log_p[index, traits] = skat(
                correlation, own * deviations, np.nan_to_num(scores[traits]), sums[index, traits]
            )
        del correlation  # before the next is made
    return log_p
