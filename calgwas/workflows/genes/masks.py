"""From the variants' categories to their masks. Whatever falls in none is counted."""

import polars as pl

from calgwas.errors import CalgwasError
from calgwas.workflows.options import GeneSets
from calgwas.workflows.runtime.journal import Journal, counted

UNANNOTATED = "NULL"  # a category, as in REGENIE
NAMES_SHOWN = 5
Masks = dict[str, list[str]]  # each one's categories


def some_of(names: pl.Series) -> str:
    return ", ".join(f"'{name}'" for name in names[:NAMES_SHOWN])


def spelt_as_the_masks(annotations: pl.DataFrame, masks: Masks, sets: GeneSets, journal: Journal) -> pl.DataFrame:
    """A category that no mask names is taken for one that differs only in letter case."""
    named = {category for some in masks.values() for category in some}
    spellings = {
        category: alike[0]
        for category in annotations["category"].unique(maintain_order=True)
        if category not in named and len(alike := [one for one in named if one.casefold() == category.casefold()]) == 1
    }
    for category, spelling in spellings.items():
        journal.warn(f"{sets.anno_file} has the category '{category}', read as {sets.mask_def}'s '{spelling}'.")
    return annotations.with_columns(pl.col("category").replace(spellings))


def assign_masks(
    pairs: pl.DataFrame, annotations: pl.DataFrame, masks: Masks, sets: GeneSets, journal: Journal
) -> pl.DataFrame:
    """`gene`, `variant`, `domain` and a flag for each mask, for those of the listed `pairs` that are in any."""
    pairs = pairs.join(annotations, ["gene", "id"], "left")
    _check_categories(pairs, annotations, masks, sets, journal)
    category = pl.col("category").fill_null(UNANNOTATED)
    pairs = pairs.with_columns(category.is_in(some).alias(str(index)) for index, some in enumerate(masks.values()))
    _refuse_two_categories(pairs, sets)
    in_a_mask = pl.any_horizontal(pl.col(pl.Boolean))
    if len(left_out := pairs.filter(~in_a_mask).drop_nulls("category").unique(["gene", "variant"])):
        sizes = left_out["category"].value_counts().sort("count", "category", descending=[True, False])
        shown = ", ".join(f"{count:,} '{name}'" for name, count in sizes.head(NAMES_SHOWN).iter_rows())
        journal.warn(f"no mask has the category of {counted(len(left_out), 'listed variant')}: {shown}.")
    return pairs.filter(in_a_mask).select("gene", "variant", "domain", pl.col(pl.Boolean))


def _refuse_two_categories(pairs: pl.DataFrame, sets: GeneSets) -> None:
    """Unless both are in the same masks."""
    ways = pairs.unique(["gene", "id", *pairs.select(pl.col(pl.Boolean)).columns], maintain_order=True)
    if len(twice := ways.filter(pl.struct("gene", "id").is_duplicated()).sort("variant", "gene", "category")):
        raise CalgwasError(
            f"{sets.anno_file} gives {counted(twice.n_unique(['gene', 'id']), 'variant')} more than one category in a "
            f"gene: '{twice['id'][0]}' of '{twice['gene'][0]}' is '{twice['category'][0]}' and "
            f"'{twice['category'][1]}'. Keep one line for each variant and gene, such as its most severe."
        )


def _check_categories(
    pairs: pl.DataFrame, annotations: pl.DataFrame, masks: Masks, sets: GeneSets, journal: Journal
) -> None:
    named = pl.Series([category for some in masks.values() for category in some]).unique(maintain_order=True)
    known = annotations["category"].unique(maintain_order=True)
    if len(unknown := named.filter(~named.is_in([*known, UNANNOTATED]))):
        text = f"{sets.mask_def} names categories that {sets.anno_file} lacks: {some_of(unknown)}."
        text += f" It has {some_of(known)}."
        if len(unknown) == len(named):
            raise CalgwasError(text)
        journal.warn(text)
    if len(bare := pairs.filter(pl.col("category").is_null()).sort("variant", "gene")):
        text = (
            f"{len(bare):,} listed variants have no category in {sets.anno_file}, such as '{bare['id'][0]}' of "
            f"'{bare['gene'][0]}'. Its first line is of '{annotations['id'][0]}' and '{annotations['gene'][0]}'."
        )
        if len(bare) == len(pairs):
            raise CalgwasError(f"all {text} Name them alike.")
        (journal.info if UNANNOTATED in named else journal.warn)(text)
