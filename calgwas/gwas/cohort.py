"""What all traits of a fit share. It is enough to give a variant its propensities."""

from dataclasses import dataclass, field

from numpy.typing import NDArray

from calgwas.gwas.ancestry.components import Ancestry
from calgwas.gwas.chromosomes import Groups
from calgwas.gwas.exposure import Exposure
from calgwas.gwas.method import Method
from calgwas.gwas.propensity.features import VariantFeatures
from calgwas.gwas.relatives.pairs import Pairs


@dataclass(frozen=True, eq=False, kw_only=True)
class Cohort:
    method: Method
    n_autosomes: int
    groups: Groups
    sex: NDArray  # (samples,)
    covariates: NDArray  # (covariates, samples)
    ancestry: Ancestry
    features: VariantFeatures | None = None
    pairs: Pairs = field(default_factory=Pairs.none)
    exposure: Exposure | None = None  # the covariate whose interactions are tested
