"""A trait's loci: their leads, the leads' rows of the table, and their linkage with the variants round them."""

import math
import os
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec import structs
from numpy.typing import NDArray

from calgwas.gwas.chromosomes import chromosome_label
from calgwas.gwas.loci import Linkage, places
from calgwas.io.files import reading
from calgwas.io.results.parts import Entry, Part
from calgwas.workflows.runtime.record import Hit, RunRecord
from calgwas.workflows.summary.chunk import START, from_text
from calgwas.workflows.summary.hits import Hits

Scanned = list[tuple[Part, list[Entry]]]
MOST_LOCI = 10_000
MOST_LINKED_LOCI = 1000  # whose linkage is kept, for the report
LEAST_R2 = 0.2
PAGE_BYTES = 4096
LINK = np.dtype([("locus", "<u4"), ("row", "<u4"), ("r2", "<f4")])
EXTENT = ("locus_start", "locus_end", "locus_variants")


class Loci(NamedTuple):
    leads: list[Hit]
    table: bytes  # OUT.TRAIT.loci.tsv
    links: NDArray  # of LINK


def find_loci(scanned: Scanned, trait: int, hits: Hits, chunks_sketches: list[NDArray], record: RunRecord) -> Loci:
    rules = record.loci
    chosen = np.flatnonzero(hits.figures["score"] >= rules.member_score)
    sizes = [sum(summary["traits"][trait]["status"]) for summary in hits.summaries]
    rows = (np.cumsum([0, *sizes])[hits.chunk] + hits.figures["row"])[chosen]
    sketches = np.concatenate([some[own] for some, own in zip(chunks_sketches, hits.places, strict=True)])[chosen]
    names, named = np.unique(np.array(hits.column("chromosome", chosen), str), return_inverse=True)
    labels = [chromosome_label(name, record.fit.autosomes) for name in names]  # two filesets may have 1 and chr1
    chromosome = np.unique(labels, return_inverse=True)[1][named]
    position = np.array(hits.column("position", chosen), np.int64)
    linkage, links = Linkage(places(chromosome, position), sketches, rules.bases), [np.zeros(0, LINK)]
    found, lead_of = linkage.clump(hits.figures["score"][chosen], -math.log10(rules.lead_p), rules.r2, MOST_LOCI)
    for locus, (near, r2) in enumerate(linkage.around(found[:MOST_LINKED_LOCI])):
        near, r2 = near[r2 >= LEAST_R2], r2[r2 >= LEAST_R2]
        links.append(link := np.empty(len(near), LINK))
        link["locus"], link["row"], link["r2"] = locus, rows[near], r2
    leads = with_extents(hits.describe(chosen[found]), found, lead_of, position, rows)
    header, *lines = _read_lines(scanned, trait, hits, chosen[found])
    return Loci(leads, loci_table(header, lines, leads), np.concatenate(links, dtype=LINK))


def with_extents(leads: list[Hit], found: NDArray, lead_of: NDArray, position: NDArray, rows: NDArray) -> list[Hit]:
    """`found` are the leads' places among the variants that the other arrays describe."""
    members, start, end = np.flatnonzero(lead_of >= 0), position.copy(), position.copy()
    np.minimum.at(start, lead_of[members], position[members])
    np.maximum.at(end, lead_of[members], position[members])
    extents = np.array([np.bincount(lead_of[members], minlength=len(rows)), rows, start, end])[:, found].T.tolist()
    return [
        structs.replace(lead, variants=count, row=row, locus_start=first, locus_end=last)
        for lead, (count, row, first, last) in zip(leads, extents, strict=True)
    ]


def loci_table(header: bytes, lines: list[bytes], leads: list[Hit]) -> bytes:
    """The lines have no ends."""
    extents = [EXTENT, *((lead.locus_start, lead.locus_end, lead.variants) for lead in leads)]
    return b"".join(
        b"\t".join([line, *(b"NA" if cell is None else str(cell).encode() for cell in extent)]) + b"\n"
        for line, extent in zip([header, *lines], extents, strict=True)
    )


def _read_lines(scanned: Scanned, trait: int, hits: Hits, indices: NDArray) -> list[bytes]:
    """The header, and these hits' lines. The chunks' summaries say where they begin, so little else is read."""
    chunks = [
        (number, int(start), entry)
        for number, (_, entries) in enumerate(scanned)
        for start, entry in zip(np.cumsum([entry.sizes[trait] for entry in entries]), entries[1:], strict=False)
    ]
    starts = [(0, 0)]  # a part, and an offset in its table
    for index, first in zip(indices.tolist(), np.searchsorted(hits.chunk, hits.chunk[indices]).tolist(), strict=True):
        number, start, entry = chunks[hits.chunk[index]]
        if "starts" in (summary := entry.summary["traits"][trait]):
            within = from_text(summary["starts"], START)[index - first]
        else:  # a part of version 1
            with reading(path := scanned[number][0].table(trait)), path.open("rb") as table:
                before = os.pread(table.fileno(), entry.sizes[trait], start).split(b"\n")[: hits.figures["row"][index]]
            within = sum(map(len, before)) + len(before)
        starts.append((number, start + int(within)))
    lines: dict[tuple[int, int], bytes] = {}
    for number, own in groupby(sorted(starts), itemgetter(0)):
        offsets = [offset for _, offset in own]
        found = lines_at(scanned[number][0].table(trait), offsets)
        lines |= {(number, offset): line for offset, line in zip(offsets, found, strict=True)}
    return [lines[start] for start in starts]


def lines_at(path: Path, offsets: list[int]) -> list[bytes]:
    with reading(path), path.open("rb", PAGE_BYTES) as table:
        if hasattr(os, "posix_fadvise"):  # the disk then fetches them all at once
            for offset in offsets:
                os.posix_fadvise(table.fileno(), offset, PAGE_BYTES, os.POSIX_FADV_WILLNEED)
        lines = []
        for offset in offsets:
            table.seek(offset)
            lines.append(table.readline().removesuffix(b"\n"))
    return lines
