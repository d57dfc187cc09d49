"""What pooling genes and pooling loci share: opening the .cov files, matching their variants, and running the tasks."""

from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.gwas.chromosomes import molecule_of
from calgwas.gwas.meta.matching import Matched
from calgwas.io.associations.dialects import QUANTITATIVE
from calgwas.io.associations.rows import UNPLACED, as_names
from calgwas.io.atomic import atomic, writing
from calgwas.io.results.covariance import Record, read_covariance
from calgwas.io.results.joining import finish_tables
from calgwas.workflows.meta.checks import Agreement, compare_units, pool_and_check, shared_kind, warn_of
from calgwas.workflows.meta.plan import label_molecules
from calgwas.workflows.meta.trait import record_pooling
from calgwas.workflows.options import Cohorts
from calgwas.workflows.runtime.journal import Journal, counted
from calgwas.workflows.runtime.record import CohortRecord
from calgwas.workflows.runtime.run import Run

UNNAMED = {"0", "."}
PRECISION, VARIATION = "precision", "variation"
Group = list[tuple[int, Record]]  # the records of one gene or locus, each with its cohort, in order of cohort


@dataclass(frozen=True)
class Stored:
    cohorts: list[CohortRecord]
    headers: list[dict[str, Any]]
    records: list[list[Record]]
    family: str
    n_autosomes: int
    same_build: bool

    def molecule(self, record: Record) -> str:
        return molecule_of(record.about["chromosome"], self.n_autosomes)

    def labels(self) -> dict[str, str]:
        return label_molecules([one.about["chromosome"] for some in self.records for one in some], self.n_autosomes)


@dataclass(frozen=True, eq=False)
class Context:
    """What all tasks share."""

    family: str
    sizes: list[int]  # the cohorts' samples
    in_doubt: NDArray
    most_variants: int
    options: Any


@dataclass
class Notes:
    """What the tasks found, for the log. Those of several add up."""

    counts: Counter[Any] = field(default_factory=Counter)
    texts: list[tuple[Any, ...]] = field(default_factory=list)

    def add_precision(self, cohort: int, precision: float, variation: float) -> None:
        """Some variants' sum of 1 / error², and that of their doses' squared deviations."""
        self.counts.update({(PRECISION, cohort): precision, (VARIATION, cohort): variation})


class Loaded(NamedTuple):
    """A group's records. Their variants are matched as rows, one record after another."""

    variants: pl.DataFrame
    arrays: list[dict[str, NDArray]]
    rows: list[NDArray]  # for each record's variants, or -1 for one with no position
    matched: Matched
    agreement: Agreement

    def of_rows(self, name: str) -> NDArray:
        return np.concatenate([own[name][rows >= 0] for own, rows in zip(self.arrays, self.rows, strict=True)])


def open_stored(request: Cohorts, noun: tuple[str, str], journal: Journal) -> Stored:
    files = request.files
    headers, records = map(list, zip(*(read_covariance(Path(path)) for path in files), strict=True))
    cohorts = [
        CohortRecord(path=path, program="calgwas", kind=own["family"], n=own["n"], cases=own["cases"])
        for path, own in zip(files, headers, strict=True)
    ]
    family = shared_kind(cohorts)
    for path, own, some in zip(files, headers, records, strict=True):
        journal.info(f"{path}: '{own['trait']}' in {counted(own['n'], 'sample')}, with {counted(len(some), *noun)}.")
    if len(names := list(dict.fromkeys(own["trait"] for own in headers))) > 1:
        journal.warn(f"the files name their trait in different ways, such as '{names[0]}' and '{names[1]}'.")
    if not any(records):
        raise CalgwasError(f"no file has a {noun[0]}.")
    record_pooling(cohorts, family, n_autosomes := max(own["autosomes"] for own in headers), journal.record)
    return Stored(cohorts, headers, records, family, n_autosomes, request.same_build)


def load_group(group: Group, context: Context, notes: Notes) -> Loaded:
    tables, arrays = map(list, zip(*(record.load() for _, record in group), strict=True))
    variants, cohort = pl.concat(tables), np.repeat([one for one, _ in group], list(map(len, tables)))
    position = variants["position"].to_numpy()
    if not (placed := position > 0).all():
        notes.counts.update((UNPLACED, one) for one in cohort[~placed].tolist())
        variants = variants.filter(placed)
    rows = np.split(np.where(placed, placed.cumsum() - 1, -1), np.cumsum(list(map(len, tables)))[:-1])
    copies, alleles = (np.concatenate([own[name] for own in arrays])[placed] for name in ("copies", "alleles"))
    variants, frequency = _with_both_alleles(variants), copies / np.where(alleles > 0, alleles, np.nan)
    matched = Matched(position[placed], cohort[placed], as_names(variants), frequency, context.in_doubt)
    return Loaded(variants, arrays, rows, matched, Agreement.of(matched, context.most_variants))


def _with_both_alleles(variants: pl.DataFrame) -> pl.DataFrame:
    """A cohort with no carrier may not name the allele. Another cohort's row does."""
    position, effect, other = (variants[name].to_list() for name in ("position", "effect_allele", "other_allele"))
    if UNNAMED.isdisjoint(effect + other):
        return variants
    partners = dict[tuple[int, str], str]()
    for at, one, two in zip(position[::-1], effect[::-1], other[::-1], strict=True):
        if UNNAMED.isdisjoint((one, two)):
            partners |= {(at, one.upper()): two, (at, two.upper()): one}
    named = [
        [
            partners.get((at, known.upper()), own) if own in UNNAMED else own
            for at, own, known in zip(position, *pair, strict=True)
        ]
        for pair in ((effect, other), (other, effect))
    ]
    return variants.with_columns(effect_allele=pl.Series(named[0]), other_allele=pl.Series(named[1]))


class Job(NamedTuple):
    pool: Callable[[Group, Loaded, Context, Notes], list[bytes]]  # a text for each table
    options: Any
    tasks: list[list[Group]]
    headers: list[bytes]


def _task(
    context: Context, pool: Callable[..., list[bytes]], groups: list[Group]
) -> tuple[list[list[bytes]], Notes, Agreement]:
    texts, notes, agreement = [], Notes(), None
    for group in groups:
        texts.append(pool(group, loaded := load_group(group, context, notes), context, notes))
        agreement = loaded.agreement.plus(agreement)
    assert agreement is not None
    return texts, notes, agreement


def run_job(job: Job, stored: Stored, run: Run) -> tuple[list[Path], Notes]:
    """It writes the tables in the scratch folder."""
    tables, journal = [run.scratch / f"{index}.tsv" for index in range(len(job.headers))], run.journal
    sizes, most = (
        [one.n or 0 for one in stored.cohorts],
        max(sum(one.n_variants for one in some) for some in stored.records),
    )

    def pool(in_doubt: NDArray) -> tuple[Notes, Agreement]:
        context, notes, agreement = (
            run.runner.share(Context(stored.family, sizes, in_doubt, most, job.options)),
            Notes(),
            None,
        )
        with writing(run.scratch), ExitStack() as stack:
            run.scratch.mkdir(exist_ok=True)
            files = [stack.enter_context(path.open("wb")) for path in tables]
            for file, text in zip(files, job.headers, strict=True):
                file.write(text)
            for done, (texts, more, own) in enumerate(
                run.runner.map(_task, ((context, job.pool, task) for task in job.tasks)), 1
            ):
                for index, file in enumerate(files):
                    file.writelines(some[index] for some in texts)
                notes.counts.update(more.counts)
                notes.texts += more.texts
                agreement = own.plus(agreement)
                journal.listener.progress("Pooling", done, len(job.tasks))
        assert agreement is not None
        return notes, agreement

    with journal.stage("pool"):
        notes = pool_and_check(pool, stored.cohorts, None, stored.same_build, journal)
    for index, cohort in enumerate(stored.cohorts):
        if count := notes.counts[UNPLACED, index]:
            warn_of(cohort, f"has {counted(count, 'variant')} with no position, which cannot be matched.", journal)
    if stored.family == QUANTITATIVE:
        known = [(at, one) for at, one in enumerate(stored.cohorts) if notes.counts[PRECISION, at] > 0]
        compare_units([(notes.counts[PRECISION, at] / notes.counts[VARIATION, at], one) for at, one in known], journal)
    return tables, notes


def publish_tables(tables: list[Path], paths: list[Path], format: str, journal: Journal) -> None:
    with journal.stage("write"), writing(paths[0]), ExitStack() as stack:
        finish_tables(tables, [stack.enter_context(atomic(path)) for path in paths], format)
    for path in paths:
        journal.info(f"Wrote {path}.")
