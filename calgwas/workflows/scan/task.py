"""One task of the scan: from some blocks of genotypes to rows of the tables, and their summary."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache, lru_cache, partial

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.gwas.loci import Sketcher
from calgwas.gwas.score.statistic import Estimates
from calgwas.io.results.parts import Entry
from calgwas.kernels.dosages import Rows
from calgwas.kernels.scan import layout
from calgwas.workflows.inputs.dataset import Block
from calgwas.workflows.scan.plan import Coming
from calgwas.workflows.scan.rows import RowWriter, Tested, log_bound, shared_figures, trait_figures
from calgwas.workflows.scan.scanner import Scanner
from calgwas.workflows.scan.testing import estimate_blocks
from calgwas.workflows.summary.chunk import START, Sampler, Summary, plotting_rate, sketch_hits

FEWEST_ROWS_ALONE = 512  # of a trait: fewer are written together with other traits'
Names = tuple[str, ...]
Writers = Callable[[Names], RowWriter]
Written = Iterator[tuple[int, NDArray]]  # a trait's place in its set, and its text


def scan_task(
    scanner: Scanner, blocks: list[Block], variants: pl.DataFrame, places: NDArray, coming: Coming | None
) -> tuple[Entry, list[NDArray]]:
    sketches = []

    def sketch(own: NDArray, block: Block, rows: Rows, found: list[Estimates]) -> None:
        log_p = np.fmin.reduce([np.fmin.reduce(one.effects[..., layout.LOG_P], axis=1) for one in found])
        hits = np.flatnonzero(np.exp(log_p) <= scanner.loci.member_p)
        sketches.append((own[hits], sketch_hits(rows, hits, _sketcher(scanner, block.fileset, block.calls.n_samples))))

    passing, variants, results, counts = estimate_blocks(scanner, blocks, variants, places, coming, look=sketch)
    indices, n_traits = np.concatenate([block.variants for block in blocks])[passing], len(scanner.fit.traits)
    sampler = Sampler(variants, places[0, passing], indices, plotting_rate(scanner.n_variants, n_traits), scanner.loci)
    texts, summaries, writers = (
        [np.empty(0, np.uint8)] * n_traits,
        [Summary()] * n_traits,
        cache(partial(RowWriter, variants)),
    )
    for traits, tested in zip(scanner.trait_sets, results, strict=True):
        names, starts = [scanner.columns[trait] for trait in traits], np.zeros(tested.log_p.shape, START)
        if scanner.pfilter is None and len(variants) >= FEWEST_ROWS_ALONE:
            written = _write_each(tested, names, writers, starts)
        else:
            kept = (
                np.ones(starts.shape, bool) if scanner.pfilter is None else tested.log_p <= log_bound(scanner.pfilter)
            )
            written = _write_together(tested, kept, names, writers, starts)
        for place, text in written:
            texts[traits[place]] = text
        for trait, summary in zip(traits, sampler.summarise(tested, starts), strict=True):
            summaries[trait] = summary
    row_of = passing.cumsum() - 1
    shared = sampler.shared([(row_of[own], some) for own, some in sketches])
    return Entry.of(texts, counts | {"traits": summaries} | shared), texts


def _write_each(tested: Tested, names: list[Names], writers: Writers, starts: NDArray) -> Written:
    """All rows. Fill in where they start."""
    effects, counted = (values.transpose(1, 2, 0).copy() for values in (tested.found.effects, tested.found.figures))
    alike = defaultdict(list)
    for place, key in enumerate(zip(tested.sets.measured, names, strict=True)):
        alike[key].append(place)
    for (measured, own_names), places in alike.items():
        shared = shared_figures(counted[measured], tested.calibration_error, tested.dosages)
        write = writers(own_names).for_traits(shared, len(places))
        for place in places:
            cases = None if (among := tested.sets.cases[place]) is None else counted[among]
            rows = write(trait_figures(effects[place], counted[measured], cases, tested.further))
            starts[place] = rows.starts
            yield place, rows.text


def _write_together(tested: Tested, kept: NDArray, names: list[Names], writers: Writers, starts: NDArray) -> Written:
    """kept: (traits, variants) the rows to write. Fill in where they start."""
    for own_names in set(names):
        places, rows = np.nonzero(kept & np.array([one == own_names for one in names])[:, None])
        if len(rows):
            lines = writers(own_names).pairs(rows, tested.figures(places, rows))
            present, firsts, sizes = np.unique(places, return_index=True, return_counts=True)
            starts[places, rows] = lines.starts - np.repeat(lines.starts[firsts], sizes)
            yield from zip(present.tolist(), np.split(lines.text, lines.starts[firsts[1:]]), strict=True)


@lru_cache(maxsize=2)
def _sketcher(scanner: Scanner, fileset: int, n_packed: int) -> Sketcher:
    """The samples are in the order of the first fileset, for all of them."""
    return Sketcher(scanner.positions[fileset][np.argsort(scanner.positions[0], kind="stable")], n_packed)
