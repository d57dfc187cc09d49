"""A mixed model's residuals, and the null model that they give."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.linear import orthonormal
from calgwas.gwas.null.mixed.subset import FamilyMatrix, take_out
from calgwas.gwas.null.model import (
    ByGroup,
    FixedTerms,
    Genetics,
    NullModel,
    absent,
    covariate_basis,
    of_group,
    tested_part,
)
from calgwas.gwas.null.regression import regression_of
from calgwas.gwas.relatives.dense import DenseKinship, MixedModel, Precision
from calgwas.gwas.relatives.pairs import Pairs
from calgwas.gwas.traits import Trait

BY_SAMPLE = ("root", "variances", "diagonal", "leads")
SMALLEST_REMAINDER = 1e-4  # of an added covariate; with less, the model had it as a fixed effect already


@dataclass(frozen=True)
class Mixed:
    """Arrays cover the trait's samples, and are empty where they do not apply. P is the inverse covariance."""

    residuals: ByGroup  # P times the trait
    root: NDArray  # of each sample's weight in the model
    n_covariates: int  # that it was fitted with
    variance_ratio: float
    attenuation: float
    risks: ByGroup = absent()  # of a disease, or the expected events, given the fixed terms alone
    variances: NDArray = absent()  # of a quantitative trait's residuals, over P's diagonal
    diagonal: NDArray = absent()  # of P, over its mean
    pair_covariance: NDArray = absent()
    pair_precision: NDArray = absent()
    # With a dense kinship, the scan finds P from these.
    genetic: float = 0.0
    noise: float = 1.0
    has_components: bool = True  # among its fixed effects
    leads: NDArray = absent()  # variants that an older fit has as fixed effects of the other groups
    lead_groups: NDArray = absent()
    genetics: Genetics = Genetics()

    def null_model(
        self, trait: Trait, terms: FixedTerms, group: int, links: Pairs, dense: DenseKinship | None
    ) -> NullModel:
        own, model = self.among_tested(trait, terms, group, dense)
        if model is not self:
            return _padded(model.null_model(own, terms, group, links, dense), own.measured[trait.measured])
        if dense is None and len(self.pair_precision) and not terms.tested[trait.measured].all():
            return self._without_untested(trait, terms, group, links)._null_model(trait, terms, group, links, dense)
        return self._null_model(trait, terms, group, links, dense)

    def _null_model(
        self, trait: Trait, terms: FixedTerms, group: int, links: Pairs, dense: DenseKinship | None
    ) -> NullModel:
        residual, risk = of_group(self.residuals, group), of_group(self.risks, group) if trait.binary else None
        if self._differs(trait, terms):
            residual, risk = self._given_more(trait, terms, group, self._reach(trait, terms, group, links, dense))
        diagonal = self.diagonal if len(self.diagonal) else None
        if risk is not None:
            variance = weight = _product(trait.variances(risk), diagonal)
        else:
            variance = _product(self.variances if len(self.variances) else None, diagonal)
            weight = _product(self.root**2 if np.ptp(self.root) else None, diagonal)
        ratio, pairs = self.variance_ratio, (self.pair_covariance, self.pair_precision)
        return NullModel(residual, variance, weight, risk, ratio, self.attenuation, 1.0, *pairs)

    def _differs(self, trait: Trait, terms: FixedTerms) -> bool:
        """Whether the scan has other covariates or samples than the fit had."""
        return len(terms.covariates) > self.n_covariates or not terms.tested[trait.measured].all()

    def among_tested(
        self, trait: Trait, terms: FixedTerms, group: int, dense: DenseKinship | None
    ) -> tuple[Trait, "Mixed"]:
        """With the whole kinship at hand, the model is solved again for the scan's own samples and covariates."""
        if dense is None or not dense.is_whole or not self._differs(trait, terms):
            return trait, self
        own, kept = tested_part(trait, terms)
        if not terms.tested[own.measured].all():  # too few are tested to bear a model of their own
            return trait, self
        arrays = {name: rows[..., kept] for name in BY_SAMPLE if len(rows := getattr(self, name))}
        model = replace(self, n_covariates=len(terms.covariates), **arrays)
        values = own.values[own.measured]
        errors, risks = model.root**2 * (values - values.mean()), self.risks
        if own.binary:
            regression = regression_of(own, terms.covariates[:, own.measured])
            risks = regression.fit(terms.components[:, own.measured])[1][None]
            errors = values - risks[0]
        precision = model.precision(own, terms, group, dense, as_fitted=False)
        residuals = model.root * precision.times((self.attenuation * errors / model.root).astype(np.float32)[None])
        return own, replace(model, residuals=residuals, risks=risks)

    def _without_untested(self, trait: Trait, terms: FixedTerms, group: int, links: Pairs) -> "Mixed":
        """Among separate families."""
        measured, noise = (
            trait.measured,
            1.0 if trait.binary else (self.variances if len(self.variances) else 1) / self.root**2,
        )
        residual, diagonal, variance = np.ones((3, len(measured)))
        residual[measured] = of_group(self.residuals, group) / self.root
        diagonal[measured] = self.diagonal
        variance[measured] = self.diagonal * noise
        precision = FamilyMatrix(diagonal, self.pair_precision.astype(np.float64))
        covariance = FamilyMatrix(variance, self.pair_covariance / np.float64(self.variance_ratio))
        take_out(measured & ~terms.tested, links, residual, precision, covariance)
        return replace(
            self,
            residuals=(self.root * residual[measured])[None],
            diagonal=diagonal[measured],
            variances=self.variances if trait.binary else (variance / diagonal)[measured] * self.root**2,
            pair_precision=precision.correlations,
            pair_covariance=covariance.correlations * self.variance_ratio,
        )

    def precision(self, trait: Trait, terms: FixedTerms, group: int, dense: DenseKinship, as_fitted: bool) -> Precision:
        """P without a group: off the covariates that it was fitted with, or else all of them."""
        covariates = _all_covariates(trait, terms)[: self.n_covariates if as_fitted else None]
        leads = self.leads.reshape(-1, len(self.root))[self.lead_groups != group]
        fixed = np.concatenate([self._fixed(covariate_basis(covariates), trait, terms), leads])
        model = MixedModel(trait.measured, self.root, self.genetic, self.noise)
        return Precision(dense, group, model, self.root * fixed)

    def _fixed(self, covariates: NDArray, trait: Trait, terms: FixedTerms) -> NDArray:
        components = terms.components[: None if self.has_components else 0, trait.measured]
        return np.concatenate([np.ones((1, len(self.root))), covariates, components])

    def _given_more(
        self, trait: Trait, terms: FixedTerms, group: int, reach: Callable[[NDArray], NDArray]
    ) -> tuple[NDArray, NDArray | None]:
        """The residuals and the risks, once the scan's further covariates are fixed effects too."""
        residual, risk, weight = of_group(self.residuals, group), None, self.root**2
        covariates = _all_covariates(trait, terms)
        if trait.binary:
            risk = regression_of(trait, covariates).fit(terms.components[:, trait.measured])[1]
            residual = residual + reach((of_group(self.risks, group) - risk)[None])[0]
            weight = np.maximum(trait.variances(risk) / trait.variances(risk).mean(), 1e-3)
        fixed = orthonormal(np.sqrt(weight) * self._fixed(covariates, trait, terms)) / np.sqrt(weight)
        images = reach(fixed * weight)
        left, values, right = np.linalg.svd(fixed @ images.T)
        values = np.where(values > SMALLEST_REMAINDER * self.attenuation, values, np.inf)
        return (residual - (left.T @ (fixed @ residual) / values) @ right @ images).astype(np.float32), risk

    def _reach(
        self, trait: Trait, terms: FixedTerms, group: int, links: Pairs, dense: DenseKinship | None
    ) -> Callable[[NDArray], NDArray]:
        """What changes of the weighted trait, as rows, do to its residual."""
        root, measured = self.root, trait.measured
        if dense is not None:
            precision = self.precision(trait, terms, group, dense, as_fitted=True)
            return lambda changes: self.attenuation * root * precision.times((changes / root).astype(np.float32))
        if not len(self.diagonal):
            return lambda changes: self.attenuation * changes
        both, among = measured[links.first] & measured[links.second], np.cumsum(measured) - 1
        first, second = among[links.first[both]], among[links.second[both]]
        ends, others = np.r_[first, second], np.r_[second, first]
        weights, scale = np.tile(self.pair_precision[both], 2), np.sqrt(self.diagonal)

        def in_families(changes: NDArray) -> NDArray:
            own = changes * scale / root
            shared = np.array([np.bincount(ends, weights * row[others], len(root)) for row in own])
            return self.attenuation * root * scale * (own + shared)

        return in_families


def _all_covariates(trait: Trait, terms: FixedTerms) -> NDArray:
    """Over the trait's samples. Those that are not tested get a mean of their own."""
    covariates, tested = terms.covariates.compress(trait.measured, axis=1), terms.tested[trait.measured]
    return np.vstack([covariates, tested]) if tested.any() and not tested.all() else covariates


def _padded(null: NullModel, kept: NDArray) -> NullModel:
    """Over all of the trait's samples. Those that are not kept get the first one's figures, which nothing reads."""
    source = np.where(kept, np.cumsum(kept) - 1, 0)
    variance, weight, risk = (None if one is None else one[source] for one in (null.variance, null.weight, null.risk))
    weight = variance if null.weight is null.variance else weight
    return replace(null, residual=null.residual[source], variance=variance, weight=weight, risk=risk)


def _product(first: NDArray | None, second: NDArray | None) -> NDArray | None:
    return first if second is None else second if first is None else first * second
