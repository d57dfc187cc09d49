"""The loci to fine-map: those of a scan or of --range, joined where one's signal would show in another."""

from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.gwas.chromosomes import Kind, molecule_of
from calgwas.gwas.finemap.linkage import leaking_pairs
from calgwas.io.atomic import with_suffix
from calgwas.workflows.inputs.chosen import Chosen
from calgwas.workflows.inputs.dataset import Dataset
from calgwas.workflows.inputs.variant_choice import variants_in_regions
from calgwas.workflows.options import parse_region
from calgwas.workflows.runtime.journal import Journal, counted
from calgwas.workflows.runtime.record import Hit, of_one_fit
from calgwas.workflows.scan.conditions import fit_doses
from calgwas.workflows.scan.plan import Placer
from calgwas.workflows.scan.scanner import Scanner
from calgwas.workflows.summary.stored import load_summary


class Stretch(NamedTuple):
    trait: int
    molecule: str
    first: int
    last: int
    chromosome: str  # as it was named
    lead: Hit | None = None


@dataclass(frozen=True, eq=False)
class Region:
    """One trait's locus."""

    name: str
    trait: int
    variants: NDArray  # rising indices of the dataset


def summary_path(out: str) -> Path:
    return with_suffix(out, ".summary")


def given_stretches(ranges: tuple[str, ...], n_traits: int, n_autosomes: int) -> list[Stretch]:
    return [
        Stretch(trait, molecule_of(name, n_autosomes), first, last, name)
        for name, first, last in map(parse_region, ranges)
        for trait in range(n_traits)
    ]


def significant_stretches(out: str, significance: float | None, n_autosomes: int, journal: Journal) -> list[Stretch]:
    """Of the traits in the journal's record."""
    if not (path := summary_path(out)).exists():
        raise CalgwasError(f"there is no {path}. Give --out the prefix of a finished scan, or name loci with --range.")
    summary = load_summary(path)
    if not of_one_fit(summary.record, journal.record):
        journal.warn(f"the loci of {path} were found with another fit.")
    known, bound = dict(zip(summary.record.traits, summary.loci, strict=True)), summary.record.loci.significance
    if (bound := significance or bound) > summary.record.loci.lead_p:
        raise CalgwasError(
            f"{path} has loci only up to p = {summary.record.loci.lead_p:g}. Scan with --clump-p1 {bound:g}."
        )
    if absent := [name for name in journal.record.traits if name not in known]:
        text = f"{path} has no scan of {counted(len(absent), 'trait')} of the fit, such as '{absent[0]}'."
        if len(absent) == len(journal.record.traits):
            raise CalgwasError(text)
        journal.warn(text)
    flank = int(summary.record.loci.bases) // 2
    return [
        Stretch(trait, molecule_of(lead.chromosome, n_autosomes), *_extent(lead, flank), lead.chromosome, lead)
        for trait, name in enumerate(journal.record.traits)
        for lead in known.get(name, [])
        if lead.neg_log_10_p_value > -np.log10(bound)
    ]


def _extent(lead: Hit, flank: int) -> tuple[int, int]:
    """The flank holds a signal that the lead's hides, and that the clump therefore lacks."""
    middle = lead.base_pair_location
    first, last = min(lead.locus_start or middle, middle - flank), max(lead.locus_end or middle, middle + flank)
    return max(first, min(middle, 0)), last


def find_regions(
    stretches: list[Stretch], placer: Placer, chosen: Chosen, scanner: Scanner, journal: Journal
) -> list[Region]:
    """In the dataset's order."""
    if not stretches:
        return []
    stretches, regions, empty = sorted(stretches, key=lambda one: one[:4]), [], []
    variants = _variants(stretches, placer.dataset, scanner.fit.n_autosomes)
    for _, some in groupby(stretches, attrgetter("trait", "molecule")):
        own = list(some)
        labels = _joined(own, [variants[one[1:4]] for one in own], placer, scanner)
        for members in ([own[at] for at in np.flatnonzero(labels == label)] for label in np.unique(labels)):
            name = f"{members[0].chromosome}:{members[0].first}-{max(one.last for one in members)}"
            if len(indices := chosen.among(np.unique(np.concatenate([variants[one[1:4]] for one in members])))):
                regions.append(Region(name, members[0].trait, indices))
            else:
                empty.append(name)
    if empty:
        journal.info(f"With no variant in these genotypes and filters: {len(empty):,} of the loci, such as {empty[0]}.")
    return sorted(regions, key=lambda one: (one.variants[0], one.variants[-1], one.trait))


def _variants(stretches: list[Stretch], dataset: Dataset, n_autosomes: int) -> dict[tuple, NDArray]:
    distinct = list(dict.fromkeys(one[1:4] for one in stretches))
    found = [[np.zeros(0, np.int64)] for _ in distinct]
    regions = pl.DataFrame(distinct, ["chromosome", "first", "last"], orient="row")
    for region, indices in variants_in_regions(regions, dataset, n_autosomes):
        found[region].append(indices)
    return {key: np.unique(np.concatenate(some)) for key, some in zip(distinct, found, strict=True)}


def _joined(stretches: list[Stretch], variants: list[NDArray], placer: Placer, scanner: Scanner) -> NDArray:
    """A label for each of one trait's rising stretches of one chromosome."""
    from scipy.sparse.csgraph import connected_components

    first, last = np.array([one[2:4] for one in stretches]).T
    linked = (first[:, None] <= last) & (first <= last[:, None])
    if not linked.all():
        leads = [_lead(one.lead, own, placer, scanner) for one, own in zip(stretches, variants, strict=True)]
        if len(known := [at for at, doses in enumerate(leads) if doses is not None]) > 1:
            z = np.array([one.lead.beta / one.lead.standard_error for one in stretches if one.lead])[known]
            doses = np.array([leads[at] for at in known])
            linked[np.ix_(known, known)] |= leaking_pairs(doses, z, scanner.fit, stretches[0].trait)
    return connected_components(linked)[1]


def _lead(lead: Hit | None, variants: NDArray, placer: Placer, scanner: Scanner) -> NDArray | None:
    """Its doses, if these genotypes have it."""
    if lead is None or not len(variants):
        return None
    names = placer.dataset.take(variants)
    if not len(
        found := variants[((names["position"] == lead.base_pair_location) & (names["id"] == lead.rsid)).to_numpy()]
    ):
        return None
    (block,), kind = placer.dataset.blocks(found[:1]), Kind(placer.places(found[:1])[2, 0])
    return fit_doses(scanner.fit, block, kind, scanner.positions)[0]
