"""What a fit is asked to do."""

from dataclasses import dataclass
from typing import Any

from calgwas.errors import CalgwasError
from calgwas.gwas.method import Method
from calgwas.workflows.options import SampleFilters, Source, TraitOptions, VariantFilters, pick


@dataclass(frozen=True)
class FitRequest:
    source: Source
    traits: TraitOptions
    samples: SampleFilters
    variants: VariantFilters
    method: Method

    def __post_init__(self) -> None:
        self.method.check_combination()
        usual = self.method.is_regression and not self.method.is_baseline
        if self.traits.interaction and (self.method.fits_samples or not usual):
            raise CalgwasError(
                "--interaction needs the default method, with any --coding and --pcs, and --propensity nb or logistic."
            )
        if self.traits.events and not usual:
            raise CalgwasError(
                "times to events need the default --estimator, --estimand, --calibration and --outcome-model, and no "
                "--baseline: the others are not defined for a censored trait."
            )

    @staticmethod
    def of(source: Source, options: dict[str, Any]) -> "FitRequest":
        groups: Any = (TraitOptions, SampleFilters, VariantFilters, Method)
        return FitRequest(source, *(pick(group, options) for group in groups))

    def files(self) -> list[str]:
        lists = [*self.samples.keep, *self.samples.remove, *self.variants.extract, *self.variants.exclude]
        return [
            *filter(None, (self.traits.pheno, self.traits.covar, self.source.update_sex)),
            *lists,
            *self.traits.kinship,
        ]
