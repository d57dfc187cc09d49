"""Whether chromosomes 23 to 26 are a human's X, Y, pseudo-autosomal region and MT, or another species' autosomes."""

import numpy as np

from calgwas.errors import CalgwasError
from calgwas.gwas.chromosomes import FEMALE, HUMAN_AUTOSOMES, Kind, autosomes_from_names, kind_of, plain_name
from calgwas.kernels.packed import count_calls, sample_mask
from calgwas.workflows.inputs.dataset import Dataset
from calgwas.workflows.runtime.journal import Journal

VARIANTS_EXAMINED = 500


def stating_autosomes(dataset: Dataset) -> dict[int, str]:
    """Each number of autosomes that a fileset states, and that fileset's name."""
    return {fileset.autosomes: fileset.name for fileset in dataset.filesets if fileset.autosomes}


def check_autosomes(dataset: Dataset, fitted: int, fit_path: str) -> None:
    """A fit that only guessed their number must not make an X of what a fileset calls an autosome, or the reverse."""
    for count, source in stating_autosomes(dataset).items():
        if unlike := [name for name in dataset.chromosome_names if kind_of(name, count) != kind_of(name, fitted)]:
            raise CalgwasError(
                f"{source} states {count} autosomes, and {fit_path} was made for {fitted}, so chromosome {unlike[0]} "
                f"would be tested as another kind. Fit again with --chr-set {count}."
            )


def count_autosomes(dataset: Dataset, declared: int | None, journal: Journal) -> int:
    stated = stating_autosomes(dataset)
    if declared is not None:
        if others := [count for count in stated if count != declared]:
            journal.warn(f"{stated[others[0]]} states {others[0]} autosomes, but the flag's {declared} are taken.")
        return declared
    if len(stated) > 1:
        said = " and ".join(f"{name} states {count}" for count, name in stated.items())
        raise CalgwasError(f"the filesets disagree on the number of autosomes: {said}. Give it with --chr-set.")
    for count, name in stated.items():
        journal.info(f"{name} states that the species has {count} autosomes.")
        return count
    names = dataset.chromosome_names
    count = autosomes_from_names(names)
    numbered = {kind_of(name, count): index for index, name in enumerate(names) if plain_name(name).isdecimal()}
    haploid = [index for kind, index in numbered.items() if kind in (Kind.X, Kind.Y, Kind.MT)]
    if haploid and count == HUMAN_AUTOSOMES and _are_autosomes(dataset, haploid, set(numbered)):
        count = HUMAN_AUTOSOMES + max(numbered)
    if count != HUMAN_AUTOSOMES:
        journal.warn(
            f"{dataset.name} is not numbered like a human genome, so chromosomes 1 to {count} are taken as autosomes. "
            "If one of them is X, give the number of autosomes with --chr-set."
        )
    return count


def _are_autosomes(dataset: Dataset, haploid: list[int], kinds: set[Kind]) -> bool:
    """Whether the chromosomes that a human's numbers make `haploid` belong to another species.

    Inbred lines are homozygous everywhere, which no human is. But a mouse's X is often 23, after a gap.
    """
    if {Kind.X, Kind.Y} <= kinds and all(_looks_diploid(dataset, chromosome) for chromosome in haploid):
        return True
    names = [plain_name(name) for name in dataset.chromosome_names]
    last = str(HUMAN_AUTOSOMES)
    if last not in names or Kind.X not in kinds or _looks_diploid(dataset, names.index(last)):
        return False
    autosomal = dataset.chromosome[dataset.kinds(HUMAN_AUTOSOMES) == Kind.AUTOSOME]
    return not _looks_diploid(dataset, int(np.bincount(autosomal).argmax()))


def _looks_diploid(dataset: Dataset, chromosome: int) -> bool:
    """Whether the samples that are not female have at least half the heterozygous calls of an outbred diploid."""
    observed = expected = 0.0
    for block in dataset.blocks(np.flatnonzero(dataset.chromosome == chromosome)[:VARIANTS_EXAMINED]):
        female = dataset.filesets[block.fileset].samples["sex"].to_numpy() == FEMALE
        mask = sample_mask(np.flatnonzero(~female | female.all()), len(female))
        called, heterozygous, homozygous = count_calls(block.read().packed, mask).T
        frequency = (heterozygous / 2 + homozygous) / np.maximum(called, 1)
        observed, expected = observed + heterozygous.sum(), expected + (2 * called * frequency * (1 - frequency)).sum()
    return observed > expected / 2
