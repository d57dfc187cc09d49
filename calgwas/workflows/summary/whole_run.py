"""Adding up the chunks' summaries: for the log, for run.json and for the report."""

from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.loci import LANES
from calgwas.io.results.table import STATUSES
from calgwas.workflows.runtime.journal import MOST_SHOWN, Journal, counted, itemise
from calgwas.workflows.runtime.record import Hit, TraitRecord, VariantCounts
from calgwas.workflows.summary.chunk import POINT, Summary, add_counts, from_text
from calgwas.workflows.summary.hits import Hits
from calgwas.workflows.summary.loci import MOST_LOCI, Scanned, find_loci
from calgwas.workflows.summary.stored import RunSummary

SUSPECT_HETEROZYGOSITY = 0.02

MEDIAN_CHI2 = 0.4549364231195724


def _summaries(scanned: Scanned) -> list[Summary]:
    return [entry.summary for _, entries in scanned for entry in entries[1:]]


def summarise(scanned: Scanned, journal: Journal) -> None:
    """The closing summary, for the log and the record."""
    if not (summaries := _summaries(scanned)):
        journal.info("This part has no variants.")
        return
    before = scanned[0][0].description["variants"]
    dropped = before["dropped"] | add_counts(summary["dropped"] for summary in summaries)
    written = sum(sum(summary["traits"][0]["status"]) for summary in summaries)
    calls = add_counts(summary["calls"] for summary in summaries)
    journal.record.variants, journal.record.calls = VariantCounts(before["read"], written, dropped), calls
    journal.info(f"Variants: {written:,} of {before['read']:,} written. Dropped: {itemise(dropped)}.")
    _describe_calls(calls, journal)
    for index, (name, record) in enumerate(journal.record.traits.items()):
        status, p_values = (
            np.sum([one["traits"][index][key] for one in summaries], axis=0) for key in ("status", "p_values")
        )
        record.status = dict.fromkeys(STATUSES, 0) | dict(zip(STATUSES, status.tolist(), strict=False))
        record.genomic_inflation = inflation(p_values)
        record.top_hits = Hits(summaries, index).top()
        untested = itemise({status: count for status, count in record.status.items() if status != "ok"})
        text = f"Trait '{name}': {counted(status[0], 'variant')} tested. Not tested: {untested}."
        describe_results(text, record, journal)
    factors = [one.genomic_inflation for one in journal.record.traits.values() if one.genomic_inflation]
    if len(journal.record.traits) > MOST_SHOWN and factors:
        low, middle, high = np.quantile(factors, [0, 0.5, 1])
        journal.info(f"Genomic inflation: {middle:.3f} in the median trait, and from {low:.3f} to {high:.3f}.")
    if journal.record.pfilter:
        journal.info(f"The tables keep only the rows with p ≤ {journal.record.pfilter:g}.")
    if speed := journal.record.variants_per_second:
        journal.info(f"Scanned {speed:,} SNPs a second.")


def describe_results(text: str, trait: TraitRecord, journal: Journal) -> None:
    factor = trait.genomic_inflation
    journal.of_traits(text + (f" Genomic inflation {factor:.3f}. Top hits:" if isinstance(factor, float) else ""))
    for hit in trait.top_hits or ():
        place = f"{hit.chromosome}:{hit.base_pair_location}"
        journal.of_traits(
            f"  {hit.rsid:<20} {place:<14} beta {hit.beta:>10.4g}   -log10 p {hit.neg_log_10_p_value:6.2f}"
        )


def warn_of_many_loci(name: str, leads: list[Hit], journal: Journal) -> None:
    if len(leads) == MOST_LOCI:
        journal.warn(f"trait '{name}' has {MOST_LOCI:,} loci or more. Only that many, the strongest, are listed.")


def inflation(p_values: NDArray) -> float | None:
    """The median χ² over its expectation, from the histogram of p."""
    if not p_values.any():
        return None
    median = np.interp(p_values.sum() / 2, np.r_[0, np.cumsum(p_values)], np.linspace(0, 1, len(p_values) + 1))
    return NormalDist().inv_cdf(float(median) / 2) ** 2 / MEDIAN_CHI2


def _describe_calls(calls: dict[str, int], journal: Journal) -> None:
    if calls.get("expected"):
        journal.info(f"Missing calls: {calls['missing']:,} ({calls['missing'] / calls['expected']:.2%}).")
    if calls.get("haploid"):
        text = f"{calls['heterozygous_haploid']:,} heterozygous calls of haploid samples (males on X and Y, all on MT)"
        journal.info(f"{text} were set to missing.")
        if calls["heterozygous_haploid"] > SUSPECT_HETEROZYGOSITY * calls["haploid"]:
            journal.warn(
                f"{text} are suspiciously many. Check the sexes, split off the pseudo-autosomal region "
                "(plink2 --split-par), or name another species with --chr-set."
            )


def gather_summary(scanned: Scanned, journal: Journal) -> RunSummary:
    """What the report needs, after `summarise`."""
    summaries, index_of = _summaries(scanned), dict[str, int]()
    codes = [
        np.array([index_of.setdefault(name, len(index_of)) for name in one["chromosomes"]], np.uint32)
        for one in summaries
    ]
    points, loci = [], []
    sketches = [from_text(summary["sketches"], np.int8).reshape(-1, LANES) for summary in summaries]
    for trait, name in enumerate(journal.record.traits):
        found = [from_text(summary["traits"][trait]["points"], POINT) for summary in summaries]
        points.append(np.concatenate(found, dtype=POINT))
        points[-1]["chromosome"] = np.concatenate(
            [code[some["chromosome"]] for code, some in zip(codes, found, strict=True)]
        )
        loci.append(find_loci(scanned, trait, Hits(summaries, trait), sketches, journal.record))
        warn_of_many_loci(name, loci[-1].leads, journal)
    leads, tables, links = map(list, zip(*loci, strict=True))
    components = scanned[0][0].description["components"]
    return RunSummary(journal.record, list(index_of), components, leads, points, tables, links)
