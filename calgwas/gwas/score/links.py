"""The pairs of relatives, as the scan's kernel takes them."""

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.fit import Fit
from calgwas.gwas.null.model import NullModel
from calgwas.gwas.relatives.families import relatedness
from calgwas.gwas.score.cells import Cells
from calgwas.kernels.scan.layout import Links, Samples

# Relatives that add less than this to a typical variance are summed only for a variant whose z may be notable.
LITTLE = 0.03


def arrange_links(fit: Fit, models: list[NullModel], variances: NDArray, cells: Cells, samples: Samples) -> Links:
    """variances: (traits, samples) in order of cell."""
    place = np.full(len(fit.sex), -1)
    place[cells.samples] = np.arange(len(cells.samples))
    kept = (place[fit.links.first] >= 0) & (place[fit.links.second] >= 0) & bool(models)
    first, second = place[fit.links.first[kept]], place[fit.links.second[kept]]
    covariance = np.zeros((len(models), len(first)), np.float32)
    precision = np.zeros((len(models), len(first) * any(len(one.pair_precision) for one in models)), np.float32)
    usual = np.full(len(models), np.nan)
    for index, (model, variance) in enumerate(zip(models, variances, strict=True)):
        scale = np.sqrt(variance[first] * variance[second])
        for weights, correlations in ((covariance, model.pair_covariance), (precision, model.pair_precision)):
            if len(correlations):
                weights[index] = scale * correlations[kept]
        shares = 2 * covariance[index] * relatedness(fit.links)[kept] / max(variance.sum(), 1e-30)
        are_little = np.abs(shares).sum() < LITTLE and not len(model.pair_precision) and fit.dense is None
        if fit.method.weighs_samples or are_little:
            usual[index] = shares.sum()
    linked, among = np.unique(np.r_[first, second], return_inverse=True)
    ends = np.split(among.astype(np.uint32), 2)
    position, cell_start = samples.position[linked].astype(np.uint32), np.searchsorted(linked, samples.cell_start)
    return Links(linked, position, cell_start, ends[0], ends[1], covariance, precision, usual)
