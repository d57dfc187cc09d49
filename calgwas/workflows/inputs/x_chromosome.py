"""What a fileset's ploidies say: who is male, where X is pseudo-autosomal, and how haploid dosages are written."""

from bisect import bisect_left
from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.gwas.chromosomes import FEMALE, MALE, UNKNOWN_SEX, Kind, autosomes_from_names, kind_of
from calgwas.io.genotypes.fileset import Fileset
from calgwas.io.genotypes.vcf.records import ROUNDING, RecordCalls, Region, haploid_groups
from calgwas.io.tables.matching import find_rows
from calgwas.kernels.decode.rows import NO_SECOND_ALLELE
from calgwas.workflows.options import PAR_BOUNDS, Source
from calgwas.workflows.runtime.journal import Journal

RUNS, RUN_LENGTH = 12, 16  # of the variants that are examined: neighbours are cheap to read
FEWEST_SITES = 10
# Between these, X is not pseudo-autosomal in any human build.
CORE = max(first for first, _ in PAR_BOUNDS.values()), min(second for _, second in PAR_BOUNDS.values())


def settle_x(fileset: Fileset, source: Source, journal: Journal) -> Fileset:
    """Set X's pseudo-autosomal ends apart. A VCF's haploid calls mark its males, and may show those ends."""
    calls, bounds = fileset.calls, source.par_bounds()
    if bounds:
        fileset = _split_par(fileset, bounds, source)
    if not isinstance(calls, RecordCalls) or not len(on_x := _variants_of(Kind.X, fileset, source)):
        return fileset
    position = _positions(fileset, on_x)
    order = np.argsort(position, kind="stable")
    on_x, position = on_x[order], position[order]
    examined = _examined(on_x)
    ploidies = np.array([_ploidy(calls, variant) for variant in examined.tolist()])
    sex = _guess_sexes(ploidies, _examined(position))
    fileset = replace(fileset, samples=fileset.samples.with_columns(sex=pl.Series(sex, dtype=pl.Int8)))
    if bounds or not (male := sex == MALE).any():
        return fileset
    haploid = np.flatnonzero(np.isin(on_x, examined[(ploidies[:, male] == 1).sum(1) > (ploidies[:, male] == 2).sum(1)]))
    if not len(haploid):
        return fileset
    first, last = (_diploid_end(calls, end, male) for end in (on_x[: haploid[0]], on_x[: haploid[-1] : -1]))
    if first or last:
        bounds = int(position[first]) - 1, int(position[-1 - last]) + 1
        journal.info(
            f"{fileset.name}: males are diploid at {first + last:,} variants at the ends of X, which are taken as "
            "pseudo-autosomal, on PAR1 and PAR2."
        )
        return _split_par(fileset, bounds, source)
    return fileset


def settle_haploid_dosages(fileset: Fileset, sexed: pl.DataFrame, source: Source, journal: Journal) -> Fileset:
    """Find out whether a VCF's haploid dosages run to 1 or to 2: a rare variant alone does not show it."""
    calls, regions = fileset.calls, []
    if not isinstance(calls, RecordCalls) or calls.dtype == "uint8":
        return fileset
    rows = find_rows(fileset.samples, sexed)
    sex = np.where(rows >= 0, sexed["sex"].to_numpy()[rows], UNKNOWN_SEX)
    sex = np.where(sex == UNKNOWN_SEX, fileset.samples["sex"].to_numpy(), sex)
    on_x = np.select([sex == MALE, sex == FEMALE], [1, 2], 0).astype(np.int8)
    for kind, ploidy in ((Kind.X, on_x), (Kind.Y, np.ones_like(on_x)), (Kind.MT, np.ones_like(on_x))):
        if not len(variants := _variants_of(kind, fileset, source)):
            continue
        edges = np.setxor1d(variants, variants + 1, assume_unique=True)
        core = variants[_in_core(_positions(fileset, variants))] if kind == Kind.X else variants
        region = _with_scales(calls, Region(edges, ploidy), _examined(core if len(core) else variants))
        regions.append(region)
        if region.to_one[-1]:
            journal.info(f"{fileset.name}: haploid samples' dosages on {kind.name} run from 0 to 1, and are doubled.")
            if 0 < len(core) < len(variants) and not source.split_par:
                journal.warn(
                    f"{fileset.name} has variants near the ends of X. If males have two copies there, give --split-par."
                )
    return replace(fileset, calls=replace(calls, regions=tuple(regions)))


def _with_scales(calls: RecordCalls, region: Region, examined: NDArray) -> Region:
    highest = np.zeros(3)
    for variant in examined.tolist():
        if (found := calls.genotypes(variant, True)).copies is not None:
            copies = np.nan_to_num(found.copies)
            highest = np.maximum(highest, [(copies * group).max() for group in haploid_groups(found, region)])
    haploid, unknown, males = (highest <= 1 + ROUNDING).tolist()
    return replace(region, to_one=(haploid, haploid and unknown, males and bool(highest[-1] > 0.5)))


def _names_of(kind: Kind, fileset: Fileset, source: Source) -> list[str]:
    names = fileset.listed.runs["value"].unique().to_list()
    autosomes = source.autosomes or fileset.autosomes or autosomes_from_names(names)
    return [name for name in names if kind_of(name, autosomes) == kind]


def _variants_of(kind: Kind, fileset: Fileset, source: Source) -> NDArray:
    runs = fileset.listed.runs.with_columns(end=pl.col("len").cum_sum())
    own = runs.filter(pl.col("value").is_in(pl.Series(_names_of(kind, fileset, source), dtype=pl.String).implode()))
    return np.concatenate([np.empty(0, int), *(np.arange(end - size, end) for size, end in own["len", "end"].rows())])


def _positions(fileset: Fileset, variants: NDArray) -> NDArray:
    return np.concatenate([piece["position"].to_numpy() for piece in fileset.listed.pieces(variants)])


def _split_par(fileset: Fileset, bounds: tuple[int, int], source: Source) -> Fileset:
    """Move the variants at the ends of X to PAR1 and PAR2, as PLINK 2 does."""
    if not (names := _names_of(Kind.X, fileset, source)):
        return fileset
    on_x, position = pl.col("chromosome").is_in(names), pl.col("position")
    moved = pl.when(on_x & (position >= bounds[1])).then(pl.lit("PAR2")).when(on_x & (position <= bounds[0]))
    chromosome = moved.then(pl.lit("PAR1")).otherwise("chromosome")
    return replace(fileset, listed=fileset.listed.changed(names, lambda some: some.with_columns(chromosome=chromosome)))


def _in_core(position: NDArray) -> NDArray:
    return (position > CORE[0]) & (position < CORE[1])


def _examined(variants: NDArray) -> NDArray:
    starts = np.linspace(0, max(len(variants) - RUN_LENGTH, 0), RUNS).astype(int)
    return variants[np.unique(np.minimum(starts[:, None] + np.arange(RUN_LENGTH), len(variants) - 1))]


def _ploidy(calls: RecordCalls, variant: int) -> NDArray:
    """Of each sample, or 0 if it has no call."""
    found = calls.genotypes(variant, True)
    called = (found.calls[0] >= 0) * (np.int8(2) - (found.calls[1] == NO_SECOND_ALLELE))
    return called if found.ploidy is None else np.where(called > 0, called, found.ploidy).astype(np.int8)


def _guess_sexes(ploidies: NDArray, position: NDArray) -> NDArray:
    """A male is haploid at most sites, where a woman is only under a deletion. A file with no males says nothing."""
    telling = _in_core(position) | (ploidies == 1).any(axis=1)
    counted = ploidies[telling] if telling.sum() >= FEWEST_SITES else ploidies
    haploid, diploid = (counted == 1).sum(axis=0), (counted == 2).sum(axis=0)
    male = haploid > diploid
    return np.select([male, (diploid > haploid) & male.any()], [MALE, FEMALE], UNKNOWN_SEX)


def _diploid_end(calls: RecordCalls, inwards: NDArray, male: NDArray) -> int:
    """How many of these variants, from the first, have diploid males."""

    def is_haploid(index: int) -> bool:
        for variant in inwards[index : index + RUN_LENGTH].tolist():  # at some, no male has a call
            if (ploidy := _ploidy(calls, variant)[male]).any():
                return bool((ploidy == 1).sum() > (ploidy == 2).sum())
        return True

    return 0 if is_haploid(0) else bisect_left(range(len(inwards)), True, key=is_haploid)
