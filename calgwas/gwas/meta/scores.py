"""The pooled test of any weighted sum of some variants' doses, from each cohort's scores and their covariance."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.genes.sums import Sums
from calgwas.gwas.meta.variants import log_p_of
from calgwas.gwas.score.effect import towards_least_squares
from calgwas.kernels.meta.tails import refine_cases, refine_quantity
from calgwas.kernels.scan import firth, layout
from calgwas.kernels.scan.cases import make_groups
from calgwas.kernels.scan.refine import TAIL_Z
from calgwas.kernels.scan.tails import Tables

LEAST_REMAINDER = 1e-3  # of a sum's variance: with less, its variants cancel, and rounding is all that is left


class Share(NamedTuple):
    """One cohort's, of a gene."""

    sums: Sums
    variant: NDArray  # for each of its scores
    sign: NDArray  # -1 where it counts the variant's other allele
    minor_sign: NDArray  # -1 where the allele that it counts is its commoner one
    n: int


class Draws(NamedTuple):
    """A cohort's carriers of a sum, in groups, and last the other samples. A draw has a variance of 1."""

    size: NDArray
    step: NDArray  # what a draw is multiplied by
    risk: NDArray
    residuals: NDArray


class PooledScores:
    """Of some sums. `weights` is (sums, variants)."""

    def __init__(self, shares: Sequence[Share], weights: NDArray, family: str) -> None:
        self.family, self.shares, count = family, [one for one in shares if one.sums.variance.any()], len(weights)
        self.statistic, self.information, plain = np.zeros((3, count))
        self.covariance, self.overlap = np.zeros((2, count, count))
        self._weights, self._images = list[NDArray](), list[NDArray]()
        for sums, variant, sign, _, _ in self.shares:
            # On the scale of information, a cohort counts for as much as it knows, whatever its residuals' units.
            own, scale = weights[:, variant] * sign, sums.information.sum() / sums.variance.sum()
            self.statistic += scale * own @ sums.score
            self._weights.append(weighted := scale * own * np.sqrt(sums.variance))
            self._images.append(images := weighted.astype(np.float32) @ sums.correlation)
            self.covariance += images @ weighted.T
            plain += np.vecdot(weighted, weighted)
            reached, shared = own * np.sqrt(sums.information), scale * own * np.sqrt(sums.squares)
            self.information += scale * np.vecdot(reached.astype(np.float32) @ sums.correlation, reached)
            self.overlap += shared.astype(np.float32) @ sums.overlap @ shared.T
        self.is_tested = (self.covariance.diagonal() > LEAST_REMAINDER * plain) & (self.information > 0)

    def test(self) -> tuple[NDArray, NDArray]:
        """Each sum's figures, as the scan's kernel gives them; and its normal score."""
        tested, effects = self.is_tested, np.full((len(self.statistic), layout.LOG_P + 1), np.nan)
        deviation, information = (
            np.where(tested, one, np.nan) for one in (self.covariance.diagonal(), self.information)
        )
        z, beta, error = (
            self.statistic / np.sqrt(deviation),
            self.statistic / information,
            np.sqrt(deviation) / information,
        )
        for index in np.flatnonzero(np.abs(z) > TAIL_Z).tolist():
            draws = [one for at in range(len(self.shares)) if (one := self._draws(at, index))]
            if self.family == "quantitative":
                z[index] = _of_a_quantity(z[index], draws)
            else:
                z[index], shrinking = _of_cases(z[index], draws, self.family == "time")
                beta[index] *= shrinking
            error[index] = beta[index] / z[index]
        effects[:, layout.STATUS] = np.where(tested, layout.TESTED, layout.MONOMORPHIC)
        effects[:, layout.BETA], effects[:, layout.ERROR], effects[:, layout.LOG_P] = beta, error, log_p_of(z)
        return effects, z

    def _draws(self, cohort: int, index: int) -> Draws | None:
        """Carriers of linked variants are fewer than their copies, and each takes a larger step."""
        share, weighted = self.shares[cohort], self._weights[cohort][index]
        if not len(own := np.flatnonzero(weighted)):
            return None
        linked = np.maximum(self._images[cohort][index, own] / weighted[own], 1)
        count, risk = share.sums.draws[own] / linked, share.sums.risk[own]
        step = weighted[own] * share.minor_sign[own] * linked / np.sqrt(share.sums.draws[own])
        count = np.append(count, max(share.n - count.sum(), count.sum()))
        return Draws(
            count, np.append(step, 0), np.append(risk, np.average(risk, weights=count[:-1])), share.sums.residuals
        )


def _of_a_quantity(z: float, draws: list[Draws]) -> float:
    n_fixed, n_drawn = np.array([[len(one.size) for one in draws], [len(one.residuals) for one in draws]])
    fixed, drawn = np.zeros((len(draws), n_fixed.max(), 2)), np.zeros((len(draws), n_drawn.max(), 2))
    for at, (count, step, _, residuals) in enumerate(draws):
        chance = residuals[:, 0] / residuals[:, 0].sum()
        values = residuals[:, 1] - chance @ residuals[:, 1]
        fixed[at, : len(count)] = np.column_stack([count, step - np.average(step, weights=count)])
        drawn[at, : len(values)] = np.column_stack([chance, values / np.sqrt(chance @ values**2)])
    found = refine_quantity(z, Tables(fixed, n_fixed, drawn, n_drawn, np.zeros((2, 0), np.float32)))
    # As in a scan: a large effect passes for noise, in the cohorts that have its carriers.
    shares = np.array([one.size @ one.step**2 for one in draws])
    freedom = max(shares.sum() ** 2 / (shares**2 / [one.size.sum() for one in draws]).sum(), 2)
    left = max(1 - z**2 / freedom, LEAST_REMAINDER)
    return math.copysign(towards_least_squares(abs(found), z**2 / left, left, freedom)[0], z)


def _of_cases(z: float, draws: list[Draws], timed: bool) -> tuple[float, float]:
    """The corrected z; and the effect, over that of one step from the null."""
    count, risk = np.concatenate([one.size for one in draws]), np.concatenate([one.risk for one in draws])
    variances = [one.risk * (1 if timed else 1 - one.risk) for one in draws]
    doses = [one.step / np.sqrt(own) for one, own in zip(draws, variances, strict=True)]
    x = np.concatenate(
        [
            dose - np.average(dose, weights=one.size * own)
            for dose, one, own in zip(doses, draws, variances, strict=True)
        ]
    )
    x, variance = x / np.abs(x).max(), count * np.concatenate(variances)
    deviation, groups = float(np.sqrt(variance @ x**2)), make_groups(len(x))
    cases = np.clip(count * risk + z / deviation * x * variance, 0, count * np.maximum(risk, 1))
    groups.table[:, [firth.SIZE, firth.CASES, firth.X, firth.OFFSET]] = np.column_stack([count, cases, x, risk])
    found, slope = refine_cases(z, z * deviation, timed, groups)
    return found, slope * deviation / z if slope * z > 0 else 1.0
