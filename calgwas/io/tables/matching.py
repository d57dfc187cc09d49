"""Matching samples by ID: on FID and IID, or on IID alone where either side has no FID."""

import re

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.io.tables.samples import SampleTable


def id_columns(first: pl.DataFrame, second: pl.DataFrame) -> list[str]:
    both = all("fid" in ids.columns and (ids["fid"] != "").any() for ids in (first, second))
    return ["fid", "iid"] if both else ["iid"]


def show(ids: pl.DataFrame, row: int, columns: list[str]) -> str:
    return "'" + " ".join(ids[column][int(row)] for column in columns) + "'"


def _keys(first: pl.DataFrame, second: pl.DataFrame) -> tuple[pl.Series, pl.Series]:
    """One text for each sample. Formats with no FID get 'FID_IID' from PLINK, which is taken if more match so."""

    def exported(ids: pl.DataFrame) -> list[pl.Series]:
        fids: list[pl.Series | str] = [ids["fid"]] if len(id_columns(ids, ids)) == 2 else [ids["iid"], "0"]
        return [fid + "_" + ids["iid"] for fid in fids]

    def matches(pair: tuple[pl.Series, pl.Series]) -> int:
        return int(pair[0].is_in(pair[1].implode()).sum())

    if len(id_columns(first, second)) == 2:
        return first["fid"] + "\0" + first["iid"], second["fid"] + "\0" + second["iid"]
    bare = first["iid"], second["iid"]
    if 2 * matches(bare) >= min(len(first), len(second)):
        return bare
    joined = [(ours, bare[1]) for ours in exported(first)] + [(bare[0], theirs) for theirs in exported(second)]
    return max([bare, *joined], key=matches)


def _first_rows(wanted: pl.Series, among: pl.Series) -> NDArray:
    rows = among.to_frame("key").with_row_index("row").unique("key", keep="first")
    found = wanted.to_frame("key").join(rows, on="key", how="left", maintain_order="left")
    return found["row"].cast(pl.Int64).fill_null(-1).to_numpy()


def find_rows(wanted: pl.DataFrame, among: pl.DataFrame) -> NDArray:
    """For each wanted sample, its first row among the others, or -1."""
    return _first_rows(*_keys(wanted, among))


def check_distinct(samples: pl.DataFrame, source: str, other: pl.DataFrame, other_source: str) -> None:
    """Refuse to match on IDs that two of the samples share."""
    columns, (ours, theirs) = id_columns(samples, other), _keys(samples, other)
    shared = np.flatnonzero(ours.is_duplicated().to_numpy() & (_first_rows(ours, theirs) >= 0))
    if len(shared):
        advice = (
            f"Give {other_source} an FID column, or make the IIDs"
            if len(columns) == 1 and other is not samples
            else "Make them"
        )
        raise CalgwasError(f"{source} has more than one sample {show(samples, shared[0], columns)}. {advice} distinct.")


def match_table(samples: pl.DataFrame, source: str, table: SampleTable) -> NDArray:
    """Each sample's row of the table, or -1. A sample may be repeated only with the same values."""
    check_distinct(samples, source, table.ids, table.path)
    columns = id_columns(samples, table.ids)
    ours, keys = _keys(samples, table.ids)
    first = _first_rows(keys, keys)
    repeats = np.flatnonzero((first != np.arange(len(keys))) & (_first_rows(keys, ours) >= 0))
    for values in table.values.iter_columns() if len(repeats) else ():
        values = values.alias("")
        if len(differing := values.gather(repeats).ne_missing(values.gather(first[repeats])).arg_true()):
            row, lines = int(repeats[differing[0]]), table.ids["line"]
            raise CalgwasError(
                f"{table.path}, line {lines[row]}: sample {show(table.ids, row, columns)} is also on line "
                f"{lines[int(first[row])]}, with other values. Keep one of them, or average a "
                "trait's replicates with --average-repeats."
            )
    return find_rows(samples, table.ids)


def match_repeats(samples: pl.DataFrame, source: str, table: SampleTable) -> NDArray:
    """Each row's sample, or -1."""
    check_distinct(samples, source, table.ids, table.path)
    return _first_rows(*_keys(samples, table.ids)[::-1])


def without_examples(message: str) -> str:
    """Take out the samples that `explain_mismatch` shows, for a reader who may not see IDs."""
    return re.sub(r" \(it has '.*'\)", "", message, flags=re.DOTALL)


def few_found(found: int, table: SampleTable, samples: pl.DataFrame, source: str) -> str:
    """That few of a table's samples are among these, and the likely cause."""
    count = f"only {found:,} of the {len(table.ids):,} samples" if found else "no sample"
    cause = explain_mismatch(samples, source, table.ids) or "."
    return f"{count} of {table.path} {'are' if found > 1 else 'is'} in {source}{cause}"


def explain_mismatch(samples: pl.DataFrame, source: str, other: pl.DataFrame) -> str:
    """Show an unmatched sample from each side, and the likely cause."""
    columns = id_columns(samples, other)
    ours, theirs = samples.filter(find_rows(samples, other) < 0), other.filter(find_rows(other, samples) < 0)
    if not len(ours) or not len(theirs):
        return ""
    iid = pl.col("iid")
    causes = [
        (iid, iid, "The FIDs differ. Drop the FID column to match on IID."),
        (iid.str.strip_chars_start("0"),) * 2 + ("Leading zeros differ: a spreadsheet may have dropped them.",),
        (iid.str.strip_suffix(".0"),) * 2 + ("The IDs were saved as decimal numbers. Save them as text.",),
        (iid.str.to_lowercase(),) * 2 + ("The letter case differs.",),
    ]
    if "fid" in theirs.columns:
        causes.append((iid, pl.col("fid"), "Its first column holds the IIDs. Give it a header that names it IID."))
    pair, cause = (0, 0), "Check that they are the same cohort, and that the IDs are the first columns."
    for our_form, their_form, explanation in causes:
        rows = find_rows(ours.select(our_form.alias("iid")), theirs.select(their_form.alias("iid")))
        if (rows >= 0).any():
            pair, cause = (int((rows >= 0).argmax()), int(rows[rows >= 0][0])), explanation
            break
    return f" (it has {show(theirs, pair[1], columns)}, {source} has {show(ours, pair[0], columns)}). {cause}"
