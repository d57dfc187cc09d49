"""One list of chromosomes for all cohorts, and the stretch of it that each task pools."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.gwas.chromosomes import (
    HUMAN_AUTOSOMES,
    Kind,
    autosomes_from_names,
    chromosome_label,
    kind_of,
    molecule_of,
    plain_name,
)
from calgwas.io.associations.dialects import SSF
from calgwas.io.associations.spill import CHROMOSOME, ROW_BYTES, ROWS, ROWS_END, TILE
from calgwas.workflows.meta.cohorts import Cohort

ROWS_IN_A_TASK = 1 << 18
CELLS_IN_A_TASK = 1 << 22  # if no cohort had another's variants
BETWEEN_THE_PARS = (3, 140)  # tiles of a human's X


@dataclass(frozen=True)
class Plan:
    chromosomes: list[str]
    n_autosomes: int
    sizes: NDArray  # (cohorts, chromosomes) rows
    tasks: list[list[NDArray]]  # each cohort's entries of its index, with these chromosomes' codes


def plan_pooling(cohorts: list[Cohort], autosomes: int | None) -> Plan:
    n_autosomes = autosomes or max(autosomes_from_names(one.chromosomes) for one in cohorts)
    names = [_names(one, n_autosomes, autosomes is None) for one in cohorts]
    labels = label_molecules([name for some in names for name in some], n_autosomes)
    code_of, indexes = {molecule: code for code, molecule in enumerate(labels)}, []
    for cohort, own in zip(cohorts, names, strict=True):
        indexes.append(index := cohort.index.copy())
        index[:, CHROMOSOME] = np.array([code_of[molecule_of(name, n_autosomes)] for name in own])[index[:, CHROMOSOME]]
    keys = [index[:, CHROMOSOME] << 32 | index[:, TILE] for index in indexes]
    rows = [(index[:, ROWS_END] - index[:, ROWS]) // ROW_BYTES for index in indexes]
    tiles, tile_of = np.unique(np.concatenate(keys), return_inverse=True)
    totals = np.bincount(tile_of, np.concatenate(rows)).astype(np.int64)
    task_of = np.unique(
        (totals.cumsum() - totals) // min(ROWS_IN_A_TASK, CELLS_IN_A_TASK // len(cohorts)), return_inverse=True
    )[1]
    entries = []
    for index, key in zip(indexes, keys, strict=True):
        order = np.argsort(task := task_of[np.searchsorted(tiles, key)], kind="stable")
        entries.append(np.split(index[order], np.searchsorted(task[order], np.arange(1, task_of[-1] + 1))))
    sizes = np.array(
        [np.bincount(index[:, CHROMOSOME], own, len(labels)) for index, own in zip(indexes, rows, strict=True)],
        np.int64,
    )
    tasks = list(map(list, zip(*entries, strict=True)))
    return Plan(list(labels.values()), n_autosomes, sizes, tasks)


def label_molecules(names: list[str], n_autosomes: int) -> dict[str, str]:
    """In the genome's order. Each has its first name, with no 'chr'."""

    def rank(name: str) -> tuple[int, int]:
        plain, kind = plain_name(name), kind_of(name, n_autosomes)
        return (
            (0, int(plain))
            if plain.isdecimal() and not kind
            else (1, Kind.X if kind == Kind.PAR else kind or len(Kind))
        )

    labels: dict[str, str] = {}
    for name in sorted(dict.fromkeys(names), key=lambda name: (rank(name), kind_of(name, n_autosomes))):
        label = plain_name(name) if plain_name(name).isdecimal() else chromosome_label(name, n_autosomes)
        labels.setdefault(molecule_of(name, n_autosomes), "X" if kind_of(name, n_autosomes) == Kind.PAR else label)
    return labels


def _names(cohort: Cohort, n_autosomes: int, is_guessed: bool) -> list[str]:
    """25 is the pseudo-autosomal region to PLINK, MT to GWAS-SSF, and an autosome to many species."""
    codes = [
        code for code, name in enumerate(cohort.chromosomes) if plain_name(name) == str(HUMAN_AUTOSOMES + Kind.PAR)
    ]
    if n_autosomes != HUMAN_AUTOSOMES or not codes:
        return cohort.chromosomes
    tiles = cohort.index[np.isin(cohort.index[:, CHROMOSOME], codes), TILE]
    if is_guessed and ((tiles >= BETWEEN_THE_PARS[0]) & (tiles < BETWEEN_THE_PARS[1])).any():
        raise CalgwasError(
            f"{cohort.record.path} has a chromosome 25 that is not a human's. Name the species with --chr-set."
        )
    is_mt = cohort.record.program == SSF.name and not tiles.any()
    return ["MT" if is_mt and code in codes else name for code, name in enumerate(cohort.chromosomes)]
