"""The fit's related pairs: found or read, counted, and written."""

from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.gwas.ancestry.components import Ancestry
from calgwas.gwas.relatives.pairs import DUPLICATE, KINDS, LEAST_KINSHIP, SIBLINGS, Pairs, make_pairs
from calgwas.io.atomic import with_suffix
from calgwas.io.tables.kinship import PairList, read_pair_list, write_kin0
from calgwas.io.tables.matching import check_distinct, explain_mismatch, find_rows, id_columns, show
from calgwas.workflows.fit.kinship import Kinship
from calgwas.workflows.fit.relative_search import FEWEST_VARIANTS, search_pairs
from calgwas.workflows.inputs.dataset import Dataset
from calgwas.workflows.runtime.journal import Journal, counted
from calgwas.workflows.runtime.record import RelativesRecord
from calgwas.workflows.runtime.run import Run

DUPLICATES_NAMED = 20


def read_lists(paths: tuple[str, ...], dataset: Dataset) -> dict[str, PairList]:
    """A list that names none of the filesets' samples is another cohort's."""
    lists = {path: read_pair_list(path, LEAST_KINSHIP) for path in paths}
    for path, listed in lists.items():
        ids = listed.ids()
        for fileset in dataset.filesets:
            check_distinct(fileset.samples, fileset.sample_file, ids, path)
        if len(ids) and not any((find_rows(ids, fileset.samples) >= 0).any() for fileset in dataset.filesets):
            cause = explain_mismatch(fileset.samples, fileset.sample_file, ids) or "."
            raise CalgwasError(f"no sample of {path} is in {fileset.sample_file}{cause}")
    return lists


def fit_relatives(
    lists: dict[str, PairList], samples: pl.DataFrame, pruned: Kinship, ancestry: Ancestry, run: Run
) -> tuple[Pairs, RelativesRecord]:
    """The pairs among the analysed `samples`: from the lists, if there are any."""
    absent = 0
    if lists:
        pairs, absent = _match_lists(lists, samples, run.journal)
    elif len(pruned) >= FEWEST_VARIANTS and len(samples) > 1:
        pairs = search_pairs(pruned, ancestry, run)
    else:
        pairs = Pairs.none()
        run.journal.info(f"{len(pruned)} unlinked variants are too few to find relatives. Give any with --kinship.")
    counts = dict(zip(KINDS, np.bincount(pairs.kind, minlength=len(KINDS)).tolist(), strict=True))
    return pairs, RelativesRecord(counts, len(np.union1d(pairs.first, pairs.second)), pairs.crowded, absent)


def _match_lists(lists: dict[str, PairList], samples: pl.DataFrame, journal: Journal) -> tuple[Pairs, int]:
    """The number of listed samples that are not analysed comes too."""
    places: list[NDArray] = []
    absent = set[tuple[str, ...]]()
    for path, listed in lists.items():
        if listed.n_unknown:
            journal.warn(f"{path} gives no kinship for {counted(listed.n_unknown, 'pair')}, taken to be unrelated.")
        ids = listed.ids()
        rows = find_rows(ids, samples)
        places.append(rows.reshape(2, -1))
        absent.update(ids.filter(rows < 0).iter_rows())
    kinship = np.concatenate([listed.kinship for listed in lists.values()])
    both, evidence = np.hstack(places), np.hstack([listed.evidence for listed in lists.values()])
    known = (both >= 0).all(axis=0)
    pairs = make_pairs(both[:, known], kinship[known], evidence[:, known], len(samples))
    if unsure := int(np.isnan(pairs.evidence[1:, pairs.kind == SIBLINGS]).any(axis=0).sum()):
        journal.warn(f"{unsure:,} pairs of the first degree lack HetHet or IBS0 in --kinship, and count as siblings.")
    return pairs, len(absent)


def describe_relatives(record: RelativesRecord) -> str:
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in record.pairs.items() if count)
    total = sum(record.pairs.values())
    text = f"Relatives: {counted(total, 'pair')} among {record.samples:,} samples ({kinds})."
    text = text if total else "Relatives: no pair."
    if record.crowded:
        text += " The cohort is crowded with relatives, and these are only the closest."
    if record.absent:
        text += f" {record.absent:,} samples of --kinship are not among those analysed."
    return text


def kin0_path(out: str) -> Path:
    return with_suffix(out, ".kin0")


def write_pairs(out: str, pairs: Pairs, samples: pl.DataFrame, journal: Journal) -> None:
    """Write OUT.kin0, and name the duplicates in the log, since the record and the report hold no IDs."""
    ids = samples.filter("analysed").select(id_columns(samples, samples))
    write_kin0(kin0_path(out), PairList(ids[pairs.first], ids[pairs.second], pairs.kinship, pairs.evidence))
    duplicates = np.flatnonzero(pairs.kind == DUPLICATE)
    for pair in duplicates[:DUPLICATES_NAMED]:
        first, second = (show(ids, side[pair], ids.columns) for side in (pairs.first, pairs.second))
        journal.info(f"Duplicates or identical twins: {first} and {second}.")
    more = (
        f", with {len(duplicates) - DUPLICATES_NAMED:,} more duplicates" if len(duplicates) > DUPLICATES_NAMED else ""
    )
    journal.info(f"Wrote {kin0_path(out)}{more}.")
