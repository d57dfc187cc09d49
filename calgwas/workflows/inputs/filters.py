"""The sample filters, and the variant filters that need genotypes, with PLINK 2's meanings."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.gwas.chromosomes import FEMALE, MALE, UNKNOWN_SEX, Kind, ploidy
from calgwas.io.genotypes.fileset import Fileset
from calgwas.io.tables.matching import few_found, find_rows
from calgwas.io.tables.samples import read_sample_list
from calgwas.kernels.dosages import PER_COPY, Rows
from calgwas.kernels.packed import add_missing_by_sample, sample_mask
from calgwas.workflows.inputs.dataset import Block, Dataset
from calgwas.workflows.inputs.hardy_weinberg import Counts, out_of_equilibrium
from calgwas.workflows.options import SampleFilters, VariantFilters
from calgwas.workflows.runtime.journal import Journal
from calgwas.workflows.runtime.scheduler import Runner

SLACK = 1e-12  # a figure that equals its threshold passes, whatever the rounding
CALL_WITHIN = PER_COPY // 10  # PLINK 2 makes a call of a dosage that is this near to a whole number


def by_kind(kinds: NDArray) -> Iterator[tuple[Kind, NDArray]]:
    return ((Kind(kind), kinds == kind) for kind in np.unique(kinds))


def choose_samples(everyone: Fileset, filters: SampleFilters, journal: Journal) -> tuple[NDArray, dict[str, int]]:
    """Which samples pass the lists, and how many each dropped."""
    samples, source = everyone.samples, everyone.sample_file
    chosen, dropped = np.ones(len(samples), bool), {}
    for flag, paths, listed_pass in (("--keep", filters.keep, True), ("--remove", filters.remove, False)):
        if not paths:
            continue
        listed = np.zeros(len(samples), bool)
        for table in map(read_sample_list, paths):
            found = find_rows(samples, table.ids) >= 0
            listed |= found
            journal.info(f"{flag} {table.path}: {len(table.ids):,} samples are listed, and {found.sum():,} were found.")
            if table.ids.is_empty():
                journal.warn(f"{flag} {table.path} lists no sample.")
            elif 2 * found.sum() < min(len(table.ids), len(samples)):
                text = few_found(int(found.sum()), table, samples, source)
                if listed_pass and not found.any() and len(paths) == 1:
                    raise CalgwasError(text)
                journal.warn(text)
        dropped[f"by {flag}"] = int((chosen & (listed != listed_pass)).sum())
        chosen &= listed == listed_pass
        if not chosen.any():
            raise CalgwasError(f"no sample of {source} is left after {flag} {' '.join(paths)}.")
    for flag, sex, asked in (
        ("--keep-females", FEMALE, filters.keep_females),
        ("--keep-males", MALE, filters.keep_males),
    ):
        if asked:
            passing = samples["sex"].to_numpy() == sex
            dropped[f"by {flag}"] = int((chosen & ~passing).sum())
            if unknown := int((chosen & (samples["sex"].to_numpy() == UNKNOWN_SEX)).sum()):
                journal.warn(f"{flag} drops {unknown:,} samples that have no sex in {source}. --update-sex gives it.")
            if not (chosen := chosen & passing).any():
                raise CalgwasError(f"no sample of {source} is left after {flag}.")
    return chosen, dropped


def missing_rates(
    dataset: Dataset, samples: pl.DataFrame, variants: NDArray, kinds: NDArray, runner: Runner
) -> NDArray:
    """Each sample's share of missing calls. Only males are expected on Y, and no sample where its fileset lacks it."""
    positions, male = dataset.positions(samples), samples["sex"].to_numpy() == MALE
    shared = runner.share((positions, male))
    tasks = ((block, kinds[block.variants], shared) for block in dataset.blocks(variants))
    missing = sum(runner.map(_count_missing, tasks))
    expected = sum(
        (found >= 0) * (len(own) - ~male * (kinds[own] == Kind.Y).sum())
        for found, own in zip(positions, dataset.by_fileset(variants), strict=True)
    )
    return missing / np.maximum(expected, 1)


def _count_missing(block: Block, kinds: NDArray, shared: tuple[list[NDArray], NDArray]) -> NDArray:
    packed, positions, male = block.read().packed, shared[0][block.fileset], shared[1]
    missing = np.zeros(4 * packed.shape[1], np.int64)
    for kind, rows in by_kind(kinds):
        mask = sample_mask(positions[(positions >= 0) & (male | (kind != Kind.Y))], block.calls.n_samples)
        add_missing_by_sample(packed[rows].view(np.uint64), mask, missing)
    return missing[positions] * (positions >= 0)


@dataclass(frozen=True, eq=False)
class CallFilter:
    """The filters that need genotypes. They count each sample that passed the sample filters, with a trait or not."""

    filters: VariantFilters
    positions: list[NDArray]  # for each fileset; -1 where it lacks the sample
    sex: NDArray
    counts_alleles: NDArray  # founders, as in PLINK

    @staticmethod
    def of(filters: VariantFilters, dataset: Dataset, samples: pl.DataFrame, journal: Journal) -> "CallFilter":
        founder = samples["founder"].to_numpy() | filters.nonfounders
        if (filters.maf or filters.mac or filters.hwe or filters.max_maf is not None) and not founder.all():
            if founder.any():
                journal.info(f"Filters count the alleles of {founder.sum():,} founders only; --nonfounders counts all.")
            else:
                journal.info("No sample is a founder, so filters count the alleles of all.")
        return CallFilter(filters, dataset.positions(samples), samples["sex"].to_numpy(), founder | (not founder.any()))

    def apply(self, block: Block, rows: Rows, kinds: NDArray) -> tuple[NDArray, dict[str, int]]:
        """Which rows pass, and how many each filter dropped."""
        filters, passing = self.filters, np.ones(len(kinds), bool)
        dropped: dict[str, int] = {}
        lower_bounds = (filters.maf, filters.mac, filters.mach_r2_filter, filters.hwe)
        if filters.geno is None and filters.max_maf is None and not any(lower_bounds):
            return passing, dropped
        missing, size, total, squares = np.zeros((4, len(kinds)))
        unbalanced = np.zeros(len(kinds), bool)
        for kind, chosen in by_kind(kinds):
            expected, n_expected, haploid, diploid, weights = _masks(self, block.fileset, block.calls.n_samples, kind)
            part = rows.take(chosen)
            missing[chosen] = 1 - part.count_calls(expected)[:, 0] / max(n_expected, 1)
            size[chosen], one, two = (part.count_calls(haploid) / 2 + part.count_calls(diploid)).T
            moments = part.moments(weights).T if part.soft.any() else (one + 2 * two, one + 4 * two)
            total[chosen], squares[chosen] = moments
            if filters.hwe and kind not in (Kind.Y, Kind.MT):
                unbalanced[chosen] = out_of_equilibrium(self._genotype_counts(block, part, kind), filters.hwe)
        minor = np.minimum(total, 2 * size - total)
        frequency = np.where(size > 0, minor / np.maximum(2 * size, 1), 0.5)  # as in PLINK 2, where there is no call
        # MaCH's r²: the dosages' variance, over that of calls in equilibrium.
        # Haploid samples vary twice as much, so the filter is milder on X.
        spread = squares - total**2 / np.maximum(size, 0.5)
        failures = {
            "by --geno": missing > (1 if filters.geno is None else filters.geno) + SLACK,
            "by --hwe": unbalanced,
            "by --maf": minor < ((filters.maf or 0) - SLACK) * 2 * size,
            "by --max-maf": frequency > (1 if filters.max_maf is None else filters.max_maf) + SLACK,
            "by --mac": minor < (filters.mac or 0),
            "by --mach-r2-filter": 2 * size * spread
            < ((filters.mach_r2_filter or -1) - SLACK) * total * (2 * size - total),
        }
        for reason, failing in failures.items():
            dropped[reason] = int((passing & failing).sum())
            passing &= ~failing
        return passing, dropped

    def _genotype_counts(self, block: Block, rows: Rows, kind: Kind) -> Counts:
        """On X, a heterozygous male and a sample of unknown sex do not count."""
        positions = self.positions[block.fileset]
        counted = self.counts_alleles & (positions >= 0)
        male = (self.sex == MALE) & (kind == Kind.X)
        diploid = (self.sex == FEMALE) | (kind != Kind.X)
        called, heterozygous, carriers = _count_sure_calls(rows, positions[counted & male], block.calls.n_samples)
        diploids = _count_sure_calls(rows, positions[counted & diploid], block.calls.n_samples)
        return Counts(called - heterozygous, carriers, *diploids)


def _count_sure_calls(rows: Rows, positions: NDArray, n_packed: int) -> NDArray:
    """(3, variants) called, heterozygous and homozygous samples. A dosage between two calls is neither."""
    counts = rows.count_calls(sample_mask(positions, n_packed))
    for variant in np.flatnonzero(rows.soft) if len(positions) else ():
        dosages = rows.take(slice(variant, variant + 1)).dosages[0].take(positions).astype(np.int32)
        none, one, two = (np.count_nonzero(abs(dosages - copies * PER_COPY) <= CALL_WITHIN) for copies in range(3))
        counts[variant] = none + one + two, one, two
    return counts.T


@lru_cache(maxsize=8)
def _masks(
    call_filter: CallFilter, fileset: int, n_packed: int, kind: Kind
) -> tuple[NDArray, int, NDArray, NDArray, NDArray]:
    """Who should have a call, and how many they are; and whose alleles count: two masks, and the same as weights."""
    positions, weights = call_filter.positions[fileset], np.zeros(n_packed)
    copies = ploidy(kind, call_filter.sex) * (positions >= 0)
    counted = (copies > 0) & call_filter.counts_alleles
    weights[positions[counted]] = copies[counted] / 2
    haploid, diploid = (sample_mask(np.flatnonzero(weights == share), n_packed) for share in (0.5, 1))
    return sample_mask(positions[copies > 0], n_packed), int((copies > 0).sum()), haploid, diploid, weights
