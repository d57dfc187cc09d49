"""Choosing each trait's outcome model, from how related the samples are."""

from dataclasses import dataclass

from calgwas.gwas.ancestry.moments import KinshipMoments
from calgwas.gwas.method import Method
from calgwas.gwas.relatives.dense import MOST_SAMPLES_WHOLE
from calgwas.gwas.relatives.families import LARGE_FAMILIES, listed_relatedness, relatedness, with_whole_families
from calgwas.gwas.relatives.pairs import Pairs
from calgwas.gwas.traits import Trait

MANY_RELATIVES = 0.1  # a relatedness: past it, the ridge has more power than the folds


@dataclass(frozen=True)
class Choice:
    relatedness: float
    model: str  # folds, ridge or none
    is_dense: bool  # whether the listed pairs cannot describe the relatives well
    is_crowded: bool  # whether pairs would add nothing to the kinship
    was_asked: bool

    @property
    def uses_kinship(self) -> bool:
        return self.model == "ridge" and self.is_dense

    def model_of(self, trait: Trait) -> str:
        """Among separate families a disease keeps the folds: a ridge gains it little, and fails if relatives were
        recruited for being ill."""
        keeps_folds = self.model == "ridge" and trait.binary and not (self.is_dense or self.was_asked)
        return "folds" if keeps_folds else self.model

    def links(self, pairs: Pairs, n_samples: int, method: Method) -> Pairs:
        """The pairs that the scan sums over."""
        if self.model != "ridge":
            return pairs
        if method.weighs_samples or self.is_crowded:
            return Pairs.none()
        return pairs if self.is_dense else with_whole_families(pairs, n_samples)


def choose_model(moments: KinshipMoments, pairs: Pairs, asked: str, wants_score: bool = True) -> Choice:
    """Unless it `wants_score`, a study gets a polygenic part only if the pairs cannot describe its relatives."""
    n_samples, squares = len(moments.own), relatedness(pairs) ** 2
    listed = listed_relatedness(pairs, n_samples)
    # A diverse ancestry has the larger kinship, so its pairs add more to the relatedness.
    scales = moments.own[pairs.first] * moments.own[pairs.second] / moments.own.mean() ** 2
    unlisted = moments.relatedness - 3 * moments.relatedness_error - 1.5 * 2 * float(squares @ scales) / n_samples
    many = pairs.crowded or listed + max(unlisted, 0) >= MANY_RELATIVES
    was_asked = asked in ("folds", "ridge", "none")
    is_crowded = pairs.crowded or (listed > LARGE_FAMILIES and n_samples <= MOST_SAMPLES_WHOLE)
    is_dense = is_crowded or unlisted > MANY_RELATIVES
    model = asked if was_asked else "none" if not (wants_score or is_dense) else "ridge" if many else "folds"
    return Choice(max(moments.relatedness, listed, 0), model, is_dense, is_crowded, was_asked)
