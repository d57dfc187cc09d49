"""Testing a block of variants: count, score, calibrate, estimate."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.design import Setting
from calgwas.gwas.method import Method
from calgwas.kernels.cells import count_in_cells
from calgwas.kernels.estimate import estimate
from calgwas.kernels.layout import STATUS, TESTED, make_work
from calgwas.kernels.lookup import sum_over_samples, tile_products
from calgwas.kernels.packed import TILE, transpose_tile
from calgwas.kernels.propensity import logistic, naive_bayes
from calgwas.kernels.vectors import FLOATS, aligned_zeros, round_up

BUCKETS = 129
TILES_AT_ONCE = 2
OVERLAP_WEIGHTS = -1.0


@dataclass(frozen=True)
class Estimates:
    """The results of one setting. `kernels.layout` names the columns."""

    figures: NDArray  # (variants, 5)
    effects: NDArray  # (variants, traits, 4)

    @staticmethod
    def blank(n_variants: int, n_traits: int) -> "Estimates":
        return Estimates(np.full((n_variants, 5), np.nan), np.full((n_variants, n_traits, 4), np.nan))


class Tester:
    """One thread's means to test variants in one setting, a few tiles at a time."""

    def __init__(self, setting: Setting, method: Method) -> None:
        self.setting, self.method, self.dose = setting, method, method.dose
        self.work = make_work(setting.design, BUCKETS)
        n_features, width = setting.cells.basis.shape
        self.counts = aligned_zeros((TILES_AT_ONCE, TILE, 3, width), np.float32)
        self.logits = aligned_zeros((TILES_AT_ONCE * TILE, width), np.float32)
        self.tally, self.rows = aligned_zeros((3 * width, TILE), np.uint8), np.empty((TILE, 3 * width), np.uint8)
        self.share, self.weights = np.empty(width, np.float32), np.empty(n_features, np.float32)
        self.lanes = np.empty((4, FLOATS), np.float32)
        self.newton = np.empty((n_features, n_features)), np.empty((n_features + 5, width))

    def test(self, packed: NDArray, tiles: NDArray, products: NDArray, figures: NDArray, effects: NDArray) -> None:
        design, cells = self.setting.design, self.setting.cells
        for index, (tile, counts) in enumerate(zip(tiles, self.counts, strict=False)):
            count_in_cells(tile, design.position, design.cell_start, self.tally, self.rows, counts)
            if len(products) and len(self.setting.singles):
                rest = products[index * TILE :, FLOATS * len(self.setting.batches) :]
                tile_products(tile, self.dose, self.setting.singles, self.lanes, rest)
        counts, logits = self.counts.reshape(-1, *self.counts.shape[2:]), self.logits[: len(packed)]
        if self.method.propensity == "nb":
            naive_bayes(counts, self.dose, cells.basis, cells.size, cells.leverage, self.share, self.weights, logits)
        else:
            logistic(counts, self.dose, cells.basis, cells.size, self.share, *self.newton, logits)
        trim = self.method.trim if self.method.estimand == "ate" else OVERLAP_WEIGHTS
        words = packed.view(np.uint64)
        estimate(packed, words, counts, logits, products, self.dose, trim, design, self.work, figures, effects)


def scan_block(packed: NDArray, settings: list[Setting], method: Method) -> list[Estimates]:
    """Test packed variants in each setting. They are transposed once, for all."""
    testers = [Tester(setting, method) for setting in settings]
    results = [Estimates.blank(len(packed), len(setting.traits)) for setting in settings]
    products = [_products(packed, setting, method) for setting in settings]
    tiles = aligned_zeros((TILES_AT_ONCE, packed.shape[1], TILE), np.uint8)
    for first in range(0, len(packed), TILES_AT_ONCE * TILE):
        part = slice(first, first + TILES_AT_ONCE * TILE)
        for index, tile in enumerate(tiles):
            transpose_tile(packed, first + index * TILE, tile)
        for tester, product, result in zip(testers, products, results, strict=True):
            tester.test(packed[part], tiles, product[part], result.figures[part], result.effects[part])
    return results


def _products(packed: NDArray, setting: Setting, method: Method) -> NDArray:
    """Each variant's doses times the batched columns. Weights that vary by stratum have no use for them."""
    if method.estimand == "ate":
        return np.empty((0, 0))
    products = np.zeros((round_up(len(packed), TILES_AT_ONCE * TILE), round_up(len(setting.design.columns), FLOATS)))
    for index, sums in enumerate(sum_over_samples(packed, np.arange(len(packed)), method.dose, setting.batches)):
        products[: len(packed), index * FLOATS : (index + 1) * FLOATS] = sums
    return products


def contrast_of(packed: NDArray, setting: Setting, method: Method) -> tuple[NDArray, NDArray, NDArray] | None:
    """α, the doses and the strata of one variant (1, bytes), in the fit's order of samples, if it can be tested."""
    tester, result = Tester(setting, method), Estimates.blank(1, len(setting.traits))
    tiles = aligned_zeros((1, packed.shape[1], TILE), np.uint8)
    transpose_tile(packed, 0, tiles[0])
    tester.test(packed, tiles, np.empty((0, 0)), result.figures, result.effects)
    if result.figures[0, STATUS] != TESTED:
        return None
    order, work = np.argsort(setting.cells.samples), tester.work
    return work.alpha[order], work.dose[order], work.stratum_of[setting.design.cell_of][order]
