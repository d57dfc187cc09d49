"""The fit's first step: the samples that pass the filters, with their traits and covariates."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.gwas.chromosomes import Kind
from calgwas.workflows.inputs.dataset import Dataset
from calgwas.workflows.inputs.filters import choose_samples, missing_rates
from calgwas.workflows.inputs.roster import share_genotyped, unite_samples
from calgwas.workflows.inputs.species import count_autosomes
from calgwas.workflows.inputs.study import Loader, Skipped, Study, load_study
from calgwas.workflows.inputs.variant_choice import choose_variants
from calgwas.workflows.options import SampleFilters, Source, TraitOptions, VariantFilters
from calgwas.workflows.runtime.record import SampleCounts
from calgwas.workflows.runtime.run import Run


@dataclass(frozen=True)
class Enrolled:
    samples: pl.DataFrame  # all that passed the sample filters; `analysed` marks those that the study covers
    study: Study
    counts: SampleCounts
    n_autosomes: int
    skipped: Skipped
    trait_file: str

    @property
    def analysed(self) -> pl.DataFrame:
        return self.samples.filter("analysed")

    @property
    def sex(self) -> NDArray:
        return self.analysed["sex"].to_numpy()

    def reordered(self, order: NDArray) -> "Enrolled":
        """With the analysed samples in this order."""
        rows = np.arange(len(self.samples))
        rows[self.study.analysed] = rows[self.study.analysed][order]
        return replace(self, samples=self.samples[rows], study=self.study.reordered(order))


def choose_cohort(
    dataset: Dataset,
    source: Source,
    filters: SampleFilters,
    variant_filters: VariantFilters,
    traits: TraitOptions,
    run: Run,
    load: Loader | None,
) -> Enrolled:
    """--mind counts the variants that pass `variant_filters`. `load` reads traits that are in no table of samples."""
    everyone = unite_samples(dataset, source.update_sex)
    n_autosomes = count_autosomes(dataset, source.autosomes, run.journal)
    kinds = dataset.kinds(n_autosomes)
    variants, _ = choose_variants(dataset, variant_filters, n_autosomes, run.journal.warn)
    chosen, dropped = choose_samples(everyone, filters, run.journal)
    if len(dataset.filesets) > 1 and len(autosomal := np.flatnonzero(kinds == Kind.AUTOSOME)):
        known = share_genotyped(dataset, everyone.samples, autosomal) > 0
        if unknown := int((chosen & ~known).sum()):
            run.journal.warn(f"{unknown:,} samples are in no fileset of autosomes. With no ancestry, they are dropped.")
            chosen, dropped["with no autosomes"] = chosen & known, unknown
    if filters.mind is not None:
        rates = missing_rates(dataset, everyone.samples.filter(chosen), variants, kinds, run.runner)
        if not (passing := rates <= filters.mind + 1e-12).any():
            raise CalgwasError(f"no sample of {dataset.name} is left after --mind {filters.mind}.")
        chosen[chosen], dropped["by --mind"] = passing, int((~passing).sum())
    given = everyone, chosen, traits, (skipped := Skipped()), run.journal
    study = load(*given, n_autosomes) if load else load_study(*given)
    samples = everyone.samples.filter(chosen).with_columns(analysed=study.analysed)
    counts = SampleCounts(len(chosen), int(study.analysed.sum()), dropped | study.dropped)
    return Enrolled(samples, study, counts, n_autosomes, skipped, traits.pheno or everyone.sample_file)
