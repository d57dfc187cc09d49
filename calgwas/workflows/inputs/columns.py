"""Which columns of which files are a run's traits and covariates, and which rows are its samples."""

from dataclasses import dataclass, replace
from difflib import get_close_matches
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.io.genotypes.fileset import Fileset
from calgwas.io.tables.matching import few_found, match_repeats, match_table
from calgwas.io.tables.molecular import read_in_rows
from calgwas.io.tables.samples import SampleTable, read_sample_table
from calgwas.io.tables.values import Column
from calgwas.workflows.options import TraitOptions, expand_braces
from calgwas.workflows.runtime.journal import Journal

MOST_TRAITS = 20_000
MOST_COVARIATES = 2_000  # a category counts once for each level but the first
FOOTER_ROWS = 5
Names = tuple[str, ...]


@dataclass(frozen=True)
class MatchedColumn:
    """Its text is gathered only when it is asked for: a file may have thousands."""

    table: SampleTable
    name: str
    rows: pl.Series  # for each sample of the run, or null
    margins: NDArray  # for each row: it is at the top or the foot and names no sample, as a row of totals does
    missing_codes: Names
    owners: NDArray | None = None  # if repeats are averaged: `rows` has each of them, and this its sample

    @property
    def stated_type(self) -> str:
        """One of `COLUMN_TYPES`, or none."""
        return self.table.types.get(self.name, "")

    def of_the_file(self) -> Column:
        text = self.table.values.get_column(self.name)
        return Column(self.table.path, self.name, text, self.table.ids["line"], self.missing_codes)

    def of_the_run(self) -> Column:
        whole = self.of_the_file()
        text, lines = whole.text.gather(self.rows), whole.lines.gather(self.rows)
        return Column(whole.path, self.name, text, lines, self.missing_codes)


@dataclass(frozen=True)
class Columns:
    traits: list[MatchedColumn]
    events: list[MatchedColumn]  # one for each trait, or none; as are the entries
    entries: list[MatchedColumn]
    covariates: list[MatchedColumn]
    categorical: Names


@dataclass
class _Choice:
    """Takes columns from a header, so that a wrong or oversized request is refused before the rows are read."""

    path: str
    what: str  # traits or covariates
    names: Names  # none: all but `others`
    others: Names
    most: int
    journal: Journal
    categories: Names = ()
    chosen: Names = ()
    events: Names = ()
    entries: Names = ()

    def __call__(self, available: list[str]) -> Names:
        self.categories = self._checked(self.categories, available)
        self.chosen = self._checked(self.names, available)
        if self.events:
            self.events, self.entries = (self._checked(names, available) for names in (self.events, self.entries))
            self._match_times()
        if not self.names:
            pedigree = _pedigree_columns(available)
            if pedigree:
                self.journal.info(f"{self.path}: {', '.join(pedigree)} are PLINK's IDs, and not {self.what}.")
            left_out = {*pedigree, *expand_names(self.others, available)}
            self.chosen = tuple(name for name in available if name not in left_out)
        self.chosen = tuple(dict.fromkeys(self.chosen + self.categories))
        if len(self.chosen) > self.most:
            flag = "--pheno-name" if self.what == "traits" else "--covar-name"
            limit = "" if self.most in (MOST_TRAITS, MOST_COVARIATES) else ", the number of samples"
            raise CalgwasError(
                f"{self.path} gives {len(self.chosen):,} {self.what}, and the limit is {self.most:,}{limit}. "
                f"Choose some with {flag}."
            )
        return tuple(dict.fromkeys(self.chosen + self.events + self.entries))

    def _match_times(self) -> None:
        times = self.chosen
        self.entries *= len(times) if len(self.entries) == 1 else 1
        for flag, names in (("--eventColList", self.events), ("--entryColList", self.entries)):
            if names and len(names) != len(times):
                raise CalgwasError(
                    f"--pheno-name gives the times {', '.join(times)}, and {flag} gives {', '.join(names)}. Give one "
                    "for each time, in the same order. Other traits need a run of their own."
                )
        if twice := [name for at, name in enumerate(times) if name in times[:at] + self.events]:
            raise CalgwasError(
                f"{self.path}: '{twice[0]}' is given as a time twice, or as a time and an event. A trait is named "
                "for its time, so each needs a column of its own."
            )

    def _checked(self, names: Names, available: list[str]) -> Names:
        names, known = expand_names(names, available), set(available)
        for name in names:
            if name not in known:
                near = get_close_matches(name, available, 10, 0) or ["none"]
                raise CalgwasError(f"{self.path} has no column '{name}'. Its columns include: {', '.join(near)}.")
        return names


def _pedigree_columns(available: list[str]) -> list[str]:
    """Those of a .psam. Anywhere else, PAT, MAT or SID is the name of a trait."""
    source = ["SID"] if available[:1] == ["SID"] else []
    return source + (["PAT", "MAT"] if {"PAT", "MAT"} <= set(available) else [])


def expand_names(names: Names, available: list[str]) -> Names:
    """'PC{1:3}' is as in REGENIE, and 'A-C' the columns from A to C as in PLINK, unless a column has that name."""
    place = {name: index for index, name in enumerate(available)}

    def expanded(name: str) -> list[str]:
        for cut in (at for at, mark in enumerate(name) if mark == "-"):
            first, last = place.get(name[:cut]), place.get(name[cut + 1 :])
            if first is not None and last is not None and first <= last:
                return available[first : last + 1]
        return expand_braces(name)

    return tuple(one for name in names for one in ([name] if name in place else expanded(name)))


def read_columns(fileset: Fileset, chosen: NDArray, options: TraitOptions, journal: Journal) -> Columns:
    """As in PLINK 2, covariates that are named without a file of their own come from the trait file."""
    if options.covar_name or not options.covar:
        implied = filter(None, (options.interaction, options.loop_cats))
        options = replace(options, covar_name=(*options.covar_name, *implied))
    if options.loop_cats:
        options = replace(options, categorical=(*options.categorical, options.loop_cats))
    pheno, covar = options.pheno, options.covar or (options.pheno if options.covar_name else None)
    if covar is None and (options.covar_name or options.categorical):
        raise CalgwasError("covariates are named, but no --covar file is given.")
    one_file = covar is not None and pheno is not None and Path(covar).resolve() == Path(pheno).resolve()
    if one_file and not options.pheno_name and not options.covar_name:
        raise CalgwasError(f"{covar} is both --pheno and --covar. Say which columns are which, with --pheno-name.")

    def matched(table: SampleTable, choice: _Choice, averaged: bool = False) -> list[MatchedColumn]:
        return _matched(fileset, chosen, options, table, choice, journal, averaged)

    not_traits = (options.covar_name + options.categorical) * one_file
    choice = _Choice(pheno or fileset.sample_file, "traits", options.pheno_name, not_traits, MOST_TRAITS, journal)
    choice.events, choice.entries = options.events, options.entries
    if pheno is None:
        if not choice.names and "PHENO1" in fileset.traits.columns:  # as in PLINK, a .fam has one trait
            choice.names = ("PHENO1",)
        choice(fileset.traits.columns)
        ids = fileset.samples.with_row_index("line", 1)
        table = SampleTable(fileset.sample_file, ids, fileset.traits, fileset.trait_types)
    else:
        table = read_sample_table(pheno, "PHENO", choice)
    traits = matched(table, choice, options.average_repeats)
    events, entries = ([replace(traits[0], name=name) for name in names] for names in (choice.events, choice.entries))
    if covar is None:
        return Columns(traits, events, entries, [], ())
    most = min(MOST_COVARIATES, int(chosen.sum()))
    not_covariates = (options.pheno_name + choice.events + choice.entries) * one_file
    choice = _Choice(covar, "covariates", options.covar_name, not_covariates, most, journal, options.categorical)
    covariates = matched(read_sample_table(covar, "PHENO" if one_file else "COVAR", choice), choice)
    return Columns(traits, events, entries, covariates, choice.categories)


def read_covariates_either_way(fileset: Fileset, chosen: NDArray, options: TraitOptions, journal: Journal) -> Columns:
    """With no traits. The file may have a row for each covariate."""
    if options.covar is None:
        if options.covar_name or options.categorical:
            raise CalgwasError("covariates are named, but no --covar file is given.")
        return Columns([], [], [], [], ())
    most = min(MOST_COVARIATES, int(chosen.sum()))
    choice = _Choice(options.covar, "covariates", options.covar_name, (), most, journal, options.categorical)
    if (tables := read_in_rows(options.covar, fileset.samples)) is None:
        found = _matched(fileset, chosen, options, read_sample_table(options.covar, "COVAR", choice), choice, journal)
        return Columns([], [], [], found, choice.categories)
    named = {table.values.columns[0]: table for table in tables}
    choice(list(named))
    found = _matched(fileset, chosen, options, tables[0], choice, journal)
    return Columns([], [], [], [replace(one, table=named[one.name]) for one in found], choice.categories)


def _matched(
    fileset: Fileset,
    chosen: NDArray,
    options: TraitOptions,
    table: SampleTable,
    choice: _Choice,
    journal: Journal,
    averaged: bool = False,
) -> list[MatchedColumn]:
    if not choice.chosen:
        advice = " Name a trait file with --pheno." if table.path == fileset.sample_file else ""
        raise CalgwasError(f"{table.path} has no column beside the sample IDs.{advice}")
    rows = rows_of_samples(fileset, replace(table, values=pl.DataFrame()) if averaged else table, journal)
    margins = np.zeros(len(table.ids), bool)
    margins[0] = margins[-FOOTER_ROWS:] = True
    margins[rows[rows >= 0]] = False
    own, owners = pl.Series(rows[chosen]).replace(-1, None), None
    if averaged:
        sample_of = match_repeats(fileset.samples, fileset.sample_file, table)
        margins[sample_of >= 0] = False
        own = pl.Series(np.flatnonzero((sample_of >= 0) & chosen[sample_of]))
        owners = (np.cumsum(chosen) - 1)[sample_of[own]]
    names = [name for name in choice.chosen if choice.names or table.types.get(name) != "0"] or choice.chosen
    return [MatchedColumn(table, name, own, margins, options.missing_code, owners) for name in names]


def rows_of_samples(fileset: Fileset, table: SampleTable, journal: Journal) -> NDArray:
    """The table's row for each sample of the fileset, or -1."""
    rows = match_table(fileset.samples, fileset.sample_file, table)
    found = int((rows >= 0).sum())
    if found < 0.9 * min(len(rows), table.ids.drop("line").n_unique()):
        text = few_found(found, table, fileset.samples, fileset.sample_file)
        if found == 0:
            raise CalgwasError(text)
        journal.warn(text)
    return rows
