"""The pairs of relatives, as the scan's kernel takes them."""

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.effects.cells import Cells
from calgwas.gwas.fit import Fit
from calgwas.gwas.outcome.null import Outcome
from calgwas.gwas.relatives.families import relatedness
from calgwas.kernels.scan.layout import Links, Samples

# Relatives that add less than this to a typical variance are summed only for a variant whose z may be notable.
LITTLE = 0.03


def arrange_links(fit: Fit, outcomes: list[Outcome], variances: list[NDArray], cells: Cells, samples: Samples) -> Links:
    """variances: each trait's, in order of cell."""
    place = np.full(len(fit.sex), -1)
    place[cells.samples] = np.arange(len(cells.samples))
    kept = (place[fit.links.first] >= 0) & (place[fit.links.second] >= 0) & bool(outcomes)
    first, second, expected = place[fit.links.first[kept]], place[fit.links.second[kept]], relatedness(fit.links)[kept]
    covariance = np.zeros((len(outcomes), len(first)), np.float32)
    precision = np.zeros((len(outcomes), len(first) * any(len(one.pair_precision) for one in outcomes)), np.float32)
    usual = np.full(len(outcomes), np.nan)
    for index, (outcome, variance) in enumerate(zip(outcomes, variances, strict=True)):
        scale = np.sqrt(variance[first] * variance[second])
        for weights, correlations in ((covariance, outcome.pair_covariance), (precision, outcome.pair_precision)):
            if len(correlations):
                weights[index] = scale * correlations[kept]
        shares = 2 * covariance[index] * expected / max(variance.sum(), 1e-30)
        if fit.method.weighs_samples or (np.abs(shares).sum() < LITTLE and not precision.size and fit.dense is None):
            usual[index] = shares.sum()
    linked, among = np.unique(np.r_[first, second], return_inverse=True)
    ends = np.split(among.astype(np.uint32), 2)
    position, cell_start = samples.position[linked].astype(np.uint32), np.searchsorted(linked, samples.cell_start)
    return Links(position, cell_start, ends[0], ends[1], covariance, precision, usual)
