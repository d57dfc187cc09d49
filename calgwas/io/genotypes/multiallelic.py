"""A site with several alternate alleles becomes one variant for each, which counts that allele against all others."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.io.genotypes.fileset import VARIANT_COLUMNS
from calgwas.io.genotypes.variant_list import Listed, Load, Shelf, VariantList

SITES_AT_ONCE = 1 << 14


@dataclass(frozen=True, eq=False)
class Splits:
    extra: NDArray  # the variants that are not the first of their site

    def locate(self, variant: int) -> tuple[int, int]:
        """A variant's site, and which of its alternate alleles it counts, from 0."""
        if not len(self.extra):
            return variant, 0
        before, allele = int(np.searchsorted(self.extra, variant, "right")), 0
        while allele < before and self.extra[before - 1 - allele] == variant - allele:
            allele += 1
        return variant - before, allele

    def sites(self, variants: NDArray) -> tuple[NDArray, NDArray]:
        """Their sites, and whether each has its site to itself."""
        before, up_to, after = (np.searchsorted(self.extra, variants + step) for step in range(3))
        return variants - up_to, before == after


def batch_sites(sites: Iterable[tuple[str, str, int, str, str]]) -> Iterator[Listed]:
    """Tables of VARIANT_COLUMNS. Few rows are Python objects at one time."""
    rows = iter(sites)
    while batch := list(islice(rows, SITES_AT_ONCE)):
        yield pl.DataFrame(list(zip(*batch, strict=True)), schema=VARIANT_COLUMNS, orient="col"), None


def split_sites(path: str, sites: Iterable[Listed], shelf: Shelf, separator: str = ",") -> tuple[VariantList, Splits]:
    """sites: VARIANT_COLUMNS, with all the alternate alleles in `effect_allele`."""
    extras = []

    def variants() -> Iterator[Listed]:
        count = 0
        for table, again in sites:
            split, extra = _split(table, separator)
            extras.append(count + extra)
            count += len(split)
            yield split, None if again is None else partial(_split_again, again, separator)
        if count == 0:
            raise CalgwasError(f"{path} has no variants.")

    return shelf.keep(variants()), Splits(np.concatenate(extras))


def _split(sites: pl.DataFrame, separator: str) -> tuple[pl.DataFrame, NDArray]:
    for name, blank in (("chromosome", "0"), ("id", "."), ("effect_allele", ".")):
        if (sites[name] == "").any():
            sites = sites.with_columns(pl.col(name).replace("", blank))
    if not sites["effect_allele"].str.contains(separator, literal=True).any():
        return sites, np.empty(0, np.int64)
    alleles = sites["effect_allele"].str.split(separator)
    site = np.repeat(np.arange(len(sites)), alleles.list.len().to_numpy())
    return sites[site].with_columns(effect_allele=alleles.explode()), np.flatnonzero(site[1:] == site[:-1]) + 1


def _split_again(load: Load, separator: str) -> pl.DataFrame:
    return _split(load(), separator)[0]
