"""The variant filters that need no genotypes: chromosomes, regions and IDs."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import count

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.gwas.chromosomes import Kind, kind_of, molecule_of, plain_name
from calgwas.io.genotypes.variant_list import Batch
from calgwas.io.tables.samples import read_variant_list
from calgwas.workflows.inputs.chosen import Chosen
from calgwas.workflows.inputs.dataset import Dataset
from calgwas.workflows.options import VariantFilters, parse_region

Warn = Callable[[str], None]


@dataclass(frozen=True)
class _Stretch:
    """One batch of the dataset. It is read only if a filter needs more than its chromosomes."""

    dataset: Dataset
    first: int
    batch: Batch

    @cached_property
    def indices(self) -> NDArray:
        return np.arange(self.first, self.first + self.batch.size)

    @cached_property
    def chromosome(self) -> NDArray:
        return self.dataset.chromosomes_at(self.indices)

    @cached_property
    def variants(self) -> pl.DataFrame:
        return self.batch.load()


Match = Callable[[_Stretch], NDArray]


@dataclass(frozen=True)
class _Filter:
    flag: str
    terms: tuple[str, ...]
    matches: list[Match]  # one for each term, or for a flag that has none
    keeps: bool


def choose_variants(
    dataset: Dataset, filters: VariantFilters, n_autosomes: int, warn: Warn = lambda text: None
) -> tuple[NDArray, dict[str, int]]:
    """As `mark_variants`, with the indices that pass."""
    chosen, dropped = mark_variants(dataset, filters, n_autosomes, warn)
    return chosen.between(0, len(dataset)), dropped


def mark_variants(
    dataset: Dataset, filters: VariantFilters, n_autosomes: int, warn: Warn
) -> tuple[Chosen, dict[str, int]]:
    """The variants that pass, and how many each filter dropped. `warn` hears of each term that matches nothing."""
    steps, bits, matched = list(_filters(dataset, filters, n_autosomes)), [], set[Match]()
    dropped, left = {f"by {step.flag}": 0 for step in steps}, len(dataset)
    for first, batch in zip(dataset.listed.edges.tolist(), dataset.listed.batches, strict=False):
        stretch, chosen = _Stretch(dataset, first, batch), np.ones(batch.size, bool)
        for step in steps:
            found = np.zeros(batch.size, bool)
            for match in step.matches:
                if (matching := match(stretch)).any():
                    found |= matching
                    matched.add(match)
            dropped[f"by {step.flag}"] += int((chosen & (found != step.keeps)).sum())
            chosen &= found == step.keeps
        bits.append(np.packbits(chosen))
    for step in steps:
        if not (left := left - dropped[f"by {step.flag}"]):
            raise CalgwasError(f"no variant of {dataset.name} is left after {' '.join([step.flag, *step.terms])}.")
    for step in steps:
        for term in (term for term, match in zip(step.terms, step.matches, strict=False) if match not in matched):
            example = dataset.take(np.zeros(1, int)).row(0, named=True)
            warn(
                f"{step.flag} {term} matches no variant of {dataset.name}, whose first is '{example['id']}', at "
                f"{example['chromosome']}:{example['position']}."
            )
    return Chosen(dataset.listed.edges, bits), dropped


def _filters(dataset: Dataset, filters: VariantFilters, n_autosomes: int) -> Iterator[_Filter]:
    def on_chromosomes(term: str) -> Match:
        meant = _chromosomes(dataset.chromosome_names, term, n_autosomes)
        return lambda stretch: meant[stretch.chromosome]

    def in_region(term: str) -> Match:
        name, first, last = parse_region(term)
        on_it = on_chromosomes(name)

        def match(stretch: _Stretch) -> NDArray:
            found = on_it(stretch)
            return found & stretch.variants["position"].is_between(first, last).to_numpy() if found.any() else found

        return match

    for flag, terms, matcher, keeps in (
        ("--chr", _words(filters.chr), on_chromosomes, True),
        ("--not-chr", _words(filters.not_chr), on_chromosomes, False),
        ("--range", filters.range, in_region, True),
        ("--extract", filters.extract, _listed, True),
        ("--exclude", filters.exclude, _listed, False),
    ):
        if terms:
            yield _Filter(flag, terms, [matcher(term) for term in terms], keeps)
    if filters.autosome:
        yield _Filter("--autosome", (), [on_chromosomes(f"1-{n_autosomes}")], True)
    if filters.snps:
        yield _Filter("--snps", filters.snps, [_named(dataset, filters.snps)], True)


def _listed(path: str) -> Match:
    """The list is sorted by hash once. `is_in` would index all of it again for every batch."""
    if (ids := read_variant_list(path)).is_empty():
        return lambda stretch: np.zeros(stretch.batch.size, bool)
    seed = next(seed for seed in count() if ids.hash(seed).n_unique() == len(ids))
    ids = ids.gather(ids.hash(seed).arg_sort()).rechunk()
    hashes = ids.hash(seed).to_numpy()

    def match(stretch: _Stretch) -> NDArray:
        own = stretch.variants["id"]
        nearest = np.searchsorted(hashes, own.hash(seed).to_numpy()).clip(max=len(ids) - 1)
        return (ids.gather(nearest) == own).to_numpy()

    return match


def _words(terms: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(word for term in terms for word in re.split(r"[\s,]+", term) if word)


def _chromosomes(names: list[str], term: str, n_autosomes: int) -> NDArray:
    """Which of the names a term means: a chromosome, or a range of numbered ones."""

    def number(name: str) -> int | None:
        kind, name = kind_of(name, n_autosomes), plain_name(name)
        return n_autosomes + kind if kind else int(name) if name.isdecimal() else None

    plain, numbers = [plain_name(name) for name in names], [number(name) for name in names]
    ends = re.fullmatch(r"(?:chr)?(\d{1,9})-(?:chr)?(\d{1,9})|(?:chr)?\{(\d{1,9}):(\d{1,9})\}", term, re.IGNORECASE)
    if (own := number(term)) is not None:
        other_end = {"PAR1": "PAR2", "PAR2": "PAR1"}.get(plain_name(term)) if own == n_autosomes + Kind.PAR else None
        return np.array([one == own and name != other_end for one, name in zip(numbers, plain, strict=True)])
    if plain_name(term) in plain or not re.search(r"[-–:]", term):
        return np.array(plain) == plain_name(term)
    first, last = (int(end) for end in ends.groups() if end) if ends else (1, 0)
    if first > last:
        raise CalgwasError(
            f"'{term}' is neither a chromosome of these genotypes nor a rising range of numbers. Write a list such as "
            "--chr 1-22,X, or a region such as --range 6:25000000-35000000."
        )
    return np.array([one is not None and first <= one <= last for one in numbers])


def _named(dataset: Dataset, terms: tuple[str, ...]) -> Match:
    """As in PLINK, 'rs1-rs9' is those two and all that lie between them in the files."""

    def splits(term: str) -> list[tuple[str, str]]:
        return [(term[:cut], term[cut + 1 :]) for cut, mark in enumerate(term) if mark == "-"]

    found = dataset.find_ids([*terms, *(end for term in terms for ends in splits(term) for end in ends)])
    rows, named = {name: indices for name, indices in found.items() if indices}, list[tuple[int, int]]()
    for term in terms:
        spans = [rows[first] + rows[last] for first, last in splits(term) if first in rows and last in rows]
        if term in rows:
            named += [(row, row + 1) for row in rows[term]]
        elif spans and len(spans[0]) == 2:
            named.append((min(spans[0]), max(spans[0]) + 1))
        elif spans:
            raise CalgwasError(
                f"--snps {term}: several variants of {dataset.name} have the ID of one end. Use --range."
            )
        else:
            raise CalgwasError(f"--snps: {dataset.name} has no variant '{term}'. For a file of IDs, use --extract.")
    starts, stops = np.sort(named, axis=0).T
    return lambda some: np.searchsorted(starts, some.indices, "right") > np.searchsorted(stops, some.indices, "right")


def variants_in_regions(regions: pl.DataFrame, dataset: Dataset, n_autosomes: int) -> Iterator[tuple[int, NDArray]]:
    """A region's row and some of its variants, until all have come. Regions have `chromosome`, `first` and `last`."""
    names = [*regions["chromosome"].unique(), *dataset.chromosome_names]
    on = pl.col("chromosome").replace_strict({name: molecule_of(name, n_autosomes) for name in names})
    regions = regions.select("first", "last", on=on).with_row_index()
    for first, variants in dataset.batches():
        variants = variants.select("position", on=on).with_row_index()
        for (name,), own in variants.sort("position").partition_by("on", as_dict=True).items():
            near, indices = regions.filter(on=name), first + own["index"].to_numpy().astype(np.int64)
            lows = own["position"].search_sorted(near["first"], "left")
            highs = own["position"].search_sorted(near["last"], "right")
            for region, low, high in zip(
                *(one.filter(lows < highs) for one in (near["index"], lows, highs)), strict=True
            ):
                yield region, indices[low:high]
