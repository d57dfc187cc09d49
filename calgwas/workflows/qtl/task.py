"""One task of `qtl`: the scan's test of some pairs, and their rows."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.gwas.qtl.windows import FALSE_DISCOVERIES, distances
from calgwas.gwas.score.cauchy import cauchy
from calgwas.io.results.parts import Entry
from calgwas.io.results.table import OF_PAIRS, as_cell, columns
from calgwas.kernels.scan import layout
from calgwas.kernels.text import NO_WHOLE
from calgwas.workflows.finemap.loci import Region
from calgwas.workflows.finemap.task import Finemapper, Found, map_regions, troubles
from calgwas.workflows.inputs.dataset import Block
from calgwas.workflows.qtl.plan import Loci
from calgwas.workflows.scan.plan import Coming
from calgwas.workflows.scan.rows import RowWriter, Tested, log_bound
from calgwas.workflows.scan.scanner import Scanner
from calgwas.workflows.scan.testing import estimate_blocks


@dataclass(frozen=True, eq=False)
class Mapper:
    """What all tasks share."""

    scanner: Scanner
    loci: Loci
    window: int
    trans: float | None
    finemapper: Finemapper | None

    def distances(self, traits: list[int], variants: pl.DataFrame, chromosomes: NDArray) -> NDArray:
        """(traits, variants), or NO_WHOLE on another chromosome."""
        loci = self.loci
        gaps = distances(variants["position"].to_numpy(), loci.start[traits, None], loci.end[traits, None])
        return np.where(loci.chromosome[traits, None] == loci.codes[chromosomes], gaps, NO_WHOLE)


def qtl_task(
    mapper: Mapper,
    traits: list[int] | None,
    blocks: list[Block],
    variants: pl.DataFrame,
    places: NDArray,
    coming: Coming | None,
) -> tuple[Entry, list[bytes]]:
    """The windows of these traits; or with none, all traits' other pairs.

    The tables are of leads, pairs and those others; and then of any fine-mapping's variants and signals.
    """
    if traits is None:
        passing, variants, results, counts = estimate_blocks(mapper.scanner, blocks, variants, places, coming)
        writer, texts = RowWriter(variants, OF_PAIRS), []
        for own, tested in zip(mapper.scanner.trait_sets, results, strict=True):
            gaps = mapper.distances(own, variants, places[0, passing])
            kept = (np.abs(gaps) > mapper.window) & (tested.log_p <= log_bound(mapper.trans or 1))
            texts.append(_pairs(mapper, own, tested, kept, gaps, writer))
        return Entry.of(tables := [b"", b"", b"".join(texts)] + [b""] * 2 * bool(mapper.finemapper), None), tables
    gaps, scanner = mapper.distances(traits, variants, places[0]), replace(mapper.scanner, trait_sets=[traits])
    near = np.abs(gaps) <= mapper.window
    passing, passed, (tested,), counts = estimate_blocks(scanner, blocks, variants, places, wanted=near.T)
    gaps, kept = gaps[:, passing], near[:, passing] & (tested.found.effects[..., layout.STATUS].T == layout.TESTED)
    tables = [_leads(mapper, traits, tested, kept, gaps, passed)]
    tables += [_pairs(mapper, traits, tested, kept, gaps, RowWriter(passed, OF_PAIRS)), b""]
    if mapper.finemapper is None:
        return Entry.of(tables, counts), tables
    indices = np.concatenate([block.variants for block in blocks])[passing]
    regions = _promising_windows(traits, tested, kept, passed, indices)
    found = map_regions(mapper.finemapper, regions, blocks, variants, places) if regions else []
    tables += _with_traits(mapper, regions, found)
    return Entry.of(tables, counts | troubles(regions, found)), tables


def _promising_windows(
    traits: list[int], tested: Tested, kept: NDArray, variants: pl.DataFrame, indices: NDArray
) -> list[Region]:
    """The q-values need all traits, and none is under its p-value. So the last choice waits for them."""
    regions = []
    for trait, own, log_p in zip(traits, kept, tested.log_p, strict=True):
        if own.any() and cauchy(log_p[own]) <= np.log(FALSE_DISCOVERIES):
            chromosome, positions = variants["chromosome"][int(own.argmax())], variants["position"].to_numpy()[own]
            regions.append(Region(f"{chromosome}:{positions.min()}-{positions.max()}", trait, indices[own]))
    return regions


def _with_traits(mapper: Mapper, regions: list[Region], found: list[Found]) -> list[bytes]:
    """The rows of the variants and of the signals, each with its trait's name at the end."""
    ends = [f"\t{as_cell(mapper.scanner.fit.traits[one.trait].name)}\n".encode() for one in regions]
    return [
        b"".join(one.texts[kind].replace(b"\n", end) for one, end in zip(found, ends, strict=True) if one.texts)
        for kind in range(2)
    ]


def _pairs(mapper: Mapper, traits: list[int], tested: Tested, kept: NDArray, gaps: NDArray, writer: RowWriter) -> bytes:
    places, rows = pairs = np.nonzero(kept)
    if not len(rows):
        return b""
    figures = tested.figures(places, rows) | {"distance": gaps[pairs], "trait": places.astype(np.uint32)}
    names = [as_cell(mapper.scanner.fit.traits[trait].name) for trait in traits]
    return writer.pairs(rows, figures, names).text.tobytes()


def _leads(
    mapper: Mapper, traits: list[int], tested: Tested, kept: NDArray, gaps: NDArray, variants: pl.DataFrame
) -> bytes:
    """For each trait with a test: its name, its tests, their one log p, and its lead's distance and row."""
    if not len(places := np.flatnonzero(kept.any(axis=1))):
        return b""
    log_p = [tested.log_p[place, kept[place]] for place in places]
    rows = np.array([np.flatnonzero(kept[place])[own.argmin()] for place, own in zip(places, log_p, strict=True)])
    writer = RowWriter(variants[rows], columns(False, False, tested.dosages))
    lines = writer.pairs(np.arange(len(rows)), tested.figures(places, rows)).text.tobytes().split(b"\n")[:-1]
    names = [as_cell(mapper.scanner.fit.traits[traits[place]].name) for place in places]
    return b"".join(
        f"{name}\t{len(own)}\t{float(cauchy(own))!r}\t{gap}\t".encode() + line + b"\n"
        for name, own, gap, line in zip(names, log_p, gaps[places, rows], lines, strict=True)
    )
