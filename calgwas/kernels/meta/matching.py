"""Which rows of several cohorts are one variant, and how well the cohorts agree."""

from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, inlined, kernel, step
from calgwas.kernels.meta.names import EFFECT, OTHER

# How a row stands to its variant. Bits: its alleles are swapped, and they are those of the other strand.
SAME, SWAPPED, FLIPPED = 0, 1, 2
REPEATED, UNTOLD, UNLIKE = 4, 8, 16  # it is left out, as a second row or for want of a strand; it is another variant
A, C, G, T = b"ACGT"
# What is counted for each cohort. The last three are followed by the same for A/T and C/G variants.
MATCHED, N_SWAPPED, N_FLIPPED, STRANDED, COMPARED, FAR, MIRRORED = range(7)
N_COUNTS = MIRRORED + 4
FAR_GAP = 0.3  # between frequencies: few ancestries give more
MIRROR_GAP = 0.1  # how near to 1 two frequencies must add up, to look like those of the two alleles


class Matches(NamedTuple):
    variant: Array  # (rows,) or -1
    relation: Array  # (rows,)
    first: Array  # (variants,) the row that names it
    last_cohort: Array  # (variants,) working space


@inlined
def _complement(code: int) -> int:
    return T if code == A else A if code == T else G if code == C else C if code == G else -1


@inlined
def _has_both(rows: Array, cohort: Array, codes: Array, one: int, other: int) -> bool:
    """Whether a cohort lists both of these rows' pairs of alleles, which are then two variants."""
    with_one, with_other = -1, -2
    for row in rows:
        if codes[row, EFFECT] == codes[one, EFFECT] and codes[row, OTHER] == codes[one, OTHER]:
            with_one = cohort[row]
        if codes[row, EFFECT] == codes[other, EFFECT] and codes[row, OTHER] == codes[other, OTHER]:
            with_other = cohort[row]
        if with_one == with_other:
            return True
    return False


@step
def _relation(rows: Array, cohort: Array, codes: Array, frequency: Array, row: int, first: int) -> int:
    effect, other, named, unnamed = codes[row, EFFECT], codes[row, OTHER], codes[first, EFFECT], codes[first, OTHER]
    is_snv = _complement(effect) >= 0 and _complement(other) >= 0
    if effect == unnamed and other == named:
        if is_snv:
            return SWAPPED
        # A rare insertion and a rare deletion of the same letters would pass for the two alleles of one variant.
        are_two = abs(frequency[row] + frequency[first] - 1) > 0.5 or _has_both(rows, cohort, codes, row, first)
        return UNLIKE if are_two else SWAPPED
    effect, other = _complement(effect), _complement(other)
    if (effect == named and other == unnamed) or (effect == unnamed and other == named):
        return UNLIKE if _has_both(rows, cohort, codes, row, first) else FLIPPED + (effect != named)
    return UNLIKE


@kernel
def match_rows(
    order: Array, place: Array, cohort: Array, codes: Array, frequency: Array, in_doubt: Array, out: Matches
) -> int:
    """`order` sorts the rows by place, and then by cohort, with those whose strand is in doubt last.

    Return the number of variants.
    """
    count, start = 0, 0
    while start < len(order):
        end, earliest = start + 1, count
        while end < len(order) and place[order[end]] == place[order[start]]:
            end += 1
        rows, start = order[start:end], end
        for row in rows:
            variant, relation = count, UNLIKE
            for candidate in range(earliest, count):
                first, own = out.first[np.uint64(candidate)], SAME
                if codes[row, EFFECT] != codes[first, EFFECT] or codes[row, OTHER] != codes[first, OTHER]:
                    own = _relation(rows, cohort, codes, frequency, row, first)
                if own < relation:
                    variant, relation = candidate, own
            if relation == UNLIKE:
                out.first[count], relation, count = row, SAME, count + 1
            elif out.last_cohort[variant] == cohort[row]:
                relation = REPEATED
            elif in_doubt[cohort[row]] and _complement(codes[row, EFFECT]) == codes[row, OTHER]:
                relation = UNTOLD
            out.last_cohort[variant], out.relation[row] = cohort[row], relation
            out.variant[row] = variant if relation < REPEATED else -1
    return count


@kernel
def count_agreement(rows: Array, matches: Matches, codes: Array, frequency: Array, out: Array) -> None:
    """rows: (variants, cohorts). out: (cohorts, N_COUNTS). A cohort is held against the others' mean and majority."""
    for variant, first in enumerate(matches.first[: len(rows)]):
        count = flipped = known = 0
        total, effect, other = 0.0, _complement(codes[first, EFFECT]), codes[first, OTHER]
        for row in rows[variant]:
            if row >= 0:
                own = _own_frequency(row, matches.relation, frequency)
                count, flipped = count + 1, flipped + (matches.relation[row] >= FLIPPED)
                known, total = known + (own == own), total + (own if own == own else 0.0)
        shows_strand, shift = effect >= 0 and _complement(other) >= 0 and effect != other, 3 * (effect == other)
        share = 1 / (known - 1)
        for cohort, row in enumerate(rows[variant]):
            if row >= 0 and count > 1:
                out[cohort, MATCHED] += 1
                out[cohort, N_SWAPPED] += matches.relation[row] & SWAPPED
                out[cohort, N_FLIPPED] += (matches.relation[row] >= FLIPPED) != (2 * flipped > count)
                out[cohort, STRANDED] += shows_strand
                own = _own_frequency(row, matches.relation, frequency)
                if known > 1 and own == own:
                    others = (total - own) * share
                    out[cohort, COMPARED + shift] += 1
                    if abs(own - others) > FAR_GAP:
                        out[cohort, FAR + shift] += 1
                        out[cohort, MIRRORED + shift] += abs(own + others - 1) < MIRROR_GAP


@inlined
def _own_frequency(row: int, relation: Array, frequency: Array) -> float:
    return 1.0 - frequency[row] if relation[row] & SWAPPED else float(frequency[row])
