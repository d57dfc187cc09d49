"""What pooling needs of one cohort's gene: each variant's score, the scores' covariance, and enough for a tail."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.genes.gene import NUMBERS_PER_TREATMENT, Variant
from calgwas.gwas.genes.scanning import scan_treatments
from calgwas.gwas.genes.treatments import largest_dose
from calgwas.gwas.score.covariance import ROWS_AT_ONCE, Contrasts
from calgwas.gwas.score.setting import Setting
from calgwas.kernels.dosages import NO_DOSAGE, PER_COPY, rows_of_dosages
from calgwas.kernels.scan import layout

LEAST_REMAINDER = 1e-3  # of a variant's variance: with less, the covariates explain it
STORED_BEYOND = 5  # times the highest bin: so a variant of one cohort in five, all of one size, is not lost


class Sums(NamedTuple):
    """Of one trait, for each variant's effect allele. A variant that cannot be tested has no variance."""

    score: NDArray  # U
    variance: NDArray
    information: NDArray  # what an effect of 1 adds to U
    squares: NDArray  # Σ x²r², over the carriers
    draws: NDArray  # the number of like, unrelated carriers who would skew U as much
    risk: NDArray  # theirs, or their expected events
    measured_copies: NDArray  # (variants, 2) of each allele, in the samples that have the trait
    residuals: NDArray  # (bins, 2) the count and the mean of a quantitative trait's standardised residuals
    correlation: NDArray
    overlap: NDArray  # the same of the products behind `squares`


def bytes_for_sums(count: int, setting: Setting) -> int:
    numbers = count * (4 * count + NUMBERS_PER_TREATMENT + 3 * min(count, ROWS_AT_ONCE))
    return 8 * (numbers + count * 2 * len(setting.cells.samples) * (setting.fit.dense is not None))


def gene_sums(variants: Sequence[Variant], setting: Setting) -> Iterator[Sums]:
    """For each trait. The variants that a test would collapse have the strata of all such variants together."""
    carried, is_rarest = [one.carried for one in variants], np.array([one.tested is None for one in variants])
    rarest = [one.carried for one in variants if one.tested is None]
    union = scan_treatments(rows_of_dosages(largest_dose(rarest, True, setting)[None]), setting) if rarest else []
    tested = [one.tested or union[0] for one in variants]
    contrasts, sign = (
        Contrasts(carried, np.array([one.strata for one in tested]), setting),
        [1 - 2 * one.flipped for one in carried],
    )
    for trait in range(len(setting.traits)):
        centred = contrasts.centred(traits := slice(trait, trait + 1))
        covariance, carriers = contrasts.covariance(traits, centred)[0], _Carriers(contrasts, trait, centred.root[0])
        scores = np.array([one.scores[trait] for one in tested])
        per_variance = (
            scores[:, layout.INFORMATION] / scores[:, layout.SCORE_VARIANCE] / setting.design.traits.effect_scale[trait]
        )
        is_tested = (
            (covariance.diagonal() > LEAST_REMAINDER * carriers.dispersed)
            & (carriers.dispersed > 0)
            & (per_variance > 0)
        )
        variance = np.where(is_tested, covariance.diagonal(), 0)
        draws, risk, centring = carriers.tail(variance, is_rarest)
        contrasts.add_overlap(trait, 1.0 * is_tested, overlap := np.zeros(covariance.shape))
        yield Sums(
            np.where(is_tested, centred.score[0] * sign, 0),
            variance,
            np.where(is_tested, variance * per_variance * centring, 0),
            squares := overlap.diagonal().copy(),
            draws,
            risk,
            carriers.copies(np.array(sign) < 0),
            _residuals(setting.design.tails.histogram[trait]),
            _normalised(covariance, variance, sign),
            _normalised(overlap, squares, sign),
        )


def _normalised(products: NDArray, diagonal: NDArray, sign: list[int]) -> NDArray:
    scale = sign / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    products *= scale
    products *= scale[:, None]
    return products


def _residuals(histograms: NDArray) -> NDArray:
    count, total = histograms.sum(axis=0, dtype=float).T
    return np.column_stack([count, total / count.clip(1)])[count > 0]


class _Carriers:
    """Sums over each variant's carriers who have one trait."""

    def __init__(self, contrasts: Contrasts, trait: int, roots: NDArray) -> None:
        (start, self.sample, dosage), self.setting, self.trait = contrasts.lists, contrasts.setting, trait
        self.owner, self.is_called = np.repeat(np.arange(len(roots)), np.diff(start)), dosage != NO_DOSAGE
        self.count, self.dose = len(roots), dosage * self.is_called / PER_COPY
        self.spread = self.dose**2 * self.setting.column(trait, layout.VARIANCE)[self.sample]
        cells = self.setting.design.samples.cell_of[self.sample]
        self.dispersed = self._sum(self.spread * roots[self.owner, cells] ** 2)

    def _sum(self, values: NDArray) -> NDArray:
        return np.bincount(self.owner, values, self.count)

    def copies(self, flipped: NDArray) -> NDArray:
        samples = self.setting.design.samples
        alleles = self.setting.column(self.trait, layout.MARK) * samples.ploidy[samples.cell_of]
        minor, uncalled = (self._sum(alleles[self.sample] * share) for share in (self.dose / 2, ~self.is_called))
        both = np.column_stack([minor, alleles.sum(dtype=float) - uncalled - minor])
        return np.where(flipped[:, None], both[:, ::-1], both)

    @np.errstate(divide="ignore", invalid="ignore")
    def tail(self, variance: NDArray, is_rarest: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The draws and their risk; and the factor on the information, once risks are centred in the strata."""
        family, plain = self.setting.design.traits.family[self.trait], self._sum(self.spread)
        squares, risk, centring = self.spread, np.zeros(self.count), np.ones(self.count)
        if family != layout.QUANTITATIVE:
            squares, centring = self.dose**2 * (self.spread > 0), self.dispersed / plain
            risk = (
                centring
                * self._sum(squares * np.abs(self.setting.design.tails.risk[self.trait, self.sample]))
                / self._sum(squares)
            )
            risk = risk.clip(1e-9, 1 - 1e-6 if family == layout.DISEASE else None)
            centring[is_rarest] = self.dispersed[is_rarest].sum() / plain[is_rarest].sum()
        clustering = np.maximum(variance / self.dispersed, 1)  # see `kernels.scan.refine`, on relatives
        draws = self._sum(squares) ** 3 / self._sum(squares**1.5) ** 2 * clustering / (2 * clustering - 1) ** 2
        return np.where(variance > 0, draws, 0), np.where(variance > 0, risk, 0), np.nan_to_num(centring)
