"""Pooling gene tests, from each cohort's .genes.cov."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.gwas.genes.gene import FEWEST_COPIES, in_bin, list_sets
from calgwas.gwas.genes.sums import STORED_BEYOND, Sums
from calgwas.gwas.meta.genes import pool_gene
from calgwas.gwas.meta.scores import Share
from calgwas.io.results.covariance import from_triangle
from calgwas.io.results.table import OF_GENES, header
from calgwas.io.tables.variant_sets import read_frequencies
from calgwas.workflows.genes.rows import gene_rows
from calgwas.workflows.genes.sets import Gene, check_frequencies
from calgwas.workflows.genes.stored import TRIANGLES
from calgwas.workflows.genes.task import why_unbinned
from calgwas.workflows.meta.checks import warn_of
from calgwas.workflows.meta.stored import (
    Context,
    Group,
    Job,
    Loaded,
    Notes,
    Stored,
    open_stored,
    publish_tables,
    run_job,
)
from calgwas.workflows.meta.trait import TRAIT
from calgwas.workflows.options import Cohorts, Output
from calgwas.workflows.runtime.journal import Journal, counted
from calgwas.workflows.runtime.outputs import gene_paths
from calgwas.workflows.runtime.run import Run
from calgwas.workflows.summary.genes import (
    NO_CARRIER,
    OTHER_ALLELE_RARE,
    TOO_COMMON,
    describe_unbinned,
    summarise_genes,
)

VARIANTS_IN_A_TASK = 5000
LOST, MASKED_OTHERWISE, VARIANTS, GIVEN = "lost", "masked otherwise", "variants", "given"


def pool_genes(request: Cohorts, output: Output, run: Run) -> None:
    journal = run.journal
    stored = open_stored(request, ("gene", "genes"), journal)
    groups, bins = _by_gene(stored), tuple(sorted({bound for own in stored.headers for bound in own["bins"]}))
    _compare_masks(stored, groups, bins, journal)
    given = read_frequencies(request.aaf_file).sort("id") if request.aaf_file else None
    needs = sorted(map(_bytes_needed, groups))[-run.threads :]
    run.need_memory("pooling the genes", 0 if given is None else given.estimated_size(), sum(needs))
    ends = np.cumsum([sum(record.n_variants for _, record in group) for group in groups]) // VARIANTS_IN_A_TASK
    tasks = [[group for _, group in some] for _, some in groupby(zip(ends, groups, strict=True), lambda one: one[0])]
    tables, notes = run_job(Job(_pool, (bins, given), tasks, [header(OF_GENES)]), stored, run)
    if request.aaf_file:
        check_frequencies(request.aaf_file, notes.counts[GIVEN], notes.counts[VARIANTS], "pooled", journal)
    _describe_losses(stored, notes, journal)
    describe_unbinned(
        {why: notes.counts[why] for why in (NO_CARRIER, TOO_COMMON, OTHER_ALLELE_RARE) if notes.counts[why]}, journal
    )
    publish_tables(tables, paths := gene_paths(output, [TRAIT]), output.format, journal)
    summarise_genes(paths, journal)


def _by_gene(stored: Stored) -> list[Group]:
    """In the genome's order."""
    groups, rank = dict[tuple[str, str], Group](), {molecule: at for at, molecule in enumerate(stored.labels())}
    for cohort, records in enumerate(stored.records):
        for record in records:
            groups.setdefault((record.about["name"], stored.molecule(record)), []).append((cohort, record))
    return sorted(groups.values(), key=lambda one: (rank[stored.molecule(one[0][1])], one[0][1].about["position"]))


def _compare_masks(stored: Stored, groups: list[Group], bins: tuple[float, ...], journal: Journal) -> None:
    for cohort, own, records in zip(stored.cohorts, stored.headers, stored.records, strict=True):
        if len(records) < len(groups):
            journal.info(f"{cohort.path} lacks {len(groups) - len(records):,} of the {len(groups):,} genes.")
        if len(own["bins"]) < len(bins):
            warn_of(
                cohort, f"lacks the bin {min(set(bins) - set(own['bins'])):g}. The bins of all files are used.", journal
            )
    names = [{mask for record in records for mask in record.about["masks"]} for records in stored.records]
    for cohort, masks in zip(stored.cohorts, names, strict=True):
        if masks and (absent := set().union(*names) - masks):
            text = "It adds to that only the variants that another file puts there. Give all cohorts the same masks."
            warn_of(cohort, f"has no mask '{min(absent)}'. {text}", journal)


def _bytes_needed(group: Group) -> int:
    return sum(14 * record.about["arrays"]["scored"][1][0] ** 2 for _, record in group)


def _describe_losses(stored: Stored, notes: Notes, journal: Journal) -> None:
    for index, (cohort, own) in enumerate(zip(stored.cohorts, stored.headers, strict=True)):
        if lost := [name for at, name in notes.texts if at == index]:
            warn_of(
                cohort,
                f"has no score for {counted(notes.counts[LOST, index], 'variant')} of the pooled bins, in "
                f"{counted(len(lost), 'gene')} such as '{lost[0]}'. It stored none above a frequency of "
                f"{STORED_BEYOND * max(own['bins']):g} in its own samples. Its carriers of those are left out of the "
                "tests, which costs power. To have them, run genes there again with higher --aaf-bins.",
                journal,
            )
    if count := notes.counts[MASKED_OTHERWISE]:
        journal.warn(
            f"the files disagree on the masks of {counted(count, 'variant')}. Each is in all that any file gives it."
        )


def _pool(group: Group, loaded: Loaded, context: Context, notes: Notes) -> list[bytes]:
    (bins, given), matched, about = context.options, loaded.matched, group[0][1].about
    rows, count = np.flatnonzero(matched.variant >= 0), len(matched.first)
    variant, sign = matched.variant[rows], matched.sign(np.arange(len(matched.variant)))
    own_copies, own_alleles = loaded.of_rows("copies")[rows], loaded.of_rows("alleles")[rows]
    alleles = np.bincount(variant, own_alleles, count)
    copies = np.bincount(variant, np.where(sign[rows] > 0, own_copies, own_alleles - own_copies), count)
    # Where the cohorts count different alleles, the rarer one is the effect allele.
    is_turned = (np.bincount(variant, sign[rows] < 0, count) > 0) & (2 * copies > alleles)
    sign[rows] *= np.where(is_turned[variant], -1, 1)
    copies, minor = np.where(is_turned, alleles - copies, copies), np.minimum(copies, alleles - copies)
    frequency = copies / np.maximum(alleles, 1)
    if given is not None:
        _take_frequencies(given, loaded.variants["id"][rows], variant, frequency, notes)
    binned = in_bin(copies, minor, frequency, np.array(bins)[:, None])
    notes.counts.update(why_unbinned(minor[at], frequency[at], bins[-1]) for at in np.flatnonzero(~binned[-1]))
    masks, members = _masks(group, loaded, notes)
    (sets, distinct), results = list_sets(members, binned), None
    if distinct:
        shares, measured = list(_shares(group, loaded, sign, binned[-1], context, notes)), np.zeros(count)
        for share in shares:
            measured[share.variant] += share.sums.measured_copies
        results = pool_gene(shares, copies, alleles, measured, distinct, context.family)
    gene = Gene(about["name"], about["chromosome"], about["position"], np.arange(count), masks, members)
    return [gene_rows(gene, bins, sets, distinct, results, 1)[0].encode()]


def _take_frequencies(given: pl.DataFrame, ids: pl.Series, variant: NDArray, frequency: NDArray, notes: Notes) -> None:
    """By the ID that any cohort gives the variant."""
    nearest = given[given["id"].search_sorted(ids).clip(0, len(given) - 1)]
    found = (nearest["id"] == ids).fill_null(False).to_numpy()
    frequency[variant[found]] = nearest["frequency"].to_numpy()[found]
    notes.counts.update({GIVEN: len(np.unique(variant[found])), VARIANTS: len(frequency)})


def _masks(group: Group, loaded: Loaded, notes: Notes) -> tuple[list[str], NDArray]:
    masks = list(dict.fromkeys(mask for _, record in group for mask in record.about["masks"]))
    inside, outside = np.zeros((2, len(masks), len(loaded.matched.first) + 1), bool)
    for (_, record), arrays, rows in zip(group, loaded.arrays, loaded.rows, strict=True):
        own = np.ix_([masks.index(mask) for mask in record.about["masks"]], np.append(loaded.matched.variant, -1)[rows])
        inside[own] |= arrays["members"] > 0
        outside[own] |= arrays["members"] == 0
    notes.counts[MASKED_OTHERWISE] += int((inside & outside)[:, :-1].any(axis=0).sum())
    return masks, inside[:, :-1]


def _shares(
    group: Group, loaded: Loaded, sign: NDArray, binned: NDArray, context: Context, notes: Notes
) -> Iterator[Share]:
    for (cohort, record), arrays, rows in zip(group, loaded.arrays, loaded.rows, strict=True):
        variant, scored = np.append(loaded.matched.variant, -1)[rows], arrays["scored"]
        wanted, copies, alleles = np.append(binned, False)[variant], arrays["copies"], arrays["alleles"]
        has_carriers = wanted & (np.minimum(copies, alleles - copies) >= FEWEST_COPIES)
        if lost := int(has_carriers.sum() - has_carriers[scored].sum()):
            notes.counts[LOST, cohort] += lost
            notes.texts.append((cohort, record.about["name"]))
        own, kept = scored[wanted[scored]], np.flatnonzero(wanted[scored])
        sums = {
            name: from_triangle(one, kept, kept) if name in TRIANGLES else one if name == "residuals" else one[kept]
            for name, one in ((name, arrays[name]) for name in Sums._fields)
        }
        if (variance := sums["variance"].sum()) > 0:
            notes.add_precision(cohort, sums["information"].sum() ** 2 / variance, sums["measured_copies"].min(1).sum())
        sums["measured_copies"] = np.where(sign[rows[own]] > 0, *sums["measured_copies"].T)
        minor_sign = np.where(2 * copies[own] > alleles[own], -1, 1)
        yield Share(Sums(**sums), variant[own], sign[rows[own]], minor_sign, context.sizes[cohort])
