"""Pooling fine-mapping, from each cohort's .finemap.cov."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.gwas.finemap.locus import ANCHOR_LOG_P, variance_explained
from calgwas.gwas.finemap.susie import Evidence, joint_effects, map_signals
from calgwas.gwas.meta.loci import Piece, pool_evidence
from calgwas.gwas.meta.variants import log_p_of, pool_variants
from calgwas.io.associations.dialects import QUANTITATIVE
from calgwas.io.results.covariance import from_triangle
from calgwas.io.results.table import OF_SIGNALS, finemap_columns, header
from calgwas.kernels.scan import layout
from calgwas.workflows.finemap.rows import Mapped, locus_rows
from calgwas.workflows.finemap.task import bytes_needed
from calgwas.workflows.meta.cohorts import unit_of_cases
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
from calgwas.workflows.options import Cohorts, Finemapping, Output
from calgwas.workflows.runtime.journal import Journal, counted
from calgwas.workflows.runtime.outputs import finemap_paths
from calgwas.workflows.runtime.run import Run
from calgwas.workflows.summary.finemap import TROUBLES, summarise_signals

LEFT_OUT, KEPT, STRONG, EMPTY, FULL = "left out", "kept", "strong", "empty", "full"


def pool_loci(request: Cohorts, output: Output, run: Run) -> None:
    journal, options = run.journal, Finemapping(request.signals or Finemapping.signals)
    stored = open_stored(request, ("locus", "loci"), journal)
    groups = [one for group in _by_locus(stored) for one in _one_for_each_cohort(group, journal)]
    for index, cohort in enumerate(stored.cohorts):
        if absent := [group for group in groups if index not in dict(group)]:
            journal.warn(
                f"{cohort.path} lacks {len(absent):,} of the {len(groups):,} loci, such as {_name(absent[0])}. They "
                "are pooled without it. Give every cohort's finemap the same --range."
            )
    needs = sorted(bytes_needed(max(record.n_variants for _, record in group), 1, 1, options) for group in groups)
    run.need_memory("fine-mapping", 0, sum(needs[-run.threads :]))
    units = [
        (unit_of_cases((one.cases or 0) / (one.n or 1), one.kind), 1)
        for one in stored.cohorts
        if one.kind != QUANTITATIVE
    ]
    headers = [header(finemap_columns(options.signals)), header(OF_SIGNALS)]
    tables, notes = run_job(Job(_pool, (options.signals, units), [[one] for one in groups], headers), stored, run)
    _describe(notes, journal)
    publish_tables(tables, paths := finemap_paths(output, [TRAIT]), output.format, journal)
    journal.record.traits[TRAIT].table = paths[0].name
    summarise_signals(TRAIT, paths[0], paths[1], journal)


def _by_locus(stored: Stored) -> Iterator[Group]:
    """Those that overlap are one."""
    rank = {molecule: at for at, molecule in enumerate(stored.labels())}
    records = [(cohort, record) for cohort, some in enumerate(stored.records) for record in some]
    group, end = Group(), (-1, 0)
    for cohort, record in sorted(records, key=lambda one: (rank[stored.molecule(one[1])], one[1].about["first"])):
        code = rank[stored.molecule(record)]
        if group and (code, record.about["first"]) > end:
            yield sorted(group, key=lambda one: one[0])
            group = []
        group, end = [*group, (cohort, record)], max(end, (code, record.about["last"]))
    yield sorted(group, key=lambda one: one[0])


def _one_for_each_cohort(group: Group, journal: Journal) -> list[Group]:
    """The linkage between two loci of a cohort is not known. So each stretch that all cohorts cover is a locus."""
    if len(dict(group)) == len(group):
        return [group]
    widest = max((record.about for _, record in group), key=lambda one: one["last"] - one["first"])["name"]
    journal.warn(f"several loci of a cohort overlap another's {widest}. Each stretch that all cover is mapped alone.")
    found = {}
    for start in sorted(record.about["first"] for _, record in group):
        covering = {
            at: index for index, (at, one) in enumerate(group) if one.about["first"] <= start <= one.about["last"]
        }
        if len(covering) == len(dict(group)):
            found[tuple(covering.values())] = [group[index] for index in covering.values()]
    return list(found.values()) or [group]


def _name(group: Group) -> str:
    about = [record.about for _, record in group]
    if len({one["name"] for one in about}) == 1:
        return about[0]["name"]
    ends = max(one["first"] for one in about), min(one["last"] for one in about)
    return f"{about[0]['chromosome']}:{min(ends)}-{max(ends)}"


def _describe(notes: Notes, journal: Journal) -> None:
    named = {what: [one[1:] for one in notes.texts if one[0] == what] for what in (STRONG, EMPTY, FULL)}
    if not notes.counts[KEPT]:
        raise CalgwasError("no locus has a variant that all of its cohorts have. Are the files of one genome build?")
    journal.info(
        f"Variants: {notes.counts[KEPT]:,} are in all cohorts of their locus. {notes.counts[LEFT_OUT]:,} are left out."
    )
    for (locus,) in named[EMPTY]:
        journal.warn(f"the locus {locus} has no variant that all of its cohorts have, and is left out.")
    for locus, variant, z, count, strongest in sorted(named[STRONG], key=lambda one: one[4] - one[2]):
        journal.warn(
            f"the locus {locus} leaves out {counted(count, 'strong variant')} that some cohort lacks, such as "
            f"'{variant}', with a z of {z:.1f}. The strongest that is kept has {strongest:.1f}. If one that is left "
            "out is causal, no set holds it."
        )
    if full := named[FULL]:
        journal.warn(f"in {len(full):,} of the loci, such as {full[0][0]}, {TROUBLES['full']}.")


def _pool(group: Group, loaded: Loaded, context: Context, notes: Notes) -> list[bytes]:
    (most, units), matched, name = context.options, loaded.matched, _name(group)
    alone, effects = _alone(loaded, units)
    for (cohort, _), own in zip(group, loaded.arrays, strict=True):
        notes.add_precision(cohort, own["information"].sum(), np.nansum(own["n"] * own["dose_variance"]))
    is_called = np.append(loaded.of_rows("n") > 0, False)[matched.rows[:, sorted(dict(group))]]
    kept = np.flatnonzero(in_all := np.all(is_called, axis=1))
    variants, z = (
        loaded.variants[matched.first],
        np.nan_to_num(np.abs(effects[:, layout.BETA] / effects[:, layout.ERROR])),
    )
    notes.counts.update({KEPT: len(kept), LEFT_OUT: len(in_all) - len(kept)})
    if not len(kept):
        notes.texts.append((EMPTY, name))
        return [b"", b""]
    if len(strong := np.flatnonzero(~in_all & (effects[:, layout.LOG_P] < ANCHOR_LOG_P))):
        lead = variants.row(best := int(strong[z[strong].argmax()]), named=True)
        label = f"{lead['chromosome']}:{lead['position']}" if lead["id"] == "." else lead["id"]
        notes.texts.append((STRONG, name, label, z[best], len(strong), z[kept].max()))
    evidence = pool_evidence(list(_pieces(loaded, np.where(in_all, in_all.cumsum() - 1, -1))), len(kept))
    mapping, rows = map_signals(evidence, most), matched.rows[kept]
    joint = _joint(evidence, mapping.leads, effects[kept])
    sizes = np.append(loaded.of_rows("n"), 0)[rows[mapping.leads]]
    dose_variance = (np.append(loaded.of_rows("dose_variance"), 0)[rows[mapping.leads]] * sizes).sum(1) / sizes.sum(1)
    trait_variance = np.average(
        [one.about["trait_variance"] for _, one in group], weights=[context.sizes[at] for at, _ in group]
    )
    explained = variance_explained(joint[:, layout.BETA], dose_variance, float(trait_variance), context.family)
    if len(mapping.sets) == most:
        notes.texts.append((FULL, name))
    return locus_rows(Mapped(name, variants[kept], effects[kept], alone[kept], mapping, joint, explained))


def _alone(loaded: Loaded, units: list[tuple[float, int]]) -> tuple[NDArray, NDArray]:
    """Each variant's frequency; and its figures, as pooled tables would give them."""
    matched, (beta, error, n, copies, alleles) = (
        loaded.matched,
        map(loaded.of_rows, ("beta", "standard_error", "n", "copies", "alleles")),
    )
    figures = np.column_stack([beta, error, beta / error, copies / np.maximum(alleles, 1), n, n * np.nan]).astype(
        np.float32
    )
    rows = np.where(np.append(error > 0, False)[matched.rows], matched.rows, -1).astype(np.int32)
    tested, effects = (rows >= 0).any(axis=1), np.full((len(rows), layout.LOG_P + 1), np.nan)
    pooled = pool_variants(matched, rows[tested], figures, units)
    effects[:, layout.STATUS] = np.where(tested, layout.TESTED, layout.MONOMORPHIC)
    effects[tested, layout.BETA :] = np.column_stack([pooled.beta, pooled.error, log_p_of(pooled.beta / pooled.error)])
    own = np.where(matched.sign(np.arange(len(n))) > 0, copies, alleles - copies)
    copies, alleles = (np.append(one, 0)[matched.rows].sum(axis=1) for one in (own, alleles))
    return copies / np.where(alleles > 0, alleles, np.nan), effects


def _pieces(loaded: Loaded, places: NDArray) -> Iterator[Piece]:
    """`places` are the variants' among those that are kept, or -1."""
    for arrays, rows in zip(loaded.arrays, loaded.rows, strict=True):
        place = np.append(places, -1)[np.append(loaded.matched.variant, -1)[rows]]
        own = np.argsort(place)[np.sum(place < 0) :]
        linkage = partial(_rows_of, arrays["correlation"], own)
        yield Piece(
            place[own], loaded.matched.sign(rows[own]), arrays["score"][own], arrays["information"][own], linkage
        )


def _rows_of(triangle: NDArray, variants: NDArray, some: NDArray) -> NDArray:
    return from_triangle(triangle, variants[some], variants)


def _joint(evidence: Evidence, leads: NDArray, effects: NDArray) -> NDArray:
    """The leads' figures, each given the others."""
    joint = effects[leads]
    if len(leads) > 1:
        beta, error = joint_effects(evidence, leads)
        joint[:, layout.BETA :] = np.column_stack([beta, error, log_p_of(beta / error)])
    return joint
