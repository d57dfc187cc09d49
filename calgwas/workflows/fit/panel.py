"""The panel: autosomal variants with enough carriers, and the groups that they are left out in."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.gwas.ancestry.kinship import COMMON_FREQUENCY
from calgwas.gwas.ancestry.scaffolds import linked_scaffolds
from calgwas.gwas.chromosomes import (
    HUMAN_AUTOSOMES,
    MOST_GROUPS,
    Groups,
    Kind,
    group_chromosomes,
    group_scaffolds,
    group_segments,
    plain_name,
)
from calgwas.gwas.method import Method
from calgwas.kernels.packed import count_calls, sample_mask, unpack
from calgwas.workflows.fit.cohort import Enrolled
from calgwas.workflows.fit.kinship import Kinship, load_kinship
from calgwas.workflows.fit.memory import plan_memory
from calgwas.workflows.fit.sample_order import order_samples
from calgwas.workflows.inputs.dataset import Block, Dataset
from calgwas.workflows.inputs.filters import CallFilter
from calgwas.workflows.inputs.roster import share_genotyped
from calgwas.workflows.inputs.variant_choice import choose_variants
from calgwas.workflows.options import VariantFilters
from calgwas.workflows.runtime.journal import Journal
from calgwas.workflows.runtime.run import Run
from calgwas.workflows.runtime.scheduler import Runner

FEWEST_COPIES = 5
RAREST_ALLELE = 0.001
FEWEST_RARE_COPIES = 30  # with fewer, the ridge learns next to nothing of an effect
LOWEST_CALL_RATE = 0.8
FEWEST_VARIANTS = 10
MOST_VARIANTS = 300_000
LEAST_OF_THE_PANEL = 0.5  # that a sample's filesets should hold
VARIANTS_LINKED, SAMPLES_LINKED = 12_000, 600  # on which the scaffolds' linkage is measured
MANY_SCAFFOLDS = 100


@dataclass(frozen=True)
class Panel:
    variants: NDArray  # index into the dataset's
    groups: Groups
    whole: Kinship
    common: Kinship
    pruned: Kinship  # of the common variants


def load_panel(
    dataset: Dataset, enrolled: Enrolled, filters: VariantFilters, method: Method, run: Run
) -> tuple[Enrolled, Panel]:
    """The cohort comes back in the panel's order of samples."""
    positions = dataset.positions(enrolled.analysed)
    candidates, _ = choose_variants(dataset, filters, enrolled.n_autosomes)
    autosomal = candidates[dataset.kinds(enrolled.n_autosomes)[candidates] == Kind.AUTOSOME]
    call_filter = CallFilter.of(filters, dataset, enrolled.samples, run.journal)
    variants = choose_panel(dataset, autosomal, call_filter, positions, run.runner)
    order = order_samples(dataset, variants, positions, run.runner)
    positions = [some[order] for some in positions]
    groups = group_panel(dataset, variants, positions, run.runner)
    _warn_of_gaps(dataset, enrolled, variants, groups, run.journal)
    folder = plan_memory(dataset, enrolled.study, len(variants), groups.count, method, run)
    whole = load_kinship(dataset, variants, assign_groups(dataset, groups), positions, folder, run.runner)
    common = whole.common()
    return enrolled.reordered(order), Panel(variants, groups, whole, common, common.pruned())


def _warn_of_gaps(dataset: Dataset, enrolled: Enrolled, panel: NDArray, groups: Groups, journal: Journal) -> None:
    name, *others = groups.chromosomes
    if not others and enrolled.n_autosomes == HUMAN_AUTOSOMES and name.isdecimal() and int(name) > 0:
        journal.warn(
            f"the fit has only chromosome {name}. It misses the ancestry and the relatives that the others would show, "
            "which inflates the tests. In place of a run for each chromosome, give all filesets to one, as in "
            "--bfile 'chr{1:22}'"
            + ("." if enrolled.study.is_molecular else ", or fit once on the whole genome and then scan each.")
        )
    if len(others) >= MANY_SCAFFOLDS:
        journal.warn(
            f"the genome is in {len(others) + 1:,} scaffolds. Linked ones are left out of the outcome model together, "
            "but a variant that is linked to another group loses some signal. Give chromosomes if you have them."
        )
    if len(dataset.filesets) > 1:
        shares = share_genotyped(dataset, enrolled.analysed, panel)
        if sparse := int((shares < LEAST_OF_THE_PANEL).sum()):
            journal.warn(
                f"{sparse:,} samples are only in filesets that hold less than half of the fit's variants. Their "
                "ancestry is poorly known, which can inflate the tests. Consider --remove for them."
            )


def choose_panel(
    dataset: Dataset, candidates: NDArray, call_filter: CallFilter, positions: list[NDArray], runner: Runner
) -> NDArray:
    """The autosomal `candidates` that are well called in the samples at `positions`: common ones, then rarer ones."""
    placed = np.array([plain_name(name) != "0" for name in dataset.chromosome_names])[dataset.chromosome[candidates]]
    if 2 * placed.sum() > len(placed):  # an unplaced variant may be linked to any chromosome
        candidates = candidates[placed]
    shared = runner.share((call_filter, positions))
    found = list(runner.map(_usable_variants, ((block, shared) for block in dataset.blocks(candidates))))
    common, rare = (np.concatenate([candidates[:0], *(pair[kind] for pair in found)]) for kind in range(2))
    if len(common) < FEWEST_VARIANTS:
        raise CalgwasError(
            f"{dataset.name} has too few variants to learn ancestry from: {len(common)} are autosomal, common and "
            f"well called, and {FEWEST_VARIANTS} are needed. Fit on a genome-wide fileset, and then scan this one."
        )
    return np.union1d(_thinned(common, MOST_VARIANTS), _thinned(rare, max(MOST_VARIANTS - len(common), 0)))


def _thinned(variants: NDArray, most: int) -> NDArray:
    kept = min(len(variants), most)
    return variants[np.arange(kept) * len(variants) // max(kept, 1)]


def _usable_variants(block: Block, shared: tuple[CallFilter, list[NDArray]]) -> tuple[NDArray, NDArray]:
    rows, positions = block.read(), shared[1][block.fileset]
    positions = positions[positions >= 0]
    passing, _ = shared[0].apply(block, rows, np.zeros(len(block.rows), np.int8))
    called, heterozygous, homozygous = count_calls(rows.packed, sample_mask(positions, block.calls.n_samples)).T
    minor = heterozygous + 2 * np.minimum(homozygous, called - heterozygous - homozygous)
    passing = passing & (heterozygous < called) & (called >= LOWEST_CALL_RATE * len(positions))
    common = minor >= np.maximum(2 * called * COMMON_FREQUENCY, FEWEST_COPIES)
    rare = ~common & (minor >= np.maximum(2 * called * RAREST_ALLELE, FEWEST_RARE_COPIES))
    return block.variants[passing & common], block.variants[passing & rare]


def group_panel(dataset: Dataset, panel: NDArray, positions: list[NDArray], runner: Runner) -> Groups:
    """`positions` are the samples' in each fileset, in the fit's order."""
    sizes: dict[str, int] = {}
    names = [plain_name(name) for name in dataset.chromosome_names]
    for name, size in zip(names, np.bincount(dataset.chromosome[panel]).tolist(), strict=False):
        if size:
            sizes[name] = sizes.get(name, 0) + size
    if len(sizes) > MOST_GROUPS:
        some, shared = (
            _thinned(panel, VARIANTS_LINKED),
            runner.share([_thinned(own, SAMPLES_LINKED) for own in positions]),
        )
        copies = np.concatenate(list(runner.map(_copies, ((block, shared) for block in dataset.blocks(some)))))
        place = {name: index for index, name in enumerate(sizes)}
        scaffold_of = np.array([place.get(name, -1) for name in names])[dataset.chromosome[some]]
        return group_scaffolds(sizes, linked_scaffolds(copies, scaffold_of))
    if len(sizes) > 1:
        return group_chromosomes(list(sizes))
    variants = dataset.variants[panel]
    return group_segments(next(iter(sizes)), panel, variants["position"].to_numpy(), variants["id"].to_list())


def _copies(block: Block, positions: list[NDArray]) -> NDArray:
    found = positions[block.fileset]
    return np.where(found < 0, -1, unpack(block.read().packed, block.calls.n_samples).take(found, axis=1))


def find_anchors(dataset: Dataset, groups: Groups) -> list[int] | None:
    """The rows at which a fit with no map starts its segments, unless this dataset lacks those variants."""
    rows, names = [row for row, _ in groups.anchors], [name for _, name in groups.anchors]
    if not rows or (max(rows) < len(dataset) and dataset.take(np.array(rows))["id"].to_list() == names):
        return rows
    found = list(map(dataset.find_ids(names).__getitem__, names))
    rows = [matches[0] for matches in found if len(matches) == 1]
    return rows if len(rows) == len(found) and rows == sorted(rows) else None


def assign_groups(dataset: Dataset, groups: Groups) -> NDArray:
    position = dataset.variants["position"].to_numpy()
    return groups.assign(dataset.chromosome_names, dataset.chromosome, position, find_anchors(dataset, groups))
