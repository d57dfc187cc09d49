"""What the one score says of a locus.

A score describes the likelihood only near the null model, and a large effect lies far from it. So the strongest
variants, the anchors, join the covariates one by one, and every other variant is tested given them.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from calgwas.errors import TraitError
from calgwas.gwas.conditioning import NEIGHBOURS, conditioned_outcome, filled_from
from calgwas.gwas.finemap.linkage import Linkage, Projection, Read, in_pieces
from calgwas.gwas.finemap.susie import Evidence
from calgwas.gwas.fit import Fit
from calgwas.gwas.linear import intercept, orthonormal, project_out
from calgwas.gwas.scan import estimate_variants
from calgwas.gwas.score.inspection import read_doses
from calgwas.gwas.score.setting import Setting
from calgwas.gwas.score.statistic import Estimates
from calgwas.kernels.scan.layout import BETA, ERROR, LOG_P, MARK, WEIGHT

ANCHOR_LOG_P = np.log(1e-5)
LEAST_REMAINDER = 1e-5  # of a variant's variance: under it, rounding is all that the anchors leave
Some = tuple[int, ...]


class Locus:
    """Of one trait. `arrange` makes the setting of a fit that has only that trait."""

    def __init__(self, read: Read, count: int, fit: Fit, arrange: Callable[[Fit], Setting]) -> None:
        self.read, self.everyone, self.arrange, self.setting = read, np.arange(count), arrange, arrange(fit)
        self._doses, self._effects = dict[int, NDArray](), dict[tuple[int, frozenset[int]], NDArray]()
        self.alone = self._test(self.everyone, (), self.setting)

    def evidence(self, most_anchors: int) -> tuple[Evidence, NDArray]:
        """And the variance of each dose, off the fixed terms."""
        anchors, given, effects = self._find_anchors(most_anchors)
        linkage = Linkage(self.read, len(self.everyone), self.setting, given, self._doses_of(anchors))
        is_tested = self.alone.effects[:, 0, ERROR] > 0
        has_remainder = is_tested & (effects[:, ERROR] > 0) & (linkage.share_left > LEAST_REMAINDER)
        has_remainder[list(anchors)] = False
        z, root = np.zeros((2, len(effects)))
        root[has_remainder] = 1 / effects[has_remainder, ERROR]
        z[has_remainder] = effects[has_remainder, BETA] * root[has_remainder]

        joint = np.reshape([self.effect(one, anchors) for one in anchors], (-1, effects.shape[1]))
        covariance = np.linalg.pinv(linkage.among_anchors)
        scale = np.nan_to_num(np.sqrt(covariance.diagonal()) / joint[:, ERROR])
        slopes = linkage.on_anchors * is_tested[:, None]
        images = slopes @ (linkage.among_anchors * scale * scale[:, None])
        information = np.vecdot(images, slopes) + root**2
        inverse = np.divide(1, np.sqrt(information.clip(0)), np.zeros(len(root)), where=information > 0)

        def correlations(some: NDArray) -> NDArray:
            rows = linkage.of_remainders(some)
            for row, index in zip(rows, some, strict=True):
                row[:] = (row * root * root[index] + slopes @ images[index]) * inverse * inverse[index]
            return rows

        score = images @ np.nan_to_num(joint[:, BETA]) + z * root
        return Evidence(score, information, correlations), linkage.dose_variance

    def effect(self, variant: int, among: Some) -> NDArray:
        """Its figures given the others, as `--condition` gives them."""
        others = tuple(one for one in among if one != variant)
        if not others:
            return self.alone.effects[variant, 0]
        if (key := (variant, frozenset(others))) not in self._effects:
            self._effects[key] = np.full(self.alone.effects.shape[2], np.nan)
            with suppress(TraitError):
                self._effects[key] = self._test(np.array([variant]), others, self._given(others)).effects[0, 0]
        return self._effects[key]

    @cached_property
    def trait_variance(self) -> float:
        """Off the fixed terms."""
        setting, terms = self.setting, self.setting.design.terms
        used = setting.column(0, MARK) > 0
        values = setting.fit.traits[0].values[setting.cells.samples[used]]
        basis = orthonormal(np.vstack([intercept(len(values)), terms.rows[used, : terms.size].T]), tolerance=1e-3)
        return float((project_out(values, basis) ** 2).sum() / max(len(values) - len(basis), 1))

    def _find_anchors(self, most: int) -> tuple[Some, Setting, NDArray]:
        """With the setting that is given them, and all variants' figures in it."""
        anchors: Some = ()
        given, effects = self.setting, self.alone.effects[:, 0]
        while len(anchors) < most:
            log_p = np.nan_to_num(effects[:, LOG_P])
            log_p[list(anchors)] = 0
            if log_p[best := int(log_p.argmin())] > ANCHOR_LOG_P:
                break
            try:
                given = self._given((*anchors, best))
            except TraitError:  # nothing of the trait would be left
                break
            self._effects[best, frozenset(anchors)] = effects[best]
            anchors += (best,)
            effects = self._test(self.everyone, anchors, given).effects[:, 0]
        return anchors, given, effects

    def _given(self, variants: Some) -> Setting:
        fit, doses = self.setting.fit, self._doses_of(variants)
        added = np.zeros((len(doses), len(fit.sex)), fit.covariates.dtype)
        added[:, self.setting.cells.samples] = (doses - doses.mean(axis=1, keepdims=True)) / doses.std(1, keepdims=True)
        fit = replace(fit, covariates=np.vstack([fit.covariates, added]))
        return self.arrange(replace(fit, outcomes=[conditioned_outcome(fit, 0)]))

    def _test(self, variants: NDArray, conditions: Some, setting: Setting) -> Estimates:
        pieces = self.read(variants)
        if conditions and setting.fit.dense is not None:  # the mean, for a missing call, would unlink near copies
            projection = Projection(self.setting, self._doses_of(conditions), setting.column(0, WEIGHT))
            pieces = (projection.filled(rows) for _, rows in in_pieces(self.read, variants, setting))
        return Estimates.joined([estimate_variants(rows, np.zeros(len(rows), int), setting) for rows in pieces])

    def _doses_of(self, variants: Some) -> NDArray:
        """With each missing call filled from the neighbours."""
        for variant in set(variants) - self._doses.keys():
            doses = self._read_doses(np.array([variant]))[0]
            if np.isnan(doses).any():
                near = self.everyone[max(variant - NEIGHBOURS, 0) : variant + NEIGHBOURS + 1]
                doses = filled_from(doses, self._read_doses(near) * (near != variant)[:, None])
            self._doses[variant] = doses
        return np.reshape([self._doses[one] for one in variants], (-1, len(self.setting.cells.samples)))

    def _read_doses(self, variants: NDArray) -> NDArray:
        return np.concatenate([read_doses(rows, self.setting) for rows in self.read(variants)])


def variance_explained(beta: NDArray, dose_variance: NDArray, trait_variance: float, kind: str) -> NDArray:
    """A disease and a time have a latent trait, whose noise is logistic or of an extreme value."""
    own = beta**2 * dose_variance
    if kind == "quantitative":
        return np.minimum(own / trait_variance, 1)
    return own / (np.nansum(own) + np.pi**2 / (3 if kind == "disease" else 6))
