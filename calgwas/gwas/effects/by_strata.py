"""The scan's kernel: what it is given, and what it shows of each variant's propensities."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.effects.design import Setting
from calgwas.gwas.method import DOSES, Method
from calgwas.gwas.propensity.calibration import expit, logit
from calgwas.gwas.propensity.features import VariantFeatures
from calgwas.gwas.propensity.models import SampleModel
from calgwas.kernels.dosages import NO_DOSAGE, PER_COPY, Rows
from calgwas.kernels.lookup import sum_over_samples
from calgwas.kernels.packed import TILE, unpack
from calgwas.kernels.sample_models import rank_rows
from calgwas.kernels.scan import layout
from calgwas.kernels.scan.cells import Packed
from calgwas.kernels.scan.layout import Design, Genotypes, Likeness, Model, Outputs
from calgwas.kernels.scan.loop import scan_rows
from calgwas.kernels.scan.work import make_work
from calgwas.kernels.vectors import FLOATS, round_up

BUCKETS = 129
OVERLAP_WEIGHTS = -1.0


class Estimates(NamedTuple):
    """The results of one setting. `kernels.scan.layout` names the figures."""

    miscalibration: NDArray  # (variants,) the calibration error, times the samples
    figures: NDArray  # (variants, sets of samples, 6)
    effects: NDArray  # (variants, traits, 5)

    @staticmethod
    def blank(n_variants: int, n_sets: int, n_traits: int) -> "Estimates":
        shapes = [(n_variants,), (n_variants, n_sets, 6), (n_variants, n_traits, 5)]
        return Estimates(*(np.full(shape, np.nan) for shape in shapes))

    @staticmethod
    def joined(pieces: "list[Estimates]") -> "Estimates":
        return pieces[0] if len(pieces) == 1 else Estimates(*map(np.concatenate, zip(*pieces, strict=True)))


@dataclass(frozen=True)
class Targets:
    """Variants as their propensity model sees them. The last two are None for a model on the cells."""

    doses: NDArray  # NaN where missing
    lowest: NDArray
    span: NDArray
    used: NDArray  # (variants, features)
    scores: NDArray | None
    given: NDArray | None  # the scores, as the kernel takes them


@dataclass(frozen=True)
class Inspection:
    """Variants, sample by sample, in the order of their setting. Propensities are shares of the doses' range."""

    estimates: Estimates
    targets: Targets
    by_cell: NDArray  # (variants, 4, cells) as the kernel gives the propensities
    cell_of: NDArray
    top: float  # the dose of two copies

    def _by_sample(self, row: int, dtype: type) -> NDArray:
        return self.by_cell[:, row].astype(dtype).take(self.cell_of, axis=1)

    def _in_range(self, per_allele: NDArray) -> NDArray:
        return np.clip(per_allele * (self.top / self.targets.span) - self.targets.lowest / self.targets.span, 0, 1)

    @property
    def doses(self) -> NDArray:
        return self.targets.doses

    @cached_property
    def scores(self) -> NDArray:
        """The propensities before calibration."""
        own = self.targets.scores
        return self._in_range(expit(self._by_sample(layout.LOGIT, np.float64))) if own is None else own

    @cached_property
    def isotonic(self) -> NDArray:
        return self._in_range(self._by_sample(layout.CALIBRATED, np.float64))

    @cached_property
    def means(self) -> NDArray:
        """Of the dose, in each sample's stratum."""
        return self._by_sample(layout.CALIBRATED, np.float32) * np.float32(self.top)

    @cached_property
    def strata(self) -> NDArray:
        return self._by_sample(layout.STRATUM, np.int32)

    @cached_property
    def weights(self) -> NDArray:
        """Of each sample's stratum."""
        return self._by_sample(layout.WEIGHT, np.float32)


def estimate_in_strata(rows: Rows, positions: NDArray, setting: Setting) -> Estimates:
    given = _targets(rows, positions, setting).given if setting.fit.method.fits_samples else None
    return Estimates(*_run_kernel(rows, setting, setting.design, setting.fit.method, given, inspect=False)[:3])


def estimate_inspected(rows: Rows, seen: Inspection, setting: Setting, likeness: Likeness) -> Estimates:
    out = _run_kernel(rows, setting, setting.design, setting.fit.method, seen.targets.given, False, likeness)
    return Estimates(*out[:3])


def _without_traits(design: Design) -> Design:
    return design._replace(traits=design.traits._replace(column=design.traits.column[:0]))


def count_alleles(rows: Rows, setting: Setting) -> NDArray:
    """The figures of the additive coding, whichever the fit has."""
    return _run_kernel(rows, setting, _without_traits(setting.design), Method(), None, inspect=False).figures


def trace_strata(rows: Rows, setting: Setting, test: bool) -> Outputs:
    """With each cell's stratum, for a model on the cells."""
    design = setting.design if test else _without_traits(setting.design)
    return _run_kernel(rows, setting, design, setting.fit.method, None, inspect=True)


def inspect_variants(rows: Rows, positions: NDArray, setting: Setting, test: bool = True) -> Inspection:
    design = setting.design if test else _without_traits(setting.design)
    targets, top = _targets(rows, positions, setting), max(DOSES[setting.fit.method.coding])
    out = _run_kernel(rows, setting, design, setting.fit.method, targets.given, inspect=True)
    return Inspection(Estimates(*out[:3]), targets, out.propensities, setting.design.samples.cell_of, top)


def _targets(rows: Rows, positions: NDArray, setting: Setting) -> Targets:
    fit, doses, top = setting.fit, read_doses(rows, setting), max(DOSES[setting.fit.method.coding])
    lowest = np.nan_to_num(np.fmin.reduce(doses, axis=1, keepdims=True))
    span = np.maximum(np.nan_to_num(np.fmax.reduce(doses, axis=1, keepdims=True)) - lowest, 1 / PER_COPY)
    samples, scores, given = setting.cells.samples, None, None
    used = np.ones((len(doses), len(fit.ancestry.eigenvalues)), bool)
    if fit.features is not None:
        used = fit.features.used(doses, samples, setting.group, positions)
    if fit.method.fits_samples:
        steps = np.ceil(span - 1e-3).clip(1) / span
        classes = np.fmax(np.rint((doses - lowest) * steps), -1).astype(np.int8)
        scores = _sample_model(setting).predict(classes, used)
        given = np.zeros((len(doses), 2, len(setting.cells.size)), np.float32)
        given[:, layout.LOGIT, : len(samples)] = logit(scores * (span / top) + lowest / top)
        rank_rows(scores, given[:, layout.RANK])  # with a bucket for each rank, the isotonic regression is exact
    return Targets(doses, lowest, span, used, scores, given)


def read_doses(rows: Rows, setting: Setting) -> NDArray:
    """(variants, the setting's samples), with NaN where a call is missing."""
    position, (two, _, one, _) = setting.design.samples.position, DOSES[setting.fit.method.coding]
    if not rows.dosages.shape[1]:
        return np.array([0, one, two, np.nan], np.float32)[
            unpack(rows.packed, position.max() + 1).take(position, axis=1)
        ]
    dosages = rows.dosages.take(position, axis=1)
    return np.where(dosages == NO_DOSAGE, np.nan, np.interp(dosages / PER_COPY, range(3), (0, one, two))).astype(
        np.float32
    )


def _sample_model(setting: Setting) -> SampleModel:
    fit, samples = setting.fit, setting.cells.samples
    if fit.features is not None:
        return _model_on_variants(fit.features, samples.tobytes(), len(fit.sex), fit.method)
    components = fit.ancestry.scores[setting.group][:, samples]
    return SampleModel(components, draw_folds(len(fit.sex), fit.method)[samples], fit.method)


@lru_cache(maxsize=2)
def _model_on_variants(features: VariantFeatures, samples: bytes, n_samples: int, method: Method) -> SampleModel:
    """All groups share it, and what it has factorised."""
    chosen = np.frombuffer(samples, np.int64)
    return SampleModel(features.copies(chosen), draw_folds(n_samples, method)[chosen], method)


def draw_folds(n_samples: int, method: Method) -> NDArray:
    return method.rng("folds").permutation(n_samples) % method.folds


def as_genotypes(rows: Rows) -> Genotypes:
    calls = np.empty((len(rows), 0), np.uint8) if rows.dosages.shape[1] else rows.packed
    return Genotypes(calls.view(np.uint64), rows.dosages)


def _run_kernel(
    rows: Rows,
    setting: Setting,
    design: Design,
    method: Method,
    given: NDArray | None,
    inspect: bool,
    likeness: Likeness | None = None,
) -> Outputs:
    cells, on_cells = setting.cells, layout.NAIVE_BAYES if method.propensity == "nb" else layout.LOGISTIC
    model = Model(
        kind=on_cells if given is None else layout.GIVEN,
        dose=np.array(DOSES[method.coding]),
        trim=float(method.trim) if method.estimand == "ate" else OVERLAP_WEIGHTS,
        basis=cells.basis,
        size=cells.size,
        leverage=cells.leverage,
        scores=np.empty((0, 0, 0), np.float32) if given is None else given,
    )
    if not hasattr(setting.local, "work"):
        n_buckets = len(cells.size) + 1 if setting.fit.method.fits_samples else BUCKETS
        setting.local.work = make_work(design, len(cells.basis), n_buckets)
    setting.local.work.strata.weight.fill(1)
    setting.local.work.strata.softness.fill(1)
    calls = (genotypes := as_genotypes(rows)).words.view(np.uint8)
    packed = Packed(calls[:0], np.empty((0, 0)), np.empty((0, 0), np.float32))
    if calls.shape[1] and len(design.columns.cell_weights) and method.estimand == "overlap":
        packed = _products(calls, model.dose, *setting.in_packed_order)
    blank = Estimates.blank(len(rows), design.columns.n_sets, len(design.traits.column))
    out = Outputs(*blank, np.zeros((len(rows) * inspect, 4, len(cells.start) - 1)), np.ones(len(rows) * inspect))
    scan_rows(genotypes, packed, model, design, likeness or setting.likeness, setting.local.work, out)
    return out


def _products(calls: NDArray, dose: NDArray, batches: NDArray, singles: NDArray) -> Packed:
    products = np.zeros((round_up(len(calls), TILE), FLOATS * len(batches) + len(singles)))
    for index, sums in enumerate(sum_over_samples(calls, np.arange(len(calls)), dose, batches) if len(batches) else ()):
        products[: len(calls), index * FLOATS : (index + 1) * FLOATS] = sums
    return Packed(calls, products, singles)
