"""Running the scan's kernel, which gives each variant its score, and refines those that are notable."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.method import DOSES, Method
from calgwas.gwas.score.setting import Setting
from calgwas.kernels.bundles import bundled
from calgwas.kernels.dosages import Rows
from calgwas.kernels.lookup import sum_over_samples
from calgwas.kernels.packed import TILE
from calgwas.kernels.scan import layout
from calgwas.kernels.scan.cells import Packed
from calgwas.kernels.scan.layout import Genotypes, Model, Outputs
from calgwas.kernels.scan.loop import scan_rows
from calgwas.kernels.scan.work import Work, make_work
from calgwas.kernels.sparse import SparseRows, make_sparse
from calgwas.kernels.vectors import FLOATS, round_up

BUCKETS = 129
OVERLAP_WEIGHTS = -1.0


class Estimates(NamedTuple):
    """The results of one setting. `kernels.scan.layout` names the figures."""

    miscalibration: NDArray  # (variants,) the calibration error, times the samples
    figures: NDArray  # (variants, sets of samples, 6)
    effects: NDArray  # (variants, traits, 5)
    scores: NDArray  # (variants, traits, 4)

    @staticmethod
    def blank(n_variants: int, n_sets: int, n_traits: int) -> "Estimates":
        shapes = [(n_variants,), (n_variants, n_sets, 6), (n_variants, n_traits, 5), (n_variants, n_traits, 4)]
        return Estimates(*(np.full(shape, np.nan) for shape in shapes))

    @staticmethod
    def of(out: Outputs) -> "Estimates":
        return Estimates(out.miscalibration, out.figures, out.effects, out.scores)

    @staticmethod
    def joined(pieces: "list[Estimates]") -> "Estimates":
        return pieces[0] if len(pieces) == 1 else Estimates(*map(np.concatenate, zip(*pieces, strict=True)))

    @staticmethod
    def placed(pieces: "Sequence[Estimates]", rows: list[NDArray]) -> "Estimates":
        """Each piece in its own rows, which rise."""
        if len(pieces) == 1:
            return pieces[0]
        whole = Estimates(*(np.empty((sum(map(len, rows)), *values.shape[1:])) for values in pieces[0]))
        for piece, own in zip(pieces, rows, strict=True):
            for values, some in zip(whole, piece, strict=True):
                values[own] = some
        return whole


def normal_scores(effects: NDArray) -> NDArray:
    """The z of each p-value, with the sign of the effect. Under the null it is normal, whatever the statistic is."""
    from scipy.special import ndtri_exp

    return np.copysign(ndtri_exp(effects[..., layout.LOG_P] - np.log(2)), effects[..., layout.BETA])


def as_genotypes(rows: Rows) -> Genotypes:
    calls, dosages = np.empty((len(rows), 0), np.uint8), np.empty((len(rows), 0), np.uint16)
    if isinstance(rows, SparseRows):
        return Genotypes(calls.view(np.uint64), dosages, rows.sparse, rows.has_dosages)
    calls = calls if rows.has_dosages else rows.packed
    return Genotypes(calls.view(np.uint64), rows.dosages, make_sparse(0, 0), rows.has_dosages)


def run_kernel(
    rows: Rows,
    setting: Setting,
    *,
    method: Method | None = None,
    given: NDArray | None = None,
    mixed: NDArray | None = None,
    test: bool = True,
    trace: bool = False,
    wanted: NDArray | None = None,
) -> Outputs:
    """With the fit's method, unless another is named. `trace` keeps each cell's propensity and stratum.

    given: each sample's propensity, from a model on samples. mixed: a mixed model's scores, among dense relatives.
    wanted: (variants, traits) the pairs to test, if not all. The others' figures stay NaN.
    """
    method, cells, design = method or setting.fit.method, setting.cells, setting.bundles[test]
    on_cells = layout.NAIVE_BAYES if method.propensity == "nb" else layout.LOGISTIC
    model = Model(
        kind=on_cells if given is None else layout.GIVEN,
        dose=np.array(DOSES[method.coding]),
        trim=float(method.trim) if method.estimand == "ate" else OVERLAP_WEIGHTS,
        basis=cells.basis,
        size=cells.size,
        leverage=cells.leverage,
        scores=np.empty((0, 0, 0), np.float32) if given is None else given,
    )
    genotypes = as_genotypes(rows)
    calls = genotypes.words.view(np.uint8)
    packed = Packed(calls[:0], np.empty((0, 0)), np.empty((0, 0), np.float32))
    if calls.shape[1] and len(design.columns.cell_weights) and method.estimand == "overlap":
        packed = _products(calls, model.dose, *setting.in_packed_order)
    blank = Estimates.blank(len(rows), design.columns.n_sets, len(design.traits.column))
    traced = np.zeros((len(rows) * trace, 4, len(cells.start) - 1)), np.ones(len(rows) * trace)
    out = Outputs(*blank, *traced, np.zeros((0, 0), bool) if wanted is None else np.ascontiguousarray(wanted))
    mixed = np.zeros((0, 0, 3)) if mixed is None else mixed
    scan_rows(bundled(genotypes), bundled(packed), bundled(model), design, mixed, _work(setting), bundled(out))
    return out


def _work(setting: Setting) -> Work:
    """This thread's."""
    if not hasattr(setting.local, "work"):
        n_buckets = len(setting.cells.size) + 1 if setting.fit.method.fits_samples else BUCKETS
        setting.local.work = bundled(make_work(setting.design, len(setting.cells.basis), n_buckets))
    setting.local.work.strata.weight.fill(1)
    setting.local.work.strata.softness.fill(1)
    return setting.local.work


def _products(calls: NDArray, dose: NDArray, batches: NDArray, singles: NDArray) -> Packed:
    products = np.zeros((round_up(len(calls), TILE), FLOATS * len(batches) + len(singles)))
    for index, sums in enumerate(sum_over_samples(calls, np.arange(len(calls)), dose, batches) if len(batches) else ()):
        products[: len(calls), index * FLOATS : (index + 1) * FLOATS] = sums
    return Packed(calls, products, singles)
