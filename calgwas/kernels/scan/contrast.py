"""One trait's contrast α, sample by sample: the dose less its stratum's mean, weighted, and off the fixed terms."""

from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, step
from calgwas.kernels.scan.carriers import Carriers
from calgwas.kernels.scan.figures import Strata
from calgwas.kernels.scan.layout import MARK, WEIGHT, Columns, Design
from calgwas.kernels.scan.projection import Projection, fitted_by_terms


class Contrast(NamedTuple):
    """A list of the trait's called samples. Those that it leaves out have their stratum's `usual` α."""

    sample: Array
    stratum: Array
    alpha: Array
    usual: Array  # (strata,)


def make_contrast(n_samples: int, most_strata: int) -> Contrast:
    return Contrast(
        np.empty(n_samples, np.uint32), np.empty(n_samples, np.uint32), np.empty(n_samples), np.empty(most_strata)
    )


@step
def carriers_contrast(
    n_strata: int,
    stratum_of: Array,
    start: Array,
    own: Array,
    columns: Columns,
    carriers: Carriers,
    strata: Strata,
    out: Contrast,
) -> int:
    """List the carriers alone, with the covariates left in, and return how many. `own` are the trait's columns."""
    mark, count = columns.by_column[own[MARK]], np.uint64(0)
    for s in range(n_strata):
        out.usual[s] = -strata.weight[s] * strata.mean[s, own[WEIGHT]]
    for cell in range(len(stratum_of)):
        s = stratum_of[cell]
        weight, usual = strata.weight[s], out.usual[s]
        for entry in range(np.uint64(start[2 * cell]), np.uint64(start[2 * cell + 1])):
            sample = carriers.sample[entry]
            out.sample[count], out.stratum[count], out.alpha[count] = sample, s, usual + weight * carriers.dose[entry]
            count += np.uint64(mark[sample] > 0)
    return int(np.int64(count))


@step
def whole_contrast(
    stratum_of: Array,
    start: Array,
    trait: int,
    design: Design,
    carriers: Carriers,
    strata: Strata,
    projection: Projection,
    out: Contrast,
) -> int:
    """List every called sample, off the fixed terms that `projection` has just fitted. Return how many."""
    own = design.traits.column[trait]
    mark = design.columns.by_column[own[MARK]]
    count = 0
    for cell in range(len(stratum_of)):
        s = stratum_of[cell]
        first, last = design.samples.cell_start[cell], design.samples.cell_start[cell + 1]
        out.usual[s] = 0
        out.alpha[first:last] = -strata.mean[s, own[WEIGHT]]
        for entry in range(start[2 * cell], start[2 * cell + 1]):
            out.alpha[carriers.sample[entry]] += carriers.dose[entry]
        for entry in range(start[2 * cell + 1], start[2 * cell + 2]):
            out.alpha[carriers.sample[entry]] = np.nan
        for i in range(first, last):  # the list never overtakes the samples, so they can share an array
            if mark[i] > 0 and not np.isnan(out.alpha[i]):
                fitted = fitted_by_terms(design.terms.rows, i, projection) - projection.offset[s]
                out.alpha[count] = strata.weight[s] * out.alpha[i] - fitted
                out.sample[count] = i
                out.stratum[count] = s
                count += 1
    return count
