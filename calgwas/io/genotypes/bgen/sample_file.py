"""Oxford's .sample file, which names a BGEN's samples in their order."""

from collections import Counter
from itertools import islice

import polars as pl

from calgwas.errors import CalgwasError
from calgwas.io.genotypes.fileset import make_samples, sex_and_traits
from calgwas.io.genotypes.tidy import read_columns
from calgwas.io.tables.samples import COLUMN_TYPES, plain, read_sample_table
from calgwas.io.tables.text import read_rows

NOT_TRAITS = ("missing", "father", "mother")


def read_oxford_sample(path: str) -> tuple[pl.DataFrame, pl.DataFrame, dict[str, str]]:
    """The samples, their traits, and the traits' types.

    The first column is the ID, whatever its name, or the FID if there is an ID_2.
    """
    stated = {}
    head = [[cell for cell in row.cells if cell] for row in islice(read_rows(path), 2)]
    if len(head) < 2 or head[1][:1] != ["0"] or not {cell.upper() for cell in head[1]} <= COLUMN_TYPES:
        table = read_sample_table(path, "PHENO")  # with no line of types, it is a table like any other
        fid, iid, values = table.ids.get_column("fid", default=None), table.ids["iid"], table.values
    else:
        names, types = head
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise CalgwasError(f"{path} has more than one column named '{repeated[0]}'. Rename one.")
        values = read_columns(path, len(names))[2:]
        if values.width != len(names) or len(types) != len(names):
            raise CalgwasError(f"{path}: its first line must name each column, and its second give each one's type.")
        values.columns = names
        stated = dict(zip(names, map(str.upper, types), strict=True))
        second = [name for name in names[1:] if plain(name) in ("id2", "iid")] or [
            name
            for name, kind in zip(names[1:2], types[1:], strict=False)
            if kind == "0" and plain(name) not in ("missing", "sex")
        ]
        fid, iid = (values[names[0]], values[second[0]]) if second else (None, values[names[0]])
        values = values.drop(names[0], *second[:1])
    sex, traits = sex_and_traits(values.drop(name for name in values.columns if name.lower() in NOT_TRAITS))
    return make_samples(iid, fid, sex), traits, {name: stated[name] for name in traits.columns if name in stated}


def compare_ids(samples: pl.DataFrame, path: str, own: pl.Series, bgen: str) -> list[str]:
    """Refuse a .sample that has the BGEN's own samples in another order. Returns a warning if it renames them."""
    fid, iid = samples["fid"].replace("", "0"), samples["iid"]
    forms = [iid, fid, fid + "_" + iid, iid + "_" + iid, fid + " " + iid]
    if any((form == own).all() for form in forms):
        return []
    form = max(forms, key=lambda form: (own.is_in(form.implode()).sum(), (form == own).sum()))
    known = form.is_in(own.implode())
    moved = (known & (form != own)).arg_true()
    if len(moved) and 2 * known.sum() > len(own):
        raise CalgwasError(
            f"{path} has the samples of {bgen} in another order: number {moved[0] + 1:,} is '{iid[moved[0]]}' there, "
            f"and '{own[moved[0]]}' in the BGEN. Give the .sample that was written with it, or move this one away "
            "to use the BGEN's own IDs."
        )
    return [f"{path} renames {(form != own).sum():,} samples of {bgen}. They are taken to be in the same order."]
