"""A fit: all that the scan needs from the whole genome."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.cohort import Cohort
from calgwas.gwas.null.cross_fit.model import CrossFit
from calgwas.gwas.null.mixed.model import Mixed
from calgwas.gwas.null.model import FixedTerms, NullModel
from calgwas.gwas.relatives.dense import DenseKinship
from calgwas.gwas.relatives.pairs import Pairs
from calgwas.gwas.traits import Trait

TRAITS_AT_ONCE = 12
Outcome = CrossFit | Mixed


@dataclass(frozen=True, eq=False)
class Baseline:
    """For one set of traits. Vectors cover their samples: factors, or the kinship's eigenvectors."""

    vectors: NDArray
    values: NDArray  # the eigenvalues; none for factors


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(Cohort):
    traits: list[Trait]
    outcomes: list[Outcome]  # none for a baseline
    baselines: tuple[Baseline, ...] = ()  # one for each set of traits
    links: Pairs = field(default_factory=Pairs.none)  # the pairs that the scan sums over
    dense: DenseKinship | None = None

    @staticmethod
    def of(cohort: Cohort, traits: list[Trait], outcomes: list[Outcome], **further: Any) -> "Fit":
        shared = {one.name: getattr(cohort, one.name) for one in fields(Cohort)}
        return Fit(traits=traits, outcomes=outcomes, **shared, **further)

    def null_models(self, indices: list[int], terms: FixedTerms, group: int) -> Iterator[NullModel]:
        """Several traits share one pass over the covariates."""
        for some in (indices[at : at + TRAITS_AT_ONCE] for at in range(0, len(indices), TRAITS_AT_ONCE)):
            outcomes, count = [self.outcomes[index] for index in some], len(terms.covariates)
            slopes = [one.covariate_slopes(group, count) for one in outcomes if isinstance(one, CrossFit)]
            by_covariates = iter(np.reshape(slopes, (len(slopes), count)) @ terms.covariates)
            for index, outcome in zip(some, outcomes, strict=True):
                if isinstance(outcome, Mixed):
                    yield outcome.null_model(self.traits[index], terms, group, self.links, self.dense)
                else:
                    yield outcome.null_model(self.traits[index], terms, group, next(by_covariates))

    def baseline_of(self, trait: int) -> Baseline:
        return next(found for found, traits in zip(self.baselines, self.trait_sets(), strict=True) if trait in traits)

    def trait_sets(self) -> list[list[int]]:
        """The traits that have the same samples."""
        return sets_of_traits(self.traits)

    def scanned_together(self) -> list[list[int]]:
        return self.trait_sets() if self.method.takes_sets_apart else [list(range(len(self.traits)))]

    def only(self, traits: list[int]) -> "Fit":
        """With some of its traits. The strata stay those of all samples, so their tables do not change."""
        chosen = replace(self, traits=[self.traits[index] for index in traits])
        outcomes = [self.outcomes[index] for index in traits if self.outcomes]
        baselines = tuple(self.baseline_of(traits[some[0]]) for some in chosen.trait_sets() if self.baselines)
        return replace(chosen, outcomes=outcomes, baselines=baselines)


def sets_of_traits(traits: list[Trait]) -> list[list[int]]:
    sets: dict[bytes, list[int]] = {}
    for index, trait in enumerate(traits):
        sets.setdefault(trait.measured.tobytes(), []).append(index)
    return list(sets.values())
