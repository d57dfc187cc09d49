"""The panel as the cross-fit sees it: runs of variants, scaled and off the components, with their linkage."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.ancestry.kinship import PanelBlock
from calgwas.gwas.linear import orthonormal
from calgwas.gwas.null.cross_fit.heritability import variant_features
from calgwas.kernels.fit.coordinate_descent import WHOLE_LINKAGE, share_copies
from calgwas.kernels.lookup import from_batches, sum_over_samples, to_batches
from calgwas.kernels.packed import COPIES, row_bytes, select_samples

RUN_VARIANTS = 512
LINKAGE_SAMPLES = 1024


@dataclass(frozen=True)
class LinkedBlock:
    block: PanelBlock
    loadings: NDArray  # (variants, components) each one's products with them
    linkage: list[NDArray]  # for each run: the correlations off the components, as bytes
    scores: NDArray  # (features, variants) each one's sum of r² in its run, with each term times the other's feature

    def runs(self) -> list[slice]:
        return _runs(len(self.block))


def _runs(n_variants: int) -> list[slice]:
    edges = np.linspace(0, n_variants, -(-n_variants // RUN_VARIANTS) + 1).astype(int).tolist()
    return list(map(slice, edges, edges[1:]))


def products(packed: NDArray, vectors: NDArray, dose: NDArray = COPIES) -> NDArray:
    """(vectors, variants)."""
    sums = sum_over_samples(packed, np.arange(len(packed)), dose, to_batches(vectors, 4 * packed.shape[1]), True)
    return from_batches(sums, len(vectors), len(packed))


def link_block(block: PanelBlock, components: NDArray) -> LinkedBlock:
    """components: (components, samples), orthonormal, with the intercept."""
    packed, count = block.read(), min(components.shape[1], LINKAGE_SAMPLES)
    some = np.arange(count) * components.shape[1] // count
    few = select_samples(packed, some)
    explained = products(few, orthonormal(components[:, some], tolerance=1e-3)).astype(np.float32)
    in_use = np.packbits(np.arange(8 * row_bytes(count)) < 2 * count, bitorder="little")
    copies, linkage = (~few & in_use).view(np.uint64), []  # a call has as many copies as its code has clear bits
    features, scores = variant_features(block.precision**-0.5).astype(np.float32), []
    for run in _runs(len(block)):
        shared = np.empty((run.stop - run.start,) * 2, np.float32)
        share_copies(copies[run], np.empty(copies.shape[1], np.uint64), shared)
        shared -= explained[:, run].T @ explained[:, run]
        scale = np.where(shared.diagonal() > 0.1, np.maximum(shared.diagonal(), 0.1) ** -0.5, 0).astype(np.float32)
        shared *= WHOLE_LINKAGE * scale[:, None]
        shared *= scale
        np.fill_diagonal(shared, WHOLE_LINKAGE)
        linkage.append(np.rint(shared.clip(-WHOLE_LINKAGE, WHOLE_LINKAGE, out=shared), out=shared).astype(np.int8))
        scores.append(_sum_of_squares(shared, features[:, run], scale > 0, count - len(explained)))
    loadings = np.ascontiguousarray(products(packed, components).T, np.float32)
    return LinkedBlock(block, loadings, linkage, np.concatenate(scores, axis=1))


def _sum_of_squares(linkage: NDArray, features: NDArray, varies: NDArray, degrees: int) -> NDArray:
    """Of each variant's correlations, times the features. Two that vary have an r² of 1 / degrees by chance."""
    others = (features @ varies)[:, None] - features
    return np.maximum(features @ linkage**2 / WHOLE_LINKAGE**2 - varies * others / max(degrees, 1), features / 10)


def linkage_scores(linked: LinkedBlock) -> NDArray:
    return linked.scores


def survey_block(linked: LinkedBlock, weights: NDArray, residuals: NDArray) -> NDArray:
    """(2, traits, variants): each scaled variant's information on each trait, and its product with the residual.

    The information is Σ w (g − ḡ)², times the share that the components leave over all samples.
    """
    packed, precision, n_samples = linked.block.read(), linked.block.precision, weights.shape[1]
    left = np.maximum(1 - (linked.loadings[:, 1:] ** 2).sum(axis=1) * precision / n_samples, 0.05)
    firsts, scores = np.split(products(packed, np.concatenate([weights, residuals])), 2)
    squares = np.tile(n_samples / precision, (len(weights), 1))
    if len(uneven := np.flatnonzero(np.ptp(weights, axis=1) > 0)):
        totals = weights[uneven].sum(axis=1, keepdims=True, dtype=np.float64)
        squares[uneven] = products(packed, weights[uneven], COPIES**2) - firsts[uneven] ** 2 / totals
    return np.array([np.maximum(squares * precision * left, 1e-3), scores * np.sqrt(precision)], np.float32)
