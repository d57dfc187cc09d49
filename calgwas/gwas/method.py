"""The choices that a fit fixes. The command line reads them before it loads NumPy."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

from calgwas.errors import CalgwasError

if TYPE_CHECKING:
    from numpy.random import Generator

# The treatment of each .bed code: two copies of the effect allele, missing, one copy, none.
DOSES = {"additive": (2.0, 0.0, 1.0, 0.0), "dominant": (1.0, 0.0, 1.0, 0.0), "recessive": (1.0, 0.0, 0.0, 0.0)}
CHOICES = {
    "propensity": ("nb", "logistic", "mlp", "forest", "adaboost"),
    "features": ("pcs", "snps"),
    "calibration": ("isotonic", "sigmoid", "none"),
    "estimator": ("aipw", "iptw"),
    "estimand": ("overlap", "ate"),
    "weights": ("stabilised", "ht"),
    "outcome_model": ("mixed", "folds", "ridge", "none", "arms"),
    "coding": tuple(DOSES),
    "baseline": ("none", "naive", "pca", "fa", "lmm"),
}
MOST_PCS = 200
USUAL_PCS = 10  # of a baseline, and of a first look at the ancestry
_FOR_BASELINES = ("baseline", "coding", "pcs", "seed")


@dataclass(frozen=True)
class Method:
    propensity: str = "nb"
    features: str = "pcs"
    calibration: str = "isotonic"
    estimator: str = "aipw"
    estimand: str = "overlap"
    weights: str = "stabilised"
    outcome_model: str = "mixed"
    coding: str = "additive"
    baseline: str = "none"
    trim: float = 0.01
    folds: int = 5
    pcs: int | None = None  # as many as are found
    seed: int = 1
    precision_weights: bool = False

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in choices:
                raise CalgwasError(f"{name} is {getattr(self, name)!r}. Choose from: {', '.join(choices)}.")
        if not (0 <= self.trim < 0.5 and self.folds >= 1 and 0 <= (self.pcs or 0) <= MOST_PCS and self.seed >= 0):
            raise CalgwasError(f"give trim in [0, 0.5), folds from 1, pcs from 0 to {MOST_PCS}, and a seed from 0.")

    def check_combination(self) -> None:
        """Refuse choices that contradict each other, or that would have no effect."""
        changed = [field.name for field in fields(self) if getattr(self, field.name) != field.default]
        unused = [name.replace("_", "-") for name in changed if name not in _FOR_BASELINES]
        refusals = [
            (self.is_baseline and unused, f"--baseline has no propensity, so --{unused and unused[0]} does not apply."),
            (
                self.weights == "ht" and self.estimand == "overlap",
                "Horvitz-Thompson weights estimate the ATE: overlap weights have no known total. Add --estimand ate.",
            ),
            (
                "trim" in changed and self.estimand == "overlap",
                "--trim bounds the ATE's weights, and overlap weights need no bound. Add --estimand ate.",
            ),
            (
                "folds" in changed and not self.fits_samples,
                "on the components, nb and logistic leave out one cell at a time, and have no --folds. "
                "Add --features snps, or choose another --propensity.",
            ),
            (
                self.outcome_model != "mixed" and self.estimator == "iptw",
                "IPTW has no outcome model. Drop --outcome-model, or use --estimator aipw.",
            ),
            (
                self.pcs == 0 and (self.baseline in ("pca", "fa") or (self.is_slow and self.features == "pcs")),
                "this method predicts from the components, and --pcs 0 leaves it none.",
            ),
            (
                self.precision_weights and not self.is_regression,
                "the ATE and the paper's estimators weigh samples as they define, so --precision-weights does not "
                "apply.",
            ),
        ]
        for applies, reason in refusals:
            if applies:
                raise CalgwasError(reason)

    @property
    def is_baseline(self) -> bool:
        return self.baseline != "none"

    @property
    def given_pcs(self) -> int | None:
        """None if their number is to be found. The baselines and scikit-learn's models always need some."""
        needs_some = self.is_baseline or (self.is_slow and self.features == "pcs")
        return USUAL_PCS if self.pcs is None and needs_some else self.pcs

    @property
    def is_papers(self) -> bool:
        """Whether the test is one of the paper's, and not the score test in strata of cells."""
        return self.is_baseline or self.fits_samples or self.weighs_samples or self.uses_plain_trait

    @property
    def is_slow(self) -> bool:
        """Whether scikit-learn fits each variant's propensity."""
        return self.propensity not in ("nb", "logistic")

    @property
    def fits_samples(self) -> bool:
        """Whether the propensity is fitted on samples, and not on cells."""
        return self.features == "snps" or self.is_slow

    @property
    def weighs_samples(self) -> bool:
        """Whether the estimate is made from each sample's weight, and not from strata."""
        return self.calibration != "isotonic" or self.weights == "ht" or self.outcome_model == "arms"

    @property
    def is_regression(self) -> bool:
        """Whether beta is a regression's slope. The ATE and the paper's estimators weigh as they define."""
        return self.estimand == "overlap" and not (self.weighs_samples or self.uses_plain_trait)

    @property
    def takes_sets_apart(self) -> bool:
        """Traits share a variant's strata, whichever samples they have. Without strata, they must have the same."""
        return self.is_baseline or self.weighs_samples

    @property
    def uses_plain_trait(self) -> bool:
        """Whether beta comes from the trait less its covariates, and not from the mixed model's residual."""
        return self.estimator == "iptw" or self.outcome_model == "arms"

    def rng(self, purpose: str) -> "Generator":
        """A stream for each purpose, so that one step's draws never shift another's."""
        from numpy.random import default_rng

        return default_rng([self.seed, *purpose.encode()])
