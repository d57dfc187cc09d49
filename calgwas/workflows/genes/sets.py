"""Finding each gene's variants in the genotypes, and the masks that they are in."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.gwas.chromosomes import molecule_of
from calgwas.io.tables.variant_sets import read_annotations, read_frequencies, read_masks, read_regions, read_set_list
from calgwas.workflows.genes.masks import assign_masks, some_of, spelt_as_the_masks
from calgwas.workflows.inputs.dataset import Dataset
from calgwas.workflows.inputs.variant_choice import variants_in_regions
from calgwas.workflows.options import GeneSets
from calgwas.workflows.runtime.journal import Journal

REGIONS_MASK = "all"


@dataclass(frozen=True)
class Gene:
    name: str
    chromosome: str
    position: int
    variants: NDArray  # rising indices of the dataset
    masks: list[str]
    members: NDArray  # (masks, variants)

    def only(self, kept: NDArray) -> "Gene":
        return Gene(self.name, self.chromosome, self.position, self.variants[kept], self.masks, self.members[:, kept])


def given_frequencies(path: str, genes: list[Gene], dataset: Dataset, journal: Journal) -> dict[int, float]:
    """Those of --aaf-file, by the variants' indices."""
    indices = np.unique(np.concatenate([gene.variants for gene in genes]))
    ids, given = dataset.take(indices).select("id").with_columns(index=indices), read_frequencies(path)
    found = ids.join(given, "id")
    check_frequencies(path, len(found), len(ids), "own", journal)
    return dict(found.select("index", "frequency").iter_rows())


def check_frequencies(path: str, found: int, wanted: int, otherwise: str, journal: Journal) -> None:
    if not found:
        raise CalgwasError(f"{path} has the ID of no variant of any mask. Name them alike.")
    if found < wanted:
        text = f"{path} lacks {wanted - found:,} of the masks' {wanted:,} variants."
        journal.warn(f"{text} Those keep their {otherwise} frequencies.")


def find_genes(sets: GeneSets, dataset: Dataset, n_autosomes: int, journal: Journal) -> list[Gene]:
    """Those with a variant in a mask."""
    if sets.regions is not None:
        return _in_regions(sets.regions, dataset, n_autosomes, journal)
    assert sets.set_list and sets.anno_file and sets.mask_def
    listed = read_set_list(sets.set_list)
    annotations = read_annotations(sets.anno_file)
    masks = read_masks(sets.mask_def)
    pairs = _find_listed(listed, sets.set_list, dataset, n_autosomes, journal)
    annotations = spelt_as_the_masks(annotations, masks, sets, journal)
    _warn_of_unlisted(annotations, listed, pairs["gene"], masks, sets, journal)
    pairs = assign_masks(pairs, annotations, masks, sets, journal)
    if pairs.is_empty():
        raise CalgwasError(f"no variant of {dataset.name} is in a category of {sets.mask_def}.")
    return list(_with_masks(listed, pairs.sort("gene"), list(masks)))


def without_conditions(genes: list[Gene], conditions: list[int], journal: Journal) -> list[Gene]:
    """As in REGENIE, a variant that is a covariate leaves its masks."""
    if not conditions:
        return genes
    left = [gene.only(~np.isin(gene.variants, conditions)) for gene in genes]
    if changed := [new.name for old, new in zip(genes, left, strict=True) if len(new.variants) < len(old.variants)]:
        journal.info(f"The variants that are conditioned on are left out of {some_of(pl.Series(changed))}.")
    if not (left := [gene for gene in left if len(gene.variants)]):
        raise CalgwasError("every variant of every gene is conditioned on.")
    return left


def _find_listed(listed: pl.DataFrame, path: str, dataset: Dataset, n_autosomes: int, journal: Journal) -> pl.DataFrame:
    """`gene`, `id` and `variant`. One list may serve the files of each chromosome, so genes of others lack nothing."""
    pairs = listed.select("gene", "chromosome", "id").explode("id").unique(["gene", "id"], maintain_order=True)
    wanted = pairs["id"].unique().sort()
    found = pl.concat(
        ids.select("id", variant=pl.int_range(first, first + len(ids))).filter(
            wanted.gather(wanted.search_sorted(ids["id"]).clip(0, len(wanted) - 1)) == ids["id"]
        )
        for first, ids in dataset.batches()
    )
    held = {molecule_of(name, n_autosomes) for name in dataset.chromosome_names}
    here = [name for name in listed["chromosome"].unique() if molecule_of(name, n_autosomes) in held]
    absent, present = pairs.join(found, "id", "anti", maintain_order="left"), pairs.join(found, "id")
    if here or len(present):
        absent = absent.filter(pl.col("chromosome").is_in(here))
    total = len(absent) + present.n_unique(["gene", "id"])
    text = f"{dataset.name} lacks {len(absent):,} of the {total:,} variants that {path} lists"
    if 2 * len(absent) > total:
        own = dataset.take(np.zeros(1, int))["id"][0]
        raise CalgwasError(
            f"{text}. The list has IDs such as '{absent['id'][0]}', and the genotypes such as '{own}'. Name them alike."
        )
    if len(absent):
        journal.warn(f"{text}, such as {some_of(absent['id'])}. They are in no mask.")
    if len(repeated := found.filter(pl.col("id").is_duplicated())["id"].unique(maintain_order=True)):
        journal.warn(
            f"several variants share each of {len(repeated):,} listed IDs, such as {some_of(repeated)}. All count."
        )
    if elsewhere := len(listed) - present["gene"].n_unique():
        journal.info(f"{elsewhere:,} of the {len(listed):,} genes of {path} have no variant in these genotypes.")
    return present


def _warn_of_unlisted(
    annotations: pl.DataFrame,
    listed: pl.DataFrame,
    genes: pl.Series,
    masks: dict[str, list[str]],
    sets: GeneSets,
    journal: Journal,
) -> None:
    """Variants of these genes that a mask would take, were they in the set list."""
    named = [category for some in masks.values() for category in some]
    wanted = annotations.filter(pl.col("gene").is_in(genes.unique().implode()), pl.col("category").is_in(named))
    if len(
        absent := wanted.join(listed.select("gene", "id").explode("id"), ["gene", "id"], "anti", maintain_order="left")
    ):
        journal.warn(
            f"{sets.set_list} lacks {len(absent):,} variants that {sets.anno_file} gives to its genes, such as "
            f"'{absent['id'][0]}' of '{absent['gene'][0]}'. They are in no mask."
        )


def _with_masks(listed: pl.DataFrame, pairs: pl.DataFrame, masks: list[str]) -> Iterator[Gene]:
    """Each of a gene's domains has the masks once more."""
    places = listed.drop("id").rows_by_key("gene", unique=True)
    variants, flags, first = pairs["variant"].to_numpy(), pairs.select(pl.col(pl.Boolean)).to_numpy(), 0
    for count, name in pairs["gene"].rle().struct.unnest().iter_rows():
        own, first = slice(first, first + count), first + count
        (indices, place), domains = np.unique(variants[own], return_inverse=True), pairs["domain"][own]
        names, columns = list(masks), [flags[own]]
        for domain in domains.drop_nulls().unique().sort() if domains.count() else ():
            names += [f"{domain}.{mask}" for mask in masks]
            columns.append(flags[own] & domains.eq_missing(domain).to_numpy()[:, None])
        members = np.zeros((len(indices), len(names)), bool)
        np.logical_or.at(members, place, np.hstack(columns))
        chromosome, position = places[name]
        yield Gene(name, chromosome, position, indices, names, members.T)


def _in_regions(path: str, dataset: Dataset, n_autosomes: int, journal: Journal) -> list[Gene]:
    """Regions of one name on one chromosome are one gene, as its exons are."""
    regions, found = read_regions(path), dict[tuple[str, str], list[NDArray]]()
    regions = regions.with_columns(on=pl.Series([molecule_of(name, n_autosomes) for name in regions["chromosome"]]))
    keys = regions.select("gene", "on").rows()
    for row, indices in variants_in_regions(regions, dataset, n_autosomes):
        found.setdefault(keys[row], []).append(indices)
    if not found:
        example, region = dataset.take(np.zeros(1, int)).row(0, named=True), regions.row(0, named=True)
        raise CalgwasError(
            f"no variant of {dataset.name} is in a region of {path}. Its first is at {example['chromosome']}:"
            f"{example['position']}, and the first region is {region['chromosome']}:{region['first']}-{region['last']}."
        )
    starts = regions.group_by("gene", "on").agg(pl.col("chromosome").first(), pl.col("first").min())
    if empty := len(starts) - len(found):
        journal.info(f"{empty:,} of the {len(starts):,} genes of {path} have no variant in these genotypes.")
    return [
        Gene(gene, chromosome, start, indices, [REGIONS_MASK], np.ones((1, len(indices)), bool))
        for gene, name, chromosome, start in starts.iter_rows()
        if (gene, name) in found
        for indices in [np.unique(np.concatenate(found[gene, name]))]
    ]
