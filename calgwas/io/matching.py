"""Matching samples by ID: on FID and IID, or on IID alone where either side has no FID."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.io.tables import SampleTable


def id_columns(first: pl.DataFrame, second: pl.DataFrame) -> list[str]:
    both = all("fid" in ids.columns and (ids["fid"] != "").any() for ids in (first, second))
    return ["fid", "iid"] if both else ["iid"]


def show(ids: pl.DataFrame, row: int, columns: list[str]) -> str:
    return "'" + " ".join(ids[column][int(row)] for column in columns) + "'"


def find_rows(wanted: pl.DataFrame, among: pl.DataFrame) -> NDArray:
    """For each wanted sample, its first row among the others, or -1."""
    columns = id_columns(wanted, among)
    rows = among.select(columns).with_row_index("row").unique(columns, keep="first")
    found = wanted.select(columns).join(rows, on=columns, how="left", maintain_order="left")
    return found["row"].cast(pl.Int64).fill_null(-1).to_numpy()


def check_distinct(samples: pl.DataFrame, source: str, other: pl.DataFrame, other_source: str) -> None:
    """Refuse to match on IDs that two of the samples share."""
    columns = id_columns(samples, other)
    shared = np.flatnonzero(samples.select(columns).is_duplicated().to_numpy() & (find_rows(samples, other) >= 0))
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
    keys = table.ids.select(columns)
    first = find_rows(keys, keys)
    for row in np.flatnonzero((first != np.arange(len(keys))) & (find_rows(keys, samples) >= 0)).tolist():
        if table.values.width and table.values.row(row) != table.values.row(int(first[row])):
            lines = table.ids["line"]
            raise CalgwasError(
                f"{table.path}, line {lines[row]}: sample {show(keys, row, columns)} is also on line "
                f"{lines[int(first[row])]}, with other values. Keep one of them."
            )
    return find_rows(samples, table.ids)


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
