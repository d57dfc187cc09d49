"""What is left of a quantitative trait's noise once a variant of large effect has joined the regression."""

from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, kernel, step
from calgwas.kernels.scan.layout import MARK, RESIDUAL, STRATUM, STRATUM_WEIGHT, VARIANCE, WEIGHT, Design
from calgwas.kernels.scan.solve import add_square, add_times, dot, eliminate, least_pivots, substitute

TRAIT, DOSE, ALPHA = range(3)
SIZE, WEIGHTS, VARIANCES, SQUARES, NULL_ERRORS, ERRORS = range(3, 9)  # of a stratum, after the sums of those three


class Refit(NamedTuple):
    """Working space."""

    stratum: Array  # (samples,) or -1 for one that is not used
    vectors: Array  # (samples, 3)
    of_strata: Array  # (strata, 9)
    totals: Array  # (strata, terms)
    gram: Array
    slopes: Array  # (4, terms) of the three, and the least pivots


def make_refit(design: Design) -> Refit:
    (n_samples, width), n_cells = design.terms.rows.shape, len(design.samples.cell_start) - 1
    shapes = (n_samples, 3), (n_cells, ERRORS + 1), (n_cells, width), (width, width), (4, width)
    return Refit(np.empty(n_samples, np.int64), *map(np.empty, shapes))


@step
def _centre(doses: Array, by_cell: Array, own: Array, design: Design, work: Refit) -> int:
    """The three, in their strata. Fill in the terms' totals and Gram matrix too. Return the number of strata."""
    terms, columns, start, n_strata = design.terms, design.columns.by_column, design.samples.cell_start, 0
    mark, d, r = columns[own[MARK]], columns[own[WEIGHT]], columns[own[RESIDUAL]]
    for cell in range(len(start) - 1):
        n_strata = max(n_strata, int(by_cell[STRATUM, cell]) + 1)
    work.of_strata[:n_strata], work.totals[:n_strata], work.gram[:] = 0, 0, 0
    for term in range(terms.size):
        add_times(1.0, terms.gram[own[WEIGHT], term], work.gram[term])
    for cell in range(len(start) - 1):
        s = int(by_cell[STRATUM, cell])
        add_times(1.0, terms.cell_totals[own[WEIGHT], cell], work.totals[s])
        for i in range(np.uint64(start[cell]), np.uint64(start[cell + 1])):
            work.stratum[i] = s if mark[i] > 0 and not np.isnan(doses[i]) else -1
            if work.stratum[i] >= 0:
                work.vectors[i, TRAIT], work.vectors[i, DOSE] = r[i] / np.float64(d[i]), doses[i]
                work.vectors[i, ALPHA] = by_cell[STRATUM_WEIGHT, cell] * doses[i]
                for kind in range(3):
                    work.of_strata[s, kind] += d[i] * work.vectors[i, kind]
                work.of_strata[s, SIZE] += 1
                work.of_strata[s, WEIGHTS] += d[i]
            elif mark[i] > 0:
                add_times(-np.float64(d[i]), terms.rows[i], work.totals[s])
                add_square(-np.float64(d[i]), terms.rows[i], work.gram)
    for i in range(len(mark)):
        s = work.stratum[i]
        for kind in range(3 if s >= 0 else 0):
            work.vectors[i, kind] -= work.of_strata[s, kind] / work.of_strata[s, WEIGHTS]
    for s in range(n_strata):
        if work.of_strata[s, SIZE] > 0:
            add_square(-1 / work.of_strata[s, WEIGHTS], work.totals[s], work.gram)
    return n_strata


@step
def _off_the_terms(n_strata: int, own: Array, design: Design, work: Refit) -> None:
    """Within strata. The null's errors are summed first."""
    terms, d, slopes, vectors = design.terms, design.columns.by_column[own[WEIGHT]], work.slopes, work.vectors
    of_trait, of_dose, of_alpha = slopes[TRAIT], slopes[DOSE], slopes[ALPHA]
    slopes[:] = 0
    for i in range(len(d)):
        if work.stratum[i] >= 0:
            trait, dose, alpha, row = (
                d[i] * vectors[i, TRAIT],
                d[i] * vectors[i, DOSE],
                d[i] * vectors[i, ALPHA],
                terms.rows[i],
            )
            work.of_strata[work.stratum[i], NULL_ERRORS] += trait**2
            add_times(trait, row, of_trait)
            add_times(dose, row, of_dose)
            add_times(alpha, row, of_alpha)
    least_pivots(terms.gram[own[WEIGHT]], slopes[3, : terms.size])
    eliminate(work.gram, slopes[3, : terms.size])
    for kind in range(3):
        substitute(work.gram, slopes[kind, : terms.size])
        for s in range(n_strata):
            work.of_strata[s, kind] = dot(slopes[kind], work.totals[s]) / work.of_strata[s, WEIGHTS]
    for i in range(len(d)):
        for kind in range(3 if work.stratum[i] >= 0 else 0):
            vectors[i, kind] -= dot(slopes[kind], terms.rows[i]) - work.of_strata[work.stratum[i], kind]


@kernel
def measure_noise_left(doses: Array, by_cell: Array, pairs: Array, design: Design, work: Refit, out: Array) -> None:
    """For each pair of a variant and a trait: the statistic's variance with the variant in the regression, over that
    without it; and the samples less the strata. by_cell: as the scan's kernel gives the propensities."""
    for pair in range(len(pairs)):
        own, vectors, sums = design.traits.column[pairs[pair, 1]], work.vectors, work.of_strata
        d, v = design.columns.by_column[own[WEIGHT]], design.columns.by_column[own[VARIANCE]]
        n_strata = _centre(doses[pairs[pair, 0]], by_cell[pairs[pair, 0]], own, design, work)
        _off_the_terms(n_strata, own, design, work)
        statistic = information = 0.0
        for i in range(len(d)):
            if work.stratum[i] >= 0:
                statistic += vectors[i, ALPHA] * d[i] * vectors[i, TRAIT]
                information += vectors[i, ALPHA] * d[i] * vectors[i, DOSE]
        for i in range(len(d)):
            s = work.stratum[i]
            if s >= 0:
                sums[s, ERRORS] += (d[i] * (vectors[i, TRAIT] - vectors[i, DOSE] * (statistic / information))) ** 2
                sums[s, SQUARES] += vectors[i, ALPHA] ** 2 * v[i]
                sums[s, VARIANCES] += v[i]
        left = whole = freedom = 0.0
        for s in range(n_strata):
            if sums[s, SIZE] > 0:
                counts_for = sums[s, SQUARES] / sums[s, VARIANCES] * sums[s, SIZE] / max(sums[s, SIZE] - 1, 1.0)
                left, whole = left + counts_for * sums[s, ERRORS], whole + counts_for * sums[s, NULL_ERRORS]
                freedom += sums[s, SIZE] - 1
        out[pair, 0], out[pair, 1] = left / whole, freedom
