"""From some blocks of genotypes to the results of the variants that pass the filters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.gwas.chromosomes import Kind
from calgwas.gwas.scan import estimate_variants
from calgwas.gwas.score.columns import sample_sets
from calgwas.gwas.score.setting import Setting
from calgwas.gwas.score.statistic import Estimates
from calgwas.kernels.dosages import Rows
from calgwas.kernels.packed import sample_mask
from calgwas.kernels.scan import layout
from calgwas.workflows.inputs.dataset import Block, read_pieces
from calgwas.workflows.scan.plan import Coming
from calgwas.workflows.scan.rows import Tested
from calgwas.workflows.scan.scanner import Scanner, carrying, settings_for
from calgwas.workflows.summary.chunk import add_counts


class Stretch(NamedTuple):
    passing: NDArray  # of the blocks' variants
    variants: pl.DataFrame  # those that pass, which are the rows of the results
    tested: list[Tested]  # for each set of traits
    counts: dict[str, dict[str, int]]  # of the variants that were dropped, and of the calls


def estimate_blocks(
    scanner: Scanner,
    blocks: list[Block],
    variants: pl.DataFrame,
    places: NDArray,
    coming: Coming | None = None,
    wanted: NDArray | None = None,
    look: Callable[[NDArray, Block, Rows, list[Estimates]], None] = lambda *piece: None,
) -> Stretch:
    """places: (3, variants) the codes of each one's chromosome, group and kind.

    wanted: (variants, traits) the pairs to test, of a scanner with one set of traits. `look` sees each piece.
    """
    held = [  # so that they last from one piece to the next
        settings_for(scanner, blocks[at].fileset, blocks[at].calls.n_samples, int(places[1, at]), Kind(places[2, at]))
        for at in (0, -1)
    ]
    if coming:
        settings_for(scanner, *coming).help()
    bases, passing, order = variants["position"].to_numpy(), np.zeros(len(variants), bool), []
    dropped, calls, results = [], [], []
    for own, block, rows in read_pieces(blocks, places[1] * len(Kind) + places[2]):
        passed, reasons = scanner.call_filter.apply(block, rows, places[2, own])
        rows, own = rows.take(passed), own[passed]
        found, counted = _estimate(
            scanner, block, rows, bases[own], places[1, own], places[2, own], None if wanted is None else wanted[own]
        )
        if scanner.conditions:
            _mark_collinear(found, np.isin(block.variants[passed], scanner.conditions))
        look(own, block, rows, found)
        passing[own] = True
        order.append(own)
        dropped.append(reasons)
        calls.append(counted)
        results.append(found)
    held.clear()
    row_of = passing.cumsum() - 1
    rows_of_pieces = [row_of[own] for own in order]
    tested = [
        Tested(
            Estimates.placed(some, rows_of_pieces),
            sample_sets(scanner.fit, tuple(traits)),
            scanner.dosages,
            scanner.further,
        )
        for traits, some in zip(scanner.trait_sets, zip(*results, strict=True), strict=True)
    ]
    counts = {"dropped": add_counts(dropped), "calls": add_counts(calls)}
    return Stretch(passing, variants if passing.all() else variants.filter(passing), tested, counts)


def _mark_collinear(results: list[Estimates], rows: NDArray) -> None:
    """Rounding may leave a little of a variant that is its own covariate."""
    for result in results:
        tested = rows[:, None] & (result.effects[..., layout.STATUS] == layout.TESTED)
        result.effects[tested] = np.nan
        result.effects[tested, layout.STATUS] = layout.COLLINEAR


def _estimate(
    scanner: Scanner, block: Block, rows: Rows, bases: NDArray, groups: NDArray, kinds: NDArray, wanted: NDArray | None
) -> tuple[list[Estimates], dict[str, int]]:
    """The results of each set of traits, and counts of the calls that were met."""
    contexts, positions, calls = groups * len(Kind) + kinds, scanner.positions[block.fileset], []
    pieces = [[] if len(rows) else [_untested(scanner, traits, 0)] for traits in scanner.trait_sets]
    order = np.argsort(contexts, kind="stable")
    for chosen in np.split(order, np.flatnonzero(np.diff(contexts[order])) + 1) if len(order) else ():
        group, kind = divmod(int(contexts[chosen[0]]), len(Kind))
        where = slice(chosen[0], chosen[-1] + 1) if chosen[-1] - chosen[0] + 1 == len(chosen) else chosen
        members, (present, haploid) = rows.take(where), carrying(scanner, block.fileset, Kind(kind))
        hard, impossible = members.drop_heterozygous(haploid, block.calls.n_samples) if len(haploid) else (0, 0)
        settings = settings_for(scanner, block.fileset, block.calls.n_samples, group, Kind(kind)).get()
        own = None if wanted is None else wanted[where]
        for traits, setting, found in zip(scanner.trait_sets, settings, pieces, strict=True):
            found.append(
                _test(members, bases[where], setting, own) if setting else _untested(scanner, traits, len(chosen))
            )
        if settings[0] and len(settings[0].cells.samples) == present.sum():
            called = int(pieces[0][-1].figures[:, layout.EVERYONE, layout.N].sum())
        else:
            called = int(members.count_calls(sample_mask(positions[present], block.calls.n_samples))[:, 0].sum())
        expected = len(chosen) * int(present.sum())
        calls.append({"expected": expected, "missing": expected - called - impossible})
        calls += [{"haploid": hard * len(haploid), "heterozygous_haploid": impossible}] * bool(len(haploid))
    results = [Estimates.joined(found) for found in pieces]
    if (np.diff(order) < 0).any():
        results = [Estimates(*(values[np.argsort(order)] for values in result)) for result in results]
    return results, add_counts(calls)


def _test(rows: Rows, positions: NDArray, setting: Setting, wanted: NDArray | None) -> Estimates:
    if setting.fit.exposure is None:
        return estimate_variants(rows, positions, setting, wanted)
    from calgwas.gwas.interactions.effects import estimate_interactions

    return estimate_interactions(rows, positions, setting, setting.fit.exposure)


def _untested(scanner: Scanner, traits: list[int], n_variants: int) -> Estimates:
    """For traits of which no sample has the chromosome."""
    blank = Estimates.blank(n_variants, len(sample_sets(scanner.fit, tuple(traits)).members), len(traits))
    blank = blank._replace(effects=np.pad(blank.effects, ((0, 0), (0, 0), (0, len(scanner.further))), "edge"))
    blank.figures[..., [layout.N, layout.ALLELES, layout.COPIES]] = 0
    blank.figures[..., layout.STATUS] = blank.effects[..., layout.STATUS] = layout.ALL_MISSING
    return blank
