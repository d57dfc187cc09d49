"""Variants sample by sample: their doses, their propensities and their strata."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.method import DOSES, Method
from calgwas.gwas.propensity.calibration import expit, logit
from calgwas.gwas.propensity.features import VariantFeatures
from calgwas.gwas.propensity.models import SampleModel
from calgwas.gwas.score.setting import Setting
from calgwas.gwas.score.statistic import Estimates, run_kernel
from calgwas.kernels.dosages import NO_DOSAGE, PER_COPY, Rows
from calgwas.kernels.packed import unpack
from calgwas.kernels.sample_models import rank_rows
from calgwas.kernels.scan import layout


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
        return self._by_sample(layout.STRATUM_WEIGHT, np.float32)


def inspect_variants(rows: Rows, positions: NDArray, setting: Setting, test: bool = True) -> Inspection:
    targets, top = find_targets(rows, positions, setting), max(DOSES[setting.fit.method.coding])
    out = run_kernel(rows, setting, given=targets.given, test=test, trace=True)
    return Inspection(Estimates.of(out), targets, out.propensities, setting.design.samples.cell_of, top)


def find_targets(rows: Rows, positions: NDArray, setting: Setting) -> Targets:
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
    if not rows.has_dosages:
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
    components = fit.ancestry.components(setting.group)[:, samples]
    return SampleModel(components, draw_folds(len(fit.sex), fit.method)[samples], fit.method)


@lru_cache(maxsize=2)
def _model_on_variants(features: VariantFeatures, samples: bytes, n_samples: int, method: Method) -> SampleModel:
    """All groups share it, and what it has factorised."""
    chosen = np.frombuffer(samples, np.int64)
    return SampleModel(features.copies(chosen), draw_folds(n_samples, method)[chosen], method)


def draw_folds(n_samples: int, method: Method) -> NDArray:
    return method.rng("folds").permutation(n_samples) % method.folds
