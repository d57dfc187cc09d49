"""The molecular traits: which of them have variants, which fall to this part, and their study."""

from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import partial

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.gwas.chromosomes import molecule_of
from calgwas.gwas.traits import Trait
from calgwas.io.genotypes.fileset import Fileset
from calgwas.io.tables.molecular import Phenotypes, read_phenotypes
from calgwas.workflows.inputs.columns import read_covariates_either_way, rows_of_samples
from calgwas.workflows.inputs.dataset import Dataset
from calgwas.workflows.inputs.study import Skipped, Study, make_study
from calgwas.workflows.options import Split, TraitOptions, expand_braces
from calgwas.workflows.runtime.journal import Journal, counted

NAMES_SHOWN = 4


def read_traits(options: TraitOptions, journal: Journal) -> Phenotypes:
    if options.pheno is None:
        raise CalgwasError("give the traits with --pheno, as a phenotype BED.")
    named = {one for name in options.pheno_name for one in (name, *expand_braces(name))}
    seen = list[str]()

    def is_wanted(name: str) -> bool:
        seen.append(name)
        return not named or name in named

    with journal.stage("traits"):
        phenotypes = read_phenotypes(options.pheno, options.missing_code, is_wanted)
    found = set(phenotypes.places["trait"])
    for name in options.pheno_name:
        if name not in found and (absent := [one for one in expand_braces(name) if one not in found]):
            near = ", ".join(get_close_matches(absent[0], seen, 5, 0))
            raise CalgwasError(f"{options.pheno} has no trait '{absent[0]}'. Its traits include: {near}.")
    journal.info(f"{options.pheno}: {len(phenotypes.samples.ids):,} samples, {counted(len(found), 'trait')}.")
    return phenotypes


def match_chromosomes(dataset: Dataset, places: pl.DataFrame, n_autosomes: int) -> tuple[NDArray, NDArray]:
    """A code for each of the dataset's chromosomes, and each trait's or -1. X's ends count as X."""
    key = partial(molecule_of, n_autosomes=n_autosomes)
    codes = dict[str, int]()
    of_dataset = [codes.setdefault(key(name), len(codes)) for name in dataset.chromosome_names]
    of_names = {name: codes.get(key(name), -1) for name in places["chromosome"].unique()}
    return np.array(of_dataset), np.array([of_names[name] for name in places["chromosome"]])


@dataclass(frozen=True)
class MolecularLoader:
    """Every part has the samples of all traits, so that each makes the same strata."""

    phenotypes: Phenotypes
    dataset: Dataset
    split: Split
    keeps_all: bool  # even the traits whose chromosome has no variants

    def __call__(
        self,
        fileset: Fileset,
        chosen: NDArray,
        options: TraitOptions,
        skipped: Skipped,
        journal: Journal,
        n_autosomes: int,
    ) -> Study:
        places, source = self.phenotypes.places, self.phenotypes.samples.path
        columns = rows_of_samples(fileset, self.phenotypes.samples, journal)[chosen]
        if unknown := len(self.phenotypes.samples.ids) - int((columns >= 0).sum()):
            journal.info(f"{counted(unknown, 'sample')} of {source} have no genotypes, or are filtered out.")
        code = match_chromosomes(self.dataset, places, n_autosomes)[1]
        self._tell_of_unmatched(code, journal)
        order = np.lexsort((places["start"].to_numpy(), code))
        names, absent = places["trait"].to_list(), np.where(columns < 0, np.nan, 0)
        traits = [
            Trait(names[row], self.phenotypes.values[row].take(columns) + absent, False, "quantitative")
            for row in order[self.keeps_all | (code[order] >= 0)].tolist()
        ]
        covariates = read_covariates_either_way(fileset, chosen, options, journal)
        study = make_study(traits, source, covariates, options, skipped, journal)
        if len(study.traits) < self.split.count:
            raise CalgwasError(f"{source} has {counted(len(study.traits), 'trait')} to test. Give --part fewer parts.")
        low, high = (len(study.traits) * at // self.split.count for at in (self.split.index - 1, self.split.index))
        return replace(study, traits=study.traits[low:high], is_molecular=True)

    def _tell_of_unmatched(self, code: NDArray, journal: Journal) -> None:
        if (code >= 0).all():
            return
        theirs = self.phenotypes.places["chromosome"].filter(code < 0).unique(maintain_order=True).to_list()
        shown = [
            ", ".join(f"'{name}'" for name in names[:NAMES_SHOWN]) for names in (theirs, self.dataset.chromosome_names)
        ]
        sides = f"It has {shown[0]}, and {self.dataset.name} has {shown[1]}."
        if (code < 0).all() and not self.keeps_all:
            raise CalgwasError(
                f"no trait of {self.phenotypes.samples.path} is on a chromosome of the genotypes. {sides}"
            )
        journal.warn(
            f"{self.phenotypes.samples.path} has {counted(int((code < 0).sum()), 'trait')} on chromosomes that the "
            f"genotypes lack. {sides}"
        )
