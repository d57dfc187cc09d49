"""One task of the scan: from some blocks of genotypes to rows of the tables."""

from collections import defaultdict, deque
from dataclasses import dataclass
from functools import cached_property, lru_cache
from threading import Lock
from weakref import WeakValueDictionary

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.gwas.chromosomes import Kind, ploidy
from calgwas.gwas.fit import Fit
from calgwas.gwas.loci import Sketcher
from calgwas.gwas.scan import estimate_variants
from calgwas.gwas.score.columns import sample_sets
from calgwas.gwas.score.setting import Setting, make_setting
from calgwas.gwas.score.statistic import Estimates
from calgwas.io.results import table
from calgwas.io.results.parts import Entry
from calgwas.kernels.dosages import Rows
from calgwas.kernels.packed import sample_mask
from calgwas.kernels.scan import layout
from calgwas.workflows.inputs.dataset import Block, read_pieces
from calgwas.workflows.inputs.filters import CallFilter
from calgwas.workflows.runtime.record import LocusRules
from calgwas.workflows.scan.plan import Coming
from calgwas.workflows.scan.rows import RowWriter, shared_figures, trait_figures
from calgwas.workflows.summary.chunk import Sampler, Summary, add_counts, sketch_hits

SETTINGS_KEPT = 2


@dataclass(frozen=True, eq=False)
class Scanner:
    """What all tasks share."""

    fit: Fit
    trait_sets: list[list[int]]  # that are scanned together
    positions: list[NDArray]  # of the fit's samples in each fileset, or -1
    call_filter: CallFilter
    n_variants: int  # in all parts
    dosages: bool  # whether any fileset has them
    conditions: list[int]  # the variants that are covariates
    loci: LocusRules

    @cached_property
    def further(self) -> tuple[str, ...]:
        """The columns of an interaction."""
        return table.interaction_columns(self.fit.exposure.levels) if self.fit.exposure else ()

    @cached_property
    def columns(self) -> list[tuple[str, ...]]:
        """Of each trait's table."""
        return [table.columns(trait.binary, trait.timed, self.dosages) + self.further for trait in self.fit.traits]


def scan_task(
    scanner: Scanner, blocks: list[Block], variants: pl.DataFrame, places: NDArray, coming: Coming | None
) -> tuple[Entry, list[NDArray]]:
    """places: (3, variants) the codes of each one's chromosome, group and kind."""
    held = [  # so that they last from one piece to the next
        settings_for(scanner, blocks[at].fileset, blocks[at].calls.n_samples, int(places[1, at]), Kind(places[2, at]))
        for at in (0, -1)
    ]
    if coming and not (ahead := settings_for(scanner, *coming)).lock.locked():
        ahead.get()
    bases, passing, order = variants["position"].to_numpy(), np.zeros(len(variants), bool), []
    dropped, calls, results, sketches = [], [], [], []
    for own, block, rows in read_pieces(blocks, places[1] * len(Kind) + places[2]):
        passed, reasons = scanner.call_filter.apply(block, rows, places[2, own])
        rows, own = rows.take(passed), own[passed]
        found, counted = _estimate(scanner, block, rows, bases[own], places[1, own], places[2, own])
        if scanner.conditions:
            _mark_collinear(found, np.isin(block.variants[passed], scanner.conditions))
        log_p = np.fmin.reduce(np.concatenate([one.effects[..., layout.LOG_P] for one in found], axis=1), axis=1)
        hits = np.flatnonzero(np.exp(log_p) <= scanner.loci.member_p)
        sketches.append((own[hits], sketch_hits(rows, hits, _sketcher(scanner, block.fileset, block.calls.n_samples))))
        passing[own] = True
        order.append(own)
        dropped.append(reasons)
        calls.append(counted)
        results.append(found)
    held.clear()
    indices, row_of = np.concatenate([block.variants for block in blocks]), passing.cumsum() - 1
    variants = variants if passing.all() else variants.filter(passing)
    sampler = Sampler(variants, places[0, passing], indices[passing], scanner.n_variants, scanner.loci)
    rows_of_pieces = [row_of[own] for own in order]
    texts, summaries = _write(
        scanner, variants, [Estimates.placed(some, rows_of_pieces) for some in zip(*results, strict=True)], sampler
    )
    summary = {"dropped": add_counts(dropped), "calls": add_counts(calls), "traits": summaries}
    return Entry.of(texts, summary | sampler.shared([(row_of[own], some) for own, some in sketches])), texts


def _mark_collinear(results: list[Estimates], rows: NDArray) -> None:
    """Rounding may leave a little of a variant that is its own covariate."""
    for result in results:
        tested = rows[:, None] & (result.effects[..., layout.STATUS] == layout.TESTED)
        result.effects[tested] = np.nan
        result.effects[tested, layout.STATUS] = layout.COLLINEAR


def _write(
    scanner: Scanner, variants: pl.DataFrame, results: list[Estimates], sampler: Sampler
) -> tuple[list[NDArray], list[Summary]]:
    """Each trait's rows, and its summary of them."""
    texts, summaries, writers = {}, {}, {}
    for traits, result in zip(scanner.trait_sets, results, strict=True):
        sets, effects = sample_sets(scanner.fit, tuple(traits)), result.effects.transpose(1, 2, 0).copy()
        counted = result.figures.transpose(1, 2, 0).copy()
        calibration_error, alike = result.miscalibration / counted[layout.EVERYONE, layout.N].clip(1), defaultdict(list)
        for place, trait in enumerate(traits):
            alike[sets.measured[place], scanner.columns[trait]].append(place)
        for (measured, names), places in alike.items():
            if names not in writers:
                writers[names] = RowWriter(variants, names)
            shared = shared_figures(counted[measured], calibration_error, scanner.dosages)
            write = writers[names].for_traits(shared, len(places))
            for place in places:
                cases = None if (among := sets.cases[place]) is None else counted[among]
                rows = write(own := trait_figures(effects[place], counted[measured], cases, scanner.further))
                texts[traits[place]] = rows.text
                summaries[traits[place]] = sampler.summarise(shared | own, rows.starts)
    return [texts[trait] for trait in sorted(texts)], [summaries[trait] for trait in sorted(texts)]


def _estimate(
    scanner: Scanner, block: Block, rows: Rows, bases: NDArray, groups: NDArray, kinds: NDArray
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
        for traits, setting, found in zip(scanner.trait_sets, settings, pieces, strict=True):
            found.append(_test(members, bases[where], setting) if setting else _untested(scanner, traits, len(chosen)))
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


def _test(rows: Rows, positions: NDArray, setting: Setting) -> Estimates:
    if setting.fit.exposure is None:
        return estimate_variants(rows, positions, setting)
    from calgwas.gwas.interactions.effects import estimate_interactions

    return estimate_interactions(rows, positions, setting, setting.fit.exposure)


def _untested(scanner: Scanner, traits: list[int], n_variants: int) -> Estimates:
    """For traits of which no sample has the chromosome."""
    blank = Estimates.blank(n_variants, len(sample_sets(scanner.fit, tuple(traits)).members), len(traits))
    blank = blank._replace(effects=np.pad(blank.effects, ((0, 0), (0, 0), (0, len(scanner.further))), "edge"))
    blank.figures[..., [layout.N, layout.ALLELES, layout.COPIES]] = 0
    blank.figures[..., layout.STATUS] = blank.effects[..., layout.STATUS] = layout.ALL_MISSING
    return blank


@lru_cache(maxsize=2)
def _sketcher(scanner: Scanner, fileset: int, n_packed: int) -> Sketcher:
    """The samples are in the order of the first fileset, for all of them."""
    return Sketcher(scanner.positions[fileset][np.argsort(scanner.positions[0], kind="stable")], n_packed)


@lru_cache(maxsize=8)
def carrying(scanner: Scanner, fileset: int, kind: Kind) -> tuple[NDArray, NDArray]:
    """Which of the fit's samples have this chromosome in the fileset, and the positions of those with one copy."""
    copies = ploidy(kind, scanner.fit.sex) * (scanner.positions[fileset] >= 0)
    return copies > 0, scanner.positions[fileset][copies == 1]


class _Settings:
    """For each set of traits. Neighbouring tasks mostly need the same, and the first to ask makes them."""

    def __init__(self, scanner: Scanner, fileset: int, n_packed: int, group: int, kind: Kind) -> None:
        self.scanner, self.fileset, self.n_packed, self.group, self.kind = scanner, fileset, n_packed, group, kind
        self.lock, self.made = Lock(), list[Setting | None]()

    def get(self) -> list[Setting | None]:
        with self.lock:
            self.made = self.made or [self._make(traits) for traits in self.scanner.trait_sets]
        return self.made

    def _make(self, traits: list[int]) -> Setting | None:
        fit, members = self.scanner.fit, carrying(self.scanner, self.fileset, self.kind)[0]
        if fit.method.takes_sets_apart:
            members = members & fit.traits[traits[0]].measured
        if not members.any():
            return None
        return make_setting(
            fit, traits, members, self.group, self.kind, self.scanner.positions[self.fileset], self.n_packed
        )


_IN_USE, _NEWEST, _FINDING = WeakValueDictionary[tuple, _Settings](), deque[_Settings](maxlen=SETTINGS_KEPT), Lock()


def settings_for(scanner: Scanner, fileset: int, n_packed: int, group: int, kind: Kind) -> _Settings:
    """The newest are kept, and those that a task still holds."""
    with _FINDING:
        if (found := _IN_USE.get(key := (scanner, fileset, n_packed, group, kind))) is None:
            _NEWEST.append(found := _IN_USE.setdefault(key, _Settings(*key)))
    return found
