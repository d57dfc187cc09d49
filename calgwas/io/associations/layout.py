"""What a table's first lines say of it: whose it is, where each figure stands, and which rows are wanted."""

from contextlib import closing
from dataclasses import dataclass

import numpy as np

from calgwas.errors import CalgwasError
from calgwas.io.associations.dialects import (
    ADDITIVE,
    NUMBERS,
    RATIOS,
    SCORES,
    UNKNOWN,
    WORDS,
    Dialect,
    dialect_of,
    plain_headings,
)
from calgwas.io.associations.source import first_lines, split_header, text_blocks
from calgwas.io.results.table import as_cell
from calgwas.kernels.meta.lines import Grammar

NEEDED = {
    "chromosome": "chromosomes",
    "position": "positions",
    "counted": "effect alleles",
    "other": "other alleles",
    "effect": "effects",
    "error": "standard errors",
}
MISSING = ("", ".", "na", "#na", "nan")


@dataclass(frozen=True)
class Layout:
    path: str
    dialect: Dialect
    header: list[str]
    by_tabs: bool
    columns: dict[str, int]  # by use
    selected: str  # the term or the trait, if it has a column of those

    def heading(self, use: str) -> str:
        return plain_headings(self.header)[self.columns[use]] if use in self.columns else ""

    @property
    def has_ratios(self) -> bool:
        return self.heading("effect") in RATIOS

    @property
    def has_scores(self) -> bool:
        return self.heading("p") in SCORES

    @property
    def kind(self) -> str:
        headings = plain_headings(self.header)
        shown = (kind for heading, kind in self.dialect.kinds.items() if heading in headings)
        return RATIOS.get(self.heading("effect")) or next(shown, UNKNOWN)

    def numbers(self, at_first: bool) -> list[str]:
        """The uses of those that are worth reading. The first rows tell enough of the cases, unless they give `n`."""
        has_n = "n" in self.columns
        spared = {"controls": has_n, "cases": has_n and not at_first, "difference": not at_first}
        return [use for use in NUMBERS if use in self.columns and not spared.get(use)]

    def grammar(self, uses: list[str]) -> Grammar:
        selector = self.columns.get("term", self.columns.get("trait", -1))
        words = np.array([*(self.columns.get(use, -1) for use in WORDS), selector])
        numbers = np.array([self.columns[use] for use in uses])
        texts = (self.header[self.columns["chromosome"]].strip(), self.selected)
        logged = -1 if self.has_scores or "p" not in self.columns else uses.index("p")
        heading, selected = (np.array(list(text.encode()), np.uint8) for text in texts)
        return Grammar(len(self.header), self.by_tabs, words, numbers, logged, heading, selected)


def read_layout(path: str, trait: str | None) -> Layout:
    """`trait` chooses the rows of a table that has several."""
    with closing(text_blocks(path)) as blocks:
        lines = first_lines(next(blocks, b""))
    header, by_tabs = split_header(lines[0]) if lines else ([], True)
    if (dialect := dialect_of(header)) is None:
        raise CalgwasError(f"{path} is not a table of associations, or has no rows.")
    rows = [[cell.strip() for cell in line.split("\t" if by_tabs else None)] for line in lines[1:]]
    columns = _columns(dialect, plain_headings(header), rows := [row for row in rows if len(row) == len(header)])
    if not {"reference", "alternative"} <= columns.keys():
        columns.pop("reference", None)
    for use, what in NEEDED.items():
        if use not in columns and {"other": "reference", "error": "p"}.get(use) not in columns:
            raise CalgwasError(
                f"{path} seems to be a table of {dialect.name}, but has no column of {what}, which would be called "
                f"'{dialect.columns[use].split()[0]}'."
            )
    selected = ""
    if "term" in columns:
        terms = list(dict.fromkeys(row[columns["term"]] for row in rows)) or list(ADDITIVE)
        if not (selected := next((term for term in ADDITIVE if term in terms), "")):
            raise CalgwasError(f"{path} has rows of the test {terms[0]}, and none of ADD. Only that can be pooled.")
        if term := next((term for term in terms if term.startswith("ADDx")), None):
            raise CalgwasError(
                f"{path} has the term {term}, so its ADD is the effect where a covariate is 0, and not in all."
            )
    elif "trait" in columns:
        selected = as_cell(trait) if trait else rows[0][columns["trait"]] if rows else ""
    return Layout(path, dialect, header, by_tabs, columns, selected)


def _columns(dialect: Dialect, headings: list[str], rows: list[list[str]]) -> dict[str, int]:
    """A table may have both beta and odds_ratio, and fill only one."""
    columns = {}
    for use, names in dialect.columns.items():
        if own := [headings.index(name) for name in names.split() if name in headings]:
            columns[use] = next((at for at in own if any(row[at].lower() not in MISSING for row in rows)), own[0])
    return columns
